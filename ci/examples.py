"""Run the Python of the README, the first page, the how-to pages and the tutorials.

By default training is cut short and the data is thinned, to check the code alone. With --draw they
run as written on the real files in XFLOWCAST_DATA, and their pictures and outputs are replaced.
"""

from __future__ import annotations

import os
import re
import sys
import time
import warnings
from argparse import ArgumentParser
from base64 import b64decode, b64encode
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import nbformat
from dask.system import CPU_COUNT
from example_data import Supply
from nbclient import NotebookClient
from PIL import Image

import xflowcast as xf

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = [
    *sorted(ROOT.glob("tutorials/*.ipynb")),
    ROOT / "README.md",
    ROOT / "docs/index.md",
    *(page for page in sorted(ROOT.glob("docs/how-to/*.md")) if page.stem != "index"),
]
SMALLER = {r'max_time="\w+"|max_steps=\d+': "max_steps=2", r"members=\d\d+": "members=4"}
CELL_SECONDS = 3600
PICTURE_WIDTH = 1300


def run(path: Path, draw: bool) -> str:
    began, supply = time.perf_counter(), Supply(in_full=draw)
    with TemporaryDirectory() as folder, chdir(folder):
        os.environ["XFLOWCAST_DATA"] = folder
        (_run_notebook if path.suffix == ".ipynb" else _run_page)(path, supply, draw)
    data = "real" if supply.has_real_data else "simulated"
    return f"{path.name}: ran on {data} data in {time.perf_counter() - began:.0f} s"


def _run_page(path: Path, supply: Supply, draw: bool) -> None:
    text = path.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    code = supply.localised(code if draw else _smaller(code))
    plt.close("all")
    with (
        xf.set_options(model=None, progress=False),
        warnings.catch_warnings(action="error", category=xf.XflowcastWarning),
    ):
        exec(compile(code, path.name, "exec"), {})
    figures = [plt.figure(number) for number in plt.get_fignums()]
    # A picture follows its code, and lies beside its page.
    pictures = re.findall(r"```\s+!\[.*?\]\(([^/]+?)\)", text)
    if not figures or len(pictures) not in (0, len(figures)):
        raise RuntimeError(f"{path.name} drew {len(figures)} figures, and shows {pictures}.")
    for number, figure in enumerate(figures):
        png = BytesIO()
        figure.savefig(png, format="png", dpi=min(110, PICTURE_WIDTH / figure.get_figwidth()))
        if draw and pictures:
            (path.parent / pictures[number]).write_bytes(_with_palette(png.getvalue()))


def _run_notebook(path: Path, supply: Supply, draw: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        cell.source = supply.localised(cell.source if draw else _smaller(cell.source))
    environment = os.environ | {"TMPDIR": os.getcwd()}
    environment.pop("MPLBACKEND", None)  # the kernel's own puts figures in the notebook
    client = NotebookClient(notebook, timeout=CELL_SECONDS, extra_arguments=["--log-level=ERROR"])
    client.execute(env=environment)
    outputs = [output for cell in cells for output in cell.outputs]
    if warning := re.search(r"\w+Warning: .*", "".join(each.get("text", "") for each in outputs)):
        raise RuntimeError(f"{path.name} showed {warning[0]}")
    if not any("image/png" in output.get("data", {}) for output in outputs):
        raise RuntimeError(f"{path.name} drew no figure.")
    if draw:
        notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
        for cell in cells:
            cell.metadata = {}
            cell.outputs = [_plain(output) for output in cell.outputs if not _is_progress(output)]
        nbformat.write(notebook, path)


def _smaller(code: str) -> str:
    for pattern, replacement in SMALLER.items():
        code = re.sub(pattern, replacement, code)
    return code


def _is_progress(output: nbformat.NotebookNode) -> bool:
    is_widget = "application/vnd.jupyter.widget-view+json" in output.get("data", {})
    is_bar = re.search(r"[\r\x1b]", output.get("text", "")) is not None  # a cluster's, on stdout
    return is_widget or is_bar or output.get("name") == "stderr"


def _plain(output: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Keep text and pictures, which every viewer shows, and drop HTML."""
    if "data" in output:
        picture = output.data.get("image/png")
        output.data = {"text/plain": output.data["text/plain"]}
        if picture:
            output.data["image/png"] = b64encode(_with_palette(b64decode(picture))).decode()
    return output


def _with_palette(png: bytes) -> bytes:
    """A palette takes a third of the space."""
    image, smaller = Image.open(BytesIO(png)).convert("RGB"), BytesIO()
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(smaller, "png", optimize=True)
    return smaller.getvalue()


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", type=Path, default=EXAMPLES)
    parser.add_argument("--draw", action="store_true", help="replace pictures and outputs")
    options = parser.parse_args()
    has_failed = False
    with ProcessPoolExecutor(min(2, CPU_COUNT)) as pool:
        runs = {path: pool.submit(run, path.resolve(), options.draw) for path in options.examples}
        for path, done in runs.items():
            error = done.exception()
            print(f"{path.name} failed: {error.__cause__}" if error else done.result(), flush=True)
            has_failed |= error is not None
    return has_failed


if __name__ == "__main__":
    sys.exit(main())

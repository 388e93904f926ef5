"""Execute the notebooks in tutorials/, with their training cut to two updates unless --full."""

from __future__ import annotations

import os
import re
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

TUTORIALS = sorted(Path(__file__).parents[1].glob("tutorials/*.ipynb"))
SMALLER = {r'max_time="\w+"': "max_steps=2", r"members=\d+": "members=4"}
CELL_SECONDS = 900


def execute(path: Path, full: bool, keep: Path | None) -> str:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for pattern, replacement in () if full else SMALLER.items():
            cell.source = re.sub(pattern, replacement, cell.source)
    with TemporaryDirectory() as folder:
        NotebookClient(
            notebook, timeout=CELL_SECONDS, extra_arguments=["--log-level=ERROR"]
        ).execute(cwd=folder, env=os.environ | {"TMPDIR": folder})
    if keep:
        nbformat.write(notebook, keep / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(output.get("text", "") for output in outputs)
    if warning := re.search(r"\w+Warning: .*", printed):
        raise RuntimeError(f"{path.name} showed {warning[0]}")
    if not figures:
        raise RuntimeError(f"{path.name} drew no figure.")
    return f"{path.name}: {figures} figures"


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=TUTORIALS)
    parser.add_argument("--full", action="store_true", help="run them as they are, one at a time")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to write the results")
    options = parser.parse_args()
    if not options.full:
        os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(1 if options.full else 2) as pool:
        for line in pool.map(
            partial(execute, full=options.full, keep=options.keep), options.notebooks
        ):
            print(line, flush=True)

"""The Python in the README and the tutorials runs, with its training cut short."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xflowcast as xf

ROOT = Path(__file__).parents[1]


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


@pytest.mark.parametrize(
    "path",
    [ROOT / "README.md", *sorted(ROOT.glob("tutorials/*.ipynb"))],
    ids=lambda path: path.name,
)
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        xf.systems, "zonal_jet", lambda frames, full=xf.systems.zonal_jet: full(frames // 2)
    )
    code = re.sub(r'max_time="\w+"', "max_steps=2", code_of(path)).replace(
        "members=50", "members=2"
    )
    with xf.set_options(model=None):
        exec(compile(code, str(path), "exec"), {})
    assert plt.get_fignums()
    plt.close("all")


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    accessor = [name for name in vars(xf.accessor.Flowcast) if not name.startswith("_")]
    assert not [name for name in (*xf.__all__, *accessor) if not re.search(rf"\b{name}\b", text)]
    assert set(xf.scores.__all__) <= set(accessor)


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]

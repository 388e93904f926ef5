"""The Python in docstrings runs, and the manual is complete. `ci/docs` runs the pages."""

import doctest
import re
from importlib import import_module
from inspect import ismodule
from pathlib import Path
from pkgutil import resolve_name

import pytest

import xflowcast as xf

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("xflowcast/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    failed, tried = doctest.testmod(import_module(module), extraglobs={"xf": xf})
    assert tried
    assert not failed


def test_the_reference_has_every_public_name():
    text = "\n".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/**/*.md"))
    listed = [resolve_name(path) for path in re.findall(r"^::: (\S+)", text, re.MULTILINE)]
    listed += [getattr(it, name) for it in listed if ismodule(it) for name in it.__all__]
    accessor = [name for name in vars(xf.Flowcast) if not name.startswith("_")]
    public = [(xf, name) for name in xf.__all__] + [(xf.Flowcast, name) for name in accessor]
    assert not [name for owner, name in public if getattr(owner, name) not in listed]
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

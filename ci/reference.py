"""What the manual's reference takes from the running package: docstrings, and each --help."""

from __future__ import annotations

import inspect
import re
from argparse import _SubParsersAction
from itertools import groupby
from typing import Any

import griffe

HELP = "<!-- each command's help -->"


class Docstrings(griffe.Extension):
    """Show a docstring as `help()` does."""

    def on_function(self, *, func: griffe.Function, **details: Any) -> None:
        if func.docstring is None:
            return
        if any(decorator.callable_path.endswith(".documented") for decorator in func.decorators):
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path))
        for section in func.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                section.value = _described_once(section.value)


def _described_once(parameters: list[griffe.DocstringParameter]) -> list[griffe.DocstringParameter]:
    """Rejoin the names that share an entry, as in "forecast, truth". The signature has defaults."""
    entries = groupby(parameters, lambda parameter: parameter.description or parameter.name)
    return [
        griffe.DocstringParameter(
            ", ".join(parameter.name for parameter in (first, *others)),
            description=_linked(first.description),
            annotation=str(first.annotation).strip("()") if first.annotation else None,
        )
        for _, (first, *others) in entries
    ]


def _linked(description: str) -> str:
    """Make "As for `crps`" a link."""
    import xflowcast as xf
    from xflowcast import plots

    homes = {name: module.__name__ for module in (xf, xf.scores, plots) for name in module.__all__}
    return re.sub(
        r"(?<=As for )`(\w+)`",
        lambda name: f"[{name[0]}][{homes[name[1]]}.{name[1]}]" if name[1] in homes else name[0],
        description,
    )


def on_page_markdown(markdown: str, **details: Any) -> str:
    """An mkdocs hook."""
    return markdown.replace(HELP, _help()) if HELP in markdown else markdown


def _help() -> str:
    from xflowcast.cli.arguments import build_parser

    [commands] = [a for a in build_parser()._actions if isinstance(a, _SubParsersAction)]
    return "\n".join(
        f"## {name}\n\n```text\n{parser.format_help()}```\n"
        for name, parser in commands.choices.items()
    )

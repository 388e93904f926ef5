"""From the bytes of a file to a header and rows of text."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from xflowcast.errors import InputError
from xflowcast.storage.tables.dates import is_date
from xflowcast.storage.tables.headings import DATED, Heading, is_units

MOST_LINES_ABOVE = 500  # the header
MOST_LABELS = 12  # columns that come before the values
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# The ways of telling a spreadsheet that a cell is text.
_KEPT_AS_TEXT = re.compile(r"'([=+@\d-].*)|=\"(.*)\"")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Cells:
    """`rows` has a column for each heading, and is indexed by the file's line numbers."""

    headings: list[Heading]
    rows: pd.DataFrame
    delimiter: str

    @classmethod
    def of(cls, content: bytes) -> Cells:
        text = _decoded(content).translate(_INVISIBLE)
        tops = {each: _split(text, each, MOST_LINES_ABOVE) for each in _DELIMITERS}
        found = {each: top[n][1] for each, top in tops.items() if (n := _header(top)) is not None}
        if not found:
            raise InputError(
                "Expected a row of names, and below it rows that each have a date and some "
                "numbers. Call the column of dates 'date'."
            )
        # Names have spaces in them, so those part the columns only if nothing else does.
        delimiter = max(found, key=lambda each: (each != " ", len(found[each])))
        lines = _split(text, delimiter)
        (_, names), *below = lines[_header(tops[delimiter]) :]
        body = [row for row in below if row[1] != names and not _is_comment(row[1])]
        if _dates_run_across(names):
            names, body = _transposed(names, body)
        headings = [Heading.of(name) for name in (names[0].lstrip("# "), *names[1:])]
        if len(body) > 1 and (_are_units(body[0][1]) or not _has_numbers([body[0][1]])):
            units = dict(enumerate(body.pop(0)[1]))
            headings = [each.in_units(units.get(n, "")) for n, each in enumerate(headings)]
        for line, cells in body:
            if len(cells) > len(names) and not _is_comment(cells[len(names) :]):
                raise InputError(
                    f"Line {line} has {len(cells)} cells, but the header has {len(names)}. Name "
                    f"every column, and put quotes around any cell that holds {delimiter!r}."
                )
        padded = [(cells + [""] * len(names))[: len(names)] for _, cells in body]
        return cls(headings, pd.DataFrame(padded, [n for n, _ in body], dtype=object), delimiter)


def _decoded(content: bytes) -> str:
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("It is a workbook or a zip archive. Save the sheet as CSV.")
    for encoding, mark in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")  # as Windows saves in western languages


def _split(text: str, delimiter: str, most: int | None = None) -> list[Row]:
    """Return the rows that hold anything, without their empty last cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in islice(reader, most):
            cells = list(map(_cleaned, row))
            while cells and not cells[-1]:
                cells.pop()
            rows += [(reader.line_num, cells)] if cells else []
    except csv.Error as error:
        if most is None:
            raise InputError(f"Line {reader.line_num} has a quote that is not closed.") from error
    return rows


def _cleaned(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in ("'", "=") and (kept := _KEPT_AS_TEXT.fullmatch(cell)):
        cell = kept[1] or kept[2]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def _header(rows: list[Row]) -> int | None:
    """Titles and notes may come first. They can hold dates, and even a pair such as "station,7"."""
    cells = [row for _, row in rows]
    dated = [any(map(is_date, row)) and not _is_comment(row) for row in cells]
    roles = [{Heading.of(cell.lstrip("# ")).role for cell in row[:MOST_LABELS]} for row in cells]
    for is_header in (
        lambda n: roles[n] & DATED and not dated[n] and _has_numbers(cells[n + 1 : n + 4]),
        lambda n: _dates_run_across(cells[n]) and not dated[n + 1],
        lambda n: not dated[n] and all(dated[n + 1 : n + 5]) and not _are_units(cells[n]),
        lambda n: not dated[n] and all(dated[n + 2 : n + 6] or [0]) and _are_units(cells[n + 1]),
        lambda n: not dated[n] and all(dated[n + 2 : n + 6] or [0]) and len(cells[n + 1]) == 1,
        lambda n: "station" in roles[n] and not any(dated[n:]) and _has_numbers([cells[n + 1]]),
    ):
        wide = (n for n in range(len(cells) - 1) if len(cells[n]) > 1)
        if (found := next(filter(is_header, wide), None)) is not None:
            return found
    return None


def _has_numbers(rows: list[list[str]]) -> bool:
    return any(cell[:1].isdigit() or is_date(cell) for row in rows for cell in row)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//")) and not any(map(is_date, cells[1:]))


def _are_units(cells: list[str]) -> bool:
    has_units = any(is_units(cell.strip("()[]")) for cell in cells)
    return has_units and not any(cell[:1].isdigit() and not is_units(cell) for cell in cells)


def _dates_run_across(names: list[str]) -> bool:
    return len(names) > 3 and not is_date(names[0]) and all(map(is_date, names[1:]))


def _transposed(names: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    padded = [cells + [""] * (len(names) - len(cells)) for _, cells in body]
    rows = [(n + 1, [names[n], *(cells[n] for cells in padded)]) for n in range(1, len(names))]
    return ["date", *(cells[0] for cells in padded)], rows

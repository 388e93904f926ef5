"""Columns of text as numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xflowcast.errors import InputError

_MISSING = (
    r"(?i)|n\.?/?[ad]\.?|nan|null|none|nil|missing|m|#n/a|#[\w/]+[!?]|<na>|\\n"
    "|[-\u2013\u2014.?*]+"
)
_FILL_VALUES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)
_FAR = 0.6  # a fill value is one only if no other value gets this share of the way to it


def _pattern(decimal: str) -> str:
    point, group = (r"\.", "[, '\u2019]") if decimal == "." else (",", "[. '\u2019]")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?( ?%)?"


def tidied(column: pd.Series) -> pd.Series:
    """Return each cell that is not missing once, at its first line, with plain signs."""
    column = column.drop_duplicates()
    cells = column[~column.str.fullmatch(_MISSING).astype(bool)]
    return cells.str.replace("[\u2212\u2013]", "-", regex=True).str.replace(
        "[\u202f\u2009]", " ", regex=True
    )


def is_numeric(cells: pd.Series) -> bool:
    """Words among the numbers are mistakes to point out, and make no column of text."""
    some = cells.iloc[:: len(cells) // 1000 + 1]
    return bool(
        some.empty
        or some.str.match(r"[-+<>(]?[.,]?\d[^a-zA-Z]*(e[-+]?\d+| ?\S{1,5})?$").mean() >= 0.1
    )


def find_decimal(columns: list[pd.Series], delimiter: str) -> str:
    """The file's own numbers decide. 1,234 alone could be either."""
    cells = pd.concat([pd.Series([], dtype=object), *columns]).drop_duplicates()
    point, comma = (cells.str.fullmatch(_pattern(mark)).astype(bool) for mark in ".,")
    if (point != comma).any():
        return "." if point.sum() >= comma.sum() else ","
    unclear = cells[point & cells.str.contains("[.,]" if delimiter == ";" else ",")]
    if len(unclear):
        raise InputError(
            f"Line {unclear.index[0]} has {unclear.iloc[0]!r}, and no number in the file shows "
            "whether that mark is for decimals or thousands. Give decimal (--decimal) as . or ,"
        )
    return "."


def read_numbers(column: pd.Series, cells: pd.Series, name: str, decimal: str) -> np.ndarray:
    """`cells` are the column's, tidied."""
    is_fill = cells.isin([str(value) for value in _FILL_VALUES])
    if not (is_number := cells.str.fullmatch(_pattern(decimal)).astype(bool) | is_fill).all():
        line = cells.index[~is_number][0]
        raise InputError(
            f"Line {line} has {cells[line]!r} for {name!r}, which is not a number with the decimal "
            f"mark {decimal!r}. Write one, or leave the cell empty."
        )
    plain = cells.str.replace(rf"[^-+\deE{decimal}]", "", regex=True).str.replace(",", ".")
    values = plain.mask(is_fill, cells).astype(float).set_axis(pd.Index(column[cells.index]))
    return values.reindex(pd.Index(column)).to_numpy()


def without_fill_values(values: np.ndarray) -> np.ndarray:
    is_fill = np.isin(values, _FILL_VALUES)
    lowest = np.nanmin(values[~is_fill], initial=0)
    return np.where(is_fill & (values * _FAR < lowest), np.nan, values)

"""A table, long or wide, as a Dataset."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.names import INIT_TIME, LEAD_TIME, MEMBER, VALID_TIME
from xflowcast.storage.tables import numbers
from xflowcast.storage.tables.cells import Cells
from xflowcast.storage.tables.dates import assemble_dates, is_date, read_dates
from xflowcast.storage.tables.headings import DATED, Heading

SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
STATION, VALUE = "station", "value"
MOST_VALUES = 2**28
_PARTS = ("year", "month", "day", "day_of_year", "hour", "minute")
_NAMING = ("station", "variable", "units")
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}
_SPANS = {"h": "h", "hours": "h", "d": "D", "days": "D", "min": "min", "s": "s"}


@dataclass(frozen=True)
class TableOptions:
    """What a file may leave open."""

    columns: Literal["stations", "variables"] | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        for name, choices in (("columns", ("stations", "variables")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                limits.check_choice(name, getattr(self, name), choices)


def read_table(content: bytes, options: TableOptions) -> xr.Dataset:
    return _Table(Cells.of(content), options).as_dataset()


class _Table:
    """Columns are taken one role at a time, and those that are left hold the values."""

    def __init__(self, cells: Cells, options: TableOptions) -> None:
        self.options, self.rows = options, cells.rows
        self.left = dict(enumerate(cells.headings))
        self.keys: dict[str, np.ndarray] = {}
        self.attrs: dict[str, dict[str, str]] = {}
        self._take_times()
        self.left = {
            n: heading
            for n, heading in self.left.items()
            if heading.name and heading.role not in ("bookkeeping", *DATED, *_PARTS)
            if n or not self._counts_rows()
        }
        self.stations, self.variables, self.units = map(self._take_names, _NAMING)
        if self.stations is None and self._repeat():
            self.stations = self._take_unnamed_stations()
        tidy = {n: numbers.tidied(self.rows[n]) for n in self.left}
        numeric = {n: column for n, column in tidy.items() if numbers.is_numeric(column)}
        decimal = options.decimal or numbers.find_decimal(list(numeric.values()), cells.delimiter)
        self.numbers = {
            n: numbers.read_numbers(self.rows[n], column, self.left[n].name, decimal)
            for n, column in numeric.items()
        }
        for n, column in numeric.items():
            if column.str.endswith("%").any():
                self.left[n] = self.left[n].in_units("%")

    def _find(self, *roles: str) -> int | None:
        return next((n for role in roles for n, h in self.left.items() if h.role == role), None)

    def _take(self, role: str) -> pd.Series | None:
        if (n := self._find(role)) is None:
            return None
        del self.left[n]
        return self.rows[n]

    def _counts_rows(self) -> bool:
        counts = pd.to_numeric(self.rows[0], errors="coerce")
        return bool(
            len(counts) > 2
            and counts.iloc[0] in (0, 1)
            and (counts.diff()[1:] == 1).all()
            and self.keys
        )

    def _take_names(self, role: str) -> pd.Series | None:
        """A column called "river" may hold the names of rivers, or the level of one."""
        for n in (n for n, heading in self.left.items() if heading.role == role):
            if not self.left[n].units and not self.rows[n].str.fullmatch(r"-?\d+[.,]\d+").any():
                del self.left[n]
                return self.rows[n]
        return None

    def _take_unnamed_stations(self) -> pd.Series | None:
        """Whatever its name, a column of words that tells the rows apart holds stations."""
        for n in self.left:
            names = numbers.tidied(self.rows[n])
            has_words = len(names) == self.rows[n].nunique() and names.str.match(r"[^\W\d]").any()
            if has_words and not self._repeat(self.rows[n]):
                del self.left[n]
                return self.rows[n]
        return None

    def _take_times(self) -> None:
        top = self.rows.head(20)
        dated = [n for n in self.left if top[n].map(is_date).mean() > 0.5]
        named = self._find(INIT_TIME, "date", VALID_TIME, "time")
        is_in_parts = self._find("year") is not None and named not in dated
        if is_in_parts:
            main = self._find("year")
        else:
            main = named if named in dated or not dated or self._is_counted(named) else dated[0]
        main = self._find("day", "month") if main is None else main
        if main is None:
            return
        # Totals and notes below the table have no date.
        has_date = self.rows[main].str.match(r"-?\d") | self.rows[main].map(is_date)
        self.rows = self.rows.loc[: has_date[::-1].idxmax()]
        column, role = self.rows[main], self.left.pop(main).role
        if is_in_parts:
            parts = {name: part for name in _PARTS[1:] if (part := self._take(name)) is not None}
            times = assemble_dates({"year": column} | parts)
        else:
            may_count = role in ("time", "day", "month", INIT_TIME)
            times = read_dates(column, self.options.date_format, may_count=may_count)
        if times.dtype.kind == "M" and role != INIT_TIME:
            times = times + self._take_clock()
        self.keys[INIT_TIME if role == INIT_TIME else "time"] = times

    def _is_counted(self, n: int | None) -> bool:
        return n is not None and self.left[n].role == "date"

    def _take_clock(self) -> Any:
        """Return the time of day, if it has columns of its own."""
        n = self._find("time", "hour")
        if n is None or self.rows[n].map(is_date).any():
            return np.timedelta64(0, "s")
        clock, minutes = self.rows[n], self._take("minute")
        clock = clock if minutes is None else clock + ":" + minutes.str.zfill(2)
        parts = clock.str.extract(r"(?i)^(\d\d??):?(\d\d)?(?::(\d\d))? ?(?:([ap])\.?m\.?)?$")
        if (is_bad := parts[0].isna()).any():
            line = is_bad.index[is_bad][0]
            raise InputError(f"Line {line} has {clock[line]!r} for a time. Write it as 18:30.")
        hours, minutes, seconds = (parts[part].fillna("0").astype(int) for part in range(3))
        hours = hours.mask(parts[3].notna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
        return (hours * 3600 + minutes * 60 + seconds).to_numpy().astype("m8[s]")

    def _take_labels(self) -> dict[str, np.ndarray]:
        """Complete the keys of the rows, and return what may describe the stations."""
        for role in (MEMBER, LEAD_TIME):
            if (n := self._find(role)) is not None:
                heading, labels = self.left.pop(n), self.numbers.pop(n, self.rows[n].to_numpy(str))
                if heading.units in _SPANS:
                    spans = pd.to_timedelta(labels, _SPANS[heading.units])  # type: ignore[call-overload]
                    labels = spans.round("s").to_numpy("m8[ns]")
                elif labels.dtype.kind == "f" and not (labels % 1).any():
                    labels = labels.astype(int)
                    self.attrs[role] = {"units": heading.units} if heading.units else {}
                self.keys[role] = labels
        texts = [n for n in self.left if n not in self.numbers]
        described = {self.left[n].name: self.rows[n].to_numpy(str) for n in texts}
        if self.stations is not None:
            if (is_blank := self.stations == "").any():
                raise InputError(f"Line {is_blank.idxmax()} names no station. Fill it in.")
            self.keys[STATION] = self.stations.to_numpy(str)
        for n, heading in self.left.items():
            if n not in self.numbers or heading.role not in ("lat", "lon", "fixed", "station"):
                continue
            name = heading.role if heading.role in _DEGREES else heading.name
            if self.stations is None and name in _DEGREES:
                self.keys[name] = self.numbers.pop(n)
            elif self.stations is not None and self._is_fixed(self.numbers[n]):
                described[name] = self.numbers.pop(n)
            else:
                continue
            units = _DEGREES.get(name, heading.units)
            self.attrs[name] = {"units": units} if units else {}
        return described if self.stations is not None else {}

    def _repeat(self, *more: pd.Series) -> bool:
        labels = [
            *self.keys.values(),
            *(x.to_numpy() for x in (*more, self.variables) if x is not None),
        ]
        distinct = ~self.rows.duplicated().to_numpy()
        return not labels or pd.MultiIndex.from_arrays([x[distinct] for x in labels]).has_duplicates

    def _is_fixed(self, values: np.ndarray) -> bool:
        return bool(pd.Series(values).groupby(self.keys[STATION]).nunique().max() <= 1)

    def as_dataset(self) -> xr.Dataset:
        described = self._take_labels()
        if not self.numbers or self.rows.empty:
            raise InputError("Expected a column of numbers beside the dates, but found none.")
        names = [self.left[n].name for n in self.numbers]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(f"Several columns are called {repeated}. Give each its own name.")
        labels, codes = {}, []
        for name, key in self.keys.items():
            labels[name], code = np.unique(key, return_inverse=True)
            codes.append(code)
        shape = tuple(map(len, labels.values()))
        if prod(shape) * len(self.numbers) > MOST_VALUES:
            raise InputError(
                f"Its labels span {dict(zip(labels, shape, strict=True))}, past the limit of "
                f"{MOST_VALUES:,} values. Round the times to a common step."
            )
        places = np.ravel_multi_index(codes, shape)
        data = xr.Dataset(coords=labels)
        for heading, values, chosen in self._series():
            placed = self._placed(heading, values, places, chosen, prod(shape)).reshape(shape)
            data[heading.name] = list(labels), placed, {"units": heading.units}
        for name, values in described.items():
            if name not in data.variables and self._is_fixed(values):
                first = pd.Series(values).groupby(self.keys[STATION]).first()
                data.coords[name] = STATION, first[labels[STATION]].to_numpy(values.dtype)
        for each, variable in data.variables.items():
            attrs = variable.attrs | self.attrs.get(str(each), {})
            variable.attrs = {key: value for key, value in attrs.items() if value}
        return _as_stations(data) if self._has_a_column_for_each_station() else data

    def _series(self) -> list[tuple[Heading, np.ndarray, np.ndarray]]:
        """Return each variable, its column, and which rows are its own."""
        if self.variables is None:
            every = np.ones(len(self.rows), bool)
            found = [(self.left[n], values, every) for n, values in self.numbers.items()]
        elif len(self.numbers) == 1:
            [values] = self.numbers.values()
            groups = {name: (self.variables == name).to_numpy() for name in self.variables.unique()}
            found = [(Heading.of(name), values, rows) for name, rows in sorted(groups.items())]
        else:
            raise InputError("Expected one column of numbers beside the one that names variables.")
        return [(self._with_units(heading, rows), x, rows) for heading, x, rows in found]

    def _with_units(self, heading: Heading, rows: np.ndarray) -> Heading:
        stated = set() if self.units is None else set(self.units[rows]) - {""}
        if len(stated) > 1:
            raise InputError(f"{heading.name!r} has the units {sorted(stated)}. Convert it to one.")
        return Heading(heading.name, stated.pop()) if stated else heading

    def _placed(
        self, heading: Heading, values: np.ndarray, places: np.ndarray, own: np.ndarray, size: int
    ) -> np.ndarray:
        values = numbers.without_fill_values(np.where(own, values, np.nan))
        known, placed = ~np.isnan(values), np.full(size, np.nan)
        placed[places[known]] = values[known]
        if (clashes := known & (placed[places] != values)).any():
            lines = self.rows.index[known & (places == places[clashes.argmax()])]
            raise InputError(
                f"Lines {lines[0]} and {lines[-1]} give different values of {heading.name!r} for "
                f"the same {' and '.join(self.keys)}. Keep one, or call the column that tells "
                "them apart 'station'."
            )
        return placed

    def _has_a_column_for_each_station(self) -> bool:
        headings = [self.left[n] for n in self.numbers]
        if self.variables is not None or self.keys.keys() & {STATION, *_DEGREES}:
            return False
        if self.options.columns:
            return self.options.columns == "stations"
        is_alike = len({heading.units for heading in headings}) == 1
        quantities = sum(heading.is_quantity for heading in headings)
        return len(headings) > 1 and is_alike and 2 * quantities < len(headings)


def _as_stations(data: xr.Dataset) -> xr.Dataset:
    names = sorted(map(str, data.data_vars))
    if len(units := {data[name].attrs.get("units", "") for name in names}) > 1:
        raise InputError(f"Its stations have the units {sorted(units)}. Convert them to one.")
    values = data[names].to_dataarray(STATION).transpose(..., STATION)
    return (
        values.assign_coords({STATION: names})
        .assign_attrs(data[names[0]].attrs)
        .to_dataset(name=VALUE)
    )

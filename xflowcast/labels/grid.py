"""Labelled axes, and how one spelling of an axis maps onto another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.area import eastward, is_periodic
from xflowcast.labels.axes import candidates, station_ids
from xflowcast.labels.matching import ABSENT, as_text, match, same_places, summarise

Kind = Literal["level", "longitude", "other"]
NEAREST_POINT = 3.0  # degrees from a station, on the coarsest grids in use
MOST_LEVELS = 6  # coordinates that are tried as the levels of a MultiIndex


@dataclass(frozen=True)
class Axis:
    """A dimension and its labels, if it has any. Pressure levels are in hPa."""

    name: str
    size: int
    labels: tuple[float, ...] | tuple[str, ...] | None
    kind: Kind = "other"

    @classmethod
    def read(cls, data: xr.Dataset | xr.DataArray, name: str) -> Axis:
        """Describe a dimension, or a scalar coordinate, in the data's own order."""
        kind: Kind = "level" if name in candidates(data, "level") else "other"
        if name not in data.coords:
            return cls(name, data.sizes[name], None, kind)
        values = np.atleast_1d(data[name].values)
        if values.dtype.kind not in "iuf":
            return cls(name, len(values), tuple(as_text(values)), kind)
        if not np.isfinite(values).all():
            return cls(name, len(values), None, kind)
        if name in candidates(data, "longitude"):
            kind = "longitude"
        in_pascals = kind == "level" and data[name].attrs.get("units") == "Pa"
        values = values.astype("f8") / (100 if in_pascals else 1)
        return cls(name, len(values), tuple(values.tolist()), kind)

    @classmethod
    def spellings(cls, data: xr.Dataset | xr.DataArray, name: str) -> list[Axis]:
        """Return each way to label a dimension: by the ids of its stations, and last by itself."""
        ids = [cls.read(data, other)._trimmed(name) for other in station_ids(data, name)]
        distinct = [axis for axis in ids if len(set(axis.labels or ())) == axis.size]
        return [*distinct, cls.read(data, name)]

    @classmethod
    def identifying(cls, data: xr.Dataset | xr.DataArray, name: str) -> Axis:
        """Return a dimension's own labels, or the ids of its stations if it only counts them."""
        found = cls.spellings(data, name)
        return found[0] if found[-1].only_counts else found[-1]

    def _trimmed(self, name: str) -> Axis:
        """Files pad names to one length."""
        labels: Any = self.labels and [x.strip() if isinstance(x, str) else x for x in self.labels]
        return replace(self, name=name, labels=labels and tuple(labels))

    @property
    def only_counts(self) -> bool:
        """Whether there are no labels but positions, from 0 or 1."""
        labels = sorted(self.labels or ())
        return not labels or any(labels == list(range(n, n + self.size)) for n in (0, 1))

    def __str__(self) -> str:
        labels = f"of size {self.size}" if self.labels is None else summarise(np.array(self.labels))
        return f"{self.name} {labels}"

    def ordered(self) -> Axis:
        """Sort the labels, so that a model does not depend on how its training data was stored."""
        if self.labels is None:
            return self
        values = np.array(self.labels)
        distinct = np.unique(eastward(values) if self.kind == "longitude" else values)
        return replace(self, size=len(distinct), labels=tuple(distinct.tolist()))

    def positions_in(self, other: Axis) -> np.ndarray:
        """Return where each of these labels is on the other axis, which must hold the same set."""
        if self.labels is None or other.labels is None:
            if self.size == other.size and (self.size == 1 or self.labels == other.labels):
                return np.arange(self.size)
            fix = "Give both the same size, and labels on both or on neither."
        else:
            mine, theirs = np.array(self.labels), np.array(other.labels)
            if self.labels == other.labels:
                return np.arange(self.size)
            circular = "longitude" in (self.kind, other.kind)
            found = match(mine, theirs, circular=circular)
            if ABSENT not in found and ABSENT not in match(theirs, mine, circular=circular):
                return found
            fix = "Select or regrid the data so that the labels agree."
        raise InputError(f"The grids differ: expected {self}, but got {other}. {fix}")

    def position_of(self, single: Axis) -> int:
        """Return where another axis's only label is on this one."""
        circular = self.kind == "longitude"
        found = match(np.array(single.labels or [np.nan]), np.array(self.labels), circular=circular)
        if found[0] == ABSENT:
            raise InputError(
                f"The grids differ: expected {single} among {self}. Select the same one from both."
            )
        return int(found[0])

    def check_distinct(self) -> None:
        """Refuse repeated labels, which could not be told apart. 0 and 360 degrees may repeat."""
        if self.labels is not None and len(set(self.labels)) < self.size:
            raise InputError(f"Expected distinct labels, but got {self}. Relabel the repeats.")


def pair_up(ours: list[Axis], theirs: list[Axis]) -> tuple[Axis, Axis]:
    """Choose, among the `spellings` of two axes, those by which to match them."""
    if len(ours) == len(theirs) == 1:
        return ours[0], theirs[0]
    pairs = [
        (a, b)
        for a in ours
        for b in theirs
        if not (a is ours[-1] and a.only_counts) and not (b is theirs[-1] and b.only_counts)
    ]
    if len(ours) == 1 and ours[0].labels:  # a model's ids may be 1, 2, 3
        pairs = pairs or [(ours[0], b) for b in theirs if b.only_counts]
    shared = ((a, b) for a, b in pairs if ABSENT not in match(*map(np.array, (a.labels, b.labels))))
    return next(shared, pairs[0] if pairs else (ours[-1], theirs[-1]))


def spellings_beside(data: xr.Dataset, name: str, other: Axis) -> list[Axis]:
    """Return `spellings`, having put back the other's MultiIndex if a file has flattened it."""
    first = str(other.labels[0]) if other.labels else ""
    if name in data.dims and name not in data.coords and first.startswith("("):
        along = [c.values for c in data.coords.variables.values() if c.dims == (name,)]
        for levels in permutations(along[:MOST_LEVELS], first.count(", ") + 1):
            labels = tuple(as_text(pd.MultiIndex.from_arrays(levels).values))
            if set(labels) == set(map(str, other.labels or ())):
                return [Axis(name, len(labels), labels)]
    return Axis.spellings(data, name)


def wraps_around(axes: tuple[Axis, ...]) -> bool:
    return bool(axes) and axes[-1].kind == "longitude" and is_periodic(np.array(axes[-1].labels))


def _is_numbered_station(axis: Axis) -> bool:
    is_station = axis.name.casefold().startswith(("station", "site", "gauge"))
    return is_station and axis.labels is not None and 0 not in axis.labels


def check_places(axes: tuple[Axis, ...], expected: np.ndarray, given: np.ndarray) -> None:
    """Catch grids whose row and column labels agree although their points lie elsewhere."""
    named = any(axis.labels and isinstance(axis.labels[0], str) for axis in axes)
    labelled_in_degrees = any(axis.kind == "longitude" for axis in axes)
    # A forecast for a numbered station is often taken from the nearest grid point.
    is_numbered = len(axes) == 1 and (not axes[0].only_counts or _is_numbered_station(axes[0]))
    near = NEAREST_POINT if is_numbered else 1e-3
    if named or labelled_in_degrees or same_places(expected, given, near):
        return
    raise InputError(
        f"The grids differ: expected latitudes {summarise(expected[0].ravel())} and longitudes "
        f"{summarise(expected[1].ravel())}, but got {summarise(given[0].ravel())} and "
        f"{summarise(given[1].ravel())}. Select or regrid the data to the same points."
    )

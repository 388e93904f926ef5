"""Which starts of a forecast an archive lacks, and whether the two belong together."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.calendars import holds_dates
from xflowcast.labels.matching import summarise
from xflowcast.labels.names import FILLED
from xflowcast.labels.naming import Naming
from xflowcast.labels.units import units_of
from xflowcast.lazy.progress import compute

# Batches of another size round differently. This is a share of a variable's range in one start.
ROUNDING = 1e-4


@dataclass(frozen=True)
class Starts:
    """Data that has a dimension of starts. That of an analysis, which has none, is its time."""

    data: xr.Dataset
    coordinate: str

    @classmethod
    def of(cls, data: xr.Dataset) -> Starts:
        naming = Naming.of(data, {})
        name = naming.init_time or naming.valid_time
        if name is None or name not in data.coords or data[name].ndim > 1 or not data[name].size:
            raise InputError(
                "append=True expects starts or times along one dimension, but got "
                f"{dict(data.sizes)}. Give the data an init_time coordinate."
            )
        if not data[name].ndim:
            moving = {naming.valid_time, FILLED} - {name}
            moving |= {data[each].attrs.get("bounds") for each in naming.times[::2] if each in data}
            moving &= set(data.coords)
            data = data.reset_coords(moving).expand_dims(name).set_coords(moving)
        starts = cls(data, name)
        if starts.index.hasnans or not starts.index.is_unique:
            raise InputError(
                f"append=True expects each {name!r} once, and none missing, but got "
                f"{summarise(data[name].values)}. Drop the others."
            )
        if starts.index.is_monotonic_increasing:
            return starts
        return cls(data.isel({starts.dim: starts.index.argsort()}), name)

    @property
    def dim(self) -> str:
        return str(self.data[self.coordinate].dims[0])

    @property
    def index(self) -> Any:
        return self.data[self.coordinate].variable.to_index()

    @property
    def moving(self) -> list[str]:
        return [str(name) for name, v in self.data.variables.items() if self.dim in v.dims]

    def missing_from(self, held: xr.Dataset, where: str, progress: bool) -> Starts | None:
        """Return the starts to add, in the archive's order, having checked all the others."""
        data = self._arranged_like(held, where)
        theirs = held[self.coordinate].variable.to_index()
        try:
            is_held, is_later = self.index.isin(theirs), self.index > theirs.max()
        except TypeError as error:
            raise _misfit(where, f"counts {self.coordinate!r} in another calendar") from error
        if (is_early := ~is_held & ~is_later).any():
            raise InputError(
                f"{where} goes up to {theirs.max()}, and only later starts can be added, but got "
                f"{summarise(self.index[is_early].values)}. Leave those out, or join the two with "
                "xr.concat and write them with overwrite=True."
            )
        if is_held.any():
            positions = {label: n for n, label in enumerate(theirs)}
            same = held.isel({self.dim: [positions[label] for label in self.index[is_held]]})
            self._check_repeated(data.isel({self.dim: is_held}), same, where, progress)
        if is_held.all():
            return None
        return Starts(data.isel({self.dim: slice(int(is_held.sum()), None)}), self.coordinate)

    def _arranged_like(self, held: xr.Dataset, where: str) -> xr.Dataset:
        data = self.data
        if odd := sorted(map(str, set(data.variables) ^ set(held.variables))):
            raise _misfit(where, f"and this forecast do not both have {odd}")
        for dim in (data.indexes.keys() & held.indexes.keys()) - {self.dim}:
            ours, theirs = data.indexes[dim], held.indexes[dim]
            if ours.is_unique and not ours.equals(theirs) and set(ours) == set(theirs):
                data = data.sel({dim: theirs.values})
        for name, stored in held.variables.items():
            given = data.variables[name]
            sizes = [{**v.sizes, self.dim: self.dim in v.dims} for v in (stored, given)]
            if sizes[0] != sizes[1]:
                raise _misfit(
                    where, f"has {name!r} on {dict(stored.sizes)}, not {dict(given.sizes)}"
                )
            if given.dims != stored.dims:
                data = data.assign({name: (given := given.transpose(*stored.dims))})
            for meaning in (units_of, lambda array: array.attrs.get("cell_methods")):
                if (was := meaning(held[name])) != (now := meaning(data[name])):
                    raise _misfit(where, f"has {name!r} as {was!r}, not {now!r}")
            if self.dim not in stored.dims and not stored.to_base_variable().equals(given):
                raise _misfit(where, f"has other values of {name!r}")
        return data

    def _check_repeated(
        self, data: xr.Dataset, held: xr.Dataset, where: str, progress: bool
    ) -> None:
        pairs = [(data.variables[name], held.variables[name]) for name in self.moving]
        found = compute(*(_differs(*p, self.dim) for p in pairs), label="comparing", show=progress)
        for name, differs in zip(self.moving, found, strict=True):
            if differs.any():
                raise InputError(
                    f"{where} already holds {summarise(data[self.coordinate].values[differs])}, "
                    f"with other values of {name!r}, as from another model, input or seed. It was "
                    "left as it is. Leave those starts out, or choose another path."
                )

    def in_types_of(self, held: xr.Dataset, where: str) -> xr.Dataset | None:
        """Return what varies with the start, as the archive holds it: dates as numbers.

        Return None if the archive packs its values, or counts time too coarsely for these starts.
        """
        variables = {}
        for name in self.moving:
            given, stored = self.data.variables[name].to_base_variable(), held.variables[name]
            if given.dtype.kind == "m" or holds_dates(given):
                if (counts := _counted(given, stored)) is not None:
                    variables[name] = counts
                elif stored.encoding["units"].startswith("seconds"):
                    raise _misfit(where, f"counts {name!r} in whole seconds")
                else:
                    return None
            elif stored.dtype.kind == "f" and _is_packed(stored):
                return None
            elif _can_hold(stored.dtype, given, is_label=name in held.coords):
                variables[name] = given.astype(stored.dtype, keep_attrs=False)
            else:
                raise _misfit(where, f"holds {name!r} as {stored.dtype}, not {given.dtype}")
        return xr.Dataset(variables)


def _misfit(where: str, cause: str) -> InputError:
    return InputError(
        f"Cannot append: {where} {cause}. Make the forecast as the earlier ones were made, or "
        "begin another archive."
    )


def _differs(given: xr.Variable, stored: xr.Variable, dim: str) -> xr.Variable:
    given, stored = given.to_base_variable(), stored.to_base_variable()
    others = [other for other in stored.dims if other != dim]
    same = (given == stored) | (given.isnull() & stored.isnull())
    if stored.dtype.kind == "f":
        finite = stored.where(np.isfinite(stored))
        highest, lowest = finite.fillna(-np.inf).max(others), finite.fillna(np.inf).min(others)
        resolution = 4 * np.finfo(stored.dtype).eps * abs(finite)
        same |= abs(given - finite) <= ROUNDING * (highest - lowest) + resolution
    return ~same.all(others)


def _is_packed(stored: xr.Variable) -> bool:
    is_scaled = bool({"scale_factor", "add_offset"} & stored.encoding.keys())
    return is_scaled or np.dtype(stored.encoding["dtype"]).kind != "f"


def _can_hold(dtype: Any, given: xr.Variable, *, is_label: bool) -> bool:
    if np.can_cast(given.dtype, dtype) or (dtype.kind in "OT" and given.dtype.kind in "OTU"):
        return True
    if given.dtype.kind == dtype.kind == "f" and not is_label:
        return True
    return not given.chunks and given.astype(dtype).equals(given)


def _counted(times: xr.Variable, stored: xr.Variable) -> xr.Variable | None:
    """xarray quietly changes the units when the times need it, so read the numbers back."""
    coding = {key: stored.encoding[key] for key in ("units", "calendar") if key in stored.encoding}
    dtype, is_span = stored.encoding["dtype"], times.dtype.kind == "m"
    coder: Any = xr.coders.CFDatetimeCoder(use_cftime=times.dtype.kind == "O")
    if is_span:
        coder = xr.coders.CFTimedeltaCoder(decode_via_units=True)
    with warnings.catch_warnings(action="ignore"):
        plain = xr.Variable(times.dims, times.values, encoding=coding | {"dtype": dtype})
        counts = coder.encode(plain).values.astype(dtype)
        again = coder.decode(xr.Variable(times.dims, counts, coding))
        return xr.Variable(times.dims, counts) if again.equals(plain) else None

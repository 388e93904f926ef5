"""The one description of a Dataset, from which every public call starts."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.area import area_weights
from xflowcast.labels.axes import Labelled, Plane, candidates, find_dimension, find_plane
from xflowcast.labels.decoding import as_dataset
from xflowcast.labels.habits.bookkeeping import bookkeeping
from xflowcast.labels.habits.periods import Periods
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.naming import Naming, Times, valid_times
from xflowcast.labels.windows import Window


@dataclass(frozen=True)
class Labels:
    """Decoded data, and what its labels mean. Each meaning is worked out when first asked for.

    Attributes
    ----------
    what
        What an error calls the data, such as "the truth".
    names, period
        What the user said: names by role, and the day, month or year that a value stands for.
    was_lazy
        Whether the data had chunks as it was given, if it has gained some since.
    issued
        "quantiles" or "probabilities", if a forecast has those in place of members.
    """

    data: xr.Dataset
    what: str
    is_array: bool
    names: Mapping[str, str] = field(default_factory=dict)
    period: str | None = None
    was_lazy: bool | None = None
    _naming: Naming | None = None
    issued: str | None = None

    @classmethod
    def of(
        cls,
        given: Labelled,
        what: str = "the data",
        names: Mapping[str, str] | None = None,
        period: str | None = None,
    ) -> Labels:
        is_array = isinstance(given, xr.DataArray)
        return cls(as_dataset(given, what), what, is_array, names or {}, period)

    def with_data(self, data: xr.Dataset, **roles: str | None) -> Labels:
        """Describe a rearrangement of the data, in which only these roles have changed."""
        return replace(self, data=data, _naming=replace(self.naming, **roles))

    @property
    def is_lazy(self) -> bool:
        if self.was_lazy is not None:
            return self.was_lazy
        return any(self.data.variables[name].chunks is not None for name in self.data.data_vars)

    @cached_property
    def naming(self) -> Naming:
        return self._naming or Naming.of(self.data, self.names)

    def dimension(self, role: str, besides: Collection[str] = ()) -> str | None:
        return find_dimension(self.data, role, besides)

    @cached_property
    def valid(self) -> Times | None:
        return valid_times(self.data, self.naming)

    @cached_property
    def periods(self) -> Periods | None:
        """The bounds of the valid times, if the data has them."""
        return Periods.read(self.data, self.naming.valid_time)

    @cached_property
    def time_dims(self) -> tuple[str, ...]:
        dims = (dim for name in self.naming.times for dim in self.data[name].dims)
        return tuple(dict.fromkeys(map(str, dims)))

    @cached_property
    def lead_dims(self) -> tuple[str, ...]:
        lead = self.naming.lead_time
        return tuple(map(str, self.data[lead].dims)) if lead else ()

    @cached_property
    def window(self) -> Window | None:
        """The leads that each value is a mean, a sum or an extreme of, if it is one."""
        lead = self.naming.lead_time
        return Window.read(self.data, lead) if lead and lead in self.data.coords else None

    @cached_property
    def kept_dims(self) -> tuple[str, ...]:
        """The dimensions that a score keeps unless told otherwise: leads, levels and variables."""
        listed = (name for role in ("level", "variable") for name in candidates(self.data, role))
        return (*self.lead_dims, *listed)

    @property
    def ensemble_size(self) -> float:
        """The number of members behind the data: infinite for moments that do not say."""
        if self.naming.moment:
            return float(self.data[self.naming.moment].attrs.get("members", np.inf))
        return self.data.sizes[self.naming.member] if self.naming.member else 1

    @property
    def is_stratified(self) -> bool:
        """Whether members are set at quantiles, and so have no sampling error."""
        member = self.naming.member
        return member is not None and self.data[member].attrs.get("sampling") == "quantiles"

    def members(self, name: str) -> xr.Variable:
        """Return a variable with its members or moments along ENSEMBLE, which may be new."""
        variable = self.data.variables[name]
        if self.naming.ensemble not in variable.dims:
            return variable.set_dims((ENSEMBLE, *variable.dims))
        dims = [ENSEMBLE if dim == self.naming.ensemble else dim for dim in variable.dims]
        return xr.Variable(dims, variable._data)

    @cached_property
    def bookkeeping(self) -> dict[str, str]:
        return bookkeeping(self.data)

    @cached_property
    def variables(self) -> list[str]:
        """The measurements. Beside an ensemble, variables with no members are its inputs."""
        arrays = self.data.data_vars
        skipped = self.bookkeeping if len(arrays) > 1 else {}
        found = [str(n) for n, v in arrays.items() if n not in skipped and v.dtype.kind in "iufb"]
        # Flags and masks describe other variables, unless there are none.
        found = found or [
            str(n) for n, v in arrays.items() if v.dtype == bool or skipped.get(str(n)) == "a flag"
        ]
        if not found:
            raise InputError(f"Expected numeric variables to score, but got {list(arrays)}.")
        moving = [name for name in found if set(self.time_dims) & set(arrays[name].dims)] or found
        return [name for name in moving if self.naming.ensemble in arrays[name].dims] or moving

    @cached_property
    def plane(self) -> Plane:
        return self.plane_of(self.variables, self._off_plane)

    def plane_for(self, name: str) -> Plane:
        """Return one variable's own plane, which on a staggered grid is not that of the others."""
        if len({frozenset(self.data.variables[other].dims) for other in self.variables}) == 1:
            return self.plane
        return self.plane_of([name], self._off_plane)

    @property
    def _off_plane(self) -> tuple[str, ...]:
        listed = (*candidates(self.data, "variable"), "threshold", "category", "quantile")
        return (*self.time_dims, str(self.naming.ensemble), *listed)

    def plane_of(self, variables: list[str] | None, besides: Collection[str]) -> Plane:
        """Return the plane of some variables, or of all, given dimensions that are not in it."""
        return find_plane(self.data if variables is None else self.data[variables], besides)

    def plane_within(self, dims: Collection[str]) -> Plane:
        return self.plane_of(None, [str(dim) for dim in self.data.dims if dim not in dims])

    def areas(self, plane: Plane) -> tuple[xr.Variable, str]:
        if plane not in self._areas:
            self._areas[plane] = area_weights(self.data, plane)
        return self._areas[plane]

    @cached_property
    def _areas(self) -> dict[Plane, tuple[xr.Variable, str]]:
        return {}

    def places(self, plane: Plane) -> xr.Variable | None:
        """Return latitude and longitude in degrees at every point, as ("place", *plane.dims)."""
        if plane.latitude is None or plane.longitude is None:
            return None
        sizes = {dim: self.data.sizes[dim] for dim in plane.dims}
        both = [self.data[n].variable.set_dims(sizes) for n in (plane.latitude, plane.longitude)]
        return xr.Variable(("place", *plane.dims), np.stack([x.values for x in both]).astype("f8"))

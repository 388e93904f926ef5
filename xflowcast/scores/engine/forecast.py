"""The data being scored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, Plane, find_plane
from xflowcast.labels.bookkeeping import bookkeeping
from xflowcast.labels.names import LAG
from xflowcast.labels.naming import Naming, Times, valid_times
from xflowcast.labels.series import as_dataset
from xflowcast.scores.engine.operands import ENSEMBLE


@dataclass(frozen=True)
class Forecast:
    """A forecast, and what its labels mean."""

    data: xr.Dataset
    naming: Naming
    names: Mapping[str, str]
    period: str | None
    is_array: bool

    @classmethod
    def of(cls, given: Labelled, names: Mapping[str, str], period: str | None) -> Forecast:
        data = as_dataset(given, "the forecast")
        if LAG in data.dims and data[LAG].values[-1].astype("f8") == 0:
            data = data.isel({LAG: -1}, drop=True)
        if empty := [dim for dim, size in data.sizes.items() if size == 0]:
            raise InputError(
                f"The forecast is empty along {empty}. Check the selection that made it."
            )
        naming = Naming.of(data, names)
        return cls(
            ordered_moments(data, naming), naming, names, period, isinstance(given, xr.DataArray)
        )

    @cached_property
    def variables(self) -> list[str]:
        """What is scored. Beside an ensemble, variables with no members are its inputs."""
        skipped = bookkeeping(self.data) if len(self.data.data_vars) > 1 else {}
        found = [
            str(n)
            for n, v in self.data.data_vars.items()
            if n not in skipped and v.dtype.kind in "iufb"
        ]
        if not found:
            raise InputError(
                f"Expected numeric variables to score, but got {list(self.data.data_vars)}."
            )
        moving = [
            name for name in found if set(self.time_dims) & set(self.data[name].dims)
        ] or found
        return [name for name in moving if self.naming.ensemble in self.data[name].dims] or moving

    @cached_property
    def valid(self) -> Times | None:
        return valid_times(self.data, self.naming)

    @cached_property
    def time_dims(self) -> tuple[str, ...]:
        return self.naming.time_dims(self.data)

    @cached_property
    def plane(self) -> Plane:
        return find_plane(self.data[self.variables], (*self.time_dims, str(self.naming.ensemble)))

    def members(self, name: str) -> xr.Variable:
        """Return a variable with its members or moments along ENSEMBLE, which may be new."""
        variable = self.data.variables[name]
        if self.naming.ensemble not in variable.dims:
            return variable.set_dims((ENSEMBLE, *variable.dims))
        return xr.Variable(
            [ENSEMBLE if dim == self.naming.ensemble else dim for dim in variable.dims],
            variable._data,
        )


def ordered_moments(data: xr.Dataset, naming: Naming) -> xr.Dataset:
    if naming.moment is None:
        return data
    labels = data[naming.moment].values.tolist()
    if sorted(map(str, labels)) != ["mean", "std"] or naming.member:
        raise InputError(
            f"Expected 'moment' to be ['mean', 'std'] in place of members, but got {labels}."
        )
    return data if labels[0] == "mean" else data.isel({naming.moment: slice(None, None, -1)})


def is_lazy(data: xr.Dataset) -> bool:
    return any(data.variables[name].chunks is not None for name in data.data_vars)

"""The part of a forecast that a figure shows, and the truth for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, Plane, candidates
from xflowcast.labels.matching import summarise
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.plots.text import literal, place_label, with_units
from xflowcast.scores.engine.alignment import align, read_forecast
from xflowcast.scores.engine.operands import ENSEMBLE


@dataclass(frozen=True)
class Selection:
    """`members` has members or moments first, then the dimensions that are drawn."""

    members: xr.DataArray
    truth: xr.DataArray | None
    is_moments: bool
    plane: Plane
    title: str

    @classmethod
    def of(
        cls,
        forecast: Labelled,
        truth: Labelled | None,
        variable: str | None,
        where: Mapping[str, Any],
        along: Literal["grid", "lead"],
    ) -> Selection:
        whole = read_forecast(forecast)
        name = whole.variables[0] if variable is None else variable
        if name not in whole.variables:
            raise InputError(f"Expected variable among {whole.variables}, but got {variable!r}.")
        whole = read_forecast(whole.data[[name]])
        drawn, ensemble = _drawn(whole, along), whole.naming.ensemble
        array, leads = whole.data[name], whole.lead_dims
        free = [str(dim) for dim in array.dims if dim not in (*drawn, ensemble)]
        if unknown := [dim for dim in where if dim not in free]:
            raise InputError(f"Expected to select along some of {free}, but got {unknown}.")
        usual = {dim: array.sizes[dim] // 2 for dim in whole.plane.dims} | dict.fromkeys(leads, -1)
        at = {
            dim: _find(array, dim, where[dim]) if dim in where else usual.get(dim, 0)
            for dim in free
        }

        # The truth is matched on the whole grid, and only then cut down.
        some = whole.data.isel({dim: [at[dim]] for dim in whole.time_dims if dim in at})
        within = at | {dim: 0 for dim in whole.time_dims if dim in at}

        def cut(data: Labels) -> xr.DataArray:
            values = xr.DataArray(data.members(name), attrs=array.attrs, name=name)
            labels = {dim: array[dim].variable for dim in drawn if dim in array.coords}
            return values.isel(within).transpose(ENSEMBLE, *drawn).assign_coords(labels).compute()

        chosen = read_forecast(some)
        real = None if truth is None else cut(align(chosen, truth, "the truth").as_forecast())[0]
        members = cut(chosen)
        if ensemble is not None:
            members = members.assign_coords({ENSEMBLE: array[ensemble].values})
        title = ", ".join(place_label(array[dim][n], dim in leads) for dim, n in at.items())
        return cls(members, real, whole.naming.moment is not None, whole.plane, title)

    @property
    def mean(self) -> xr.DataArray:
        return self.members[0] if self.is_moments else self.members.mean(ENSEMBLE, skipna=False)

    @property
    def spread(self) -> xr.DataArray:
        return (
            self.members[1] if self.is_moments else self.members.std(ENSEMBLE, ddof=1, skipna=False)
        )

    @property
    def label(self) -> str:
        return with_units(self.members.name, units_of(self.members))

    def first(self, count: int) -> dict[str, xr.DataArray]:
        """Return some members by their titles."""
        if self.is_moments:
            raise InputError("This figure needs members, but got moments. Use output='members'.")
        return {
            literal(f"member {label}"): member
            for label, member in zip(
                self.members[ENSEMBLE].values, self.members[:count], strict=False
            )
        }


def _drawn(forecast: Labels, along: str) -> tuple[str, ...]:
    if along == "grid" and len(forecast.plane.dims) != 2:
        raise InputError(
            f"A map needs two horizontal dimensions, but got {list(forecast.plane.dims)}. Use "
            "plot_plume."
        )
    dims = forecast.plane.dims if along == "grid" else forecast.lead_dims
    if not dims:
        raise InputError("A plume needs a dimension of leads, but got none. Pass a whole forecast.")
    return dims


def _find(array: xr.DataArray, dim: str, label: Any) -> int:
    """Return a label's position. A number takes the nearest, if that is within a spacing of it."""
    labels = array[dim].values
    if labels.dtype.kind in "iuf" and isinstance(label, Real):
        offsets = labels - float(label)
        distance = np.abs(
            (offsets + 180) % 360 - 180 if dim in candidates(array, "longitude") else offsets
        )
        if distance.min() <= np.diff(np.sort(labels)).max(initial=1e-6):
            return int(distance.argmin())
    else:
        positions = xr.DataArray(np.arange(len(labels)), {dim: labels})
        try:
            wanted = pd.Timedelta(label) if labels.dtype.kind == "m" else np.asarray(label)[()]
            return int(positions.sel({dim: wanted}).values.flat[0])
        except (KeyError, IndexError, TypeError, ValueError):
            pass
    raise InputError(f"Expected one {dim} among {summarise(labels)}, but got {label!r}.")

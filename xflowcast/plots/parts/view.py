"""The part of a forecast that one panel shows, and the truth for it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, Literal

import dask
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.names import CATEGORY, ENSEMBLE
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import Conversion, attributes_of, conversion, units_of
from xflowcast.plots.parts import text
from xflowcast.plots.parts.panels import check_panels
from xflowcast.plots.parts.selection import caption, choose
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.engine.keywords import Options, Period, RoleNames

Units = str | Mapping[str, str] | None


@dataclass(frozen=True)
class View:
    """One variable of `whole`, `at` one position along each dimension that is not drawn.

    `members` has members or moments first, then the dimensions that are drawn. It has been through
    `convert`, as observations must be before they are drawn beside it.
    """

    whole: Labels
    at: dict[str, int]
    members: xr.DataArray
    convert: Conversion = field(default_factory=Conversion)

    @classmethod
    def each(
        cls,
        forecast: Labels,
        variables: Sequence[str],
        where: Mapping[str, Any],
        along: Literal["map", "lead"],
        units: Units = None,
    ) -> list[View]:
        """Return a view for each variable and each label asked for, computed together."""
        asked = units if isinstance(units, Mapping) else dict.fromkeys(variables, units)
        wanted = {name: own for name, own in asked.items() if own is not None}
        if unknown := [name for name in (*variables, *wanted) if name not in forecast.variables]:
            raise InputError(
                f"Expected variable among {forecast.variables}, but got {unknown[0]!r}."
            )
        forecast = text.told_apart(forecast, is_result(forecast))
        views, dims = [], set(forecast.data[list(variables)].dims)
        for name in variables:
            absent = dims - set(forecast.data[name].dims)  # such as levels, for a surface field
            own = {key: label for key, label in where.items() if key not in absent}
            views += cls._of(_alone(forecast, name), name, own, along)
        views = [view._in(wanted[view.name]) if view.name in wanted else view for view in views]
        loaded = dask.compute(*(view.members for view in views))
        return [replace(view, members=array) for view, array in zip(views, loaded, strict=True)]

    @classmethod
    def _of(cls, whole: Labels, name: str, where: Mapping[str, Any], along: str) -> list[View]:
        array = whole.data[name]
        drawn = _drawn(whole, along)
        free = [str(dim) for dim in array.dims if dim not in (*drawn, whole.naming.ensemble)]
        usual = {dim: array.sizes[dim] // 2 for dim in whole.plane.dims}
        usual |= dict.fromkeys(whole.lead_dims, -1)
        chosen = {dim: [usual.get(dim, 0)] for dim in free}
        chosen |= choose(whole, whole.plane, free, where)
        check_panels(prod(map(len, chosen.values())))
        if whole.naming.ensemble in array.dims:
            array = array.rename({whole.naming.ensemble: ENSEMBLE})
        else:
            array = array.expand_dims(ENSEMBLE)
        places = (dict(zip(chosen, index, strict=True)) for index in product(*chosen.values()))
        return [cls(whole, at, array.isel(at).transpose(ENSEMBLE, *drawn)) for at in places]

    def _in(self, given: Any) -> View:
        units = attributes_of(given)["units"] if hasattr(given, "dimensionality") else str(given)
        own, window = units_of(self.members), self.whole.window
        if own is None:
            raise InputError(
                f"Cannot show {self.name!r} in {units!r}, as it has no 'units' attribute. Add one."
            )
        convert = conversion(own, units, self.name, self.members)
        if convert.offset and window and window.how == "sum":
            raise InputError(
                f"Cannot show a sum of {own!r} in {units!r}, whose zero differs. Convert the "
                "values before taking the sum."
            )
        # A standard deviation is a difference, and takes no offset.
        offset = xr.Variable(ENSEMBLE, [convert.offset, 0]) if self.is_moments else convert.offset
        values = self.members.variable.astype("f8") * convert.factor + offset
        members = self.members.copy(data=values.data).assign_attrs(units=units)
        return replace(self, members=members, convert=convert)

    @property
    def name(self) -> str:
        return str(self.members.name)

    @property
    def is_moments(self) -> bool:
        return self.whole.naming.moment is not None

    @property
    def mean(self) -> xr.DataArray:
        if self.is_moments:
            return self.members[0]
        return self.members.mean(ENSEMBLE, skipna=False, keep_attrs=True)

    @property
    def spread(self) -> xr.DataArray:
        if self.is_moments:
            return self.members[1]
        return self.members.std(ENSEMBLE, ddof=1, skipna=False)

    @property
    def quantity(self) -> str:
        return text.quantity(self.members)

    @property
    def units(self) -> str:
        return text.typeset(units_of(self.members))

    @property
    def caption(self) -> str:
        """The place, the level, the start and the valid time."""
        return caption(self.whole, self.members, self.at)

    def first(self, count: int) -> dict[str, xr.DataArray]:
        """Return some members by their titles."""
        if self.is_moments:
            raise InputError("This figure needs members, but got moments. Use output='members'.")
        labels = self.members[ENSEMBLE].values[:count]
        return {f"Member {label}": self.members[n] for n, label in enumerate(labels)}

    def truth(self, given: Labelled) -> xr.DataArray:
        """Return the truth in the members' units. It is matched on the whole grid, then cut."""
        times = [dim for dim in self.whole.time_dims if dim in self.at]
        some = self.whole.with_data(self.whole.data.isel({dim: [self.at[dim]] for dim in times}))
        matched = align(some, given, "the truth").as_forecast().members(self.name)
        matched = matched.isel(self.at | dict.fromkeys([*times, ENSEMBLE], 0))
        values = matched.transpose(*self.members.dims[1:]).values
        return self.members[0].copy(data=self.convert.apply(values))


def read(forecast: Labelled, truth: Labelled | None, names: RoleNames, period: Period) -> Labels:
    """Read a forecast and its keywords as the scores do."""
    options, others = Options(None, None, False, names, period), [truth] * (truth is not None)
    return Evaluation.of(forecast, None, options, *others, needs_truth=False).forecast  # type: ignore[arg-type]


def only(views: list[View]) -> View:
    if len(views) > 1:
        raise InputError(
            f"This figure shows one label of each dimension, but got {len(views)} together. Give "
            "single labels, or call it once for each."
        )
    return views[0]


def is_result(labels: Labels) -> bool:
    """Whether data holds probabilities or scores, and not states."""
    marks = {"event", "quantity", "estimator"} & labels.data[labels.variables[0]].attrs.keys()
    has_lost_its_starts = labels.naming.lead_time and not labels.valid
    is_marked = marks or {CATEGORY, "metric"} & set(labels.data.coords) or has_lost_its_starts
    return bool(is_marked) and labels.naming.ensemble is None


def is_mappable(labels: Labels) -> bool:
    plane = labels.plane
    return len(plane.dims) == 2 or bool(plane.latitude and plane.longitude)


def _alone(forecast: Labels, name: str) -> Labels:
    """Keep one variable, and the bounds that say what period its values stand for."""
    data = forecast.data
    times = [data[time] for time in forecast.naming.times if time in data.coords]
    named = [time.attrs.get("bounds") or time.encoding.get("bounds") for time in times]
    kept = [bounds for bounds in named if bounds in data.variables]
    return forecast.with_data(data.set_coords(kept)[[name, *kept]])


def _drawn(forecast: Labels, along: str) -> tuple[str, ...]:
    if along == "lead":
        if not forecast.lead_dims:
            raise InputError(
                "A plume needs a dimension of leads, but got none. Pass a whole forecast."
            )
        return forecast.lead_dims
    if not is_mappable(forecast):
        raise InputError(
            "A map needs two horizontal dimensions, or points with a latitude and a longitude, but "
            f"got {list(forecast.plane.dims)}. Use plot_plume."
        )
    return (*[CATEGORY] * (CATEGORY in forecast.data.dims), *forecast.plane.dims)

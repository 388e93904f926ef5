"""Decide what each variable of a training set is for, and so the model's layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import prod

import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Plane, candidates
from xflowcast.labels.grid import Axis
from xflowcast.labels.names import LAG, MOMENT, canonical
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.step import Step, StepLike, choose_step
from xflowcast.labels.units import units_of
from xflowcast.packing.categories import TEXT, categories_of
from xflowcast.packing.layout import Field, Fields, Layout
from xflowcast.statistical.clock import Clock
from xflowcast.statistical.transforms import Transform, TransformLike


@dataclass(frozen=True)
class Roles:
    """The names of a Dataset's variables by use, and why each of the rest is left out."""

    plane: Plane
    state: tuple[str, ...]
    forcings: tuple[str, ...]
    statics: tuple[str, ...]
    inputs: tuple[str, ...]
    sample_dims: tuple[str, ...]
    left_out: dict[str, str] = field(default_factory=dict)


def assign_roles(
    series: Series,
    variables: tuple[str, ...] = (),
    forcings: tuple[str, ...] = (),
    inputs: tuple[str, ...] = (),
    sample_dims: tuple[str, ...] = (),
) -> Roles:
    """Give named variables their roles, and choose for the others."""
    data, named = series.data, (*variables, *forcings, *inputs)
    _check_named(series, named, forcings, sample_dims)
    left_out = {name: why for name, why in series.labels.bookkeeping.items() if name not in named}
    free = [str(name) for name in data.data_vars if name not in (*left_out, *named)]
    moving = [name for name in free if series.dim in data[name].dims]
    state = list(variables or moving)
    if not state:
        raise InputError(
            f"Expected a numeric variable along {series.dim!r} to forecast, but found none among "
            f"{list(data.data_vars)}. Name one with variables=."
        )
    besides = (*sample_dims, *_ensemble_dims(series.labels), *candidates(data, "variable"))
    plane = series.labels.plane_of(state, (series.dim, *besides))
    for name in moving:
        if variables:
            left_out[name] = "not named in variables="
        elif why := _misfit(data[name], series, plane, sample_dims):
            left_out[name] = why
    state = [name for name in state if name not in left_out]
    _check_state(series, state, plane, sample_dims, left_out)

    dims = {dim for name in state for dim in data[name].dims}
    statics = []
    for name in (name for name in free if name not in moving):
        own = set(data[name].dims)
        if own <= dims and own & {*plane.dims, *sample_dims}:
            statics.append(name)
        else:
            left_out[name] = "has no time, and is not on the grid"
    return Roles(plane, tuple(state), forcings, tuple(statics), inputs, sample_dims, left_out)


def build_layout(
    series: Series,
    roles: Roles,
    *,
    step: Step,
    clock: Clock,
    history: int = 1,
    horizon: int = 1,
    transforms: Mapping[str, TransformLike] | None = None,
) -> Layout:
    data, transforms = series.data, transforms or {}
    if unknown := set(transforms) - set(roles.state):
        raise InputError(
            f"Expected transforms for predicted variables, {list(roles.state)}, but got one for "
            f"{sorted(unknown)}. Remove it."
        )
    leading = {series.dim, *roles.sample_dims, *roles.plane.dims}

    def describe(names: tuple[str, ...]) -> Fields:
        fields = []
        for name in sorted(names, key=lambda name: (canonical(name), name)):
            extra = sorted(
                str(d) for d in data[name].dims if d not in leading and data.sizes[d] > 1
            )
            axes = tuple(_ordered_axis(data, dim) for dim in extra)
            transform = Transform.parse(transforms.get(name), name)
            kinds = categories_of(data[name]) if name in roles.forcings else ()
            fields.append(Field(name, units_of(data[name]), axes, transform, kinds))
        return tuple(fields)

    layout = Layout(
        state=describe(roles.state),
        forcings=describe(roles.forcings),
        statics=describe(roles.statics),
        inputs=describe(roles.inputs),
        grid=tuple(_ordered_axis(data, dim) for dim in roles.plane.dims),
        level=single_level(data[list(roles.state)]),
        sample_dims=roles.sample_dims,
        step=step,
        clock=clock,
        history=history,
        horizon=horizon,
    )
    if (size := prod(layout.state_shape)) > limits.STATE_VALUES:
        raise InputError(
            f"One state holds {size:,} values, past the limit of {limits.STATE_VALUES:,}. Choose "
            "fewer variables or levels, or coarsen the grid."
        )
    return layout


def plain_layout(
    series: Series, step: StepLike | None, sample_dims: tuple[str, ...] = ()
) -> Layout:
    """Return the layout of all of some data, for work that needs no training."""
    roles, chosen = assign_roles(series, sample_dims=sample_dims), choose_step(step, series.times)
    return build_layout(series, roles, step=chosen, clock=Clock(daily=False, yearly=False))


def single_level(data: xr.Dataset) -> Axis | None:
    """Return the level that all the data lies on, whether it is a scalar or a dimension."""
    names = (name for name in candidates(data, "level") if name in data.coords)
    return next((Axis.read(data, name) for name in names if data[name].size == 1), None)


def _ordered_axis(data: xr.Dataset, dim: str) -> Axis:
    axis = Axis.identifying(data, dim)
    if axis.size == 0:
        raise InputError(f"Dimension {dim!r} is empty. Check the direction of the slice on it.")
    axis.check_distinct()
    return axis.ordered()


def _ensemble_dims(labels: Labels) -> list[str]:
    found = (labels.dimension(role) for role in ("member", "lead_time"))
    return [dim for dim in (*found, LAG, MOMENT) if dim in labels.data.dims and dim is not None]


def _misfit(
    array: xr.DataArray, series: Series, plane: Plane, sample_dims: tuple[str, ...]
) -> str | None:
    if missing := [dim for dim in (*plane.dims, *sample_dims) if dim not in array.dims]:
        return f"lacks the dimensions {missing}"
    for dim in array.dims:
        if dim != series.dim and dim in array.coords and array[dim].isnull().all():
            return f"its dimension {dim!r} has only missing labels"
    return None


def _check_named(
    series: Series, named: tuple[str, ...], forcings: tuple[str, ...], sample_dims: tuple[str, ...]
) -> None:
    data = series.data
    if missing := [name for name in named if name not in data.data_vars]:
        raise InputError(
            f"Expected the variables {missing}, but the data has {list(data.data_vars)}. Choose "
            "among those."
        )
    if len(set(named)) < len(named):
        raise InputError(f"A variable can have one role only, but got {list(named)}. Remove one.")
    for name in named:
        kinds = "iufb" + TEXT * (name in forcings)
        if series.dim not in data[name].dims or data[name].dtype.kind not in kinds:
            raise InputError(
                f"Expected {name!r} to be numeric and to vary along {series.dim!r}, but it is "
                f"{data[name].dtype} on {list(data[name].dims)}. Leave it unnamed: variables with "
                "no time are read as static inputs."
            )
    if unknown := [dim for dim in sample_dims if dim not in data.dims or dim == series.dim]:
        others = [dim for dim in data.dims if dim != series.dim]
        raise InputError(f"Expected sample_dims among {others}, but got {unknown}.")


def _check_state(
    series: Series,
    state: list[str],
    plane: Plane,
    sample_dims: tuple[str, ...],
    left_out: dict[str, str],
) -> None:
    if not state:
        raise InputError(f"No variable can be forecast: {left_out}. Name some with variables=.")
    data = series.data[state]
    for name in state:
        if missing := [dim for dim in (*plane.dims, *sample_dims) if dim not in data[name].dims]:
            raise InputError(
                f"Expected every predicted variable on one grid, but {name!r} lacks {missing}. "
                "Pass it in forcings=, or fit a model of its own."
            )
    for dim in _ensemble_dims(replace(series.labels, data=data)):
        if dim not in (series.dim, *sample_dims) and data.sizes[dim] > 1:
            raise InputError(
                f"Expected one time series, but the data has {data.sizes[dim]} along {dim!r}. "
                f"Pass sample_dims={dim!r} to learn from each as an independent run, or select "
                "one."
            )

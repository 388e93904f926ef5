"""Show how a Dataset is understood, before anything is trained on it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xflowcast.labels.axes import Labelled
from xflowcast.labels.calendars import finest_unit
from xflowcast.labels.matching import summarise
from xflowcast.labels.series import Series
from xflowcast.labels.step import Step, StepLike, infer_step, parse_step
from xflowcast.limits import Names, as_names
from xflowcast.options import OPTIONS
from xflowcast.packing.archive import Archive
from xflowcast.packing.clock import Clock
from xflowcast.packing.roles import assign_roles, build_layout

SAMPLED_FRAMES = 32


class Description(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def describe(
    data: Labelled,
    variables: Names = None,
    *,
    step: StepLike | None = None,
    forcings: Names = None,
    inputs: Names = None,
    sample_dims: Names = None,
) -> Description:
    """Say how `fit` would read the data, and how to change that. It reads a few frames only.

    Parameters
    ----------
    data : Dataset or DataArray
    variables, step, forcings, inputs, sample_dims
        As for `fit`.

    Returns
    -------
    str
        The time axis, step, gaps, grid, variables, mask and weights.
    """
    series = Series.of(data)
    roles = assign_roles(series, *map(as_names, (variables, forcings, inputs, sample_dims)))
    is_series = len(series.times) > 1
    if step is not None or is_series:
        chosen = infer_step(series.times) if step is None else parse_step(step, series.times)
    else:
        chosen = Step(1, finest_unit(series.times))
    clock = Clock.covering(series.times, chosen)
    layout = build_layout(series, roles, step=chosen, clock=clock)
    archive = Archive(series, layout, OPTIONS.memory)

    times = np.sort(series.times)
    gaps = times[:-1][
        (archive.neighbours(np.ones(1))[0][:-1, 0, 0] < 0)
        & (archive.ticks[:-1] + chosen.size <= archive.ticks[-1])
    ]
    cycles = ["hour of day"] * clock.daily + ["season"] * clock.yearly
    span = f"{series.dim} {summarise(times, 3)}, {series.calendar}"
    spacing = str(chosen) if is_series else "none: one time can start a forecast, but not train"
    left_out = (f"{name} ({why})" for name, why in roles.left_out.items())
    weights = series.labels.areas(roles.plane)[1]
    rows = [
        ("time", span, "attrs['axis'] = 'T' on a coordinate"),
        ("step", spacing, "step="),
        ("gaps", f"after {summarise(gaps)}" if gaps.size else "none", ""),
        ("clock", " and ".join(cycles) or "no cycle is covered", ""),
        ("grid", layout.describe_grid(), "standard_name or axis attributes"),
        ("runs", ", ".join(layout.sample_dims) or "one", "sample_dims="),
        ("predicted", _listed(layout.state), "variables="),
        ("forcings", _listed(layout.forcings + layout.inputs), "forcings=, inputs="),
        ("static", _listed(layout.statics), "drop_vars"),
        ("left out", _listed(left_out), "variables="),
        ("mask", _mask(archive), ""),
        ("weights", weights, "CF bounds or cell_measures; weights= in a score"),
    ]
    lines = (f"{name:10} {text}" + f"  [change with {how}]" * bool(how) for name, text, how in rows)
    return Description("\n".join(lines))


def _listed(items: Iterable[object]) -> str:
    return "; ".join(map(str, items)) or "none"


def _mask(archive: Archive) -> str:
    frames = np.unique(np.linspace(0, len(archive) - 1, SAMPLED_FRAMES).astype(int))
    missing = sum(np.isnan(values).sum(0) for _, values in archive.read("state", frames))
    always = np.mean(missing == len(frames))
    sometimes = np.mean((missing > 0) & (missing < len(frames)))
    shares = f"{always:.1%} of points always missing and {sometimes:.1%} sometimes"
    return f"{shares}, in {len(frames)} sampled frames"

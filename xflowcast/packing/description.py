"""Show how a Dataset is understood, before anything is trained on it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.calendars import finest_unit
from xflowcast.labels.grid import Axis
from xflowcast.labels.matching import summarise
from xflowcast.labels.names import PERTURBATION
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.step import Step, StepLike, infer_step, parse_step
from xflowcast.labels.units import units_of
from xflowcast.limits import Names, as_names
from xflowcast.options import OPTIONS
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import Field
from xflowcast.packing.roles import Roles, assign_roles, build_layout
from xflowcast.statistical.clock import Clock

SAMPLED_FRAMES = 32
_OTHER_WEIGHTS = "CF bounds or cell_measures; weights= in a score"

Row = tuple[str, str, str]  # a heading, what was found, and how to change it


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

    For a forecast or any other ensemble, say how the scores would read it.

    Parameters
    ----------
    data : Dataset or DataArray
    variables, step, forcings, inputs, sample_dims
        As for `fit`.

    Returns
    -------
    str
        The time axis, step, gaps, grid, variables, mask and weights. An ensemble has its starts,
        leads and members in place of the first three.
    """
    named = [as_names(names) for names in (variables, forcings, inputs, sample_dims)]
    labels = Labels.of(data)
    if not any(named) and step is None and _is_forecast(labels):
        rows = _ensemble_rows(labels)
    else:
        series = Series.of(data)
        rows = _record_rows(series, assign_roles(series, *named), step)
    lines = (f"{name:10} {text}" + f"  [change with {how}]" * bool(how) for name, text, how in rows)
    return Description("\n".join(lines))


def _is_forecast(labels: Labels) -> bool:
    """Leads alone do not say so: a reanalysis may come as short forecasts, end to end."""
    if labels.ensemble_size > 1:
        return True
    if not labels.lead_dims:
        return False
    try:
        assign_roles(Series.of(labels.data))
    except InputError:
        return True
    return False


def _record_rows(series: Series, roles: Roles, step: StepLike | None) -> list[Row]:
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
    return [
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
        ("weights", weights, _OTHER_WEIGHTS),
    ]


def _ensemble_rows(labels: Labels) -> list[Row]:
    data, naming, plane = labels.data, labels.naming, labels.plane

    def listing(name: str | None) -> str:
        if name is None:
            return "none"
        values = data[name].values.ravel()
        shown = pd.to_timedelta(values).astype(str).values if values.dtype.kind == "m" else values
        units = f" {data[name].attrs['units']}" if "units" in data[name].attrs else ""
        return f"{name} {summarise(shown, 3)}{units * (name == naming.lead_time)}"

    valid = np.unique(labels.valid.labels.values) if labels.valid else None
    fields = (Field(name, units_of(data[name])) for name in labels.variables)
    others = (f"{name} ({why})" for name, why in labels.bookkeeping.items())
    about = data[naming.ensemble].attrs if naming.ensemble else {}
    optional = {
        "window": labels.window,
        "perturbed": about.get(PERTURBATION),
        "source": data.attrs.get("source"),
    }
    return [
        ("starts", listing(naming.init_time), "names={'init_time': ...} in a score"),
        ("leads", listing(naming.lead_time), "names={'lead_time': ...}"),
        ("members", listing(naming.ensemble), "names={'member': ...}"),
        ("valid", "not stated" if valid is None else summarise(valid, 3), ""),
        ("grid", " x ".join(str(Axis.read(data, dim)) for dim in plane.dims) or "one point", ""),
        ("scored", _listed(fields), ""),
        ("left out", _listed(others), ""),
        ("weights", labels.areas(plane)[1], _OTHER_WEIGHTS),
        *((name, str(text), "") for name, text in optional.items() if text),
        ("to fit", "select one series, or name independent runs with sample_dims=", ""),
    ]


def _listed(items: Iterable[object]) -> str:
    return "; ".join(map(str, items)) or "none"


def _mask(archive: Archive) -> str:
    frames = np.unique(np.linspace(0, len(archive) - 1, SAMPLED_FRAMES).astype(int))
    missing = sum(np.isnan(values).sum(0) for _, values in archive.read("state", frames))
    always = np.mean(missing == len(frames))
    sometimes = np.mean((missing > 0) & (missing < len(frames)))
    shares = f"{always:.1%} of points always missing and {sometimes:.1%} sometimes"
    return f"{shares}, in {len(frames)} sampled frames"

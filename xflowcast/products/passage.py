"""When an event first happens."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.quantities import subject_of
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.products import ensembles
from xflowcast.scores.engine.keywords import RoleNames
from xflowcast.scores.engine.outcomes import ABOVE, Event, happens


def first_passage(
    forecast: Data,
    above: Threshold | None = None,
    below: Threshold | None = None,
    *,
    names: RoleNames = None,
) -> Data:
    """The first lead at which each member is above a threshold, below one, or between two.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast, with or without members. Data with times but no leads gives times.
    above, below : float, str, list, dict, DataArray or Dataset
        As for `probability`. Neither a value equal to the threshold nor a NaN is in the event.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        Leads, on the forecast's other dimensions: timedeltas, or numbers in the leads' units.
        They are missing (NaT or NaN) where the event never holds. A list adds `threshold`.

    Examples
    --------
    >>> import xarray as xr
    >>> stage = xr.DataArray([[1, 3, 4], [1, 2, 1]], {"member": [0, 1], "lead_time": [1, 2, 3]})
    >>> stage.flowcast.first_passage(above=2).values.tolist()
    [2.0, nan]
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.refuse_moments(labels, "first_passage")
    event, leads = Event.of(above, below, ABOVE), _leads(labels)
    (dim,), order = leads.dims, np.argsort(leads.values)
    ranks = xr.Variable(dim, np.argsort(order).astype(np.min_scalar_type(leads.size)))
    answers = leads[order].pad({dim: (0, 1)}).values  # the last, for no event, is missing
    variables, is_lazy = {}, labels.is_lazy
    for name in labels.variables:
        if dim not in labels.data[name].dims:
            continue
        values, ends = ensembles.values_of(labels, name, ()), event.ends(labels, name)
        is_lazy |= any(end.chunks is not None for end in ends.values())
        operands = [ranks, *ends.values()]
        ranked = xr.apply_ufunc(
            _ranks_in_event,
            values,
            *(x.chunk({d: values.chunksizes.get(d, -1) for d in x.dims}) for x in operands),
            kwargs={"sides": tuple(ends), "never": leads.size},
            dask="parallelized",
            output_dtypes=[ranks.dtype],
        )
        # A minimum goes chunk by chunk, so a long forecast is never held whole.
        first = ranked.min(dim)
        first = first.copy(data=first.data.map_blocks(_look_up, answers, dtype=answers.dtype))
        first = ensembles.like_input(
            first.transpose(THRESHOLD, ..., missing_dims="ignore"), labels, name
        )
        first.attrs = _attrs(labels, name, leads, event)
        variables[name] = first
    rest = ensembles.without(labels, [str(dim)]).assign_coords(event.coords)
    return ensembles.finished(rest, variables, forecast, is_lazy)


def _leads(forecast: Labels) -> xr.Variable:
    name = forecast.naming.lead_time or forecast.naming.valid_time
    if name is None or forecast.data[name].ndim != 1:
        raise InputError(
            "first_passage searches along one dimension of leads, but the forecast has "
            f"{list(forecast.data.dims)}. Name yours with names={{'lead_time': ...}}."
        )
    return forecast.data[name].variable.to_base_variable().compute()


def _ranks_in_event(
    values: np.ndarray, ranks: np.ndarray, *ends: np.ndarray, sides: tuple[str, ...], never: int
) -> np.ndarray:
    return np.where(happens(values, dict(zip(sides, ends, strict=True))), ranks, never)


def _look_up(ranks: np.ndarray, answers: np.ndarray) -> np.ndarray:
    return np.asarray(answers[ranks], answers.dtype)


def _attrs(forecast: Labels, name: str, leads: xr.Variable, event: Event) -> dict[str, str]:
    attrs = forecast.data[name].attrs
    subject = attrs.get("long_name") or ("a value" if name == UNNAMED else name)
    what = "lead" if forecast.naming.lead_time else "time"
    kept = {key: attrs[key] for key in ("grid_mapping", "cell_measures") if key in attrs}
    if leads.dtype.kind in "iuf" and "units" in leads.attrs:
        kept["units"] = leads.attrs["units"]
    stated = {"long_name": f"first {what} with {subject} {event}", "event": str(event)}
    return kept | subject_of(forecast.data[name]) | stated

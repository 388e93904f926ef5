"""The chance of an event, and of each category of the normal range."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Threshold, Thresholds
from xflowcast.products import ensembles
from xflowcast.scores.engine.alignment import threshold_values
from xflowcast.scores.engine.keywords import RoleNames


def probability(
    forecast: Data,
    above: Threshold | None = None,
    below: Threshold | None = None,
    *,
    skipna: bool = False,
    names: RoleNames = None,
) -> Data:
    """The share of members that are above a threshold, below one, or between two.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble. With `moment` in place of members, it is taken to be Gaussian.
    above, below : float, str, list, dict, DataArray or Dataset
        A number in the data's units, text such as "10 mm/day", a list of those, one for each
        variable, or a field: a map, or by `month` or `dayofyear`. A value equal to the threshold
        is neither above nor below it.
    skipna : bool
        Count the members that are there. Otherwise one NaN member gives NaN.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        From 0 to 1, on the forecast's dimensions without the members. A list adds `threshold`.

    Examples
    --------
    >>> import xarray as xr
    >>> air = xr.DataArray([271.0, 272, 274, 275], dims="member", attrs={"units": "K"})
    >>> float(air.flowcast.probability(below="0 degC"))
    0.5
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.require_members(labels, "probability", moments_will_do=True)
    given = {"above": above, "below": below}
    sides = {side: Thresholds.of(value, side) for side, value in given.items() if value is not None}
    listed = [each.coordinate for each in sides.values() if each.coordinate is not None]
    if not sides or len(listed) > 1:
        raise InputError(
            "Expected above=, below= or both, with a list in one of them at most, as in "
            "probability(below='0 degC') or probability(above=[1, 10, 25])."
        )
    event = " and ".join(f"{side} {each.text}" for side, each in sides.items())
    variables, is_lazy = {}, labels.is_lazy
    for name in labels.variables:
        ends = {side: threshold_values(labels, name, each) for side, each in sides.items()}
        is_lazy |= any(end.chunks is not None for end in ends.values())
        if len(ends) == 2 and not is_lazy and (ends["above"] >= ends["below"]).all():
            raise InputError(
                f"No value can be {event}. Swap the two for the chance of a value between them."
            )
        share = _share(labels, name, skipna, ends.get("above"), ends.get("below"))
        share.attrs = _attrs(labels, name, "probability of {} " + event)
        share.attrs["event"] = event
        variables[name] = share.transpose(THRESHOLD, ..., missing_dims="ignore")
    rest = ensembles.without(labels, [str(labels.naming.ensemble)])
    rest = rest.assign_coords({THRESHOLD: listed[0]} if listed else {})
    return ensembles.finished(rest, variables, forecast, is_lazy)


def _share(
    forecast: Labels, name: str, skipna: bool, low: xr.Variable | None, high: xr.Variable | None
) -> xr.Variable:
    """Return the chance of a value strictly between two ends, either of which may be open."""
    members = ensembles.values_of(forecast, name, [ENSEMBLE])
    # In the members' own precision: a float32 0.1 is not above a threshold of 0.1.
    ends = [
        (xr.Variable((), default) if end is None else end).astype(members.dtype)
        for end, default in ((low, -np.inf), (high, np.inf))
    ]
    return xr.apply_ufunc(
        _gaussian_share if forecast.naming.moment else _member_share,
        members,
        *(end.chunk({d: members.chunksizes.get(d, -1) for d in end.dims}) for end in ends),
        kwargs={} if forecast.naming.moment else {"skipna": skipna},
        input_core_dims=[[ENSEMBLE], [], []],
        dask="parallelized",
        output_dtypes=[members.dtype],
    )


def _member_share(
    members: np.ndarray, low: np.ndarray, high: np.ndarray, skipna: bool
) -> np.ndarray:
    inside = np.zeros(np.broadcast_shapes(members.shape[:-1], low.shape, high.shape), "i4")
    present = np.zeros_like(members[..., 0], "i4")
    for member in np.moveaxis(members, -1, 0):  # one at a time, to stay in the cache
        inside += (member > low) & (member < high)
        present += ~np.isnan(member)
    known = (present >= (1 if skipna else members.shape[-1])) & ~np.isnan(low) & ~np.isnan(high)
    return np.where(known, inside / present.clip(min=1), np.nan).astype(members.dtype)


def _gaussian_share(moments: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    mean, deviation = moments[..., 0], moments[..., 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (ndtr((high - mean) / deviation) - ndtr((low - mean) / deviation)).clip(min=0)
    certain = _member_share(moments[..., :1], low, high, False)
    return np.where(deviation == 0, certain, share).astype(moments.dtype)


def _attrs(forecast: Labels, name: str, wording: str) -> dict[str, str]:
    attrs = forecast.data[name].attrs
    subject = attrs.get("long_name") or ("a value" if name == UNNAMED else name)
    kept = {key: attrs[key] for key in ("grid_mapping", "cell_measures") if key in attrs}
    kept |= {"quantity": attrs["long_name"]} if "long_name" in attrs else {}
    return kept | {"long_name": wording.replace("{}", str(subject), 1), "units": "1"}

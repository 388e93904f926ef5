"""Observations in any spelling, on an ensemble's times, levels and units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xflowcast.assimilation.filtering.ensemble import Ensemble
from xflowcast.assimilation.filtering.locating import (
    POINT,
    labels_among,
    place_names,
    weights_at,
    weights_of,
)
from xflowcast.assimilation.uncertainty import ErrorLike, read_errors
from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Labelled, Plane, candidates
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.matching import ABSENT, summarise
from xflowcast.labels.names import LAG, find_variable
from xflowcast.labels.pairing.places import own_name
from xflowcast.labels.reading import Labels
from xflowcast.scores.engine.alignment import align

REPORT = "__report__"


@dataclass(frozen=True)
class Network:
    """Where the observations of one variable are.

    `rows` numbers the rows of the quantity that they see. `weights` is (observed point, point), or
    None if they move: then they are found among the ensemble's `points` each time.
    """

    rows: np.ndarray
    weights: sparse.csr_array | None
    points: Labels
    plane: Plane

    def read(
        self, values: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Return each observation's weights, row, value and error, from one case's values."""
        row, slot = np.nonzero(np.isfinite(values).all(0))
        value, raised, *places = values[:, row, slot]
        if self.weights is not None or not len(slot):
            weights = sparse.csr_array((0, 1)) if self.weights is None else self.weights[slot]
        else:
            weights = weights_at(self.points, self.plane, np.array(places))
        return weights, self.rows[row], value, np.abs(raised - value)


@dataclass(frozen=True)
class Observed:
    """`values` is (*cases, part, row, observed point). `is_there` marks the cases with any.

    The parts are the value, the value raised by its error, and any moving latitude and longitude.
    """

    network: Network
    values: Any
    is_there: np.ndarray


def read_observations(ensemble: Ensemble, given: Labelled, error: ErrorLike) -> dict[str, Observed]:
    """Return the observations of each of the ensemble's variables that has some."""
    theirs = Labels.of(given, "the observations", ensemble.labels.names)
    pairs = _pairs(ensemble, theirs)
    errors = read_errors(_renamed(error, pairs), theirs.data[list(pairs.values())])
    if lacking := [name for name in pairs.values() if name not in errors]:
        raise InputError(
            f"Expected an error for the observations of {lacking}. Add it, or drop those variables."
        )
    found = {
        own: _observed(ensemble, own, theirs, name, errors[name]) for own, name in pairs.items()
    }
    if not theirs.is_lazy and not any(np.isfinite(x.values).all(-3).any() for x in found.values()):
        raise InputError(
            "Expected observations at the ensemble's times, but all of those are missing. Pass "
            "observations that have values then, or choose other starts."
        )
    return found


def _pairs(ensemble: Ensemble, theirs: Labels) -> dict[str, str]:
    ours, available = list(ensemble.quantities), theirs.variables
    are_arrays = ensemble.labels.is_array and theirs.is_array
    if len(ours) == len(available) == 1 and (are_arrays or UNNAMED in (*ours, *available)):
        return {ours[0]: available[0]}
    pairs = {own: name for own in ours if (name := find_variable(own, available))}
    if not pairs:
        raise InputError(
            f"Expected observations of some of the variables {ours}, but got {available}. Rename "
            "them to match, or pass two DataArrays."
        )
    return pairs


def _renamed(error: ErrorLike, pairs: dict[str, str]) -> ErrorLike:
    """A dict may go by the ensemble's names."""
    return (
        {pairs.get(key) or key: x for key, x in error.items()} if isinstance(error, dict) else error
    )


def _observed(
    ensemble: Ensemble, own: str, theirs: Labels, name: str, error: xr.Variable
) -> Observed:
    labels, quantity, array = ensemble.labels, ensemble.quantities[own], theirs.data[name]
    others = [other for other in theirs.variables if other != name]
    values = array.variable.astype("f8")
    parts = [values, values + error]
    places = [array[place].variable for place in place_names(array)]
    moves = any(set(place.dims) & set(theirs.time_dims) for place in places)
    parts += [place.astype("f8") for place in places] * moves
    data = theirs.data.drop_vars(others)
    parts = [part.set_dims(values.sizes) for part in parts]
    if moves:
        data, parts = _by_time(theirs, data.drop_vars(name), parts)
        data[name] = parts[0]

    rows = xr.Variable(
        tuple(quantity.rows),
        np.arange(quantity.shape[0]).reshape(*quantity.rows.values(), -1)[..., 0],
    )
    ours = labels.data.drop_dims([ensemble.member, *quantity.plane.dims])
    ours = ours.drop_vars([other for other in ours.data_vars if other not in labels.bookkeeping])
    ours, data, parts, rows, matched = _shared_levels(labels, ours, data, parts, rows)
    kept = {*Labels.of(data, names=labels.names).time_dims, *matched, str(theirs.naming.ensemble)}
    dims = tuple(str(dim) for dim in parts[0].dims if dim not in kept)
    weights = None if moves else weights_of(labels, quantity.plane, data[name], dims)
    if weights is not None:
        _check_inside(weights, name)

    # Both are put on one unlabelled dimension of points, and the scores' alignment does the rest.
    size = prod(parts[0].sizes[dim] for dim in dims)
    sizes = ensemble.cases | {str(dim): n for dim, n in rows.sizes.items()} | {POINT: size}
    blank = xr.Variable(
        tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())), quantity.blank.attrs
    )
    like = Labels.of(
        _placeless(ours).assign({own: blank}), labels.what, labels.names, labels.period
    )
    rest, taken = _placeless(data.drop_vars(name).drop_dims(dims, errors="ignore")), []
    for n, part in enumerate(parts):
        flat = part.stack({POINT: dims}) if dims else part.set_dims((*part.dims, POINT))
        flat.attrs = array.attrs if n < 2 else {}
        aligned = align(like, rest.assign({own: flat}), "the observations", is_measured=n < 2)
        variable = aligned.take(own, {}).set_dims(sizes)
        taken.append((variable if theirs.is_lazy else variable.compute(scheduler="sync")).data)
    is_there = xr.Variable((), True)
    for frames in aligned.frames.values():
        is_there = is_there & (frames != ABSENT).any(
            [d for d in frames.dims if d not in ensemble.cases]
        )
    stacked = np.stack(taken, len(ensemble.cases)).reshape(
        *ensemble.cases.values(), len(parts), -1, size
    )
    points = replace(labels, data=xr.Dataset(coords=labels.data.coords).drop_encoding())
    network = Network(rows.values.ravel(), weights, points, quantity.plane)
    return Observed(network, stacked, is_there.set_dims(ensemble.cases).values)


def _placeless(data: xr.Dataset) -> xr.Dataset:
    """Drop what is left of positions, which have been dealt with."""
    roles = ("latitude", "longitude", "y", "x")
    names = [name for role in roles for name in candidates(data, role) if name not in data.dims]
    return data.drop_vars([name for name in names if name in data.coords])


def _by_time(
    theirs: Labels, data: xr.Dataset, parts: list[xr.Variable]
) -> tuple[xr.Dataset, list[xr.Variable]]:
    """Group a list of reports, of which several share each time, as (time, report)."""
    assert theirs.valid is not None
    times = theirs.valid.labels
    distinct, group, counts = np.unique(times.values, return_inverse=True, return_counts=True)
    if times.ndim != 1 or counts.max() == 1:
        return data, parts
    order, dim = np.argsort(group, kind="stable"), times.dims[0]
    table = np.full((len(distinct), counts.max()), ABSENT)
    table[group[order], np.arange(len(order)) - (counts.cumsum() - counts)[group[order]]] = order
    index = xr.Variable(("time", REPORT), table)
    data = data.drop_dims([dim], errors="ignore").assign_coords(time=distinct)
    return data, [part.isel({dim: index}).where(index != ABSENT) for part in parts]


def _shared_levels(
    labels: Labels, ours: xr.Dataset, data: xr.Dataset, parts: list[xr.Variable], rows: xr.Variable
) -> tuple[xr.Dataset, xr.Dataset, list[xr.Variable], xr.Variable, list[str]]:
    """Keep the latest frame and the levels that both have. Also name the data's such dims."""
    rows = rows.isel({LAG: -1}, missing_dims="ignore")
    matched = []
    scalars = [name for name in candidates(data, "level") if not data[name].ndim]
    for dim in map(str, (*parts[0].dims, *scalars)):
        own = own_name(labels, data, dim)
        if own not in ours.dims or own in (*labels.time_dims, *labels.lead_dims):
            continue
        matched.append(dim)
        if own not in rows.dims:
            continue
        found = labels_among(ours, str(own), data, dim)
        if (found == ABSENT).all():
            raise InputError(
                f"The observations are at {dim} {summarise(np.atleast_1d(data[dim].values))}, but "
                f"the ensemble has {summarise(ours[own].values)}. Interpolate it to those first."
            )
        mine = {own: found[found != ABSENT] if dim in data.dims else found[0]}
        ours, rows = ours.isel(mine), rows.isel(mine)
        if dim in data.dims:
            data = data.isel({dim: found != ABSENT})
            parts = [part.isel({dim: found != ABSENT}) for part in parts]
    return ours, data, parts, rows, matched


def _check_inside(weights: sparse.csr_array, name: str) -> None:
    outside = weights.sum(1) == 0
    if outside.all():
        raise InputError(
            f"None of the {outside.size:,} places at which {name!r} is observed is inside the "
            "ensemble's grid or among its points. Check that their labels agree, that both are in "
            "degrees, and that latitude and longitude are not swapped."
        )
    if outside.any():
        warn(
            f"{outside.sum():,} of the {outside.size:,} places at which {name!r} is observed are "
            "outside the ensemble's grid, and are not used. Select the others."
        )

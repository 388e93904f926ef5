"""Give a hindcast the forecast's names, leads and units, and keep its own starts and stations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.reading import Labels
from xflowcast.products import ensembles
from xflowcast.products.calibration import places
from xflowcast.products.calibration.blocks import Starts
from xflowcast.products.calibration.learning import is_on_places
from xflowcast.scores.engine.alignment import align


def like_forecast(given: Labelled, forecast: Labels, truth: Labelled) -> Labels:
    hindcast = Labels.of(given, "the hindcast", forecast.names, forecast.period)
    ensembles.refuse_moments(hindcast, "calibrate")
    if hindcast.ensemble_size < 2 <= forecast.ensemble_size:
        raise InputError("Expected the hindcast to have two members or more, to learn its spread.")
    if forecast.ensemble_size < 2 <= hindcast.ensemble_size:
        hindcast = hindcast.with_data(hindcast.data.isel({str(hindcast.naming.member): [0]}))
    starts, times, naming = Starts.of(forecast), Starts.of(hindcast).times, forecast.naming
    data, sizes = forecast.data.drop_dims(starts.dim), {starts.dim: len(times)}
    if not is_on_places(hindcast, forecast):
        hindcast, stations = _at_stations(hindcast, forecast, truth)
        if stations:
            sizes[stations] = hindcast.data.sizes[stations]
            coordinates = places.coordinates_on(hindcast.data, (stations,))
            data = data.drop_dims(stations, errors="ignore").assign_coords(coordinates)
    blank = {}
    for name in forecast.variables:
        variable = forecast.data.variables[name]
        shape = tuple(sizes.get(str(dim), size) for dim, size in variable.sizes.items())
        blank[name] = (variable.dims, np.broadcast_to(np.float32(0), shape), variable.attrs)
    start = naming.init_time or naming.valid_time
    data = data.assign(blank).assign_coords({start: (starts.dim, times)})
    like = forecast.with_data(data, **({"valid_time": None} if naming.init_time else {}))
    aligned = align(like, same_kind(hindcast.data, given), hindcast.what, ensemble=True)
    found = aligned.complete().as_forecast()
    return replace(found, what=hindcast.what, was_lazy=hindcast.is_lazy)


def _at_stations(hindcast: Labels, forecast: Labels, truth: Labelled) -> tuple[Labels, str | None]:
    """Keep the forecast's stations and then the truth's others, or else the forecast's grid."""
    ours, theirs, observed = (
        next((d for d in places.dimensions_of(x) if d.role == "station"), None)
        for x in (forecast, hindcast, Labels.of(truth, "the truth", forecast.names))
    )
    if ours is None or theirs is None:
        return places.on_places(hindcast, forecast) or hindcast, None
    found = [x.positions_in(theirs) for x in (ours, observed) if x is not None]
    kept = [n for n in dict.fromkeys(np.concatenate(found).tolist()) if n != ABSENT]
    if not kept:
        raise InputError(
            f"The hindcast has {theirs.spellings[0]}, and shares no station with the truth. Give "
            "both the same labels for their stations."
        )
    data = hindcast.data.isel({theirs.name: kept})
    data = data.rename({theirs.name: ours.name}) if theirs.name != ours.name else data
    return hindcast.with_data(data), ours.name

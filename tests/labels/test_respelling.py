"""However the same data is stored, its models, forecasts and scores are the same."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_close, quick_fit, waves
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

DAYS = pd.date_range("2001-03-10", periods=30)  # Europe changes its clocks on the 25th
DATA = waves(times=DAYS).astype("f8")
DATA.t[:, 2, 3] = np.nan
STARTS = slice("2001-03-23", "2001-03-26")


def with_times(times, **attrs):
    return lambda data: data.assign_coords(time=xr.Variable("time", times, attrs))


def with_bounds(data):
    bounds = np.stack([DAYS, DAYS.shift(1)], 1)
    return with_times(DAYS, bounds="ends")(data).assign(ends=(("time", "end"), bounds))


def with_values(change, **attrs):
    return lambda data: data.assign(t=change(data.t).assign_attrs(data.t.attrs | attrs))


def shuffled(dim):
    return lambda data: data.isel({dim: np.random.default_rng(0).permutation(data.sizes[dim])})


# One choice is made from each group, and they are applied in this order.
GROUPS = {
    "times": {
        "zoned": lambda data: data.assign_coords(time=DAYS.tz_localize("Europe/Berlin")),
        "periods": lambda data: data.assign_coords(time=DAYS.to_period()),
        "dates": with_times(DAYS.date),
        "text": with_times(np.array(DAYS.strftime("%Y-%m-%d_%H:%M:%S"), "S")),
        "jitter": with_times(DAYS.values + np.timedelta64(300, "ms") * (np.arange(30) % 3)),
        "bounds": with_bounds,
    },
    "units": {
        "celsius": with_values(lambda t: t - 273.15, units="deg C"),
        "fahrenheit": with_values(lambda t: 1.8 * t - 459.67, units="degrees_F"),
    },
    "missing": {
        "fill": with_values(lambda t: t.fillna(-999.9), _FillValue=-999.9),
        "range": with_values(lambda t: t.fillna(2540), valid_range=[-100, 400]),
        "packed": with_values(lambda t: t.fillna(-64) * 8, scale_factor=1 / 8, missing_value=-512),
    },
    "longitudes": {
        "west": lambda data: data.assign_coords(lon=(data.lon + 180) % 360 - 180),
        "float32": lambda data: data.assign_coords(lon=(data.lon + 1e-5).astype("f4")),
    },
    "order": {dim: shuffled(dim) for dim in DATA.dims},
    "layout": {
        "transposed": lambda data: data.transpose("lon", ..., "time"),
        "chunked": lambda data: data.chunk(time=11, lon=5),
    },
    "names": {
        "CDS": lambda data: data.rename(time="valid_time", lat="latitude", lon="longitude"),
        "capitals": lambda data: data.rename(time="TIME", lat="LAT", lon="LON"),
    },
}
SPELLINGS = st.fixed_dictionaries(
    {group: st.none() | st.sampled_from(list(ways)) for group, ways in GROUPS.items()}
)
KELVIN = {None: (1, 0), "celsius": (1, 273.15), "fahrenheit": (1 / 1.8, 459.67 / 1.8)}


def respelled(spelling):
    ways = (GROUPS[group][way] for group in GROUPS if (way := spelling.get(group)))
    return reduce(lambda data, way: way(data), ways, DATA)


def forecast_from(training, data):
    model = quick_fit(training, method="var", perturber=False)
    return data.flowcast.forecast(2, members=3, init_times=STARTS, model=model).compute()


@pytest.fixture(scope="module")
def expected():
    forecast = forecast_from(DATA, DATA)
    return forecast.t, forecast.flowcast.crps(DATA).t


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])  # shrinking takes minutes
@given(SPELLINGS, SPELLINGS, SPELLINGS)
@example({}, {"times": "zoned", "missing": "fill"}, {"times": "jitter", "units": "fahrenheit"})
@example({}, {"times": "text", "missing": "packed"}, {"times": "bounds", "missing": "range"})
@example({"times": "zoned", "units": "celsius", "longitudes": "west", "order": "time"}, {}, {})
def test_a_respelling_changes_no_forecast_and_no_score(expected, training, start, truth):
    forecast = forecast_from(respelled(training), respelled(start))
    factor, offset = KELVIN[start.get("units")]
    assert_close(factor * forecast.flowcast.crps(respelled(truth)).t, expected[1], 1e-3)

    names = {dim: str(dim)[:3].lower() for dim in forecast.t.dims[3:]}
    plain = forecast.t.rename({old: new for old, new in names.items() if old != new})
    plain = plain.assign_coords(lon=plain.lon.round() % 360).sortby(["lat", "lon"])
    assert_close(factor * plain + offset, expected[0], 1e-6)

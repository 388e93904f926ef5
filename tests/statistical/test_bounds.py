import numpy as np
import pytest
import xarray as xr

import xflowcast as xf
from xflowcast.statistical.bounds import infer_transform

NOISE = np.random.default_rng(0).normal(size=400)
HUMIDITY, RAIN = (90 + 8 * NOISE).clip(max=100), 5 * NOISE.clip(min=0) ** 2


def record(values, strays, name, units):
    days = {"time": xr.date_range("2001", periods=len(values))}
    values = np.r_[values[:10], strays, values[10 + len(strays) :]]
    return xr.DataArray(values, days, name=name, attrs={"units": units})


@pytest.mark.parametrize(
    ("values", "strays", "name", "units", "bounds"),
    [
        (HUMIDITY, [101], "hurs", "%", (0, 100)),
        (HUMIDITY, [101, 103, 130], "hurs", "%", (0, 100)),
        (HUMIDITY / 100, [1.01], "cloud_cover", "1", (0, 1)),
        (HUMIDITY / 100, [1.01], "x", "", (0, 1)),
        (RAIN, [-0.2], "tp", "mm", (0, None)),
        (RAIN, [-0.2], "x", "", (0, None)),
        (HUMIDITY, [102] * 20, "hurs", "%", (0, None)),
        (RAIN, [-20, -30], "discharge", "m3/s", (None, None)),
        (20 + 5 * NOISE, [0, 0, 0, 0, -1], "x", "", (None, None)),
        (np.round(2 * NOISE + 4.5), [], "x", "", (None, None)),
    ],
)
def test_a_few_faulty_readings_do_not_remove_a_bound(values, strays, name, units, bounds):
    data = record(values, strays, name, units)
    transform = infer_transform(data, data.values)
    assert (transform.lower, transform.upper) == bounds


@pytest.mark.parametrize(
    "data", [record(HUMIDITY, [101], "rh", "%"), record(RAIN, [-1], "tp", "mm")]
)
def test_a_forecast_from_a_faulty_reading_is_within_bounds(data):
    model = xf.fit(data, method="linear", perturber=False, progress=False)
    forecast = xf.forecast(data, 2, model=model, members=50, init_times=data.time[10:12]).values
    assert 0 <= forecast.min() < forecast.max() <= 100

"""A forecast says what made it, and a model what it has seen."""

import numpy as np
import pytest
import xarray as xr
from cases import autoregression, quick_fit, waves

import xflowcast as xf


def persistence(data):
    return quick_fit(data, method="persistence", perturber=False)


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (
            xr.date_range("2001-01-01", periods=30, freq="6h")[::-1],
            ("2001-01-01T00:00:00", "2001-01-08T06:00:00"),
        ),
        (
            xr.date_range("0850-02-01", periods=30, calendar="360_day"),
            ("0850-02-01T00:00:00", "0850-02-30T00:00:00"),
        ),
        (np.arange(5, 35), (5, 34)),
    ],
)
def test_the_training_period_is_stored_and_reaches_the_forecast(times, period, tmp_path):
    data = waves(times=times)
    persistence(data).save(tmp_path / "model")
    model = xf.load_model(tmp_path / "model")
    assert model.training_period == period
    forecast = data.flowcast.forecast(1, model=model)
    for attrs in (forecast.attrs, (2 * forecast.t).init_time.attrs):
        assert (attrs["training_start"], attrs["training_end"]) == period


def test_other_simulated_runs_are_not_taken_for_the_training_data():
    model = quick_fit(
        autoregression(9, 3), method="persistence", sample_dims="run", perturber=False
    )
    forecast = autoregression(9, 3, seed=1).flowcast.forecast(1, model=model)
    assert "training_end" not in forecast.init_time.attrs


def test_fine_tuning_widens_the_period(ds):
    first = quick_fit(ds.isel(time=slice(30)), method="regression", perturber=False)
    tuned = quick_fit(ds.isel(time=slice(30, None)), start_from=first)
    assert tuned.training_period == ("2001-01-01T00:00:00", "2001-01-15T18:00:00")


def test_a_forecast_does_not_pass_for_its_input(ds):
    theirs = {"title": "R1", "Institution": "NCEP", "dataset_doi": "10.1/a", "tracking_id": "7"}
    grid = {"Conventions": "CF-1.8", "projection": "mercator", "grid": "T62", "DX": 9000.0}
    ds.attrs = theirs | grid
    model = persistence(ds)
    attrs = ds.flowcast.forecast(1, model=model).attrs
    assert attrs["source"].startswith(f"xflowcast {xf.__version__}, persistence model ")
    assert attrs["title"].startswith("Forecast")
    assert attrs.items() >= grid.items()
    for name, value in theirs.items():
        assert attrs.get(name) != value == attrs[f"input_{name}"]
    assert ds.attrs == theirs | grid
    assert ds.flowcast.forecast(1, model=persistence(ds + 1)).source != attrs["source"]
    assert "analogs" in ds.flowcast.analog_forecast(1, 2, init_times=ds.time[-1]).source

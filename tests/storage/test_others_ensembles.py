"""`describe` and `export` take every ensemble that the scores take."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble

import xflowcast as xf

STYLES = {
    "weatherbench2": ("time", "number", "prediction_timedelta"),
    "weatherbenchx": ("init_time", "number", "lead_time"),
    "climpred": ("init", "member", "lead"),
}


@pytest.fixture
def theirs():
    """In the IRI's names, with leads as fractions of a day."""
    forecast, truth = ensemble()
    forecast = forecast.rename(init_time="S", member="M", lead_time="L")
    return forecast.assign_coords(L=("L", [0.25, 0.5, 0.75], {"units": "days"})), truth


@pytest.mark.parametrize("style", STYLES)
def test_export_reads_any_naming(theirs, style):
    forecast, truth = theirs
    exported = forecast.flowcast.export(style)
    assert exported.dims[:3] == STYLES[style]
    hours = np.array([6, 12, 18], int if style == "climpred" else "m8[h]")
    np.testing.assert_array_equal(exported[STYLES[style][2]], hours)
    assert_close(exported.flowcast.crps(truth).values, forecast.flowcast.crps(truth).values)
    assert forecast.isel(S=0).flowcast.export(style).sizes[STYLES[style][0]] == 1


@pytest.mark.parametrize("style", STYLES)
def test_gribs_forecast_months_are_exported_as_months_since_the_start(style):
    months = xr.date_range("2001-01-01", periods=6, freq="MS")
    truth = xr.DataArray(np.arange(6.0), {"time": months})
    labels = {"time": months[:2], "number": [0, 1], "forecastMonth": [1, 2, 3]}
    values = np.arange(2.0)[:, None, None] + np.zeros((2, 1)) + np.arange(3)
    exported = xr.DataArray(values, labels).flowcast.export(style)
    lead = exported[STYLES[style][2]]
    assert lead.values.tolist() == ([0, 1, 2] if style == "climpred" else [0.5, 1.5, 2.5])
    assert lead.units == "months"
    assert exported.flowcast.mae(truth).values.tolist() == [0, 0, 0]


def test_describe_says_how_an_ensemble_is_read(theirs):
    rows = dict(line.split(maxsplit=1) for line in theirs[0].flowcast.describe().splitlines())
    assert [rows[name][0] for name in ("starts", "leads", "members")] == ["S", "L", "M"]
    assert rows["scored"] == "t (K)"


@pytest.mark.parametrize("style", STYLES)
def test_subx(data_folder, style):
    forecast = xf.open_dataset(data_folder / "ensembles/GMAO-GEOS-V2p1.RMM1.nc")
    truth = xr.open_dataset(next(data_folder.glob("ensembles/RMM1.observed*"))).rmm1.rename("RMM1")
    assert "members    M" in forecast.flowcast.describe()
    scores = [
        x.flowcast.crps(truth, period="day").RMM1.values
        for x in (forecast.flowcast.export(style), forecast)
    ]
    assert_close(*scores)

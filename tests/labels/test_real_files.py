"""Public files go through the whole job as xarray opens them. They are in XFLOWCAST_DATA."""

import numpy as np
import pytest
import scoringrules
import xarray as xr
from cases import assert_close, quick_fit

import xflowcast as xf
from xflowcast.labels.series import Series

SERIES = [
    "air_temperature.zarr",
    "era5_msl_global.zarr",
    "era5_vo850_global.zarr",
    "held_suarez_64x32.zarr",
    "era5-2mt-2019-03-uk.grib",
    "sst.mnmean.nc",
    "daily_surface_cancities_1990-1993.nc",
    "ahccd_1950-2013.nc",
    "ensembles/RMM1.observed*.nc",
    "formats/newcds_u10v10_hourly.nc",
    "formats/oldcds_packed_int16_daily.nc",
    "formats/small_rotPole_precipitation.nc",
    "formats/tasmax_HadGEM2-CC_360day_2095.nc",
]


def plainly(folder, pattern):
    path = next(folder.glob(pattern))
    return xr.open_dataset(path, **{"indexpath": ""} if path.suffix == ".grib" else {})


@pytest.mark.filterwarnings("ignore:The perturbation is far larger")  # on the globe, it is
@pytest.mark.parametrize("name", SERIES)
def test_the_whole_job(data_folder, name):
    data = plainly(data_folder, name)
    times = np.sort(Series.of(data).times)
    model = quick_fit(data, max_steps=2, validation=0.1 if len(times) >= 20 else 0)
    ensemble = data.flowcast.perturb(0.2, 3, init_times=times[-3:-2], model=model)
    card = ensemble.flowcast.forecast(2, model=model).flowcast.score(
        xf.open_dataset(data_folder / name)
    )
    assert set(card.data_vars) == set(model.variables)
    for variable in card.data_vars.values():
        assert np.isfinite(variable.sel(metric="crps")).all()
        assert (variable.sel(metric="count") > 0).all()
    assert "predicted" in data.flowcast.describe()


@pytest.mark.parametrize("name", ["formats/era5_tl31_19590102T00.nc", "formats/reduced_gg.grib"])
def test_a_snapshot_can_start_a_forecast_but_not_train(data_folder, name):
    snapshot = plainly(data_folder, name)
    with pytest.raises(xf.InputError, match="Too few frames"):
        snapshot.flowcast.fit()
    times = snapshot.time.values + np.arange(4) * np.timedelta64(6, "h")
    series = snapshot.drop_vars(["time", "valid_time"], errors="ignore").expand_dims(time=times)
    forecast = snapshot.flowcast.forecast(
        2, model=series.flowcast.fit(method="persistence", perturber=False, validation=0)
    )
    assert (forecast.flowcast.rmse(series).to_dataarray() == 0).all()


def test_files_that_are_no_series(data_folder):
    with pytest.raises(xf.InputError, match="time axis"):
        xf.open_dataset(data_folder / "formats/constants_5.625deg.nc").flowcast.fit()
    with pytest.raises(xf.InputError, match="more than once"):
        xf.open_dataset(data_folder / "formats/wb1_weekly_t2m").flowcast.fit()


def test_subx(data_folder):
    forecast, truth = (
        plainly(data_folder, f"ensembles/{name}") for name in ("GMAO*.nc", "RMM1*.nc")
    )
    with pytest.raises(xf.InputError, match="period='day'"):
        forecast.flowcast.crps(truth)
    observed = (
        truth.rmm1.isel(time=truth.time.notnull())
        .reindex(time=forecast.S.values + np.timedelta64(9, "D"))
        .values
    )
    members = forecast.RMM1.isel(L=9).transpose("S", "M").values.astype("f8")
    assert_close(
        forecast.flowcast.crps(truth, period="day").RMM1.isel(L=9),
        np.nanmean(scoringrules.crps_ensemble(observed, members, estimator="fair")),
    )


def test_rain_with_ties(data_folder):
    data = plainly(data_folder, "ensembles/gefs_innsbruck_rain.nc")
    forecast, observed = sorted(data.data_vars.values(), key=lambda array: -array.ndim)
    members = forecast.transpose(*observed.dims, ...).values.astype("f8")
    assert_close(
        forecast.flowcast.crps(observed),
        scoringrules.crps_ensemble(observed.values, members, estimator="fair").mean(),
    )
    below, ties = (
        (compare(members, observed.values[:, None])).sum(1) for compare in (np.less, np.equal)
    )
    assert_close(forecast.flowcast.rank_histogram(observed)[0], np.mean((below == 0) / (ties + 1)))


def test_grib_members(data_folder):
    data = plainly(data_folder, "ensembles/era5-levels-members.grib")
    error = data.isel(number=slice(1, None)).flowcast.rmse(data.isel(number=0), weights=None)
    difference = data.z.astype("f8")[1:].mean("number") - data.z[0]
    assert_close(error.z, np.sqrt((difference**2).mean(["time", "latitude", "longitude"])))
    model = quick_fit(data, method="persistence", sample_dims="number", perturber=False)
    assert data.flowcast.forecast(1, model=model).flowcast.mae(data).z.dims == (
        "lead_time",
        "isobaricInhPa",
    )


def persisted(data, start):
    model = quick_fit(data, method="persistence", perturber=False, validation=0)
    states = data.flowcast.perturb(1e-9, 2, method="gaussian", init_times=start, model=model)
    return states.flowcast.forecast(1)


@pytest.mark.parametrize("name", ["T2", "U"])
def test_a_wrf_nest_that_follows_a_storm(data_folder, name):
    run = plainly(data_folder, "formats/wrf_mercator.nc")[[name, "Times"]].drop_vars("XTIME")
    error = persisted(run, "2005-08-28_15:00:00").flowcast.mae(run, dim=...)[name]
    assert_close(error, np.abs(run[name].values[2] - run[name].values[1]).mean(), 1e-4)
    with pytest.raises(xf.InputError, match="grids differ"):
        run.flowcast.mae(run.assign(Times=run.Times.roll(Time=1)))


def test_seasonal_grib_in_both_of_its_layouts(data_folder):
    path = data_folder / "formats/ukmo_seasonal.grib"
    lagged = xf.open_dataset(path)
    joined = xr.open_dataset(path, indexpath="", time_dims=("indexing_time", "forecastMonth"))
    months = xr.date_range("2015-12-01", periods=6, freq="MS")
    truth = xr.DataArray(np.arange(6.0), {"time": months}) + xr.zeros_like(joined.t2m[0, 0, 0])
    truth = truth.reset_coords(drop=True)
    with pytest.warns(xf.XflowcastWarning, match="skipna=True"):
        lagged.t2m.flowcast.bias(truth)
    february = lagged.t2m.sel(time="2016-02-01", step=np.timedelta64(29, "D"))
    assert_close(february.flowcast.bias(truth, skipna=True, weights=None), february.mean() - 2)
    assert_close(
        joined.t2m.flowcast.bias(truth, weights=None),
        joined.t2m.mean(["number", "indexing_time", "latitude", "longitude"]) - [1.5, 2.5, 3.5],
    )
    for forecast in (lagged, joined):
        exported = forecast.t2m.flowcast.export("climpred")
        assert_close(
            *(x.flowcast.bias(truth, skipna=True).values for x in (exported, forecast.t2m))
        )


@pytest.mark.parametrize("name", ["mpas_mesh.nc", "healpix.nc"])
def test_unstructured_grids(data_folder, name, tmp_path):
    """The files have no time, so a field that grows is put on their cells."""
    mesh = plainly(data_folder, f"formats/{name}")
    field, area = (mesh.latCell**2, mesh.areaCell) if "latCell" in mesh else (mesh.psi**2, None)
    days = xr.date_range("2020-01-01", periods=6).strftime("%Y-%m-%d_%H:%M:%S")
    run = mesh.assign(v=xr.DataArray(np.arange(6.0), dims="Time") * field)
    run = run.assign(xtime=("Time", np.array(days, "S")))
    forecast = persisted(run, "2020-01-03")
    forecast.flowcast.to_zarr(tmp_path / "out", progress=False)
    for copy in (forecast, xf.open_dataset(tmp_path / "out"), forecast.flowcast.export("climpred")):
        assert_close(copy.flowcast.mae(run).v, [np.average(field, weights=area)], 1e-4)

"""Grids, clocks, variables and holes of every kind go through the whole job."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, quick_fit, waves

import xflowcast as xf
from xflowcast.model.model import parts_of


def whole_job(data, **options):
    """Fit, perturb, forecast and score, and check the labels against a persistence by hand."""
    model, starts = quick_fit(data, **options), data.time.values[[4, 9]]
    forecast = (
        data.flowcast.perturb(0.2, 3, init_times=starts, model=model)
        .flowcast.forecast(2, model=model)
        .compute()
    )
    assert np.isfinite(forecast.flowcast.score(data).t).all()
    persistence = data.flowcast.fit(method="persistence", perturber=False)
    error = (
        data.flowcast.forecast(2, init_times=starts[1:], model=persistence)
        .flowcast.mae(data, weights=None)
        .t
    )
    values = data.t.transpose("time", ...).values
    assert_close(
        error.values, np.array([np.nanmean(abs(values[9] - values[9 + n])) for n in (1, 2)])
    )
    return model, forecast


def curvilinear(ds):
    lat, lon = xr.broadcast(ds.lat / 3 + ds.lon / 40, ds.lon / 10 + ds.lat / 20)
    return (
        ds.drop_vars(["lat", "lon"])
        .rename(lat="j", lon="i")
        .assign_coords(nav_lat=(("j", "i"), lat.values), nav_lon=(("j", "i"), lon.values))
    )


def rotated(ds):
    grid = (
        curvilinear(ds)
        .rename(j="rlat", i="rlon")
        .assign_coords(rlat=np.arange(6.0), rlon=np.arange(8.0))
    )
    return grid.assign(
        pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}),
        t=grid.t.assign_attrs(grid_mapping="pole"),
    )


GRIDS = {
    "poles": lambda ds: ds.assign_coords(lat=np.linspace(90, -90, 6)),
    "regional across the date line": lambda ds: ds.assign_coords(
        lon=[160, 165, 170, 175, -180, -175, -170, -165]
    ),
    "Gaussian": lambda ds: ds.assign_coords(
        lat=np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(6)[0]))
    ),
    "0 and 360": lambda ds: xr.concat([ds, ds.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"),
    "curvilinear": curvilinear,
    "rotated": rotated,
    "projected": lambda ds: ds.rename(lat="y", lon="x").assign_coords(
        y=np.arange(6) * 1e4, x=np.arange(8) * 1e4
    ),
    "no labels": lambda ds: ds.drop_vars(["lat", "lon"]).rename(lat="a", lon="b"),
    "stations": lambda ds: (
        ds.isel(lat=2, drop=True)
        .rename(lon="site")
        .assign_coords(site=[*"hgfedcb", "Åre"])
        .transpose()
    ),
    "unstructured": lambda ds: ds.stack(cell=["lat", "lon"]).reset_index("cell"),
    "stacked": lambda ds: ds.stack(cell=["lat", "lon"]),
    "zonal mean": lambda ds: ds.isel(lon=0, drop=True),
    "one row": lambda ds: ds.isel(lat=[2]),
    "single series": lambda ds: ds.isel(lat=2, lon=0),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_grids(grid):
    data = GRIDS[grid](waves(24))
    model, forecast = whole_job(data)
    assert ("periodic" in repr(model)) == (grid in ("poles", "Gaussian", "0 and 360", "one row"))
    assert set(data.coords) - {"time"} <= set(forecast.coords)
    assert list(forecast.data_vars) == ["t"]


def test_a_curvilinear_grid_elsewhere_is_refused(ds):
    model = curvilinear(ds).flowcast.fit(method="persistence", perturber=False)
    with pytest.raises(xf.InputError, match="grids differ"):
        curvilinear(ds.assign_coords(lat=ds.lat + 9)).flowcast.forecast(model=model)


def dates(freq, **options):
    return xr.date_range("2001-02-20", periods=30, freq=freq, **options)


CLOCKS = {
    "noleap": (dates("D", calendar="noleap"), np.array([1, 2], "m8[D]"), None),
    "360_day": (dates("12h", calendar="360_day"), np.array([12, 24], "m8[h]"), None),
    "month starts": (dates("MS"), [1, 2], "months"),
    "month ends": (dates("ME"), [1, 2], "months"),
    "mid-month, 360_day": (dates("MS", calendar="360_day").shift(15, "D"), [1, 2], "months"),
    "seasons": (dates("QS-DEC"), [3, 6], "months"),
    "years": (dates("YS"), [1, 2], "years"),
    "before 1678": (
        xr.date_range("0850-01-01", periods=30, freq="YS", use_cftime=True),
        [1, 2],
        "years",
    ),
    "weeks": (dates("7D"), np.array([7, 14], "m8[D]"), None),
    "whole numbers": (np.arange(1950, 1980), [1, 2], None),
    "float32 numbers": (np.arange(30, dtype="f4") * np.float32(0.05), [0.05, 0.1], None),
    "elapsed": (np.arange(30).astype("m8[h]").astype("m8[ns]"), np.array([1, 2], "m8[h]"), None),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_clocks(clock):
    times, leads, units = CLOCKS[clock]
    forecast = whole_job(waves(times=times, rows=2, columns=3))[1]
    assert (forecast.lead_time.values == leads).all()
    assert forecast.lead_time.attrs.get("units") == units


def test_a_step_coarser_than_the_datas(ds):
    model = ds.flowcast.fit(method="persistence", perturber=False, step="1d")
    error = ds.flowcast.forecast(1, init_times=ds.time[3], model=model).flowcast.bias(ds, dim=[])
    assert_close(error.t.squeeze(), ds.t[3] - ds.t[7], 1e-4)


def test_duplicates_that_disagree_are_listed(ds):
    with pytest.raises(
        xf.InputError, match=r"2001-01-01T06:00, 2001-01-02T00:00\].*drop_duplicates"
    ):
        quick_fit(xr.concat([ds, ds.isel(time=[1, 4]) + 1, ds.isel(time=[2])], "time"))


def test_bookkeeping_is_never_trained_on(ds):
    data = ds.assign(
        time_bnds=(("time", "end"), np.zeros((60, 2))),
        edges=(("lat", "end"), ds.lat.values[:, None] + [-15, 15]),
        quality=ds.t.astype("i1").assign_attrs(flag_values=[0, 1]),
        note=("time", ["ok"] * 60),
        height=2.0,
    )
    data.lat.attrs["bounds"] = "edges"
    model, forecast = whole_job(data)
    assert model.variables == ["t"]
    assert "edges" in forecast.coords
    text = data.flowcast.describe()
    assert all(
        words in text
        for words in ("quality (a flag)", "note (not numeric)", "6 h", "latitude bounds", "step=")
    )


def test_describe_reports_gaps_and_masks(ds):
    text = ds.drop_isel(time=[5]).where(ds.lon >= 90).flowcast.describe()
    assert "after [2001-01-02T00:00]" in text
    assert "25.0% of points always missing" in text


def test_constant_fields_and_points_stay_constant(ds):
    data = ds.assign(flat=0 * ds.t + 7.3, t=ds.t.where(ds.lat > -70, 271.35))
    forecast = whole_job(data)[1]
    assert (forecast.flat == np.float32(7.3)).all()
    assert (forecast.t.isel(lat=0) == np.float32(271.35)).all()


def test_integers_are_forecast_as_floats(ds):
    assert whole_job(ds.assign(t=ds.t.astype("i2")))[1].t.dtype == "f4"


def test_bounded_fields_stay_in_range(ds):
    data = ds.assign(
        rain=(ds.t - 282).clip(min=0) ** 2,
        cloud=((ds.t - 277) / 6).clip(0, 1),
        dust=np.exp(ds.t - 280),
    )
    forecast = whole_job(data, transforms={"rain": "sqrt", "cloud": (0, 1), "dust": "log"})[1]
    assert (forecast.rain.min(), forecast.cloud.min(), forecast.cloud.max()) == (0, 0, 1)
    assert forecast.dust.min() > 0
    with pytest.raises(xf.InputError, match="needs positive values"):
        quick_fit(data, transforms={"rain": "log"})


def test_land_stays_missing_and_holes_are_filled_and_counted(ds):
    sea = ds.where(ds.lon >= 90)
    sea["t"][4, 2:4, 5] = np.nan
    sea["t"][[20, 21]] = np.nan
    model, forecast = whole_job(sea)
    assert (forecast.t.isnull() == (forecast.lon < 90)).all()
    assert forecast.filled.values.tolist() == [2, 0]
    assert "58 frames, 2 more dropped" in repr(model)
    assert sea.flowcast.forecast(1, init_times=ds.time[20], model=model).t.isnull().all()
    unmasked = ds.flowcast.forecast(1, members=2, init_times=ds.time[9], model=model).t
    assert (unmasked.isnull() == (unmasked.lon < 90)).all()


def test_a_hole_is_filled_from_its_neighbours(ds):
    model = ds.flowcast.fit(method="persistence", perturber=False)
    start = (ds.mean("time") + 5).assign_coords(time=ds.time[0])
    holed = start.where((ds.lat != ds.lat[2]) | (ds.lon != 90))
    # The record's own noise, 0.5 K, is as near as a guess from its covariance can be trusted.
    np.testing.assert_allclose(
        holed.flowcast.forecast(1, model=model).t.squeeze(), start.t, atol=0.5
    )


@pytest.mark.parametrize(
    ("value", "message"), [(np.inf, "infinite"), (9.96921e36, "fill value"), (-9999, "fill value")]
)
def test_impossible_values_are_named(ds, value, message):
    ds["t"][30, 1, 1] = value
    with pytest.raises(xf.InputError, match=f"'t' holds.*{message}"):
        quick_fit(ds)


@pytest.fixture(scope="module")
def forced():
    """A series that follows its forcing, offset by a static value of each run."""
    random = np.random.default_rng(0)
    push = xr.DataArray(random.normal(size=60), dims="time")
    offset = xr.DataArray(random.normal(size=100), dims="run")
    data = xr.Dataset(
        {"x": push + offset, "push": push, "offset": offset},
        {"time": np.arange(60), "run": np.arange(100)},
    )
    return data, data.flowcast.fit(
        forcings="push", sample_dims="run", history=1, max_steps=120, progress=False
    )


def test_forcings_are_read_at_the_right_times_and_never_predicted(forced):
    data, model = forced
    ensemble = data.flowcast.perturb(0.01, 3, init_times=[10, 30], model=model)
    assert (ensemble.push.dims, ensemble.offset.dims) == (("time",), ("run",))
    with xf.set_options(memory="100kB"):
        forecast = ensemble.isel(run=slice(50)).flowcast.forecast(
            12, forcings=data[["push"]], model=model
        )
    assert list(forecast.data_vars) == ["x"]
    assert forecast.flowcast.rmse(data.isel(run=slice(50))).x.max() < 0.25


def test_forcings_are_checked_for_the_whole_forecast(forced):
    data, model = forced
    with pytest.raises(xf.InputError, match=r"\[60, 61\] are missing"):
        data.flowcast.forecast(4, init_times=[57], model=model)
    with pytest.raises(xf.InputError, match="static variable 'offset'"):
        data.drop_vars("offset").flowcast.forecast(4, init_times=[5], model=model)
    with pytest.raises(xf.InputError, match="all NaN"):
        data.flowcast.forecast(
            4, init_times=[5], forcings=data.push.where(data.time != 9), model=model
        ).compute()


def test_static_fields_come_from_the_input_or_else_the_model(ds, times):
    data = ds.assign(hills=ds.t[0].drop_vars("time"), zone=ds.lat / 10)
    model = quick_fit(data, max_steps=20, validation=0)
    parts_of(model).propagator.mixing[0] = 30  # all the weight to the networks, which read them

    def run(start):
        return start.flowcast.forecast(1, members=2, init_times=times, model=model).t.compute()

    assert_close(run(ds), run(data), 1e-6)
    assert abs(run(data.assign(hills=data.hills + 9)) - run(data)).max() > 1e-2


def test_inputs_are_read_at_the_start_only(ds, times):
    data = ds.assign(wind=ds.t.roll(lon=1))
    model = quick_fit(data, inputs="wind", horizon=2)
    only_starts = data.assign(wind=data.wind.where(data.time.isin(times)))
    assert_close(
        *(
            x.flowcast.forecast(2, members=2, init_times=times, model=model).t
            for x in (data, only_starts)
        )
    )
    with pytest.raises(xf.InputError, match="cannot be rolled out"):
        data.flowcast.forecast(3, init_times=times, model=model)

"""One update, against the Kalman filter, and in every guise of the ensemble and observations."""

import numpy as np
import pytest
import xarray as xr
from cases import no_computing
from laws import Ring, days, posterior, rms, smooth_fields, weather, with_moments
from numpy.testing import assert_allclose

import xflowcast as xf

RING, TODAY = Ring(), days(1)
PLACES = {"lat": ("station", [33.0, 41.5, 48.2]), "lon": ("station", [-125.0, -108.3, -97.0])}


def members_of(fields):
    return (fields + 280).assign_attrs(units="K").rename(field="member").expand_dims(time=TODAY)


@pytest.fixture(scope="module")
def prior():
    return members_of(smooth_fields(30))


@pytest.fixture(scope="module")
def gauges():
    coords = {"time": TODAY, **PLACES}
    values = [[281.0, 279.2, 280.5]]
    return xr.DataArray(values, coords, ("time", "station"), "t", {"units": "K"})


@pytest.fixture(scope="module")
def analysis(prior, gauges):
    return prior.flowcast.assimilate(gauges, 0.3)


@pytest.mark.parametrize(("members", "radius"), [(8, np.inf), (2000, None)])
def test_it_is_the_kalman_update(members, radius):
    values = with_moments(np.ones(6), RING.climate, members)
    prior = xr.DataArray(values, {"member": range(members), "site": range(6)}, name="x")
    seen, error = (
        xr.DataArray([2.0, 0.3], {"site": [4, 1]}),
        xr.DataArray([0.2, 0.5], {"site": [1, 4]}),
    )
    made = prior.flowcast.assimilate(seen, error, radius=radius)
    mean, covariance = posterior(
        np.ones(6), RING.climate, np.eye(6)[[4, 1]], seen.values, np.array([0.5, 0.2])
    )
    assert_allclose(made.mean("member"), mean, atol=1e-9)
    assert_allclose(np.cov(made.values.T), covariance, atol=1e-9)


def test_a_forecast_is_updated_at_its_later_leads_as_a_smoother_would():
    covariance, leads = RING.covariance(3), np.arange(1, 4).astype("m8[D]").astype("m8[ns]")
    values = with_moments(np.zeros(18), covariance, 3000).reshape(-1, 3, 6)
    forecast = xr.DataArray(
        values, {"number": range(3000), "step": leads, "site": range(6)}, name="x"
    )
    forecast = forecast.expand_dims(init_time=days(9)[[0, 8]])
    seen = RING.record(2)[1:]
    made = forecast.flowcast.assimilate(seen, 0.4)
    mean, left = posterior(np.zeros(18), covariance, np.eye(18)[:6], seen.values[0], 0.4)
    assert made.dims == forecast.dims
    assert_allclose(made[0].mean("number").values.ravel(), mean, atol=1e-6)
    assert_allclose(made[0].var("number", ddof=1).values.ravel(), left.diagonal(), atol=1e-6)
    assert made[1].equals(forecast[1])


def test_a_few_members_do_little_harm_to_leads_that_are_unrelated():
    rng, leads = np.random.default_rng(0), np.arange(200).astype("m8[D]").astype("m8[ns]")
    forecast = xr.DataArray(rng.normal(size=(5, 200)), {"member": range(5), "lead_time": leads})
    forecast = forecast.assign_coords(init_time=TODAY[0])
    seen = xr.DataArray([1.5], {"time": TODAY})
    harm = [
        rms((forecast.flowcast.assimilate(seen, 0.2, radius=radius) - forecast)[:, 1:])
        for radius in (None, np.inf)
    ]
    assert harm[0] < 0.35 * harm[1]


def test_stations_are_interpolated(prior, gauges):
    made = prior.flowcast.assimilate(gauges, 0.3, radius=np.inf)
    basis = xr.DataArray(
        np.eye(192).reshape(-1, 12, 16), {"n": range(192), "lat": prior.lat, "lon": prior.lon}
    )
    operator = basis.interp(lat=gauges.lat, lon=gauges.lon + 360).values.T
    flat = prior.values.reshape(30, -1)
    mean, _ = posterior(flat.mean(0), np.cov(flat.T), operator, gauges.values[0], 0.3)
    assert_allclose(made.mean("member").values.ravel(), mean, atol=1e-8)


def celsius(data):
    return (data - 273.15).assign_attrs(units="degC")


def as_reports(gauges):
    return gauges.stack(report=("time", "station")).reset_index("report").drop_vars("station")


@pytest.mark.parametrize(
    "respell",
    [
        lambda x: (celsius(x), "0.3 K"),
        lambda x: (x, "0.54 degF"),
        lambda x: (x.to_dataset(name="temperature"), {"t": 0.3}),
        lambda x: (x.T.rename(lat="latitude", lon="longitude", time="date").chunk(), 0.3),
        lambda x: (x.isel(time=0), xr.full_like(x.isel(time=0, drop=True), 0.3)),
        lambda x: (x.assign_coords(lat=x.lat.broadcast_like(x), lon=x.lon.broadcast_like(x)), 0.3),
        lambda x: (as_reports(x), 0.3),
        lambda x: (xr.concat([x, x * np.nan], "station"), 0.3),
    ],
)
def test_any_spelling_of_the_observations(prior, gauges, analysis, respell):
    assert_allclose(prior.flowcast.assimilate(*respell(gauges)), analysis, atol=1e-8)


def test_any_spelling_of_the_ensemble(prior, gauges, analysis):
    other = celsius(prior).rename(member="realization").transpose("lon", "realization", ...).chunk()
    with no_computing():
        made = other.to_dataset().flowcast.assimilate(gauges, 0.3).t
    assert (made.dims, made.attrs) == (other.dims, other.attrs)
    assert_allclose(
        made.transpose("time", "realization", "lat", "lon") + 273.15, analysis, atol=1e-3
    )


def test_names_and_periods_as_in_the_scores(prior, gauges, analysis):
    noon = gauges.assign_coords(time=TODAY + np.timedelta64(12, "h"))
    made = prior.rename(member="draw").flowcast.assimilate(
        noon, 0.3, names={"member": "draw"}, period="day"
    )
    assert_allclose(made, analysis)


def test_ships_that_move(prior, gauges):
    two = xr.concat([prior, prior], "time").assign_coords(time=days(2))
    lat, lon = [[33.0, 41.5], [48.2, np.nan]], [[-125.0, -108.3], [-97.0, np.nan]]
    dims = ("time", "ship")
    coords = {"time": days(2), "lat": (dims, lat), "lon": (dims, lon)}
    ships = xr.DataArray([[281.0, 279.2], [280.5, np.nan]], coords, dims, "t")
    made = two.flowcast.assimilate(ships, 0.3)
    for day, some in enumerate(([0, 1], [2])):
        assert_allclose(made[day], prior.flowcast.assimilate(gauges[:, some], 0.3)[0], atol=1e-8)


def test_other_variables_and_levels_move_and_land_stays(prior, gauges):
    levels = xr.concat([prior - 30, prior], "level").assign_coords(level=[500, 850])
    state = xr.Dataset(
        {"t": levels, "z": (5 * prior).where(prior.lat < 50), "height": prior.lat * prior.lon}
    )
    made = state.flowcast.assimilate(gauges.assign_coords(level=850), 0.3, radius=2000)
    change = made - state
    assert rms(change.t) > 0.3
    assert_allclose(change.t.sel(level=500), change.t.sel(level=850), atol=1e-8)
    assert_allclose(change.z, 5 * change.t.sel(level=850).where(prior.lat < 50), atol=1e-7)
    assert made.height.equals(state.height)


def test_nothing_changes_beyond_the_radius(prior, gauges):
    change = abs(prior.flowcast.assimilate(gauges[:, :1], 0.3, radius=800) - prior).max(
        ["time", "member"]
    )
    north, east = np.deg2rad(prior.lat), np.deg2rad(prior.lon + 125)
    cosine = np.sin(north) * np.sin(np.deg2rad(33)) + np.cos(north) * np.cos(
        np.deg2rad(33)
    ) * np.cos(east)
    distance = 6371 * np.arccos(cosine)
    assert change.where(distance > 800).max() == 0
    assert change.where(distance < 300).min() > 0.1


def scores(members, narrowness=1.0, count=25, **options):
    """Return the error and the spread of analyses of many fields, each from its own ensemble."""
    fields = smooth_fields(6 * (members + 1), length=400, seed=1).values.reshape(6, -1, 12, 16)
    grid = smooth_fields(1).isel(field=0, drop=True).coords
    truth = xr.DataArray(fields[:, 0], {"time": days(6), **grid}, ("time", "lat", "lon"))
    prior = xr.DataArray(fields[:, 1:] / narrowness, truth.coords, ("time", "member", "lat", "lon"))
    rng = np.random.default_rng(0)
    seen = (truth + 0.3 * rng.normal(size=truth.shape)).where(rng.random(truth.shape) < count / 192)
    made = prior.flowcast.assimilate(seen, 0.3, **options)
    return rms(made.mean("member") - truth), rms(made.std("member", ddof=1))


def test_a_small_ensemble_is_localised_about_as_well_as_by_hand():
    error, spread = scores(10)
    assert error < 0.8 * scores(10, radius=np.inf)[0]
    assert error < 1.04 * min(scores(10, radius=radius)[0] for radius in (700, 1100, 1700))
    assert 0.7 < spread / error < 1.2


def test_an_ensemble_that_is_too_narrow_is_inflated():
    error, spread = scores(30, narrowness=4, count=80)
    assert error < 1.2 * scores(30, count=80)[0]
    assert spread / error > 0.65


def test_a_few_members_borrow_their_models_covariance():
    record = weather(400)
    model = record[:380].flowcast.fit(method="var", perturber=False, progress=False)
    starts = record.flowcast.perturb(
        1.0, 4, method="gaussian", init_times=record.time[384::4], model=model
    )
    starts = starts.copy(
        data=280 + smooth_fields(starts.size // 192, seed=5).values.reshape(starts.shape)
    )
    seen, latest = record[:, ::4, ::4], {"lag": -1} if "lag" in starts.dims else {}
    errors = [
        rms(x.flowcast.assimilate(seen, 0.1).mean("member").isel(latest) - record)
        for x in (starts, starts.drop_encoding())
    ]
    assert errors[0] < 0.85 * errors[1]


def test_a_wild_observation_is_set_aside(prior, gauges):
    with pytest.warns(xf.XflowcastWarning, match="Set aside 1 observation of 't'"):
        made = prior.flowcast.assimilate(gauges + np.array([0, 0, 25]), 0.3)
    assert_allclose(made, prior.flowcast.assimilate(gauges[:, :2], 0.3))


def test_rain_stays_positive_and_directions_go_round(prior, gauges):
    rain = (prior - 279.5).clip(min=0).rename("rain").assign_attrs(units="mm/day")
    made = rain.flowcast.assimilate(xr.zeros_like(gauges).assign_attrs(units="mm/day"), 0.1)
    assert made.min() == 0
    assert made.mean() < rain.mean()
    named = {"standard_name": "wind_from_direction", "units": "degree"}
    wind, vane = ((20 * (x - 280) % 360).rename("wd").assign_attrs(named) for x in (prior, gauges))
    made = wind.flowcast.assimilate(vane, 6.0, radius=np.inf)
    plain = 20 * (prior.flowcast.assimilate(gauges, 0.3, radius=np.inf) - 280)
    assert 0 <= made.min() < made.max() < 360
    assert abs((made - plain + 180) % 360 - 180).max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: xf.assimilate(x, y, 0), "positive standard deviation"),
        (lambda x, y: xf.assimilate(x, y, "-1 K"), "positive standard deviation"),
        (lambda x, y: xf.assimilate(x, y, (y * 0 + 1).where(y > 280)), "missing, infinite"),
        (lambda x, y: xf.assimilate(x, y, [1, 2]), "Expected error to be"),
        (lambda x, y: xf.assimilate(x, y, "1 m"), "Cannot convert"),
        (lambda x, y: xf.assimilate(x, y, {"z": 1}), "name some of"),
        (lambda x, y: xf.assimilate(x, y.assign_coords(lat=-y.lat), 1), "None of the 3 places"),
        (lambda x, y: xf.assimilate(x, y.assign_coords(time=days(9)[-1:]), 1), "no common times"),
        (lambda x, y: xf.assimilate(x, y * np.nan, 1), "all of those are missing"),
        (lambda x, y: xf.assimilate(x, y.drop_vars("lat"), 1), "latitudes and longitudes"),
        (lambda x, y: xf.assimilate(x.to_dataset(), y.to_dataset(name="q"), 1), "some of the var"),
        (lambda x, y: xf.assimilate(x[:, :1], y, 1), "at least two members"),
        (lambda x, y: xf.assimilate(x.mean("member"), y, 1), "at least two members"),
        (lambda x, y: xf.assimilate(x * 0 + 280.1, y, 1), "no spread"),
        (lambda x, y: xf.assimilate(x, y, 1, radius=0), "radius"),
    ],
)
def test_bad_input(prior, gauges, call, message):
    with pytest.raises(xf.InputError, match=message):
        call(prior, gauges)

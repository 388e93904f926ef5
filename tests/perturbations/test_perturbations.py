"""The classical perturbations, analogs, and other people's propagators."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, no_computing, quick_fit, waves

import xflowcast as xf
from xflowcast.systems import lorenz
from xflowcast.systems.integration import integrate

METHODS = {
    "gaussian": {"sigma": 0.2},
    "uniform": {"sigma": 0.2},
    "correlated": {"sigma": 0.2, "length_scale": 3000},
    "bred": {"sigma": 0.2, "cycles": 3},
    "lagged": {},
    "analog": {},
}


@pytest.mark.parametrize("method", METHODS)
def test_each_is_lazy_starts_a_forecast_and_is_the_same_in_any_subset(method, model, ds, times):
    def run(data=ds, members=4, init_times=times):
        return data.flowcast.perturb(
            members=members, method=method, init_times=init_times, model=model, **METHODS[method]
        )

    with no_computing():
        states = run(ds.chunk(time=7))
    assert states.t.dims == ("time", "member", "lag", "lat", "lon")
    assert states.t.units == "K"
    assert (states.t.std("member") > 0).all()
    with xf.set_options(memory="100kB"):
        some = run(ds.isel(lat=slice(None, None, -1)), range(2, 4), times[1:])
    assert_close(some.t.sortby("lat"), states.t[1:, 2:])
    assert np.isfinite(states.flowcast.forecast(2, model=model).t).all()


@pytest.mark.parametrize(("method", "kurtosis"), [("gaussian", 3), ("uniform", 1.8)])
def test_added_noise_has_its_law_and_needs_no_model(method, kurtosis, ds, times):
    ds["t"][:, 0, 0] = np.nan
    change = (ds.flowcast.perturb(0.3, 500, method=method, init_times=times) - ds).t / ds.t.where(
        ds.t.notnull(), 1
    ).std("time")
    assert change.std() == pytest.approx(0.3, rel=0.02)
    assert (change**4).mean() / 0.3**4 == pytest.approx(kurtosis, rel=0.06)
    assert change.isel(lat=0, lon=0).isnull().all()


def test_a_direction_near_north_is_perturbed_on_the_circle_or_refused(ds, times):
    angles = np.random.default_rng(0).normal(0, 8, ds.t.shape) % 360
    ds["wind"] = (ds.t.dims, angles, {"standard_name": "wind_from_direction", "units": "degree"})
    options = {"members": 4, "init_times": times, "history": False}
    with pytest.raises(xf.InputError, match=r"\['wind'\].*Drop them.*model="):
        ds.flowcast.perturb(0.5, method="gaussian", **options)
    with pytest.warns(xf.XflowcastWarning, match="359"):
        ds.flowcast.perturb(method="analog", **options)
    ds.drop_vars("wind").flowcast.perturb(0.5, method="gaussian", **options)
    wind = ds.flowcast.perturb(0.1, method="gaussian", model=quick_fit(ds), **options).wind
    assert 0 <= wind.min() < wind.max() <= 360
    assert ((wind - ds.wind + 180) % 360 - 180).std() == pytest.approx(0.8, rel=0.1)


def test_correlation_follows_distance_on_the_sphere():
    data = waves(rows=7, columns=12)
    states = data.flowcast.perturb(
        1, 3000, method="correlated", length_scale=2500, init_times=data.time[:1]
    )
    found = np.corrcoef(states.t.values.reshape(3000, -1).T)
    north, east = (np.deg2rad(x.values.ravel()) for x in xr.broadcast(data.lat, data.lon))
    haversine = (
        np.sin((north - north[:, None]) / 2) ** 2
        + np.outer(np.cos(north), np.cos(north)) * np.sin((east - east[:, None]) / 2) ** 2
    )
    np.testing.assert_allclose(found, np.exp(-haversine * (2 * 6371 / 2500) ** 2 / 2), atol=0.08)
    assert_close(states.t.std("member")[0], data.t.std("time"), 0.07)


def test_bred_vectors_turn_toward_what_lasts_longest():
    values = np.random.default_rng(0).normal(size=(3000, 2))
    for n in range(1, 3000):
        values[n] += [0.95, 0.3] * values[n - 1]
    data = xr.DataArray(values, {"time": range(3000), "mode": ["slow", "fast"]}, name="x")
    model = data.flowcast.fit(method="var", history=1, perturber=False)
    change = (
        data.flowcast.perturb(0.1, 20, method="bred", init_times=[50], model=model) - data
    ) / data.std("time")
    assert_close(abs(change.sel(mode="slow")), 0.1 * 2**0.5, 0.02)


def test_lagged_members_are_earlier_states_or_forecasts_from_them(ds):
    plain = ds.flowcast.perturb(members=3, method="lagged", init_times=ds.time[10:11])
    assert (plain.t[0].values == ds.t[[10, 9, 8]].values).all()
    model = ds.flowcast.fit(
        method="regression", network={"width": 4}, perturber=False, max_steps=5, progress=False
    )
    grown = ds.flowcast.perturb(members=4, method="lagged", init_times=ds.time[10:11], model=model)
    assert_close(
        grown.t[0, 3].values,
        ds.flowcast.forecast(3, init_times=ds.time[7:8], model=model).t[0, 0, 1:].values,
    )


def test_analogs_are_the_nearest_by_brute_force_and_never_see_the_future():
    data = xf.systems.lorenz63(400).assign_coords(time=np.arange(400))
    scaled = (data / data.std()).to_dataarray().values
    order = np.argsort(((scaled - scaled[:, [300]]) ** 2).sum(0))
    states = data.flowcast.perturb(members=5, method="analog", init_times=[300])
    assert_close(states.x[0].values, data.x.values[order[order < 300][:5]])
    futures = data.flowcast.analog_forecast(6, 5, init_times=[300])
    assert_close(
        futures.x[0].values, data.x.values[order[order <= 294][:5, None] + np.arange(1, 7)]
    )
    itself = data.flowcast.analog_forecast(6, 1, init_times=[300], library=data)
    assert_close(itself.x[0, 0].values, data.x.values[301:307])


def test_latent_noise_of_each_law_gives_its_own_members(model, ds, times):
    sizes = {
        law: (
            ds.flowcast.perturb(0.3, 8, noise=law, init_times=times, history=False, model=model)
            - ds
        ).t
        for law in ("normal", "uniform", "constant")
    }
    assert_close(sizes["uniform"].std(), sizes["normal"].std(), 0.2)
    assert (
        sizes["constant"].mean(["lat", "lon"]).std()
        > 2 * sizes["normal"].mean(["lat", "lon"]).std()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gaussian"}, "Give 'gaussian' a number"),
        ({"method": "analog", "sigma": 1}, "no size"),
        ({"method": "gaussian", "sigma": 1, "cycles": 2}, "Only method='bred'"),
        ({"method": "correlated", "sigma": 1}, "needs latitude"),
        ({"method": "analog", "members": 500}, "Expected 500 analogs"),
        ({"method": "bred"}, "Give 'bred' a number"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(xf.InputError, match=message):
        xf.systems.pendulum().flowcast.perturb(**options)


def convect(state):
    end = integrate(lorenz._convection.py_func, state.to_dataarray().values, 0.01, 1, 2)[1]
    return state.copy(data=dict(zip("xyz", end, strict=True)))


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_simulator_starts_from_flow_perturbations(vectorised):
    data = xf.systems.lorenz63(300, hidden=True)
    simulator = xf.Model.from_function(convect, like=data, vectorised=vectorised)
    shaper = data.flowcast.fit(method="persistence", max_steps=3, progress=False)

    def run(sigma):
        states = data.flowcast.perturb(sigma, 3, init_times=data.time[100:102], model=shaper)
        return states.flowcast.forecast(10, model=simulator)

    assert run(0).flowcast.rmse(data).to_dataarray().max() < 1e-9
    assert run(0.2).flowcast.spread().to_dataarray().min() > 0.01


@pytest.mark.parametrize("dim", ["run", "time"])
def test_a_function_is_never_given_the_first_value_of_what_varies(dim):
    data = xr.Dataset({"x": (("run", "time"), np.ones((2, 2)))}, {"time": [0, 1]})
    data["rate"] = (dim, [2.0, 3.0])

    def grow(state):
        return state.assign(x=state.x * state.rate)

    with pytest.raises(xf.InputError, match=f"'rate'.*varies along .'{dim}'"):
        xf.Model.from_function(grow, like=data, sample_dims="run")
    data["rate"] = data.rate.broadcast_like(data.x)
    model = xf.Model.from_function(grow, like=data, sample_dims="run")
    forecast = data.flowcast.forecast(1, model=model, init_times=[0, 1]).x.squeeze()
    assert_close(forecast.transpose("run", ...).values, data.rate.transpose("run", ...).values)


def test_a_function_propagates_anyones_ensemble_in_its_own_names_and_units(ds, tmp_path):
    def advance(state):
        return state.roll(lon=1) + state.time.dt.hour

    model = xf.Model.from_function(advance, like=ds)
    theirs = (ds.isel(time=[1]) - 273.15 + xr.DataArray([0, 1], {"number": [4, 7]})).rename(
        lon="longitude"
    )
    theirs.t.attrs["units"] = "degC"
    forecast = theirs.flowcast.forecast(2, model=model).t
    assert forecast.member.values.tolist() == [4, 7]
    assert_close(
        forecast[0, :, 1].values,
        (theirs.t.roll(longitude=2) + 18)[0].transpose("number", ...).values,
        1e-4,
    )
    with pytest.raises(xf.XflowcastError, match="function"):
        model.save(tmp_path)
    with pytest.raises(xf.InputError, match="changed the labels"):
        ds.flowcast.forecast(
            1, model=xf.Model.from_function(lambda s: s.roll(lon=1, roll_coords=True), like=ds)
        ).compute()

"""Hidden state, irregular times and holes."""

import numpy as np
import pytest
import torch
import xarray as xr
from cases import assert_close, quick_fit, waves

import xflowcast as xf
from xflowcast.methods.advection import carry
from xflowcast.methods.parts.solvers import Solver


def circling(times, runs=100, seed=0):
    """Runs of x' = y and y' = -x."""
    random = np.random.default_rng(seed)
    angle, size = random.uniform(0, 7, (runs, 1)) + times, random.uniform(0.5, 1.5, (runs, 1))
    parts = {"x": size * np.sin(angle), "y": size * np.cos(angle)}
    return xr.Dataset(
        {n: (("run", "time"), v, {"units": "m"}) for n, v in parts.items()}, {"time": times}
    )


def fit(data, **options):
    shared = {
        "sample_dims": "run",
        "perturber": False,
        "rollout": 4,
        "max_steps": 120,
        "progress": False,
    }
    return data.flowcast.fit(method="hidden_ode", **shared | options)


REGULAR = 0.25 * np.arange(24)


def test_a_pendulum_is_forecast_from_its_angle_alone():
    model = fit(xf.systems.pendulum(runs=200), rollout=6, max_steps=200)
    test = xf.systems.pendulum(runs=30, seed=1).angle
    forecast = xf.forecast(test, 20, init_times=test.time[3:40:6], model=model)
    assert (forecast.flowcast.rmse(test, dim="init_time")[-1] / test.max("time")).mean() < 0.1


def test_irregular_times_train_it_and_any_lead_can_be_asked_for():
    times = np.random.default_rng(0).uniform(0.1, 0.8, 30).cumsum()
    model = fit(circling(times), inputs="y", first_state="given", step=0.4)
    leads = np.array([0.13, 0.4, 0.97])
    test = circling(np.r_[0, leads], 20, seed=1)
    forecast = xf.forecast(test, lead_times=leads, init_times=[0], hidden=True, model=model)
    assert_close(forecast.lead_time.values, leads)
    assert forecast.x.flowcast.rmse(test.x).max() < 0.05
    assert forecast.y.units == "m"
    assert xr.corr(forecast.y[0, 0, 0], test.y[:, 1]) > 0.95


def test_a_hidden_state_that_is_never_scored_beats_a_frozen_one():
    model = fit(circling(REGULAR), inputs="y", first_state="given", max_steps=300)
    test = circling(REGULAR, 20, seed=1)
    evolved = xf.forecast(test, 3, init_times=[0], hidden=True, model=model).y
    evolved = evolved.isel(lead_time=-1).values.ravel()
    frozen, truth = test.y.values[:, [0, 3]].T
    assert abs(evolved - truth).mean() < 0.1 * abs(frozen - truth).mean()


def test_the_regression_maps_an_encoded_state_to_physical_fields():
    model, test = fit(circling(REGULAR), inputs="y", max_steps=200), circling(REGULAR, 20, seed=1)
    forecast = xf.forecast(test[["x"]], 4, init_times=[1], hidden=True, model=model)
    assert forecast.hidden.sizes["hidden_channel"] == 2
    assert forecast[["x", "y"]].flowcast.rmse(test).to_dataarray().max() < 0.1


def test_the_encoder_corrects_a_poor_first_guess():
    train, test = (
        xf.systems.observe(circling(REGULAR, seed=n), noise={"y": 1.0}, seed=n) for n in (0, 1)
    )
    model = fit(train, inputs="y", first_state="corrected")
    assert xf.forecast(test, 4, init_times=[1], model=model).x.flowcast.rmse(test.x).max() < 0.1


def test_a_users_operator_is_seen_through_and_passed_again_to_load(tmp_path):
    def both(state):
        return state[:, :1] + state[:, 1:]

    train, test = (d.assign(total=d.x + d.y) for d in (circling(REGULAR), circling(REGULAR, 9, 1)))
    model = fit(train, variables="total", inputs=["x", "y"], first_state="given", observe=both)
    model.save(tmp_path)
    with pytest.raises(xf.ModelFileError, match="observe"):
        xf.load_model(tmp_path)
    made = xf.forecast(
        test, 4, init_times=[0], hidden=True, model=xf.load_model(tmp_path, observe=both)
    )
    assert made.total.flowcast.rmse(test.total).max() < 0.1
    np.testing.assert_allclose(made.total, made.x + made.y, atol=1e-5)
    with pytest.raises(xf.InputError, match="no gradient"):
        fit(train, variables="total", observe=lambda state: state[:, :1].detach())


def test_the_adjoint_gives_the_gradients_of_backpropagation():
    torch.manual_seed(0)
    network, start = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Tanh()), torch.randn(4, 3)
    weights = list(network.parameters())
    found = [
        torch.autograd.grad(
            Solver("rk4", 6).path(lambda _, x: network(x), start, how).square().sum(), weights
        )
        for how in (None, weights)
    ]
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3)


def test_training_by_the_adjoint_follows_training_by_backpropagation():
    options = {
        "integrator": "rk4",
        "substeps": 1,
        "rollout": 2,
        "network": {"dropout": 0},
        "max_steps": 25,
    }
    logs = [fit(circling(REGULAR), adjoint=adjoint, **options).log for adjoint in (False, True)]
    assert logs[0].validation_loss[0] < logs[0].training_loss[0] - 0.5
    assert_close(logs[1].validation_loss, logs[0].validation_loss, 0.02)


def test_only_a_continuous_model_forecasts_between_steps(model, ds):
    with pytest.raises(xf.InputError, match="Only method='hidden_ode'"):
        ds.flowcast.forecast(lead_times=["9h"], model=model)
    with pytest.raises(xf.InputError, match="no hidden fields"):
        ds.flowcast.forecast(hidden=True, model=model)


def test_carrying_by_whole_cells_is_a_roll():
    fields, velocity = torch.randn(1, 2, 5, 8), torch.zeros(1, 2, 5, 8)
    velocity[:, 1] = 3
    torch.testing.assert_close(carry(fields, velocity, True), fields.roll(3, -1), atol=1e-4, rtol=0)


def test_advection_finds_the_speed_of_a_wave():
    data = waves(rows=4, columns=16)
    model = quick_fit(data, method="advection", history=1, perturber=False, max_steps=100)
    forecast = data.flowcast.forecast(1, init_times=data.time[4:], hidden=True, model=model)
    assert forecast.hidden.sel(hidden_channel=1).median("init_time")[
        ..., 1:3, :
    ].mean() == pytest.approx(0.5 * 16 / (2 * np.pi), rel=0.25)


def test_members_differ_inside_a_hole_by_as_much_as_they_are_wrong():
    """Each point is its own AR(1), so nothing around a hole says what is in it."""
    values = np.random.default_rng(0).normal(size=(3000, 8, 8))
    for n in range(1, 3000):
        values[n] = 0.95 * values[n - 1] + 0.31 * values[n]
    data = xr.DataArray(values, {"time": range(3000), "y": range(8), "x": range(8)}, name="t")
    model = data.flowcast.fit(method="var", history=1, perturber=False)
    block, holed = {"y": slice(2, 6), "x": slice(2, 6)}, data.copy()
    holed[block] = np.nan
    whole, partial = (
        xf.forecast(start, 1, members=20, init_times=range(0, 590, 5), model=model)[
            block
        ].flowcast.score(data[block])
        for start in (data, holed)
    )
    assert partial.sel(metric="spread") > 2 * whole.sel(metric="spread")
    assert partial.sel(metric="spread_skill").item() == pytest.approx(1, abs=0.15)

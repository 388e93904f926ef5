"""Simulated laws that no regression and no Gaussian can follow."""

import numpy as np
import pytest
import torch
import torchdiffeq
import xarray as xr
from cases import autoregression

import xflowcast as xf
from xflowcast.methods.parts.noise_flow import TIME_FEATURES, NoiseFlow
from xflowcast.model.model import parts_of
from xflowcast.networks.config import NetworkConfig
from xflowcast.networks.priming import primed
from xflowcast.networks.shape import NetworkShape
from xflowcast.training.optimiser import Optimiser

QUIET = {"perturber": False, "progress": False}


def series(**variables):
    frames = len(next(iter(variables.values())))
    return xr.Dataset({k: ("time", v) for k, v in variables.items()}, {"time": np.arange(frames)})


def jumping(frames=6000):
    """Each value is 0.8 of the last, and then 1 more or 1 less."""
    random = np.random.default_rng(0)
    x = random.choice([-1.0, 1.0], frames) + random.normal(0, 0.15, frames)
    for n in range(1, frames):
        x[n] += 0.8 * x[n - 1]
    return series(x=x)


def share_between(model, **options):
    """A Gaussian puts 38% of its members between the two outcomes."""
    data = jumping()
    made = xf.forecast(data, 1, members=20, init_times=data.time[-200:], model=model, **options)
    return float((abs(made.x - 0.8 * data.x.rename(time="init_time")) < 0.5).mean())


@pytest.fixture(scope="module")
def jumps():
    return jumping().flowcast.fit(max_steps=700, distil=True, **QUIET)


@pytest.mark.parametrize("solver", [None, "rk4", "dopri5"])
def test_the_default_keeps_two_outcomes_apart(jumps, solver):
    assert share_between(jumps, solver=solver) < 0.06


def test_the_distilled_step_keeps_them_apart_too(jumps):
    assert share_between(jumps, solver="distilled") < 0.15


def test_two_outcomes_take_more_steps_than_a_gaussian_and_all_go_through_torchdiffeq(
    jumps, monkeypatch
):
    def calls(model):
        counted = []

        def odeint(velocity, *arguments, solve=torchdiffeq.odeint, **options):
            return solve(
                lambda *state: counted.append(1) or velocity(*state), *arguments, **options
            )

        with monkeypatch.context() as patch:
            patch.setattr(torchdiffeq, "odeint", odeint)
            xf.forecast(jumping(9), 1, members=2, init_times="latest", model=model).compute()
        return len(counted)

    gaussian = autoregression(6000, 1).isel(run=0, drop=True).flowcast.fit(max_steps=150, **QUIET)
    assert calls(gaussian) == 0
    assert calls(jumps) in (4, 6)


def test_the_steps_are_saved(jumps, tmp_path):
    jumps.save(tmp_path)
    assert parts_of(xf.load_model(tmp_path)).propagator.stepper.solver.steps > 1


@pytest.mark.parametrize("method", ["ddpm", "follmer"])
def test_the_other_generators_keep_two_outcomes_apart(method):
    model = jumping().flowcast.fit(method=method, max_steps=600, **QUIET)
    assert share_between(model, solver_steps=32) < 0.08


def test_perturbed_points_stay_on_a_ring():
    """Of the distance that white noise moves a point, 0.64 leads off the ring."""
    random = np.random.default_rng(0)
    angle, radius = random.uniform(0, 2 * np.pi, 5000), random.normal(1, 0.02, 5000)
    ring = series(x=radius * np.cos(angle), y=radius * np.sin(angle))
    model = ring.flowcast.fit(method="persistence", history=1, max_steps=800, progress=False)
    start = ring.isel(time=slice(100)).rename(time="init_time")
    moved = xf.perturb(ring, 0.2, 10, init_times=ring.time[:100], model=model).compute()
    off = abs(np.hypot(moved.x, moved.y) - np.hypot(start.x, start.y)).mean()
    assert off / np.hypot(moved.x - start.x, moved.y - start.y).mean() < 0.15


@pytest.mark.parametrize(
    ("name", "grid", "batch"), [("mlp", (), 128), ("graph", (8,), 64), ("unet", (8, 8), 8)]
)
def test_each_default_network_leaves_the_gaussian_that_it_starts_as(name, grid, batch):
    """Each point is 1 or -1, and four inputs say nothing. A Gaussian has a loss of 1."""
    torch.manual_seed(0)
    sizes = NetworkShape(5, 1, TIME_FEATURES, grid, periodic=False)
    flow = NoiseFlow(primed(NetworkConfig(name, 16, depth=1, levels=2).build(sizes), 5, slice(1)))
    optimiser = Optimiser(flow, 5e-3, 0.05, torch.float32, is_flow=True)

    def loss():
        sign, jitter, noise = torch.randn(3, batch, 1, 1, *sizes.plane)
        given, times = torch.randn(batch, 4, *sizes.plane), torch.rand(batch)
        return flow.errors(
            sign.sign() + 0.15 * jitter, noise, times, given, given[:, :0, 0, 0]
        ).mean()

    losses = [optimiser.update(loss, number, number / 800) for number in range(1, 401)]
    assert np.mean(losses[-50:]) < 0.92


def test_the_default_follows_a_map_that_the_linear_forecast_cannot():
    random, x = np.random.default_rng(0), np.full(2000, 0.3)
    for n in range(1, len(x)):
        x[n] = 1 - 1.8 * min(x[n - 1] ** 2, 1) + 0.02 * random.normal()
    data = series(x=x)

    def crps(method):
        model = data.isel(time=slice(1800)).flowcast.fit(method=method, max_steps=200, **QUIET)
        made = xf.forecast(data, 2, members=10, init_times=data.time[1800:-2], model=model)
        return made.flowcast.crps(data).x.values

    flow = crps("flow")
    assert flow[0] < 2 * 0.02 / np.sqrt(np.pi)  # twice the best that the noise allows
    assert (flow < 0.25 * crps("linear")).all()

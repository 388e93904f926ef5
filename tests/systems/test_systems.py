"""The simulators, against SciPy and against what they must conserve."""

import numpy as np
import pytest
import xarray as xr
from scipy import fft, stats
from scipy.integrate import solve_ivp

import xflowcast as xf
from xflowcast import systems
from xflowcast.systems import basin, channel, lorenz, tank
from xflowcast.systems.integration import integrate


def by_scipy(tendency, start, times):
    ends = (times[0], times[-1])
    return solve_ivp(
        lambda _, s: tendency(s), ends, start, "DOP853", times, rtol=1e-10, atol=1e-12
    ).y


def jet_energy(model, state):
    return -np.sum(fft.irfft2(model.streamfunction(state)) * fft.irfft2(state))


def random_jet(model):
    noise = np.random.default_rng(0).normal(size=(2, channel.ROWS, channel.COLUMNS))
    return fft.rfft2(noise) * model.resolved


def test_the_jet_conserves_energy_without_shear_or_friction(monkeypatch):
    monkeypatch.setattr(channel, "DRAG", 0)
    model = channel._TwoLayers()
    model.wind, model.damping = 0 * model.wind, 0
    start, state = integrate(model.tendency, random_jet(model), 6.0, 60, 2)
    assert np.abs(state - start).mean() > 0.5 * np.abs(start).mean()
    np.testing.assert_allclose(jet_energy(model, state), jet_energy(model, start), rtol=1e-5)


def test_the_jet_is_chaotic():
    model = channel._TwoLayers()
    first, second = (
        integrate(model.tendency, random_jet(model) * scale, 180.0, 1800, 2)[1]
        for scale in (1, 1 + 1e-6)
    )
    assert jet_energy(model, first - second) > 1e-3 * jet_energy(model, first)


def test_lorenz63_agrees_with_scipy():
    def tendency(state):
        x, y, z = state
        return 10 * (y - x), 28 * x - x * z - y, x * y - 2.667 * z

    data = systems.lorenz63(100, hidden=True)
    path = data.to_dataarray().values
    np.testing.assert_allclose(path, by_scipy(tendency, path[:, 0], data.time.values), atol=2e-3)
    xr.testing.assert_equal(systems.lorenz63(100), data[["x", "y"]])


def test_lorenz96_agrees_with_scipy():
    def tendency(state):
        x, y = state[:8], state[8:]
        dx = -np.roll(x, 1) * (np.roll(x, 2) - np.roll(x, -1)) - x + 20 - y.reshape(8, 32).sum(1)
        dy = -100 * np.roll(y, -1) * (np.roll(y, -2) - np.roll(y, 1)) - 10 * y + x.repeat(32)
        return np.r_[dx, dy]

    data = systems.lorenz96(10, hidden=True)
    path = np.c_[data.X, data.Y].T
    np.testing.assert_allclose(path, by_scipy(tendency, path[:, 0], data.time.values), atol=1e-3)
    xr.testing.assert_equal(systems.lorenz96(10).X, data.X)


def test_the_coupling_of_lorenz96_makes_no_energy():
    data = systems.lorenz96(1, hidden=True)
    start = np.c_[data.X, data.Y][0]
    path = integrate(lambda state: lorenz._two_tiers(state, 0.0, 0.0), start, 0.05, 500, 5)
    assert np.ptp((path[:, :8] ** 2).sum(1)) > 10  # it does move between the tiers
    np.testing.assert_allclose((path**2).sum(1), start @ start, rtol=1e-6)


@pytest.mark.parametrize("start", ["noisy", "partial"])
def test_predators_and_prey_keep_their_invariant(start):
    prey, predators = systems.lotka_volterra(600, start=start).population.values.T
    invariant = prey - np.log(prey) + 4 / 3 * predators - 2 / 3 * np.log(predators)
    np.testing.assert_allclose(invariant[1], invariant[0], rtol=1e-4)
    laws = {"noisy": stats.truncnorm(-6, np.inf, 0.3, 0.05), "partial": stats.uniform()}
    assert stats.kstest(predators[0], laws[start].cdf).pvalue > 0.01
    known = stats.kstest(prey[0], stats.truncnorm(-2, np.inf, 0.1, 0.05).cdf).pvalue > 0.01
    assert known if start == "noisy" else (prey[0] == 1).all()


def test_predators_and_prey_agree_with_scipy():
    path = systems.lotka_volterra(1, frames=3, interval=100).population[0]
    expected = by_scipy(
        lambda s: (2 / 3 * s[0] - 4 / 3 * s[0] * s[1], s[0] * s[1] - s[1]),
        path[0],
        path.time.values,
    )
    np.testing.assert_allclose(path.T, expected, rtol=1e-3)


def test_the_pendulum_keeps_its_energy_and_its_range():
    data = systems.pendulum(runs=50, hidden=True)
    energy = data.spin**2 / 2 - np.cos(data.angle)
    assert energy.std("time").max() < 1e-6
    assert 0.49 < data.angle.max("time").min() < data.angle.max() < 2


def test_shallow_water_keeps_its_mass_and_without_wind_or_friction_its_energy():
    def energy(state):
        height, u, v = sea.parts(state)
        speed = (u[:, 1:] ** 2 + u[:, :-1] ** 2 + v[1:] ** 2 + v[:-1] ** 2) / 2
        return np.sum(basin.GRAVITY * height**2 + (basin.DEPTH + height) * speed)

    sea = basin._Basin(16, wind=0, drag=0, viscosity=0)
    start, end = integrate(sea.tendency, sea.eddies(np.random.default_rng(0)), 2e6, 2000, 2)
    assert np.std(end[0] - start[0]) > 0.5 * start[0].std()
    assert energy(end) == pytest.approx(energy(start), rel=1e-4)
    assert systems.shallow_water(10, size=16).height.mean(["y", "x"]).std() < 1e-5


def test_the_wind_piles_water_up_to_its_right():
    sea = basin._Basin(16)
    height = sea.parts(integrate(sea.tendency, np.zeros((3, 17, 17)), 2e6, 500, 2)[1])[0]
    assert height[:8].mean() > 1 > -1 > height[8:].mean()


def test_the_tank_keeps_its_mass_and_its_range_and_has_no_divergence():
    data = systems.density_flow(30, size=24, hidden=True)
    assert data.density.mean(["y", "x"]).std() < 1e-6
    assert 0.199 < data.density.min() < data.density.max() < 1.201
    u, v = tank._Tank(24).velocity(np.random.default_rng(0).normal(size=(24, 24)))
    assert np.abs(np.diff(u, axis=1) + np.diff(v, axis=0)).max() < 1e-12 * np.abs(u).max()
    assert not u[:, [0, -1]].any()
    assert not v[[0, -1]].any()
    carried = -data.u * data.density.differentiate("x") - data.v * data.density.differentiate("y")
    assert xr.corr(carried, data.density.differentiate("time")) > 0.9


def test_a_digit_keeps_its_ink_and_its_speed():
    image = np.random.default_rng(0).integers(0, 256, (1, 5, 7))
    clips = systems.moving_digits(20, images=image, size=32, digits=1).brightness
    ink = clips.sum(["y", "x"])
    np.testing.assert_allclose(ink, image.sum() / image.max(), rtol=1e-5)
    moves = np.hypot(*(((clips * clips[dim]).sum(["y", "x"]) / ink).diff("time") for dim in "yx"))
    np.testing.assert_allclose(moves.max("time"), moves.median("time"), rtol=1e-3)  # but at walls


def test_jittered_clips_start_alike_and_part():
    spread = systems.moving_digits(10, jitter=0.1).brightness.std("run").mean(["y", "x"])
    assert spread[0] < 1e-6 < spread[1] < spread[10]


def test_more_runs_leave_the_first_as_it_was():
    for simulate in (systems.lorenz63, systems.pendulum, systems.density_flow):
        xr.testing.assert_allclose(simulate(3, runs=2).isel(run=0, drop=True), simulate(3))


def test_observing_selects_and_adds_noise():
    data = systems.pendulum(100, runs=100, hidden=True)
    seen = systems.observe(data, "angle", noise={"angle": 0.2}, missing=0.25)
    assert list(seen) == ["angle"]
    assert seen.angle.attrs == data.angle.attrs
    assert seen.angle.isnull().mean() == pytest.approx(0.25, abs=0.02)
    assert (seen - data).angle.std() == pytest.approx(0.2, rel=0.03)
    xr.testing.assert_identical(systems.observe(data.spin), data.spin)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: systems.lorenz96(10**9), "limit"),
        (lambda: systems.shallow_water(size=2), "at least 8"),
        (lambda: systems.lotka_volterra(start="exact"), "partial"),
        (lambda: systems.moving_digits(images=np.ones((3, 784))), "Reshape"),
        (lambda: systems.moving_digits(images=-np.ones((3, 4, 4))), "ink"),
        (lambda: systems.observe(systems.pendulum(), noise={"spin": 1}), "spin"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(xf.InputError, match=message):
        call()

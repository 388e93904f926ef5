"""Each stochastic method, and error accumulation, on a process whose law is known."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, autoregression, quick_fit
from scipy.optimize import minimize

import xflowcast as xf

LEADS = np.arange(1, 9)
DECAY = 0.8**LEADS
DEVIATION = np.sqrt(1 - DECAY**2)
START = xr.Dataset({"x": ("time", [1.0, 1.5])}, {"time": [0, 1]})


def fit(method, **options):
    shared = {"sample_dims": "run", "perturber": False, "max_steps": 200, "progress": False}
    return autoregression(40, 1000).flowcast.fit(method=method, batch_size=384, **shared | options)


def moments(model, data=START, steps=8, members=3000, **options):
    chosen = {"members": members, "init_times": [1], "output": "moments"}
    return data.flowcast.forecast(steps, model=model, **chosen, **options).x.compute()


def assert_is_the_law(law):
    np.testing.assert_allclose(law.sel(moment="mean")[0], 1.5 * DECAY, atol=0.15)
    np.testing.assert_allclose(law.sel(moment="std")[0], DEVIATION, rtol=0.1)


@pytest.fixture(scope="module")
def direct():
    return fit("direct", horizon=8, history=1, max_steps=400)


@pytest.mark.parametrize(
    ("method", "options", "solvers"),
    [
        # A denoising loss is mostly noise, so these two converge later than the others.
        ("ddpm", {"max_steps": 600}, [("ancestral", 60), ("ddim", 30)]),
        ("follmer", {"max_steps": 600}, [("follmer", 60), ("interpolant", 30)]),
        ("var", {}, [(None, None)]),
        ("gaussian", {}, [(None, None)]),
    ],
)
def test_samplers_find_the_law(method, options, solvers):
    model = fit(method, **options)
    for name, steps in solvers:
        assert_is_the_law(moments(model, members=1500, solver=name, solver_steps=steps))


def test_training_through_rollouts_finds_the_law_at_the_leads_it_reaches():
    """The likelihood of four members' moments leaves the first step about a tenth too wide."""
    law = moments(fit("gaussian", rollout=3))[0]
    np.testing.assert_allclose(law.sel(moment="mean"), 1.5 * DECAY, atol=0.15)
    np.testing.assert_allclose(law.sel(moment="std")[1:], DEVIATION[1:], rtol=0.1)
    assert DEVIATION[0] < law.sel(moment="std")[0] < 1.2 * DEVIATION[0]


def test_one_call_gives_the_members_of_two(model, ds):
    distilled = fit("flow", distil=True, max_steps=100)
    two, one = (
        START.flowcast.forecast(init_times=[1], solver=solver, model=distilled).x.compute()
        for solver in (None, "distilled")
    )
    assert 0 < abs(one - two).mean() < 0.03 * two.std()
    with pytest.raises(xf.InputError, match="distil=True"):
        ds.flowcast.forecast(solver="distilled", model=model)


def test_direct_finds_the_law_and_reports_its_calibration(direct):
    assert_is_the_law(moments(direct))
    np.testing.assert_allclose(direct.calibration.spread_skill, 1, atol=0.1)
    np.testing.assert_allclose(direct.calibration.coverage, 0.95, atol=0.03)
    assert "spread/skill" in repr(direct)


def test_directs_exact_moments_are_those_of_its_members(direct):
    members = START.flowcast.forecast(members=20_000, init_times=[1], model=direct).x
    exact = moments(direct)
    np.testing.assert_allclose(members.mean("member"), exact.sel(moment="mean"), atol=0.03)
    np.testing.assert_allclose(members.std("member"), exact.sel(moment="std"), rtol=0.02)


def test_chaining_carries_the_law_past_the_horizon():
    assert_is_the_law(moments(fit("direct", horizon=2)))


def test_directs_deviation_follows_place_and_hour():
    times = xr.date_range("2001-01-01", periods=6000, freq="12h")
    size = xr.DataArray([[1, 3], [2, 1]] * 3000, {"time": times, "station": ["a", "b"]})
    data = (size * np.random.default_rng(0).normal(size=size.shape)).rename("t")
    model = data.flowcast.fit(
        method="direct", horizon=2, perturber=False, max_steps=400, progress=False
    )
    law = data.flowcast.forecast(2, init_times=times[10], output="moments", model=model)
    assert_close(law.sel(moment="std")[0].values, size.values[11:13], 0.1)


@pytest.mark.parametrize("options", [{}, {"residual": True}])
def test_a_fitted_gaussian_accumulates_no_error(direct, options):
    model = fit("gaussian", **options, **({"reference": direct} if options else {}))
    fresh = autoregression(2, 30, seed=1)
    drift = moments(model, fresh, members=200).flowcast.error_accumulation(moments(direct, fresh))
    assert drift.max() < 0.05


def test_a_random_walk_follows_its_closed_form(direct):
    steps = 0.6 * np.random.default_rng(0).normal(size=(1, 20_000, 8))
    walk = xr.DataArray(
        1.5 + steps.cumsum(2), {"init_time": [1], "member": range(20_000), "lead_time": LEADS}
    )
    ratio, distance = 0.36 * LEADS / DEVIATION**2, 1.5 * (1 - DECAY) / DEVIATION
    expected = (ratio + distance**2 - 1 - np.log(ratio)) / 2
    np.testing.assert_allclose(
        walk.flowcast.error_accumulation(moments(direct)), expected, rtol=0.15, atol=0.04
    )


def test_a_penalised_step_is_the_optimum_of_the_papers_objective(direct):
    def objective(law):
        slope, deviation = law
        surprise = np.log(deviation) + ((slope - 0.8) ** 2 + 0.36) / (2 * deviation**2)
        distance = slope**2 - 2 * slope * DECAY**2 / 0.8 + DECAY**2
        divergence = (deviation**2 + distance) / (2 * DEVIATION**2) - np.log(deviation)
        return len(LEADS) * surprise + 6 / len(LEADS) * divergence.sum()

    slope, deviation = minimize(objective, [0.8, 0.6], bounds=[(0, 1), (0.1, 2)]).x
    law = moments(fit("gaussian", reference=direct, total_penalty=6), steps=1)
    np.testing.assert_allclose(law.squeeze(), [1.5 * slope, deviation], atol=0.06)


def test_input_noise_teaches_a_model_to_trust_its_input_less():
    """Noise of variance 1 on data of variance 1 halves the slope of the regression."""
    model = fit("gaussian", history=1, noise_floor=1, noisy_share=1, max_steps=300)
    assert moments(model, steps=1).sel(moment="mean").item() == pytest.approx(0.6, abs=0.12)


@pytest.mark.parametrize("method", ["flow", "gaussian"])
def test_a_regularised_model_is_saved_with_its_reference(method, ds, times, tmp_path):
    reference = quick_fit(ds, method="direct", horizon=3, perturber=False)
    options = {"penalty": 0.1, "noise_growth": 0.01} | (
        {"residual": True} if method == "gaussian" else {}
    )
    model = quick_fit(ds, method=method, reference=reference, perturber=False, **options)
    model.save(tmp_path)
    first, second = (
        ds.flowcast.forecast(5, members=2, init_times=times, model=m).t
        for m in (model, xf.load_model(tmp_path))
    )
    assert_close(first, second, 1e-12)


def test_var_on_few_modes_finds_a_travelling_wave(ds):
    model = ds.flowcast.fit(method="var", modes=2, perturber=False)
    card = ds.flowcast.forecast(4, init_times=ds.time[2:-4], model=model).flowcast.score(ds).t
    np.testing.assert_allclose(card.sel(metric="rmse"), 0.5, rtol=0.15)  # the noise alone
    # Later leads run wide: a VAR takes noise in the observations for noise in the state.
    assert card.sel(metric="spread_skill")[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gaussian", "penalty": 1}, "needs a direct model"),
        ({"method": "gaussian", "rollout": 2, "noise_floor": 1}, "Choose one"),
        ({"method": "ddpm", "rollout": 2}, "no argument 'rollout'"),
        ({"method": "gaussian", "noisy_share": 2}, "up to 1"),
    ],
)
def test_options_that_do_not_fit_are_refused(ds, options, message):
    with pytest.raises(xf.InputError, match=message):
        quick_fit(ds, **options)


def test_a_reference_must_be_direct_and_read_the_same_data(ds, model, direct):
    for reference, message in ((model, "method='direct'"), (direct, "differ in")):
        with pytest.raises(xf.InputError, match=message):
            quick_fit(ds, penalty=0.1, reference=reference)


def test_var_lets_each_point_decay_in_what_its_modes_leave_out():
    data = autoregression(2000, 20).rename(run="station")
    model = data.flowcast.fit(method="var", modes=1, perturber=False, progress=False)
    start = xr.full_like(data.isel(time=[0, 1]), 1.5)
    law = moments(model, start, steps=2, members=200).mean("station")[0]
    np.testing.assert_allclose(law.sel(moment="mean"), 1.5 * DECAY[:2], atol=0.15)
    np.testing.assert_allclose(law.sel(moment="std"), DEVIATION[:2], rtol=0.1)

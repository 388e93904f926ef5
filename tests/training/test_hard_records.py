"""Simulated records that are mostly dry, never vary, are very long, or hold nothing to learn."""

import tracemalloc

import numpy as np
import pytest
import torch
import xarray as xr
from cases import quick_fit, waves

import xflowcast as xf


def record(values, name="v", freq="D", **attrs):
    times = xr.date_range("2000-01-01", periods=len(values), freq=freq)
    return xr.DataArray(
        values, {"time": times}, ("time", "station")[: np.ndim(values)], name, attrs
    )


def showers(shape, wet, seed=0):
    random = np.random.default_rng(seed)
    return record((random.random(shape) < wet) * random.gamma(0.7, 8, shape), "pr", units="mm")


@pytest.mark.parametrize("method", ["flow", "linear"])
def test_a_desert_and_a_wet_coast_each_get_their_own_rain(method):
    rain = showers((3000, 3), np.array([0.02, 0.15, 0.6]))
    model = quick_fit(rain, method=method, max_steps=30, perturber=False)
    made = xf.forecast(rain, 3, members=100, init_times=rain.time[5::30], model=model).compute()
    for statistic in (lambda x: x, lambda x: x > 1):
        ratios = statistic(made).mean(made.dims[:-1]) / statistic(rain).mean("time")
        np.testing.assert_allclose(ratios, 1, atol=0.35)


@pytest.mark.parametrize("method", ["flow", "linear", "var"])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_record_that_never_varies_is_forecast_as_it_is(method, value):
    data = record(np.full(100, value), "pr", units="mm")
    model = quick_fit(data, method=method)
    assert (xf.forecast(data, 2, members=2, init_times="latest", model=model) == value).all()


@pytest.mark.parametrize("others", [0.0, 0.3])
@pytest.mark.parametrize(("method", "later"), [("flow", 0), ("var", 0), ("persistence", 12)])
def test_the_first_rain_at_a_dry_gauge_lasts_only_in_persistence(method, later, others):
    rain = showers((201, 3), np.array([0, others, others]))
    rain[-1, 0] = 12
    model = quick_fit(rain[:-1], method=method, perturber=False)
    made = xf.forecast(rain, 3, members=2, init_times="latest", model=model)
    np.testing.assert_allclose(made.isel(station=0), later)


def test_a_deterministic_method_fills_a_stations_hole_with_its_normal():
    normal = -10 * np.cos(2 * np.pi * np.arange(1096) / 365.25)
    data = record(normal[:, None] + 0.1 * np.random.default_rng(0).normal(size=(1096, 2)))
    model = data.flowcast.fit(method="persistence", perturber=False)
    data[-1, 0] = np.nan
    made = xf.forecast(data, 1, init_times="latest", model=model)
    np.testing.assert_allclose(made.squeeze(), -10, atol=0.4)


def test_the_verdict_finds_no_skill_in_white_noise_and_its_margins_hold():
    noises = (record(np.random.default_rng(seed).normal(size=240)) for seed in range(20))
    models = [quick_fit(noise, method="linear", perturber=False) for noise in noises]
    assert sum("skill to step" in repr(model) for model in models) <= 1
    first = [model.verdict.iloc[0] for model in models]
    assert sum(abs(row.crps_over_climatology - 1) > row.margin for row in first) <= 3
    assert np.median([row.margin for row in first]) < 0.3


def test_the_verdict_is_the_skill_on_later_frames():
    """With as many EOFs as these, a regression that had seen the frames would flatter itself."""
    values = np.random.default_rng(0).normal(size=(1500, 60))
    for n in range(1, len(values)):
        values[n] += 0.8 * np.roll(values[n - 1], 1)
    data = record(values)
    model = quick_fit(data[:400], method="linear", max_steps=30, perturber=False)
    made = xf.forecast(data, 1, members=6, init_times=data.time[400:-1:4], model=model)
    ratio = made.flowcast.crps(data).values.item() / (values.std() / np.sqrt(np.pi))
    verdict = model.verdict.iloc[0]
    assert verdict.margin < 0.06
    assert verdict.crps_over_climatology == pytest.approx(ratio, abs=verdict.margin + 0.01)


def test_frames_that_are_missing_here_and_there_leave_the_long_leads_their_regression():
    values = np.random.default_rng(0).normal(size=6000) * (1 - 0.9**2) ** 0.5
    for n in range(1, len(values)):
        values[n] += 0.9 * values[n - 1]
    gappy = record(values)[np.random.default_rng(1).random(6000) > 0.3]
    model = quick_fit(gappy, method="linear", max_steps=30, perturber=False)
    made = xf.forecast(record([2.0, 2.0]), 20, members=1000, init_times="latest", model=model)
    np.testing.assert_allclose(made.mean("member")[0], 2 * 0.9 ** np.arange(1, 21), atol=0.3)


@pytest.mark.parametrize("method", ["linear", "var"])
def test_a_long_hourly_series_keeps_near_the_memory_option(method):
    data = record(np.random.default_rng(0).normal(size=30_000), freq="h")
    data[:100].flowcast.fit(method=method, perturber=False)  # imports
    tracemalloc.start()
    try:
        with xf.set_options(memory="10MB"):
            data.flowcast.fit(method=method, perturber=False)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def test_training_on_rain_calls_no_ndtri_which_mps_lacks(monkeypatch):
    monkeypatch.delattr(torch.special, "ndtri")
    assert len(quick_fit(showers((60, 2), 0.5)).log) == 4


def test_complex_weights_learn_in_both_parts():
    class Fourier(torch.nn.Conv2d):
        def __init__(self):
            super().__init__(2, 2, 1)
            self.modes = torch.nn.Parameter(torch.full((2, 6, 5), 0.1 + 0.1j))

        def forward(self, input):
            imaginary.append(self.modes.detach().imag.std())
            return super().forward(input) + torch.fft.irfft2(torch.fft.rfft2(input) * self.modes)

    imaginary = []
    quick_fit(waves(), method="regression", network=Fourier(), max_steps=8, perturber=False)
    assert max(imaginary) > 1e-4

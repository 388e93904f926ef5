import subprocess
import sys

import numpy as np
import pytest
from cases import assert_close, autoregression, ensemble, no_computing

import xflowcast as xf


def test_a_scorecard_holds_the_single_scores():
    forecast, truth = (array.to_dataset() for array in ensemble(starts=13))
    names = ["crps", "rmse", "mae", "bias", "acc", "spread", "spread_skill", "energy_score"]
    card = forecast.chunk(init_time=2).flowcast.score(truth, metrics=[*names, "rank_deviation"])
    assert card.t.chunks is None
    assert card.t.dims == ("metric", "lead_time")
    for name in names:
        single = getattr(forecast.flowcast, name)(truth).t
        assert_close(card.t.sel(metric=name), single)
        assert card.t_units.sel(metric=name) == single.units
    assert_close(
        card.t.sel(metric="rank_deviation"),
        abs(forecast.flowcast.rank_histogram(truth).t - 1 / 6).sum("rank"),
    )
    assert "units" not in card.t.attrs


def test_a_single_forecast_gets_the_scores_that_suit_it():
    forecast, truth = ensemble()
    assert forecast.mean("member").flowcast.score(truth).metric.values.tolist() == [
        "rmse",
        "mae",
        "bias",
        "count",
    ]


def test_baselines():
    forecast, truth = ensemble(starts=200)
    other = ensemble(3, starts=210, seed=1)[0].rename(
        init_time="time", member="number", lead_time="step"
    )
    card = forecast.flowcast.score(
        truth,
        baselines={
            "p": "persistence",
            "c": "climatology",
            "other": other,
            "flat": 0 * truth[0].drop_vars("time"),
        },
    )
    assert card.source.values.tolist() == ["forecast", "p", "c", "other", "flat"]
    persisted = truth[:200].rename(time="init_time").expand_dims(lead_time=forecast.lead_time)
    crps = card.sel(metric="crps")
    assert_close(crps.sel(source="p"), persisted.flowcast.mae(truth))
    assert_close(crps.sel(source="other"), other[:200].flowcast.crps(truth).values)
    assert_close(crps.sel(source="c"), 1 / np.sqrt(np.pi), 0.04)
    assert_close(crps.sel(source="flat"), np.sqrt(2 / np.pi), 0.04)
    assert_close(
        forecast.flowcast.skill(truth, other),
        1 - crps.sel(source="forecast") / crps.sel(source="other"),
    )
    with pytest.raises(xf.InputError, match="missing from the baseline"):
        forecast.flowcast.score(truth, baselines={"short": other[:100]})


def test_skill_uses_the_same_points_for_both():
    forecast, truth = ensemble()
    with pytest.warns(xf.XflowcastWarning, match="Persistence has no value for 3 of"):
        skill = forecast.flowcast.skill(truth[1:], "persistence", metric="rmse")
    assert_close(skill, forecast[1:].flowcast.skill(truth, "persistence", metric="rmse"))
    assert skill.units == "1"


@pytest.mark.parametrize(("starts", "persistence"), [(30, 0.0), (60, 0.5), (100, 0.8), (365, 0.9)])
def test_bands_cover_the_truth_95_times_in_100(starts, persistence):
    shared, own = (autoregression(starts, 500, persistence, seed).x for seed in (0, 1))
    shuffled = np.random.default_rng(0).permutation(starts)
    forecast, other = shared.isel(time=shuffled), 0.8 * shared + own + 0.5
    card = forecast.flowcast.score(
        0 * shared, metrics=["bias", "rmse"], baselines={"other": other}, bootstrap=400, dim="time"
    )
    expected = {
        ("forecast", "bias"): 0,
        ("forecast", "rmse"): 1,
        ("forecast - other", "bias"): -0.5,
    }
    for (source, metric), value in expected.items():
        band = card.sel(source=source, metric=metric)
        covered = (band.sel(bound="lower") <= value) & (value <= band.sel(bound="upper"))
        assert 0.9 <= covered.mean() <= 0.985, (source, metric)


def test_a_band_stays_where_its_score_can_be():
    forecast, truth = ensemble(starts=4, rows=2, columns=1)
    lower = forecast.flowcast.score(truth, baselines="persistence", bootstrap=50).sel(bound="lower")
    assert lower.sel(source="forecast", metric=["crps", "rmse", "spread_skill"]).min() == 0
    assert lower.sel(source="forecast", metric="bias").min() < 0
    assert lower.sel(source="forecast - persistence", metric="crps").min() < 0


def test_paired_bands_are_narrower_than_separate_ones():
    forecast, truth = ensemble(starts=40)
    card = forecast.flowcast.score(truth, baselines={"twin": forecast + 0.01}, bootstrap=True).sel(
        metric="crps"
    )
    width = card.sel(bound="upper") - card.sel(bound="lower")
    assert card.bound.values.tolist() == ["value", "lower", "upper"]
    assert (width.sel(source="forecast - twin") < 0.1 * width.sel(source="forecast")).all()
    assert_close(card.sel(source="forecast", bound="value"), forecast.flowcast.crps(truth))


def test_a_single_score_is_lazy_where_its_input_is():
    forecast, truth = ensemble()
    eager = forecast.flowcast.crps(truth)
    assert eager.chunks is None
    for inputs in (
        (forecast.chunk(member=2, init_time=(1, 3)), truth),
        (forecast, truth.chunk(time=2, lon=4)),
    ):
        with no_computing():
            lazy = xf.scores.crps(*inputs)
        assert lazy.chunks
        assert_close(lazy, eager, 1e-12)


STANDALONE = """
import sys, numpy as np, xarray as xr, xflowcast
values = np.random.default_rng(0).random((64, 9, 500))
values = xr.DataArray(values, dims=("x", "member", "y")).chunk(x=1)
card = values.flowcast.score(values[:, 0], metrics=["crps", "rank_deviation", "spread"])
moments = xr.DataArray([0.0, 1.0], {"moment": ["mean", "std"]}).flowcast.crps(xr.DataArray(0.0))
assert np.isfinite(card).all() and moments > 0
assert not {"torch", "matplotlib"} & set(sys.modules)
"""


def test_scoring_needs_no_torch_no_cache_and_no_safe_threading_layer(monkeypatch):
    monkeypatch.setenv("NUMBA_THREADING_LAYER", "workqueue")
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", "IPythonCacheLocator")  # finds no folder
    monkeypatch.setenv("DASK_NUM_WORKERS", "4")
    assert subprocess.run([sys.executable, "-c", STANDALONE]).returncode == 0

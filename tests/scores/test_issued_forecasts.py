"""Forecasts with no members, efficiencies, and numbers of any size."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xflowcast as xf

DAYS = pd.date_range("2000-01-01", periods=1100)


def ideal(members=10):
    random = np.random.default_rng(0)
    drawn = (
        280
        + random.normal(size=(len(DAYS), 3, 1))
        + random.normal(size=(len(DAYS), 3, members + 1))
    )
    both = xr.DataArray(drawn, {"time": DAYS}, ("time", "site", "member"), "t", {"units": "K"})
    return both[..., 1:], both[..., 0]


def test_quantiles_are_scored_as_stated():
    forecast, truth = ideal()
    issued = forecast.quantile([0.9, 0.1, 0.5], "member", keep_attrs=True)
    percent = issued.rename(quantile="percentile").assign_coords(percentile=[90, 10, 50])
    for stated in (issued, percent.chunk(time=300)):
        for score in (xf.scores.pinball, xf.scores.coverage):
            np.testing.assert_allclose(score(stated, truth), score(forecast, truth))
        np.testing.assert_allclose(
            xf.scores.mae(stated, truth), abs(forecast.median("member") - truth).mean()
        )
    card = xf.scores.score(issued, truth, baselines="climatology", progress=False)
    assert card.sel(source="forecast", metric="crps") < card.sel(
        source="climatology", metric="crps"
    )
    with pytest.raises(xf.InputError, match=r"run only from 0\.1"):
        xf.scores.pinball(issued, truth, 0.05)
    with pytest.raises(xf.InputError, match="issued as quantiles"):
        xf.scores.spread_skill(issued, truth)


def test_many_quantiles_give_the_crps_of_their_law():
    levels = (np.arange(200) + 0.5) / 200
    issued = xr.DataArray(stats.norm.ppf(levels), {"quantile": levels})
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert float(xf.scores.crps(issued, xr.DataArray(0.7))) == pytest.approx(exact, rel=1e-3)
    marked = xr.DataArray(
        issued.values, {"member": ("member", range(200), {"sampling": "quantiles"})}, "member"
    )
    assert float(xf.scores.crps(marked, xr.DataArray(0.7))) == pytest.approx(exact, rel=1e-3)


def test_members_at_quantiles_have_a_flat_rank_histogram():
    truth = xr.DataArray(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), dims="case")
    values = stats.norm.ppf((np.arange(10) + 0.5) / 10)
    labels = {"member": ("member", range(10), {"sampling": "quantiles"})}
    members = xr.DataArray(values, labels, "member").broadcast_like(truth)
    for least in (-np.inf, 0):  # the second is dry half of the time
        ranks = xf.scores.rank_histogram(members.clip(least), truth.clip(least))
        np.testing.assert_allclose(ranks, 1 / 11, rtol=0.01)


@pytest.mark.parametrize(
    "event", [{"below": "7 degC"}, {"above": [279.5, 281]}, {"above": 279, "below": 281}]
)
@pytest.mark.parametrize("name", ["brier", "reliability", "roc", "contingency"])
def test_probabilities_score_as_their_members_do(event, name):
    forecast, truth = ideal()
    score, chances = getattr(xf.scores, name), xf.probability(forecast, **event)
    expected = score(forecast, truth, event.get("above"), below=event.get("below"))
    celsius = (truth - 273.15).assign_attrs(units="degC")
    np.testing.assert_allclose(score(chances, celsius), expected, atol=1e-9)


def test_anyones_probabilities():
    forecast, truth = ideal()
    expected, chances = (
        xf.scores.brier(forecast, truth, 281).item(),
        (forecast > 281).mean("member"),
    )
    percent = (100 * chances).rename("pop").drop_attrs().assign_attrs(units="%")
    assert xf.scores.brier(percent, truth, 281).item() == pytest.approx(expected)
    assert xf.scores.brier(
        chances.drop_attrs(), (truth > 281).drop_attrs()
    ).item() == pytest.approx(expected)
    with pytest.raises(xf.InputError, match="from 0 to 1"):
        xf.scores.brier(percent.drop_attrs(), truth, 281)
    with pytest.raises(xf.InputError, match="holds the probabilities of"):
        xf.scores.brier(xf.probability(forecast, 280), truth, 281)


def test_categories_give_the_rps_of_their_members():
    forecast, truth = ideal()
    expected = xf.scores.rps(forecast, truth, quantiles=[0.2, 0.5, 0.9], fair=False)
    np.testing.assert_allclose(
        xf.scores.rps(xf.categories(forecast, truth, [0.2, 0.5, 0.9]), truth), expected
    )
    fixed = xf.categories(forecast, edges=[279, 281])
    expected = xf.scores.rps(forecast, truth, [279, 281], fair=False)
    np.testing.assert_allclose(xf.scores.rps(fixed, truth, [279, 281]), expected)
    with pytest.raises(xf.InputError, match="edges"):
        xf.scores.rps(fixed, truth)


def test_efficiencies_follow_their_formulas():
    forecast, truth = ideal()
    forecast, truth = 1.2 * (forecast - 277), (truth - 277).where(truth < 283)
    mean = forecast.mean("member").where(truth.notnull())
    nse = 1 - ((mean - truth) ** 2).mean("time") / truth.var("time")
    terms = (
        xr.corr(mean, truth, "time"),
        mean.std("time") / truth.std("time"),
        mean.mean("time") / truth.mean("time"),
    )
    kge = 1 - np.sqrt(sum((term - 1) ** 2 for term in terms))
    np.testing.assert_allclose(xf.scores.nse(forecast.chunk(time=400), truth, dim="time"), nse)
    np.testing.assert_allclose(xf.scores.kge(forecast, truth, dim="time"), kge)
    card = xf.scores.score(forecast, truth, metrics=["nse", "kge"], progress=False)
    np.testing.assert_allclose(
        card.sel(metric=["nse", "kge"]),
        [np.average(x, weights=truth.count("time")) for x in (nse, kge)],
    )


@pytest.mark.parametrize("size", [1e22, 1e-25])
@pytest.mark.parametrize(
    "name", ["crps", "rmse", "spread", "energy_score", "pinball", "variogram_score"]
)
def test_scores_scale_with_float32_of_any_size(size, name):
    forecast, truth = ((x - 280).astype("f4") for x in ideal())
    score = getattr(xf.scores, name)
    np.testing.assert_allclose(
        score(forecast * size, truth * size) / size, score(forecast, truth), 1e-4
    )


@pytest.mark.parametrize("name", ["correlation", "nse"])
def test_small_changes_far_from_zero(name):
    forecast, truth = ideal()
    score, far = getattr(xf.scores, name), xr.DataArray([6.4e6, -2e6, 1e5], dims="site")
    np.testing.assert_allclose(
        score(forecast / 100 + far, truth / 100 + far), score(forecast, truth), 1e-5
    )


def test_a_place_with_no_forecast_is_pointed_out():
    forecast, truth = ideal()
    forecast[:, 0] = np.nan
    with pytest.warns(xf.XflowcastWarning, match="skipna=True"):
        assert np.isnan(xf.scores.crps(forecast, truth))
    model = xf.fit(truth[:900].where(truth.site > 0), method="var", perturber=False, progress=False)
    ours = xf.forecast(truth, 2, model=model, members=3, init_times=DAYS[950:960]).compute()
    with pytest.warns(xf.XflowcastWarning, match="never seen"):
        np.testing.assert_allclose(
            xf.scores.crps(ours, truth), xf.scores.crps(ours[..., 1:], truth[:, 1:])
        )


def test_a_reading_on_a_threshold_stays_on_it_in_other_units():
    tenths = np.random.default_rng(0).integers(0, 8, len(DAYS))
    gauge = xr.DataArray(
        (tenths / 10).astype("f4"), {"time": DAYS}, name="v", attrs={"units": "mm"}
    )
    metres = gauge.copy(data=(tenths / 1e4).astype("f4")).assign_attrs(units="m")
    for forecast, truth in ((metres, gauge), (gauge, metres)):
        levels = [f"0.{n} mm" for n in range(1, 7)]
        assert not xf.scores.brier(forecast.expand_dims(member=2), truth, levels).any()

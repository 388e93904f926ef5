"""Scores of events, categories, quantiles and fields, against brute force and peers."""

import numpy as np
import pytest
import scores as peer_scores
import scoringrules
import xarray as xr
import xskillscore as xs
from cases import assert_close, band_areas, ensemble, no_computing, verifying
from scipy import stats
from scores.spatial import fss_2d

import xflowcast as xf

AVERAGED = ["init_time", "lat", "lon"]


@pytest.fixture
def case():
    """A forecast with some skill, its truth as a series, and the truth at each start and lead."""
    forecast, truth = ensemble(7, starts=6, leads=2, rows=5, columns=14)
    observed = verifying(forecast, truth)
    return forecast.copy(data=forecast + 0.7 * observed), truth, observed


def average(values):
    return values.weighted(band_areas(values.lat)).mean(AVERAGED)


def test_brier_of_a_list_with_units_agrees_with_scores(case):
    forecast, truth, observed = case
    ours = forecast.flowcast.brier(truth, ["-273.65 degC", "-273.15 degC", "-272.15 degC"])
    theirs = peer_scores.probability.brier_score_for_ensemble(
        forecast,
        observed,
        "member",
        [-0.5, 0, 1],
        fair_correction=False,
        reduce_dims=AVERAGED,
        weights=band_areas(forecast.lat),
    )
    assert_close(ours, theirs)
    assert ours.threshold.units == "degC"


def test_events_below_and_between_are_strict(case):
    forecast, truth, observed = (x.round() for x in case)
    for options, event in [
        ({"below": 0}, lambda x: x < 0),
        ({"threshold": 0, "below": True}, lambda x: x < 0),
        ({"threshold": -1, "below": 2}, lambda x: (x > -1) & (x < 2)),
    ]:
        expected = average((event(forecast).mean("member") - event(observed)) ** 2)
        assert_close(forecast.flowcast.brier(truth, **options), expected)
    assert forecast.flowcast.brier(truth, below="0 K").event == "below 0 K"


def test_a_gap_in_a_threshold_drops_only_its_own_points(case):
    forecast, truth, observed = case
    level = truth.quantile([0.3, 0.7], "time")
    level[0, 1] = np.nan
    errors = ((forecast > level).mean("member") - (observed > level)) ** 2
    expected = average(errors.where(level.notnull())).rename(quantile="threshold")
    assert_close(forecast.flowcast.brier(truth, level), expected)


def test_brier_decomposes_as_murphy_did(case):
    forecast, truth, observed = (x.isel(lead_time=0, missing_dims="ignore") for x in case)
    said, happened = (forecast > 0.3).mean("member").values.ravel(), (observed > 0.3).values.ravel()
    bins = [(said == p, p) for p in np.unique(said)]
    rate = happened.mean()
    expected = [
        np.mean((said - happened) ** 2),
        sum(here.mean() * (p - happened[here].mean()) ** 2 for here, p in bins),
        sum(here.mean() * (rate - happened[here].mean()) ** 2 for here, _ in bins),
        rate * (1 - rate),
    ]
    assert_close(forecast.flowcast.brier(truth, 0.3, decompose=True, weights=None), expected)
    fair = forecast.flowcast.brier(truth, 0.3, decompose=True, fair=True, weights=None).values
    assert_close(fair[0], forecast.flowcast.brier(truth, 0.3, fair=True, weights=None).values)
    assert_close(fair[1] - fair[2] + fair[3], fair[0])


@pytest.mark.parametrize("name", ["brier", "roc", "reliability", "contingency", "fss"])
def test_an_event_that_never_or_always_happens_is_pointed_out(case, name):
    forecast, truth, _ = case
    score = getattr(xf.scores, name)
    with pytest.warns(xf.XflowcastWarning, match=r"never above 50, .* threshold.* in K"):
        score(forecast, truth, [0, 50])
    with no_computing():
        lazy = score(forecast.chunk(lead_time=1), truth, below=50)
    with pytest.warns(xf.XflowcastWarning, match="always below 50"):
        lazy.compute()
    assert score(forecast, truth, 2, dim="init_time").size  # rare here and there is no fault


@pytest.mark.parametrize("fair", [False, True])
def test_rps_agrees_with_xskillscore(case, fair):
    forecast, truth, observed = case
    edges = np.array([-0.4, 0.1, 0.5])
    theirs = xs.rps(observed, forecast, edges, dim=[], fair=fair)
    assert_close(forecast.flowcast.rps(truth, edges, fair=fair), average(theirs))


def test_contingency_agrees_with_scores(case):
    forecast, truth, observed = case
    for members, pooled in ((forecast, ["member"]), (forecast.isel(member=0, drop=True), [])):
        pair = xr.broadcast((members > 0.5) * 1.0, (observed > 0.5) * 1.0)
        table = peer_scores.categorical.BinaryContingencyManager(*pair)
        table = table.transform(reduce_dims=AVERAGED + pooled)
        theirs = [
            table.hit_rate(),
            table.false_alarm_ratio(),
            table.frequency_bias(),
            table.critical_success_index(),
            table.equitable_threat_score(),
        ]
        ours = members.flowcast.contingency(truth, 0.5, weights=None)
        assert_close(ours, xr.concat(theirs, "statistic"))


@pytest.mark.parametrize("fair", [False, True])
def test_weighted_crps_agrees_with_scores(case, fair):
    forecast, truth, observed = case
    options = {"method": "fair" if fair else "ecdf", "preserve_dims": "all"}
    peers = peer_scores.probability
    for side, tail in (("above", "upper"), ("below", "lower")):
        theirs = peers.tail_tw_crps_for_ensemble(
            forecast, observed, "member", 0.4, tail=tail, **options
        )
        assert_close(forecast.flowcast.crps(truth, **{side: 0.4}, fair=fair), average(theirs))
    theirs = peers.interval_tw_crps_for_ensemble(forecast, observed, "member", -1, 1, **options)
    assert_close(forecast.flowcast.crps(truth, above=-1, below=1, fair=fair), average(theirs))


def test_weighted_crps_is_the_integral_of_brier_scores(case):
    forecast, truth, _ = case
    levels = np.linspace(0.5, 1.5, 401)
    integral = forecast.flowcast.brier(truth, levels).integrate("threshold")
    assert_close(forecast.flowcast.crps(truth, above=0.5, below=1.5, fair=False), integral, 2e-3)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_pinball_and_coverage(case, has_gaps):
    forecast, truth, observed = case
    if has_gaps:
        forecast[:, 1:, :, :2, ::3] = forecast[:, 1:, :, :2, ::3].where(lambda x: x < 0.5)
        assert forecast.flowcast.pinball(truth).isnull().all()
        assert forecast.flowcast.coverage(truth).isnull().all()
    ours = forecast.flowcast.pinball(truth, [0.05, 0.5, 0.8], skipna=True)
    for level in ours["quantile"].values:
        theirs = peer_scores.continuous.quantile_score(
            forecast.quantile(level, "member"), observed, level, preserve_dims="all"
        )
        assert_close(ours.sel(quantile=level), average(theirs))
    for method in ("linear", "weibull"):
        low, high = forecast.quantile([0.2, 0.8], "member", method=method).drop_vars("quantile")
        ours = forecast.flowcast.coverage(truth, 0.6, fair=method == "weibull", skipna=True)
        assert_close(ours, average((low <= observed) & (observed <= high)))


def test_a_calibrated_ensemble_covers_its_interval():
    forecast, truth = ensemble(9, 50, 1, 10, 20)
    covered = forecast.flowcast.coverage(truth, [0.4, 0.8], fair=True, dim=...)
    assert_close(covered, [0.4, 0.8], 0.03)


def test_a_gaussian_has_closed_forms():
    normal, seen = xr.DataArray([1.0, 2.0], {"moment": ["mean", "std"]}), xr.DataArray(2.0)
    assert_close(normal.flowcast.pinball(seen, 0.9), 0.1 * (stats.norm.ppf(0.9, 1, 2) - 2))
    assert normal.flowcast.coverage(seen, [0.3, 0.5]).values.tolist() == [0, 1]
    assert_close(normal.flowcast.brier(seen, below=0), stats.norm.cdf(0, 1, 2) ** 2)


def test_correlation_is_over_time_at_each_point(case):
    forecast, truth, observed = case
    pattern = 54_000 + 100 * truth.lat  # which is no skill
    forecast, truth = forecast + pattern, truth + pattern
    theirs = xs.pearson_r(forecast.mean("member"), observed, "init_time")
    assert_close(forecast.flowcast.correlation(truth, dim="init_time"), theirs, 1e-3)
    truth[:, 0] = 54_000.1
    expected = theirs[:, 1:].weighted(band_areas(truth.lat)).mean(["lat", "lon"])
    assert_close(forecast.chunk(lat=2, init_time=4).flowcast.correlation(truth), expected, 1e-4)


def brute_fss(said, happened, size, wraps):
    def fractions(x):
        x = np.pad(x, [(0, 0), (0, 0), (size // 2,) * 2], "wrap" if wraps else "constant")
        x = np.pad(x, [(0, 0), (size // 2,) * 2, (0, 0)])
        return np.lib.stride_tricks.sliding_window_view(x, (size, size), (1, 2)).mean((-1, -2))

    ours, theirs = fractions(said.values), fractions(1.0 * happened.values)
    return 1 - np.sum((ours - theirs) ** 2) / np.sum(ours**2 + theirs**2)


@pytest.mark.parametrize("wraps", [False, True])
def test_fss_on_a_region_and_round_the_globe(case, wraps):
    kept = {"lead_time": 0, "lon": slice(None if wraps else 8)}
    forecast, truth, observed = (x.isel(kept, missing_dims="ignore") for x in case)
    said, happened = (forecast > 0.8).mean("member"), observed > 0.8
    shuffled = forecast.isel(lat=[3, 0, 4, 1, 2]).roll(lon=3, roll_coords=True).T.chunk(lat=2)
    assert_close(
        shuffled.flowcast.fss(truth, 0.8, [1, 3, 5], weights=None),
        [brute_fss(said, happened, size, wraps) for size in (1, 3, 5)],
    )


def test_fss_is_undefined_where_no_event_is_near(case):
    forecast, truth, _ = case
    forecast, truth = (x.where(x.lon < 100, 0) for x in (forecast, truth))
    maps = forecast.flowcast.fss(truth, 0.1, 3, dim=["init_time", "lead_time"])
    assert maps.isnull().all("lat").values.tolist() == [False] * 5 + [True] * 8 + [False]


@pytest.mark.parametrize("members", [1, 8, 19])
@pytest.mark.parametrize("order", ["mxy", "xmy", "xym"])
def test_counts_and_means_of_any_layout_with_gaps(members, order):
    random = np.random.default_rng(0)
    values = random.normal(size=(members, 3, 4301)).astype("f4")
    values[random.random(values.shape) < 0.1] = np.nan
    forecast = xr.DataArray(values, dims=list("mxy")).transpose(*order).rename(m="member")
    forecast.data = np.ascontiguousarray(forecast)
    truth, options = xr.zeros_like(forecast.isel(member=0)), {"dim": [], "skipna": True}
    assert_close(forecast.flowcast.bias(truth, **options), forecast.astype("f8").mean("member"))
    share = (forecast < -0.5).sum("member") / forecast.count("member")
    with pytest.warns(xf.XflowcastWarning, match="never"):
        assert_close(forecast.flowcast.brier(truth, below=[-1, -0.5], **options)[..., 1], share**2)


def test_fss_agrees_with_scores_away_from_the_edges():
    values = np.pad(np.random.default_rng(0).random((2, 8, 9)), [(0, 0), (5, 5), (5, 5)])
    forecast, truth = xr.DataArray(values, dims=("kind", "y", "x"))
    for size in (1, 3, 4):
        theirs = fss_2d(
            forecast, truth, event_threshold=0.7, window_size=(size, size), spatial_dims=("y", "x")
        )
        assert_close(forecast.flowcast.fss(truth, 0.7, size), float(theirs))


@pytest.mark.parametrize(("p", "columns"), [(0.5, 14), (1, 13), (1.5, 3)])
def test_variogram_score_agrees_with_scoringrules(case, p, columns):
    forecast, truth, observed = (x.isel(lon=slice(columns)) for x in case)
    members = forecast.transpose("init_time", "lead_time", ...).values.reshape(6, 2, 7, -1)
    areas = np.repeat(band_areas(truth.lat).values, columns) / float(band_areas(truth.lat).mean())
    weights = np.broadcast_to(np.outer(areas, areas), (6, 2, len(areas), len(areas)))
    theirs = scoringrules.vs_ensemble(
        observed.values.reshape(6, 2, -1), members, weights, p=p, backend="numpy"
    )
    assert_close(forecast.chunk(lat=2).flowcast.variogram_score(truth, p=p), theirs.mean(0))


def test_variogram_score_with_gaps_and_fair():
    members, seen = np.random.default_rng(0).normal(size=(6, 9)), np.arange(9.0)
    members[0, 2] = seen[5] = np.nan
    ours, theirs = (np.abs(x[..., None] - x[..., None, :]) ** 0.5 for x in (members, seen))
    noise = np.nanvar(ours, 0, ddof=1) / np.isfinite(ours).sum(0)
    forecast, truth = xr.DataArray(members, dims=("member", "x")), xr.DataArray(seen, dims="x")
    assert np.isnan(forecast.flowcast.variogram_score(truth))
    assert_close(
        forecast.flowcast.variogram_score(truth, fair=True, skipna=True),
        np.nansum((np.nanmean(ours, 0) - theirs) ** 2 - noise),
    )


def test_a_sample_of_pairs_estimates_the_sum_over_all():
    forecast, truth = (x.cumsum("lon").cumsum("lat") for x in ensemble(5, 2, 1, 24, 48))
    sampled, whole = (forecast.flowcast.variogram_score(truth, pairs=n) for n in (1, 2**20))
    assert ("sampled" in sampled.estimator, "all" in whole.estimator) == (True, True)
    assert_close(sampled, whole, 0.05)
    assert_close(forecast.T[::-1].flowcast.variogram_score(truth, pairs=1), sampled)


def test_directions_go_the_short_way_round():
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    forecast, truth = (10 * x for x in ensemble())
    turned = [(x % 360).assign_attrs(attrs) for x in (forecast, truth)]
    assert_close(xf.scores.score(*turned), xf.scores.score(forecast, truth))
    with pytest.raises(xf.InputError, match="direction"):
        xf.scores.brier(*turned, 180)


@pytest.mark.parametrize("name", ["crps", "pinball", "energy_score"])
def test_a_fill_value_in_the_forecast_is_refused(case, name):
    forecast, truth, _ = case
    forecast[3, 2, 1, 4, 13] = -9999
    with pytest.raises(xf.InputError, match="fill value"):
        getattr(forecast.flowcast, name)(truth)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("brier", {}, "Expected an event"),
        ("brier", {"threshold": "3 m/s"}, "m/s"),
        ("brier", {"threshold": 2, "below": 1}, "Swap"),
        ("crps", {"above": [1, 2], "below": [3, 4]}, "a list in one of them"),
        ("rps", {"quantiles": [0.6, 0.3]}, "rising"),
        ("pinball", {"quantiles": [10, 90]}, "between 0 and 1"),
        ("fss", {"threshold": 0, "sizes": 2.5}, "whole number"),
        ("fss", {"threshold": 0, "sizes": [10**6]}, "limit"),
        ("variogram_score", {"dim": "init_time"}, "among those that are reduced"),
    ],
)
def test_bad_arguments(case, name, options, message):
    with pytest.raises(xf.InputError, match=message):
        getattr(xf.scores, name)(*case[:2], **options)

"""Scorecards by region and season, and skill that never sees what it is judged on."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble, no_computing, verifying

import xflowcast as xf
from xflowcast.scores.catalogue import METRICS
from xflowcast.scores.scorecard import SKILL_METRICS
from xflowcast.scores.tables import tabulation


def noise(years, freq="MS", members=10, points=40, cycle=0.0, seed=0):
    """Independent truth and members about an annual cycle, on a ring of points."""
    random = np.random.default_rng(seed)
    times = xr.date_range("1991-01-01", f"{1990 + years}-12-31", freq=freq)
    grid = {"lat": [-10.0, 10.0], "lon": np.arange(points // 2) * 720 / points}
    normal = cycle * np.cos(2 * np.pi * times.day_of_year.values / 365.25)[:, None, None]
    truth = xr.DataArray(
        normal + random.normal(size=(len(times), 2, points // 2)), {"time": times, **grid}
    )
    values = normal + random.normal(size=(members, *truth.shape))
    return xr.DataArray(values, {"member": range(members), "time": times, **grid}), truth


def across_seasons(starts=30):
    forecast, truth = ensemble(4, starts, 2, 6, 8)
    times = xr.date_range("2001-01-25", periods=starts + 2, freq="10D")
    leads = np.array([10, 20], "m8[D]").astype("m8[ns]")
    forecast = forecast.assign_coords(init_time=times[:starts], lead_time=leads)
    return forecast, truth.assign_coords(time=times)


def test_every_metric_by_region_and_season_is_that_of_the_selection():
    forecast, truth = across_seasons()
    truth[3:9, 2, 1] = np.nan
    regions = {"south": {"lat": (-90, -20)}, "meridian": {"lat": (-60, 40), "lon": (-50, 100)}}
    options = {"metrics": set(METRICS) - {"fss"}, "threshold": [0, 0.5], "edges": [-1, 1]}
    options["climatology"] = xr.DataArray(0.1)
    card = forecast.chunk(init_time=7, lat=4).flowcast.score(
        truth, regions=regions, by="season", weights=None, **options
    )
    assert card.dims == ("metric", "threshold", "season", "region", "lead_time")
    places = {"south": {"lat": [0, 1, 2]}, "meridian": {"lat": [1, 2, 3, 4], "lon": [0, 1, 2, 7]}}
    for (region, place), season in zip(places.items(), ("DJF", "MAM"), strict=True):
        seen = truth.isel(place).where(truth.time.dt.season == season)
        expected = forecast.isel(place).flowcast.score(seen, weights=None, **options)
        assert_close(card.sel(region=region, season=season), expected)


def test_a_scorecard_holds_the_new_single_scores():
    forecast, truth = across_seasons()
    card = forecast.flowcast.score(
        truth,
        metrics=["brier", "fss", "ets", "weighted_crps", "pinball", "coverage", "correlation"],
        below=0.2,
        sizes=3,
    )
    scores = forecast.flowcast
    singles = [
        scores.brier(truth, below=0.2),
        scores.fss(truth, below=0.2, sizes=3),
        scores.contingency(truth, below=0.2).sel(statistic="ets"),
        scores.crps(truth, below=0.2),
        scores.pinball(truth).mean("quantile"),
        scores.coverage(truth),
        scores.correlation(truth),
    ]
    assert_close(card.values[:-1], np.array(singles))
    assert card.brier_event == "below 0.2"


def test_standard_regions_masks_and_nan_kept_to_its_region():
    forecast, truth = ensemble(rows=15, columns=36)
    forecast[0, 0, :, 0, 0] = np.nan
    card = forecast.flowcast.score(truth, metrics="crps", regions="standard").sel(metric="crps")
    assert len(card.region) == 13
    spoilt = card.region[card.isnull().all("lead_time")].values.tolist()
    assert spoilt == ["global", "extra-tropics", "southern-hemisphere", "antarctic"]
    europe = (truth.lat >= 35) & ((truth.lon <= 42.5) | (truth.lon >= 347.5))
    assert_close(card.sel(region="europe"), forecast.flowcast.crps(truth.where(europe)))
    masks = xr.concat([europe, 0.5 * europe], "region").assign_coords(region=["all", "half"])
    own = forecast.flowcast.score(truth, metrics="crps", regions=masks.T[::-1])
    assert_close(own.sel(metric="crps", region="half"), card.sel(region="europe"))
    assert own.sel(metric="count", region="all")[0] == 4 * europe.sum()
    north = [x.sel(lat=slice(30, 50)) for x in (forecast, truth)]
    assert "tropics" not in xf.scores.score(*north, regions="standard").region


@pytest.mark.parametrize("by", ["month", "year", "hour"])
def test_groups_follow_the_valid_time(by, monkeypatch):
    monkeypatch.setattr(tabulation, "MOST_HELD", 0)
    forecast, truth = ensemble(starts=9)
    shift = np.timedelta64(30, "h")
    forecast["init_time"], truth["time"] = forecast.init_time - shift, truth.time - shift
    maps = forecast.flowcast.score(truth, metrics="mae", by=by, dim=["init_time", "lead_time"])
    errors = forecast.flowcast.mae(truth, dim=[])
    groups = getattr((errors.init_time + errors.lead_time).dt, by)
    assert_close(maps.sel(metric="mae"), errors.groupby(groups).mean())


@pytest.mark.parametrize("dim", [None, ...])
def test_bands_of_a_season_come_from_its_own_starts(dim):
    forecast, truth = across_seasons(34)
    options = {"metrics": ["crps", "correlation"], "bootstrap": 50, "dim": dim}
    card = forecast.flowcast.score(truth, by="season", regions=["global"], **options)
    if dim is None:
        forecast, card = forecast.isel(lead_time=[1]), card.isel(lead_time=[1])
    summer = (forecast.init_time + forecast.lead_time).dt.season == "JJA"
    own = forecast[summer.any("lead_time")].flowcast.score(
        truth.where(truth.time.dt.season == "JJA"), **options
    )
    assert_close(card.sel(season="JJA", region="global"), own)


def test_a_season_with_few_starts_has_no_bands():
    forecast, truth = across_seasons(12)
    with pytest.warns(xf.XflowcastWarning, match=r"Bands need 4 starts.*DJF"):
        card = forecast.flowcast.score(truth, metrics="crps", by="season", bootstrap=50)
    assert card.sel(season="DJF").notnull().all(["metric", "lead_time"]).values.tolist() == [
        1,
        0,
        0,
    ]
    assert card.sel(season="MAM").notnull().all()


def test_everything_is_one_pass():
    forecast, truth = across_seasons(34)
    calls = []
    lazy = forecast.chunk(init_time=17)
    lazy.data = lazy.data.map_blocks(lambda x: calls.append(1) or x, meta=lazy.data._meta)
    lazy.flowcast.score(
        truth,
        metrics=["crps", "brier", "correlation", "fss"],
        threshold=[0, 1],
        regions="standard",
        by="season",
        skill="persistence",
        bootstrap=20,
    )
    assert len(calls) == 2


def test_skill_is_on_the_points_that_both_have():
    forecast, truth = ensemble(starts=12)
    forecast[0] += 100  # where persistence has nothing to hold
    with pytest.warns(xf.XflowcastWarning, match="Persistence has no value for 3 of"):
        card = forecast.flowcast.score(truth[1:], metrics=["crps", "bias"], skill="persistence")
    both = forecast[1:].flowcast.score(truth, metrics="crps", baselines="persistence")[:, 0]
    assert_close(card.sel(source="skill", metric="crps"), 1 - both[0] / both[1])
    assert (card.sel(source="forecast", metric="crps") > 5).all()
    assert card.sel(source="skill", metric="bias").isnull().all()
    assert card.source.skill_against == "persistence"


def test_skill_of_a_score_whose_best_is_one_with_bands():
    forecast, truth = across_seasons()
    other = forecast.roll(lon=1)
    options = {"metric": "csi", "threshold": [0, 0.5]}
    ours, theirs = (
        x.flowcast.contingency(truth, [0, 0.5]).sel(statistic="csi") for x in (forecast, other)
    )
    with no_computing():
        lazy = forecast.chunk(init_time=8).flowcast.skill(truth, other, **options)
    assert_close(lazy, (ours - theirs) / (1 - theirs))
    banded = forecast.flowcast.skill(truth, other, bootstrap=100, **options)
    assert_close(banded.sel(bound="value"), lazy.compute())
    assert ((banded.sel(bound="lower") < lazy) & (lazy < banded.sel(bound="upper"))).all()


@pytest.mark.parametrize("metric", SKILL_METRICS)
def test_every_metric_has_skill_with_bands(metric):
    other, truth = across_seasons(16)
    forecast = other.copy(data=0.5 * other + 0.8 * verifying(other, truth))
    takes = METRICS[metric][1]
    given = {"threshold": 0.2, "edges": [-0.5, 0.5], "climatology": xr.DataArray(0.0), "sizes": 3}
    options = {k: v for k, v in given.items() if k.replace("threshold", "event") in takes}
    card = forecast.flowcast.score(truth, metrics=metric, baselines={"b": other}, **options)
    ours, theirs = abs(card - card.perfect.fillna(0)).sel(metric=metric)
    skill = forecast.flowcast.skill(truth, other, metric=metric, bootstrap=40, **options)
    value, lower, upper = skill.transpose("bound", ...)
    assert_close(value, 1 - ours / theirs)
    assert (lower < upper).all()


def test_baselines_may_mix_names_and_forecasts():
    forecast, truth = ensemble(starts=12)
    card = forecast.flowcast.score(
        truth, baselines=["climatology", {"twin": forecast}], skill="twin"
    )
    assert card.source.values.tolist() == ["forecast", "climatology", "twin", "skill"]
    assert (card.sel(source="skill", metric="crps") == 0).all()


def test_terciles_leave_out_the_year_scored():
    forecast, truth = noise(8, points=6, cycle=3)
    truth[5, 0, 0] = np.nan
    total = 0
    for level in (1 / 3, 2 / 3):
        month, year = truth.time.dt.month, truth.time.dt.year
        edges = [
            np.nanquantile(truth.values[(month == m) & (year != y)], level, axis=0)
            for m, y in zip(month.values, year.values, strict=True)
        ]
        total += forecast.flowcast.brier(truth, truth.copy(data=edges), fair=True)
    assert_close(forecast.flowcast.rps(truth), total)
    with no_computing():
        lazy = forecast.flowcast.rps(truth.chunk(time=20, lon=2))
    assert_close(lazy, total)


def test_a_strict_climatology_has_the_season_and_hour_of_other_years():
    times = xr.date_range("2001-01-01", "2004-12-31", freq="12h")
    parts = {"year": times.year, "hour": times.hour, "day": times.day_of_year}
    truth = xr.Dataset({name: ("time", 1.0 * x) for name, x in parts.items()}, {"time": times})
    forecast = truth.sel(time=slice("2004-06-01", "2004-06-20"))
    card = forecast.flowcast.score(truth, metrics=["bias", "mae"], skill="climatology", dim=[])
    drawn = card.sel(source="climatology")
    assert (drawn.hour == 0).sel(metric="mae").all()
    assert (drawn.day.sel(metric="mae") < 8).all()
    assert_close(drawn.year.sel(metric="bias").mean(), -2, 0.05)


@pytest.mark.parametrize(("years", "freq", "points"), [(6, "MS", 400), (4, "2D", 40)])
def test_noise_shows_no_skill(years, freq, points):
    forecast, truth = noise(years, freq, members=30, points=points)
    # With few years, the mean and quantiles of the climatology are themselves poor forecasts.
    metrics = set(SKILL_METRICS) - {"coverage", "frequency_bias", "rank_deviation"}
    metrics -= {"rmse", "mae", "pinball", "fss"} if freq == "MS" else set()
    card = forecast.flowcast.score(truth, metrics=metrics, threshold=0.5, skill="climatology")
    skill = card.sel(source="skill").dropna("metric")
    assert set(skill.metric.values) == metrics
    assert skill.max() < 0.025, skill.to_series()
    # Five years fit their own terciles so well that noise does worse than they do.
    assert skill.sel(metric=["crps", "brier", *["rps"] * (freq != "MS")]).min() > -0.025


def test_knowing_the_annual_cycle_is_no_skill():
    forecast, truth = noise(12, "D", points=4, cycle=3)
    card = forecast.flowcast.score(truth, metrics=["crps", "rps"], skill="climatology")
    assert abs(card.sel(source="skill", metric=["crps", "rps"])).max() < 0.02


def test_a_record_of_one_year_says_that_it_has_no_others():
    forecast, truth = noise(1, "D", points=20)
    with pytest.warns(xf.XflowcastWarning, match="no other year"):
        assert abs(forecast.flowcast.skill(truth, "climatology")) < 0.03
    with pytest.raises(xf.InputError, match=r"2 other years.*edges="):
        xf.scores.rps(*noise(2))


def test_a_climatology_never_shrinks_the_sample():
    forecast, truth = noise(3)
    normals = truth[-12:].copy()
    normals[:, 0] = np.nan
    card = forecast.flowcast.score(truth, metrics=["rmse", "acc"], climatology=normals)
    assert_close(card.sel(metric="rmse"), forecast.flowcast.rmse(truth))
    by_month = normals.groupby("time.month").mean()[:, 1:]
    assert_close(card.sel(metric="acc"), forecast[:, :, 1:].flowcast.acc(truth[:, 1:], by_month))
    with pytest.raises(xf.InputError, match="climatology lacks 50%"):
        forecast.flowcast.acc(truth, truth[:18])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": {"gap": {"lat": (1, 2)}}}, r"\['gap'\] are empty.*latitudes -80 to 60"),
        ({"regions": {"a": {"lat": (50, 10)}}}, "south, north"),
        ({"regions": {"a": (10, 50)}}, "a box such as"),
        ({"regions": "mars"}, "tropics"),
        ({"regions": {"codes": xr.DataArray(np.arange(5), dims="lat")}}, "true or false"),
        ({"regions": "standard", "dim": "init_time"}, "averaged over"),
        ({"by": "week"}, "season"),
        ({"skill": "ifs"}, "persistence"),
        ({"metrics": "brier"}, "Expected an event"),
        ({"metrics": "crps", "threshold": 1}, "weighted_crps"),
        ({"baselines": [{"a": "persistence"}, {"a": "climatology"}]}, "taken"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(xf.InputError, match=message):
        xf.scores.score(*ensemble(), **options)

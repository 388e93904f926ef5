"""Simulated ensembles whose faults are known."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, no_computing
from scipy import optimize, stats

import xflowcast as xf
from xflowcast.products.calibration.blocks import Cycles
from xflowcast.products.calibration.regression import Sample, beyond_bounds

DAY = np.timedelta64(1, "D")


def simulate(starts=200, members=8, places=12, every=10, signal=1.0, first="2001-01-01"):
    """Return a predictable part, noise for members, and a daily truth that is one more member."""
    random = np.random.default_rng(0)
    days = xr.date_range(first, periods=starts * every + 3)
    known = xr.DataArray(
        signal * random.normal(size=(len(days), places)), {"time": days, "site": range(places)}
    )
    grid = xr.Coordinates({"init_time": days[:-3:every], "lead_time": np.array([1, 2]) * DAY})
    seen = known.sel(time=grid["init_time"] + grid["lead_time"]).drop_vars("time")
    noise = xr.DataArray(random.normal(size=(*seen.shape, members)), dims=(*seen.dims, "member"))
    return seen, noise, (known + random.normal(size=known.shape)).rename("x")


def faulty(**options):
    seen, noise, truth = simulate(**options)
    return (2 + 1.5 * seen + 0.4 * noise).rename("x"), truth


def crps(forecast, truth):
    return float(forecast.flowcast.crps(truth, dim=...))


@pytest.mark.parametrize("members", [3, 20])
def test_a_biased_narrow_ensemble_becomes_calibrated_and_keeps_its_order(members):
    raw, truth = faulty(members=members)
    mended = raw.flowcast.calibrate(truth)
    assert mended.dims == raw.dims
    assert crps(mended, truth) < 1.03 / np.sqrt(np.pi)  # that of the true distribution
    assert abs(mended.flowcast.bias(truth)).max() < 0.05
    assert_close(mended.flowcast.spread_skill(truth), 1, 0.04)
    assert_close(mended.flowcast.rank_histogram(truth, dim=...) * (members + 1), 1, 0.25)
    assert np.array_equal(mended.values.argsort(-1), raw.values.argsort(-1))


def test_a_calibrated_ensemble_is_hardly_changed():
    seen, noise, truth = simulate()
    raw = seen + noise
    assert float((raw.flowcast.calibrate(truth) - raw).std()) < 0.15


def test_bias_and_spread_follow_lead_place_season_and_hour():
    seen, noise, truth = simulate(starts=400)
    winter = np.cos(2 * np.pi * seen.init_time.dt.dayofyear / 365.25)
    bias = 2 * winter * (seen.site - 5) / 5 + seen.lead_time / DAY
    mended = (seen + bias + noise * np.exp(0.5 * winter)).flowcast.calibrate(truth)
    for season in (winter > 0.7, winter < -0.7):
        part = mended.isel(init_time=season.values)
        assert abs(part.flowcast.bias(truth, dim="init_time")).max() < 0.4
        assert_close(part.flowcast.spread_skill(truth), 1, 0.12)

    times = xr.date_range("2001-01-01", periods=400, freq="6h")
    hourly = noise.isel(lead_time=0).rename(init_time="time").assign_coords(time=times)
    raw = hourly[..., 1:] + 3 * (hourly.time.dt.hour == 12)
    assert crps(raw.flowcast.calibrate(hourly[..., 0]), hourly[..., 0]) < 1.04 / np.sqrt(np.pi)


def test_rain_stays_positive_and_gets_its_share_of_dry_days():
    seen, noise, truth = simulate()
    raw, truth = ((x.clip(min=0) ** 2).rename("x") for x in (0.8 + seen + 0.3 * noise, truth))
    mended = raw.flowcast.calibrate(truth)
    assert mended.min() == 0
    assert_close((mended == 0).mean(), 0.5, 0.05)
    assert_close(mended.flowcast.rank_histogram(truth, dim=...) * 9, 1, 0.2)
    ordered = np.take_along_axis(mended.values, raw.values.argsort(-1), -1)
    assert (np.diff(ordered)[np.sort(raw.values)[..., 1:] > 0] >= 0).all()


@pytest.mark.parametrize(
    ("units", "given", "ends"),
    [("%", None, (0, 100)), ("m", (0, 100), (0, 100)), ("degC", None, None)],
)
def test_bounds_are_inferred_or_given(units, given, ends):
    raw, truth = faulty(starts=60)
    raw, truth = (30 * raw).assign_attrs(units=units), (50 + 30 * truth).clip(0, 100)
    mended = raw.flowcast.calibrate(truth, bounds=given)
    if ends:
        assert (mended.min(), mended.max()) == ends
    else:
        assert mended.min() < 0 < 100 < mended.max()


def test_censored_values_are_those_of_the_likeliest_regression():
    random = np.random.default_rng(1)
    x = random.normal(size=300)
    y = (x - 0.8 + 0.7 * random.normal(size=300)).clip(min=0)

    def misfit(p):
        law = stats.norm(p[0] + p[1] * x, p[2])
        return -np.where(y > 0, law.logpdf(y), law.logcdf(0)).sum()

    a, b, sigma = optimize.minimize(misfit, [0, 1, 1], method="Nelder-Mead").x
    tail = stats.truncnorm(-np.inf, -(a + b * x) / sigma, a + b * x, sigma)
    sample = Sample(np.ones((1, 300), bool), Cycles(np.ones((300, 1)), np.ones((0, 1)), (1,)))
    values, variances = beyond_bounds(y[None], x[None], sample, (0, np.inf))
    assert_close(values[0], np.where(y > 0, y, tail.mean()), 0.02)
    assert_close(variances[0], np.where(y > 0, 0, tail.var()), 0.02)


@pytest.mark.parametrize("every", [10, 1], ids=["years", "blocks"])
@pytest.mark.parametrize("own_hindcast", [False, True])
def test_no_start_is_corrected_from_the_truth_that_judges_it(every, own_hindcast):
    raw, truth = (abs(x) for x in faulty(every=every, places=2))
    hindcast, start = (raw if own_hindcast else None), raw.init_time[109]
    judged = truth.time.isin(start + raw.lead_time)
    if every == 10 and not own_hindcast:
        judged |= truth.time.dt.year == start.dt.year
    before = raw.flowcast.calibrate(truth, hindcast)
    after = raw.flowcast.calibrate(truth.where(~judged, -50), hindcast)  # which ends its bound too
    xr.testing.assert_equal(before.sel(init_time=start), after.sel(init_time=start))
    assert not np.allclose(before[0], after[0])


@pytest.mark.parametrize("members", [4, 20])
def test_pure_noise_gains_no_skill(members):
    raw, truth = faulty(signal=0, starts=60, places=60, members=members, every=30)
    mended = raw.flowcast.calibrate(truth)
    assert 0.98 < crps(mended, truth) * np.sqrt(np.pi) < 1.06
    observed = truth.sel(time=raw.init_time + raw.lead_time)
    assert xr.corr(mended.mean("member"), observed) < 0.02


def test_a_hindcast_may_have_other_names_units_order_and_members():
    raw, truth = faulty(starts=400, members=30)
    raw, truth = (x.assign_attrs(units="m") for x in (raw, truth))
    past, coming = raw[:300, ..., :3], raw[300:]
    mended = coming.flowcast.calibrate(truth.sel(time=slice(coming.init_time[0])), past)
    assert_close(mended.flowcast.spread_skill(truth), 1, 0.07)
    assert crps(mended, truth) < 1.05 / np.sqrt(np.pi)
    theirs = (100 * past).assign_attrs(units="cm").isel(site=slice(None, None, -1)).T
    theirs = theirs.rename(init_time="time", lead_time="step", member="number")
    one = coming.isel(init_time=5).flowcast.calibrate(truth.sel(time=slice("2009-03-20")), theirs)
    assert_close(one, mended.isel(init_time=5))


def test_it_is_lazy_and_does_not_depend_on_chunks_or_the_order_of_starts():
    raw, truth = (x.clip(min=0) for x in faulty(starts=40, places=4))
    shuffled = raw.isel(init_time=np.random.default_rng(0).permutation(40))
    with no_computing():
        lazy = shuffled.chunk(init_time=7, member=3, site=3).flowcast.calibrate(
            truth.chunk(time=99)
        )
    assert lazy.chunksizes["init_time"][0] == 7
    assert_close(lazy.sortby("init_time"), raw.flowcast.calibrate(truth))


def test_gaps_constants_and_other_calendars():
    raw, truth = faulty(starts=120, places=4)
    truth[:, 0], truth[:, 1], truth[::3, 2], raw[5, 0, 3, 2] = np.nan, 7.0, np.nan, np.nan
    with pytest.warns(xf.XflowcastWarning, match="fewer than 8 other starts"):
        mended = raw.flowcast.calibrate(truth)
    assert_close(mended[:, :, 0], raw[:, :, 0])
    assert_close(mended[:, :, 1], 7, 1e-3)
    assert mended[:, :, 2:].isnull().sum() == 1
    assert abs(mended[:, :, 2].flowcast.bias(truth[:, 2])).max() < 0.3
    dates = {"init_time": raw, "time": truth}
    same = [x.convert_calendar("proleptic_gregorian", d, use_cftime=True) for d, x in dates.items()]
    assert_close(xf.calibrate(*(x.drop_sel(site=0) for x in same)).values, mended[:, :, 1:].values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, t: xf.calibrate(f[:6], t), "Too few starts.*hindcast="),
        (lambda f, t: xf.calibrate(f[-1:], t[:5]), "has 1 in all.*hindcast="),
        (lambda f, t: xf.calibrate(f, t[:5]), "some have only.*hindcast="),
        (lambda f, t: xf.calibrate(f[0], t), "single start.*hindcast="),
        (lambda f, t: xf.calibrate(f.mean("member"), t), "'member' dimension"),
        (lambda f, t: xf.calibrate(f, t, bounds=(1, 0)), "bounds"),
        (lambda f, t: xf.calibrate(f, t, f[:, :1]), "same starts and leads"),
        (lambda f, t: xf.calibrate(f, t.where(t < 2, -9999)), "fill value"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xf.InputError, match=message):
        call(*faulty(starts=30, places=2))

"""Forcings as records, as other forecasts, as categories and with holes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_close, no_computing, quick_fit

import xflowcast as xf

DAYS = pd.date_range("2001", periods=500)
STARTS, NOISE = DAYS[[420, 440, 460]], 0.3


def days(counts):
    return pd.to_timedelta(counts, "D")


@pytest.fixture(scope="module")
def record():
    """Simulated: the stage is 20, and twice the rain of the day, and that of the day before."""
    random = np.random.default_rng(0)
    rain = random.gamma(0.6, 8, (500, 3))
    stage = 20 + 2 * rain + np.roll(rain, 1, 0) + random.normal(0, NOISE, rain.shape)
    dims = ("time", "station")
    return xr.Dataset(
        {"stage": (dims, stage), "rain": (dims, rain, {"units": "mm day-1"})},
        {"time": DAYS, "station": ["a", "b", "c"]},
    )


@pytest.fixture(scope="module")
def model(record):
    options = {"method": "linear", "transforms": {"stage": None}, "max_steps": 10}
    return quick_fit(record.isel(time=slice(400)), forcings="rain", **options)


def runs(issued=STARTS, leads=6, members=4):
    """Member m of run r rains 10 r + m + the lead, everywhere."""
    coords = {"init_time": issued, "member": range(members), "lead_time": days(range(1, leads + 1))}
    values = np.add.outer(np.add.outer(10.0 * np.arange(len(issued)), range(members)), range(leads))
    rain = xr.DataArray(values + 1, coords, name="rain", attrs={"units": "mm day-1"})
    return rain.expand_dims(station=["a", "b", "c"], axis=-1).to_dataset()


def forecast(record, model, steps=3, **options):
    return record.flowcast.forecast(steps, model=model, **{"init_times": STARTS, **options})


def test_each_member_follows_its_own_rain_and_the_input_gives_the_past(record, model):
    given = runs()
    with no_computing():
        made = forecast(record.chunk(), model, forcings=given.chunk(member=1))
    rain = given.rain.isel(lead_time=slice(3))
    before = rain.shift(lead_time=1).fillna(record.rain.sel(time=rain.init_time))
    assert made.sizes["member"] == 4
    assert np.sqrt(((made.stage - (20 + 2 * rain + before)) ** 2).mean()) < 2 * NOISE


def test_a_start_takes_the_latest_run_before_it_in_any_naming(record, model):
    given = runs(DAYS[[419, 417, 421]], members=1).isel(member=0, drop=True)
    given = given.rename(init_time="time", lead_time="step").isel(station=[2, 0, 1])
    made = forecast(record, model, init_times=DAYS[[418, 420]], forcings=given, members=20)
    # At two days ahead, the runs of days 417 and 419 are at their third lead.
    expected = [20 + 2 * 13 + 12, 20 + 2 * 3 + 2]
    np.testing.assert_allclose(made.stage[:, :, 1].mean(["member", "station"]), expected, atol=0.4)


def test_members_are_dealt_out_and_values_do_not_depend_on_chunks(record, model):
    given = runs().assign_coords(member=[5, 6, 7, 8])
    given.rain.values = given.rain.values.copy()
    given.rain[1, 2, 1, 0] = np.nan
    with pytest.warns(xf.XflowcastWarning, match="lack some values"):
        whole = forecast(record, model, forcings=given, members=6).compute()
    with xf.set_options(memory="100kB"):
        lazy = forecast(record, model, forcings=given.chunk(1), members=range(2, 200))
    assert len(lazy.chunks["member"]) > 1
    with pytest.warns(xf.XflowcastWarning, match="lack some values"):
        assert_close(lazy.stage[:, :4].compute(), whole.stage[:, 2:], 1e-4)
    assert whole.forcing_member.values.tolist() == [5, 6, 7, 8, 5, 6]
    assert whole.filled.values.tolist() == [0, 1, 0]


def test_perturbed_states_carry_the_forcings_before_them(record, model):
    record = record.assign_coords(time=record.time.assign_attrs(standard_name="time"))
    states = record.flowcast.perturb(1e-9, 4, method="gaussian", init_times=STARTS, model=model)
    carried = states.flowcast.forecast(3, forcings=runs())
    assert_close(carried.stage, forecast(record, model, forcings=runs()).stage, 1e-4)


@pytest.mark.parametrize("method", ["bred", "lagged"])
def test_perturbations_that_run_the_model_read_the_forcings(record, model, method):
    options = {"sigma": 0.01} if method == "bred" else {}
    states = record.flowcast.perturb(
        members=3, method=method, init_times=STARTS, model=model, **options
    )
    assert abs(states.stage.isel(lag=-1) - record.stage).max() < 6 * NOISE


def test_the_members_of_a_network_do_not_share_one_forcing(record):
    model = quick_fit(record, forcings="rain", method="var", perturber=False)
    first = forecast(record, model, 1, forcings=runs(members=2) ** 2, members=40).stage
    means = first.groupby("forcing_member").mean().mean(["init_time", "lead_time", "station"])
    assert means[1] > means[0] + 5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (runs(leads=2), "too short.*at most steps=2"),
        (runs(STARTS + days(1)), "at or before each start"),
        (runs().assign_coords(station=["a", "b", "z"]), "regrid"),
        (runs().isel(station=0, drop=True).expand_dims(lat=[1, 2], lon=[3, 4]), "regrid"),
        (runs().rename(rain="snow"), "needs the variables"),
    ],
)
def test_bad_runs_are_refused_early(record, model, given, message):
    with no_computing(), pytest.raises(xf.InputError, match=message):
        forecast(record, model, forcings=given)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_hole_widens_the_members_there_and_is_counted(record, model, lazy):
    holed = record.copy(deep=True)
    holed.rain[421, 0] = np.nan
    holed = holed.chunk() if lazy else holed
    with pytest.warns(xf.XflowcastWarning, match="rain.*lack some values"):
        made = forecast(holed, model, init_times=DAYS[[400, 420]]).compute()
    assert made.filled.values.tolist() == [0, 1]
    spread = made.stage.isel(init_time=1, lead_time=0).std("member")
    assert 0.5 < spread[0] / (2 * record.rain.std()) < 1.6
    assert spread[1:].max() < 3 * NOISE


@pytest.mark.parametrize("kind", ["amounts", "running totals", "rate", "record"])
def test_finer_forcings_make_up_the_days_that_the_record_has(record, model, kind):
    hours = pd.to_timedelta(np.arange(6, 169, 6), "h")
    coords = {"init_time": STARTS[:1], "lead_time": hours, "station": record.station}
    amounts = np.random.default_rng(1).gamma(1, 2, (1, 28, 3))
    values, attrs = {
        "running totals": (amounts.cumsum(1), {"units": "mm", "GRIB_stepType": "accum"}),
        "rate": (amounts / 6, {"units": "mm h-1"}),
    }.get(kind, (amounts / 1000, {"units": "m", "cell_methods": "time: sum"}))
    fine = xr.DataArray(values, coords, name="rain", attrs=attrs)
    if kind == "record":  # each is stamped at its beginning, as the days are
        fine = fine[0].drop_vars("init_time").rename(lead_time="time")
        fine = fine.assign_coords(time=STARTS[0] + hours - hours[0])
    daily = record.copy(deep=True)
    daily.rain[421:427] = amounts.reshape(7, 4, 3).sum(1)[1:]
    daily.rain[420] = amounts[0, :4].sum(0) if kind == "record" else daily.rain[420]
    options = {"init_times": STARTS[:1], "members": 2}
    with pytest.warns(xf.XflowcastWarning, match="from its date on"):
        made = forecast(record, model, forcings=fine, **options)
    assert_close(made.stage, forecast(daily, model, **options).stage, 1e-4)


@pytest.mark.parametrize("method", ["linear", "var"])
@pytest.mark.parametrize("kind", ["text", "flags"])
def test_categories(method, kind, tmp_path):
    random = np.random.default_rng(0)
    codes = random.integers(0, 3, 300)
    level, words = np.array([0.0, 10, 3])[codes], np.array(["work", "rest", "feast"])[codes]
    flags = ("time", codes, {"flag_values": [0, 1, 2], "flag_meanings": "work rest feast"})
    data = xr.Dataset(
        {"demand": ("time", level + random.normal(0, 0.2, 300)), "day": ("time", words)},
        {"time": DAYS[:300]},
    )
    fitted = data.assign(day=flags) if kind == "flags" else data
    options = {"method": method, "perturber": False, "max_steps": 10}
    quick_fit(fitted.isel(time=slice(260)), forcings="day", **options).save(tmp_path)
    options = {"model": xf.load_model(tmp_path), "init_times": DAYS[270]}
    made = data.flowcast.forecast(20, **options).demand.mean("member")
    np.testing.assert_allclose(made[0], level[271:291], atol=0.5)
    data.day[275] = "fair"
    with pytest.raises(xf.InputError, match=r"fair.*never saw.*feast, rest, work"):
        data.flowcast.forecast(20, **options)

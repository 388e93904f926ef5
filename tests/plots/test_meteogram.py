"""A forecast at one place: its bands, the observations before it, its normal and its dates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases import assert_close
from drawing import assert_nothing_is_clipped, drawn_and_closed, legend, pair, ticks  # noqa: F401

import xflowcast as xf


def stations(start="1998-01-01", end="2001-12-31", freq="D", **calendar):
    """A record, and ten leads from its last time."""
    times, random = xr.date_range(start, end, freq=freq, **calendar), np.random.default_rng(0)
    places = {
        "station": [10, 20, 30],
        "name": ("station", ["Oslo", "Lima", "Suva"]),
        "lat": ("station", [59.9, -12.0, -18.1]),
        "lon": ("station", [10.7, -77.0, 178.4]),
    }
    attrs = {"units": "m s**-1", "long_name": "wind speed"}
    values = random.uniform(size=(len(times), 3)) + np.array([0, 10, 20])
    record = xr.DataArray(values, {"time": times, **places}, ("time", "station"), "u", attrs)
    lead = ("lead_time", np.arange(1, 11), {"units": "months" if freq == "MS" else "days"})
    coords = {"init_time": times[-1:], "lead_time": lead, **places}
    dims = ("init_time", "member", "lead_time", "station")
    return xr.DataArray(random.normal(size=(1, 21, 10, 3)), coords, dims, "u", attrs), record


def band(collection):
    """Return the lower and the upper edge of a filled band."""
    x, y = collection.get_paths()[0].vertices.T
    return np.array([[end(y[x == own]) for own in np.unique(x)] for end in (min, max)])


def test_a_meteogram_from_the_end_of_a_record():
    forecast, record = stations()
    figure = forecast.flowcast.plot_meteogram(record, station="lima")
    (panel,) = figure.axes
    median, observed = panel.lines
    members = forecast[0, :, :, 1]
    assert_close(median.get_ydata(), members.median("member").values)
    assert_close(band(panel.collections[0]), np.quantile(members, [0.1, 0.9], axis=0))
    assert_close(band(panel.collections[1]), np.quantile(members, [0.25, 0.75], axis=0))
    assert_close(observed.get_xydata()[:7], np.c_[np.arange(-6, 1), record[-7:, 1]])
    assert np.isnan(observed.get_ydata()[7:]).all()
    assert np.abs(band(panel.collections[-1]).mean(1) - [10.1, 10.9]).max() < 0.05
    assert legend(panel) == ["10 to 90%", "25 to 75%", "Median", "Normal, 10 to 90%", "Observed"]
    assert figure.get_suptitle() == "Lima, station 20, 12°S 77°W, start 31 Dec 2001"
    assert panel.get_ylabel() == "Wind speed (m s⁻¹)"
    assert {x: ticks(panel.xaxis)[x] for x in (0, 3)} == {0: "31 Dec", 3: "3 Jan\n2002"}
    assert_nothing_is_clipped(figure)


@pytest.mark.parametrize(
    "where",
    [
        {"station": 30},
        {"name": "Suva"},
        {"lat": -18, "lon": -179},
        {"latitude": -9, "longitude": 170},
    ],
)
def test_a_station_is_chosen_by_number_name_or_position(where):
    forecast, record = stations(start="2001-12-01")
    panel = forecast.flowcast.plot_plume(record.isel(station=[2, 0, 1]), **where)
    assert panel.get_title().startswith("Suva, station 30, 18.1°S 178.4°E")
    assert_close(panel.lines[0].get_ydata(), forecast[0, 0, :, 2].values)
    assert_close(panel.lines[-1].get_ydata()[:7], record[-7:, 2].values)
    assert not [label for label in legend(panel) if "Normal" in label]  # one month has none


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"end": "2001-02-27", "calendar": "360_day"}, {3: "30 Feb", 6: "3 Mar"}),
        ({"end": "2001-11-01", "freq": "MS"}, {2: "Jan\n2002", 5: "Apr"}),
    ],
)
def test_dates_follow_the_calendar(options, expected):
    forecast, record = stations(**options)
    panel = forecast.flowcast.plot_plume(record)
    assert expected.items() <= ticks(panel.xaxis).items()
    assert_close(panel.lines[-1].get_ydata()[:7], record[-7:, 1].values)


def test_each_variable_gets_a_panel_and_alike_ones_are_told_apart():
    forecast, record = stations(start="2001-12-01")
    both, records = (
        xr.Dataset({"u": x, "gust": x.copy(data=2 * x.values)}) for x in (forecast, record)
    )
    panels = both.flowcast.plot_meteogram(records).axes
    assert [p.get_ylabel().split()[2] for p in panels] == ["u", "gust"]
    assert_close(panels[1].lines[1].get_ydata()[:7], 2 * record[-7:, 1].values)


@pytest.mark.parametrize("record_states_units", [True, False])
def test_other_units_apply_to_forecast_observations_and_normal(record_states_units):
    forecast, record = (x.assign_attrs(units="degC") for x in stations())
    given = record if record_states_units else record.drop_attrs(deep=False)
    (panel,) = forecast.flowcast.plot_meteogram(given, units={"u": "degF"}).axes
    assert panel.get_ylabel().endswith("(°F)")
    assert_close(panel.lines[0].get_ydata(), 1.8 * np.median(forecast[0, :, :, 1], 0) + 32)
    assert_close(panel.lines[1].get_ydata()[:7], 1.8 * record[-7:, 1].values + 32)
    assert np.abs(band(panel.collections[-1]).mean(1) - [50.18, 51.62]).max() < 0.09


def test_the_normal_of_a_steady_warming_rises_without_steps():
    forecast, record = stations(start="1990-01-01")
    spring = forecast.assign_coords(init_time=[np.datetime64("2001-04-20", "ns")])
    rising = record.copy(data=0 * record + record.time.dt.dayofyear)
    panel = spring.flowcast.plot_meteogram(rising).axes[0]
    assert_close(np.diff(band(panel.collections[-1]))[:, :-2], 1, 0.25)


def test_a_standard_deviation_takes_no_offset_in_other_units():
    two = stations()[0][:, :2].assign_attrs(units="K").rename(member="moment")
    moments = two.copy(data=np.ones(two.shape)).assign_coords(moment=["mean", "std"])
    panel = moments.flowcast.plot_plume(units="degC")
    assert_close(band(panel.collections[0])[:, 0], -272.15 + np.array([-1.2815516, 1.2815516]))


def test_period_works_as_the_error_advises():
    forecast, record = stations(start="2001-11-01")
    early = forecast.assign_coords(init_time=record.time.values[[30]])
    noon = record.assign_coords(time=record.time + np.timedelta64(7, "h"))
    with pytest.raises(xf.InputError, match="period="):
        early.flowcast.plot_plume(noon)
    panel = early.flowcast.plot_plume(noon, period="day")
    assert_close(panel.lines[-1].get_ydata(), record[24:41, 1].values)


def test_a_plume_takes_the_nearest_point_round_the_globe():
    forecast, truth = pair()
    panel = plt.subplots()[1]
    assert forecast.flowcast.plot_plume(truth, lat=22, lon=-65, ax=panel) is panel
    assert_close(panel.lines[0].get_ydata(), forecast.sel(lat=25, lon=300)[0, 0].values)
    assert_close(
        panel.lines[-1].get_xydata(), np.c_[[0, 6, 12, 18], truth.sel(lat=25, lon=300)[:4]]
    )
    assert panel.get_ylabel().endswith("(K)")
    assert ticks(panel.xaxis)[6] == "06:00"


def test_a_plume_of_a_series_ignores_other_variables_dimensions():
    forecast = pair()[0]
    series = forecast.isel(lat=0, lon=0, drop=True)
    panel = xr.Dataset({"a": series, "b": forecast}).flowcast.plot_plume(variable="a")
    assert_close(panel.lines[0].get_ydata(), series[0, 0].values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair()[0].flowcast.plot_plume(lat=200), "Expected one lat"),
        (lambda: stations()[0].flowcast.plot_meteogram(station="Rome"), "Oslo"),
        (lambda: stations()[0].flowcast.plot_meteogram(station=21), "Expected one station"),
        (lambda: stations()[0][..., :1].flowcast.plot_plume(lat=59.9, lon=-10.7), "signs"),
        (lambda: stations()[0].flowcast.plot_meteogram(variables="v"), "variable among"),
        (lambda: stations()[0].flowcast.plot_meteogram(units={"v": "K"}), "variable among"),
        (lambda: stations()[0].flowcast.plot_meteogram(units="K"), "Cannot convert"),
        (lambda: stations()[0].drop_attrs(deep=False).flowcast.plot_plume(units="K"), "Add one"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(xf.InputError, match=message):
        call()


def dashed(panel):
    return [line.get_ydata() for line in panel.lines if line.get_linestyle() == "--"]


def test_thresholds_are_lines_on_the_panels_that_they_suit():
    wind, _ = stations()
    both = xr.Dataset({"u": wind, "t": wind.assign_attrs(units="K", long_name="air")})
    figure = both.flowcast.plot_meteogram(threshold=["32 degF", "36 km/h"], units={"t": "degC"})
    assert [[line[0] for line in dashed(panel)] for panel in figure.axes] == [[10], [0]]
    assert figure.axes[1].texts[0].get_text() == "0 °C"
    assert_nothing_is_clipped(figure)
    shown = both.flowcast.plot_meteogram(threshold={"t": 5}, units={"t": "degC"})
    assert [[line[0] for line in dashed(panel)] for panel in shown.axes] == [[], [5]]
    with pytest.raises(xf.InputError, match="Cannot convert"):
        both.flowcast.plot_meteogram(threshold="1 mm")


def test_a_threshold_may_change_with_place_and_season():
    forecast, record = stations(end="2001-11-25")
    limits = record.groupby("time.month").mean(keep_attrs=True)
    (line,) = dashed(forecast.flowcast.plot_plume(threshold=limits, station="Lima", units="km/h"))
    assert_close(line, 3.6 * limits.sel(station=20, month=[11] * 5 + [12] * 5).values)


def test_a_threshold_still_selects_from_a_list_of_probabilities():
    chances = stations()[0].flowcast.probability([0, 1])
    panel = chances.flowcast.plot_plume(threshold=1, station="Oslo")
    assert_close(panel.lines[0].get_ydata(), chances.sel(threshold=1, station=10).values.ravel())
    assert not dashed(panel)

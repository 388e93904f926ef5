"""Bars of categories, scores by month and lead, and scores along their starts."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close
from drawing import (  # noqa: F401
    NAME,
    assert_nothing_is_clipped,
    drawn_and_closed,
    legend,
    pair,
    shaded,
    ticks,
)

import xflowcast as xf


def index(starts=48, freq="MS", **calendar):
    """Ten members of three leads, and the record of one series."""
    random, times = (
        np.random.default_rng(0),
        xr.date_range("1990", periods=120, freq=freq, **calendar),
    )
    lead = ("lead_time", [1, 2, 3], {"units": "months" if freq == "MS" else "days"})
    coords = {"init_time": times[:starts], "member": range(10), "lead_time": lead}
    forecast = xr.DataArray(random.normal(size=(starts, 10, 3)), coords, tuple(coords))
    record = xr.DataArray(random.normal(size=120), {"time": times})
    return (x.rename(NAME).assign_attrs(units="degC") for x in (forecast, record))


def heights(panel):
    return np.array([[bar.get_height() for bar in bars] for bars in panel.containers])


def test_terciles_of_an_index_are_stacked_bars_from_the_latest_start():
    forecast, record = index()
    chances = forecast.flowcast.categories(record)
    figure = chances.flowcast.plot()
    (panel,) = figure.axes
    assert_close(heights(panel), chances.isel(init_time=-1).transpose("category", ...).values)
    assert_close([bar.get_y() + bar.get_height() for bar in panel.containers[-1]], 1)
    assert legend(panel) == ["Below normal", "Near normal", "Above normal"]
    assert "start Dec 1993" in panel.get_title()
    assert_nothing_is_clipped(figure)
    along_starts = chances.flowcast.plot(lead_time=2).axes[0]
    assert_close(heights(along_starts), chances.sel(lead_time=2).transpose("category", ...).values)


def test_stations_are_a_map_until_some_are_named():
    forecast = pair()[0].isel(lon=0).swap_dims(lat="station")
    forecast = forecast.assign_coords(station=list("abcde"), lon=("station", np.arange(5.0)))
    chances = forecast.flowcast.categories(edges=["-273 degC", "-272 degC"])
    assert not chances.flowcast.plot(coastlines=False).axes[0].containers
    figure = chances.flowcast.plot(station=["d", "a"])
    assert_close(heights(figure.axes[0]), chances.sel(station="d").isel(init_time=-1).values)
    assert legend(figure)[1] == "-273 °C to -272 °C"


def test_a_score_by_month_and_lead_is_a_grid():
    forecast, record = index()
    card = forecast.flowcast.score(record, by="month", skill="climatology")
    for result, expected in (
        (card.sel(source="skill"), card.sel(source="skill", metric="crps")),
        (by_start := forecast.groupby("init_time.month").map(xf.scores.mae, (record,)), by_start),
    ):
        figure = result.flowcast.plot()
        assert_close(shaded(figure.axes[0]), expected.transpose("month", "lead_time").values)
        assert ticks(figure.axes[0].yaxis)[1] == "Feb"
        assert_nothing_is_clipped(figure)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_many_starts_go_along_their_dates_with_a_running_mean(calendar):
    forecast, record = index(100, "D", calendar=calendar)
    scores = forecast.flowcast.crps(record, dim=[])
    figure = scores[::-1].flowcast.plot()
    (panel,) = figure.axes
    dots, mean = panel.lines[-2:]
    assert_close(dots.get_ydata(), scores[:, -1].values)
    expected = scores.rolling(init_time=7, center=True, min_periods=1).mean()
    assert_close(mean.get_ydata(), expected[:, -1].values)
    assert "running mean of 7 days" in panel.get_title()
    assert legend(panel) == ["Lead 1 day", "Lead 2 days", "Lead 3 days"]
    assert_nothing_is_clipped(figure)


def test_a_running_mean_counts_days_or_starts_and_each_model_has_a_line():
    forecast, record = index(100, "D")
    some = forecast.isel(init_time=[1, 2, 3, 50, 51])
    card = some.flowcast.score(record, dim=[], skill="persistence")
    own = card.sel(source="forecast", metric="crps", lead_time=1).values
    for running, beside_gap in (("3D", own[1:3].mean()), (3, own[1:4].mean())):
        figure = card.flowcast.plot(running=running)
        assert_close(figure.axes[0].lines[1].get_ydata()[2], beside_gap)
    assert (len(figure.axes), legend(figure)) == (3, ["Forecast", "Persistence"])
    with pytest.raises(xf.InputError, match="a score for each start"):
        forecast.flowcast.crps(record).flowcast.plot(running=3)
    with pytest.raises(xf.InputError, match="running"):
        card.flowcast.plot(running="soon")

"""Maps show the right values at the right places, and say what and when."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, verifying
from drawing import assert_nothing_is_clipped, drawn_and_closed, pair, shaded, ticks  # noqa: F401
from matplotlib.path import Path

import xflowcast as xf


def at_stations(array):
    points = xr.DataArray([0, 2, 3, 4], dims="station")
    return array.isel(lat=points, lon=points).assign_coords(station=list("abcd"))


def colour_at(panel, x, y):
    canvas = panel.figure.canvas
    canvas.draw()
    column, row = panel.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[-row - 1, column, :3].astype(int)


def test_stamps_show_the_truth_and_members_whatever_the_truths_order_and_units():
    forecast, truth = pair()
    other = (truth - 273.15).assign_attrs(units="degC").isel(lat=slice(None, None, -1))
    figure = forecast.assign_attrs(long_name="heat in $^$").flowcast.plot_stamps(
        other, members=2, lead_time="12h", init_time="2001-01-01T06"
    )
    assert [panel.get_title() for panel in figure.axes[:3]] == ["Truth", "Member 0", "Member 1"]
    assert figure.get_suptitle().splitlines() == [
        r"Heat in \$^\$",
        "Start 1 Jan 2001 06:00, valid 1 Jan 2001 18:00 (lead 12 hours)",
    ]
    assert_close(shaded(figure.axes[0]), truth[3].values)
    assert_close(shaded(figure.axes[2]), forecast[1, 1, 1].values)
    assert ticks(figure.axes[0].xaxis)[270] == "90°W"
    assert ticks(figure.axes[0].yaxis)[-60] == "60°S"
    assert_nothing_is_clipped(figure)


def test_maps_show_mean_spread_and_error_from_members_or_moments():
    forecast, truth = pair()
    mean, spread = forecast.mean("member"), forecast.std("member", ddof=1)
    moments = xr.concat([mean, spread], "moment").assign_coords(moment=["mean", "std"])
    for given in (forecast, moments):
        figure = given.flowcast.plot_maps(truth, coastlines=False)
        fields = (mean, spread, mean - verifying(forecast, truth))
        for panel, field in zip(figure.axes, fields, strict=False):
            assert_close(shaded(panel), field[0, -1].values)
    assert_nothing_is_clipped(figure)


def test_smoothing_keeps_the_colour_at_each_grid_point():
    field = pair()[0][0, 0, 0].copy(data=np.add.outer(np.arange(5.0), np.arange(6)) + 0.45)
    smooth, cells = (
        field.flowcast.plot_maps(smooth=smooth, coastlines=False).axes[0]
        for smooth in (True, False)
    )
    for lon, lat in ((60, -45), (120, -10), (240, 25)):
        assert_close(colour_at(smooth, lon, lat), colour_at(cells, lon, lat))
    assert (colour_at(smooth, 85, -30) != colour_at(cells, 85, -30)).any()


def test_stations_are_points():
    forecast, truth = map(at_stations, pair())
    points = forecast.flowcast.plot_maps(truth, lead_time="6h").axes[0].collections[0]
    assert_close(points.get_array().data, forecast[0, :, 0].mean("member").values)
    assert_close(points.get_offsets().data, np.c_[forecast.lon, forecast.lat])


def test_a_curved_grid_is_drawn_at_its_positions_across_the_date_line():
    forecast = pair()[0].rename(lat="y", lon="x").drop_vars(["y", "x"])
    y, x = np.indices((5, 6))
    curved = forecast.assign_coords(
        lat=(("y", "x"), 50.0 + 2 * y + x), lon=(("y", "x"), (170.0 + 4 * x + y + 180) % 360 - 180)
    )
    panel = curved.flowcast.plot_maps().axes[0]
    assert (panel.get_xlim(), panel.get_ylim()) == ((170, 194), (50, 63))


def test_a_score_that_kept_its_grid_is_mapped_at_a_few_whole_days():
    forecast, truth = pair(leads=20)
    crps = forecast.flowcast.crps(truth, dim="init_time")
    figure = crps.flowcast.plot(coastlines=False)
    assert [p.get_title() for p in figure.axes[:3]] == ["Lead 1 day", "Lead 2 days", "Lead 5 days"]
    assert_close(shaded(figure.axes[1]), crps.sel(lead_time="2D").values)
    assert figure.axes[-1].get_ylabel() == "CRPS (K)"
    assert_nothing_is_clipped(figure)
    card = forecast.flowcast.score(truth, dim="init_time", baselines="persistence")
    panel = card.flowcast.plot("bias", lead_time="12h").axes[0]
    assert_close(shaded(panel), card.sel(metric="bias", source="forecast", lead_time="12h").values)
    edges = panel.collections[0].norm.boundaries
    assert_close(edges, -edges[::-1])


def test_spaghetti_has_a_contour_for_each_member_and_the_truth():
    forecast, truth = pair()
    panel = forecast.flowcast.plot_spaghetti(truth, contours=0.5, coastlines=False)
    assert [list(contour.levels) for contour in panel.collections] == [[0.5]] * 6
    assert_nothing_is_clipped(panel.figure)


def test_coastlines_come_only_from_what_cartopy_has_on_disk(tmp_path, monkeypatch):
    cartopy, shapefile = pytest.importorskip("cartopy"), pytest.importorskip("shapefile")

    def coasts():
        drawn = pair()[0][0, 0, 0].flowcast.plot_maps().axes[0].collections
        return [line for c in drawn if c.get_gid() == "coastlines" for line in c.get_segments()]

    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    (australia,) = (path for path in map(Path, coasts()) if path.contains_point((134, -24)))
    assert np.abs(australia.get_extents().extents - [113.2, -39.1, 153.6, -10.7]).max() < 1
    monkeypatch.setitem(cartopy.config, "repo_data_dir", tmp_path)
    assert not coasts()
    with shapefile.Writer(tmp_path / "shapefiles/natural_earth/physical/ne_110m_coastline") as file:
        file.field("name", "C")
        file.line([[[-70, 0], [-50, 10]]])
        file.record("shore")
    assert [line.tolist() for line in coasts()] == [[[290, 0], [310, 10]]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, t: f.flowcast.plot_maps(level=500), "select along"),
        (lambda f, t: f.flowcast.plot_maps(lead_time="7h"), "Expected one lead_time"),
        (lambda f, t: f.flowcast.plot_stamps(lead_time=["6h", "12h"]), "single labels"),
        (lambda f, t: f.isel(lat=0).flowcast.plot_stamps(), "two horizontal"),
        (lambda f, t: at_stations(f).flowcast.plot_spaghetti(), "need a grid"),
        (lambda f, t: (f * np.nan).flowcast.plot_maps(), "no values"),
        (lambda f, t: f.flowcast.crps(t, dim="init_time").flowcast.plot_maps(t), "no truth"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(xf.InputError, match=message):
        call(*pair())


def test_the_likeliest_tercile_takes_its_colour_and_an_unclear_place_stays_white():
    chances = [[0.8, 0.1, 0.1], [0.2, 0.25, 0.55], [0.35, 0.35, 0.3], [np.nan] * 3]
    coords = {"lat": [10, 20], "lon": [30, 40], "category": ["below", "near", "above"]}
    terciles = xr.DataArray(np.reshape(chances, (2, 2, 3)), coords, name="t")
    figure = terciles.flowcast.plot_maps(smooth=False)
    mesh = figure.axes[0].collections[0]
    cold, warm, unclear, missing = mesh.to_rgba(mesh.get_array()).reshape(4, 4)
    assert (cold[:3].argmax(), warm[:3].argmax()) == (2, 0)
    assert (list(unclear), missing[3]) == ([1, 1, 1, 1], 0)
    assert "likeliest tercile" in figure.axes[0].get_title()
    assert_nothing_is_clipped(figure)


def test_a_plain_threshold_is_named_in_the_datas_units():
    forecast = pair()[0].assign_attrs(standard_name="air_temperature", units="degC")
    chance = forecast.flowcast.probability
    title = chance(above=[1, 2]).flowcast.plot_maps(threshold=2).axes[0].get_title()
    assert title.split("\n")[0].endswith("emperature above 2 °C")

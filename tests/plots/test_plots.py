"""Each figure draws the right numbers, with its units, and keeps users' names as text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble, verifying

import xflowcast as xf

NAME = "a$b^$"


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # this is where bad mathematics in a label would fail
    plt.close("all")


@pytest.fixture
def pair():
    return tuple(array.rename(NAME) for array in ensemble())


def shaded(panel):
    return panel.collections[0].get_array().data


def test_plot_shows_each_source_with_units_and_plain_names():
    forecast, truth = (array.rename("a$b^$").to_dataset() for array in ensemble(starts=8))
    card = forecast.flowcast.score(truth, baselines="persistence", bootstrap=50)
    figure = card.flowcast.plot()
    figure.canvas.draw()
    panel = figure.axes[0]
    assert (panel.get_ylabel(), panel.get_xlabel(), len(panel.collections)) == (
        "CRPS (K)",
        "lead (hours)",
        2,
    )
    assert_close(
        panel.lines[1].get_ydata(),
        card["a$b^$"].sel(metric="crps", source="persistence", bound="value").values,
    )
    with pytest.raises(xf.InputError, match="Expected a scorecard"):
        forecast.flowcast.plot()


def test_stamps_show_the_truth_and_members_whatever_the_truths_order_and_units(pair):
    forecast, truth = pair
    other = (truth - 273.15).assign_attrs(units="degC").isel(lat=slice(None, None, -1))
    figure = forecast.flowcast.plot_stamps(
        other, members=2, lead_time="12h", init_time="2001-01-01T06"
    )
    assert [panel.get_title() for panel in figure.axes[:3]] == ["truth", "member 0", "member 1"]
    assert figure.get_suptitle() == "2001-01-01 06:00, lead 12 hours"
    assert_close(shaded(figure.axes[0]), truth[3].values)
    assert_close(shaded(figure.axes[2]), forecast[1, 1, 1].values)


def test_maps_show_mean_spread_and_error_from_members_or_moments(pair):
    forecast, truth = pair
    mean, spread = forecast.mean("member"), forecast.std("member", ddof=1)
    moments = xr.concat([mean, spread], "moment").assign_coords(moment=["mean", "std"])
    for given in (forecast, moments):
        panels = given.flowcast.plot_maps(truth).axes
        for panel, field in zip(
            panels, (mean, spread, mean - verifying(forecast, truth)), strict=False
        ):
            assert_close(shaded(panel), field[0, -1].values)


def test_a_plume_takes_the_nearest_point_round_the_globe(pair):
    forecast, truth = pair
    panel = plt.subplots()[1]
    assert forecast.flowcast.plot_plume(truth, lat=22, lon=-65, ax=panel) is panel
    assert_close(panel.lines[0].get_ydata(), forecast.sel(lat=25, lon=300)[0, 0].values)
    assert_close(panel.lines[-1].get_ydata(), truth.sel(lat=25, lon=300)[1:4].values)
    assert panel.get_ylabel().endswith("(K)")


def test_a_plume_of_a_series_ignores_other_variables_dimensions(pair):
    series = pair[0].isel(lat=0, lon=0, drop=True)
    panel = xr.Dataset({"a": series, "b": pair[0]}).flowcast.plot_plume(variable="a")
    assert_close(panel.lines[0].get_ydata(), series[0, 0].values)


def test_spaghetti_has_a_contour_for_each_member_and_the_truth(pair):
    panel = pair[0].flowcast.plot_spaghetti(pair[1], contours=0.5, coastlines=False)
    assert [list(contour.levels) for contour in panel.collections] == [[0.5]] * 6


def test_diagrams_and_single_scores(pair):
    forecast, truth = pair
    ranks, panel = forecast.flowcast.rank_histogram(truth, dim=...), plt.subplots()[1]
    ranks.flowcast.plot(ax=panel)
    assert_close([bar.get_height() for bar in panel.patches], ranks.values)
    table = forecast.flowcast.reliability(truth, 0.0, bins=3)
    panels = table.flowcast.plot().axes
    assert [panel.get_title()[-8:] for panel in panels] == [" 6 hours", "12 hours", "18 hours"]
    assert_close(
        panels[0].lines[0].get_ydata(), table.sel(statistic="observed_frequency")[0].values
    )
    power = forecast.isel(lead_time=[0]).flowcast.spectrum(truth)
    assert_close(
        power.flowcast.plot().axes[0].lines[1].get_ydata(), power.sel(source="truth")[0, 1:].values
    )
    crps = forecast.flowcast.crps(truth)
    assert_close(crps.flowcast.plot().axes[0].lines[0].get_ydata(), crps.values)


def test_training_curves(model):
    assert [panel.get_title() for panel in model.plot().axes] == list(model.log.stage.unique())
    panel = plt.subplots()[1]
    model.plot(panel)
    assert_close(
        np.concatenate([line.get_ydata() for line in panel.lines[1::2]]),
        model.log.validation_loss.values,
    )


def test_coastlines_appear_only_where_cartopy_has_them(pair, tmp_path, monkeypatch):
    cartopy, shapefile = pytest.importorskip("cartopy"), pytest.importorskip("shapefile")
    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    assert len(pair[0].flowcast.plot_maps().axes[0].collections) == 1
    with shapefile.Writer(tmp_path / "shapefiles/natural_earth/physical/ne_110m_coastline") as file:
        file.field("name", "C")
        file.line([[[-60, 0], [-50, 10]]])
        file.record("shore")
    coast = pair[0].flowcast.plot_maps().axes[0].collections[1]
    assert [[300, 0], [310, 10]] in [line.tolist() for line in coast.get_segments()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, t: f.flowcast.plot_maps(level=500), "select along"),
        (lambda f, t: f.flowcast.plot_maps(lead_time="7h"), "Expected one lead_time"),
        (lambda f, t: f.flowcast.plot_plume(lat=200), "Expected one lat"),
        (lambda f, t: f.isel(lat=0).flowcast.plot_stamps(), "two horizontal"),
        (lambda f, t: f.flowcast.score(t).flowcast.plot(ax=plt.gca()), "one panel"),
        (lambda f, t: f.flowcast.crps(t, dim=[]).flowcast.plot(), "limit"),
    ],
)
def test_bad_requests_are_refused(pair, call, message):
    with pytest.raises(xf.InputError, match=message):
        call(*pair)

"""Scorecards as lines, heat maps and tables, and the diagrams of single scores."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases import assert_close, verifying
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


@pytest.fixture(scope="module")
def card():
    """Against "IFS": far better at 500 hPa, far worse at 700, and the same at 850."""
    noise, truth = pair(starts=24)
    level = {"level": ("level", [500, 700, 850], {"units": "hPa"})}
    size = xr.DataArray([0.5, 2, 1], level, "level")

    def both(array):
        attrs = {"units": "m**2 s**-2", "long_name": "geopotential"}
        return xr.Dataset({"z": array.assign_attrs(attrs), NAME: array.drop_attrs(deep=False)})

    ours, theirs = (both(verifying(noise, truth) + noise * x) for x in (size, xr.ones_like(size)))
    truth = both(truth * xr.ones_like(size))
    return ours.flowcast.score(truth, baselines={"IFS": theirs}, bootstrap=50)


def test_lines_show_each_model_by_name_with_bands_units_and_round_ticks(card):
    one = card[["z"]].sel(level=500)
    figure = one.flowcast.plot(name="Ours")
    panel, crps = figure.axes[0], one["z"].sel(metric="crps", source="IFS")
    assert (panel.get_ylabel(), panel.get_xlabel()) == ("CRPS (m² s⁻²)", "Lead (hours)")
    assert list(ticks(panel.xaxis)) == [6, 12, 18]
    assert_close(panel.lines[1].get_ydata(), crps.sel(bound="value").values)
    assert_close(panel.collections[1].get_paths()[0].vertices[:, 1].max(), float(crps.max()))
    assert legend(figure) == ["Ours", "IFS"]
    assert figure.get_suptitle() == "Geopotential, 500 hPa"
    assert_nothing_is_clipped(figure)


def test_a_forecast_made_here_is_called_by_its_method_and_regions_in_words():
    forecast, truth = (array.to_dataset() for array in pair())
    forecast.attrs["source"] = "xflowcast 0.1.0, flow model 0123456789ab"
    regions = {"north-america": {"lat": (0, 90)}, "my-box": {"lat": (-90, 0)}}
    card = forecast.flowcast.score(truth, baselines="persistence", regions=regions)
    panel = card.flowcast.plot("crps", kind="heatmap").axes[0]
    assert "xflowcast flow against" in panel.get_title().replace("\n", " ")
    assert list(ticks(panel.yaxis).values()) == ["North America", "my-box"]


def test_differences_and_skill_have_a_zero_line(card):
    forecast, truth = pair()
    difference = card["z"].sel(level=500, source="forecast - IFS", metric="crps")
    for result in (difference, forecast.flowcast.skill(truth, "persistence")):
        assert list(result.flowcast.plot().axes[0].lines[-1].get_ydata()) == [0, 0]


def test_each_skill_is_drawn_below_its_score():
    forecast, truth = pair()
    panels = forecast.flowcast.score(truth, skill="persistence").flowcast.plot().axes
    at = {p.get_subplotspec().get_geometry()[2]: " ".join(p.get_ylabel().split()) for p in panels}
    assert panels[0].get_gridspec().get_geometry() == (2, 3)
    assert (at[1], at[4]) == ("RMSE (K)", "RMSE skill against persistence")


def test_a_large_scorecard_is_a_heat_map_of_percent_change_with_significance(card):
    figure = card.flowcast.plot(name="Ours")
    panel = figure.axes[0]
    assert_close(shaded(panel) + 100, np.repeat([[50], [200], [100]] * 2, 3, axis=1))
    marked = {c.get_gid(): set(c.get_offsets()[:, 1]) for c in panel.collections[1:]}
    assert marked == {"better": {0, 3}, "worse": {1, 4}}
    assert [text.get_text() for text in panel.texts[:9:3]] == ["\N{MINUS SIGN}50", "+100", "0"]
    assert ticks(panel.yaxis)[1] == "700 hPa"
    assert ticks(panel.child_axes[0].yaxis)[1] == "Geopotential"
    assert list(ticks(panel.xaxis).values()) == ["6", "12", "18"]
    assert [p.get_title() for p in figure.axes[:2]] == ["CRPS", "RMSE"]
    assert figure.get_suptitle() == "Scores of Ours against IFS"
    assert_nothing_is_clipped(figure)
    assert len(card.flowcast.plot("crps", kind="lines").axes) == 6


def test_four_seasons_go_two_by_two_and_a_name_keeps_its_case():
    forecast, truth = pair(leads=10)
    card = forecast.flowcast.score(truth, metrics="crps", baselines="persistence")
    many = card.expand_dims(season=["DJF", "MAM", "JJA", "SON"], level=range(11))
    assert many.flowcast.plot().axes[0].get_gridspec().get_geometry() == (2, 2)
    heading = forecast.flowcast.score(truth, baselines="persistence").flowcast.plot(
        kind="heatmap", name="graphcast"
    )
    assert "graphcast against" in heading.get_suptitle()


def test_a_scorecard_with_no_lead_shows_each_model_as_a_point():
    forecast, truth = pair(starts=8)
    valid = forecast.isel(lead_time=0, drop=True).rename(init_time="time")
    card = valid.flowcast.score(truth, baselines={"wide": 2 * valid}, bootstrap=50)
    panel, crps = card.flowcast.plot().axes[0], card.sel(metric="crps", source=["forecast", "wide"])
    assert list(ticks(panel.xaxis).values()) == ["Forecast", "wide"]
    assert_close([line.get_ydata()[0] for line in panel.lines], crps.sel(bound="value").values)
    assert_close(panel.collections[1].get_segments()[0][:, 1], crps[1, 1:].values)


def test_reliability_has_a_few_leads_on_one_panel_with_sharpness_and_base_rate():
    forecast, truth = pair(leads=20)
    table = forecast.flowcast.reliability(truth, 0.5, bins=3, weights=None)
    figure = table.flowcast.plot()
    (panel,) = figure.axes
    assert legend(panel)[:4] == ["1 day", "2 days", "3 days", "5 days"]
    assert panel.get_title().endswith("above 0.5 K")
    last = table.sel(lead_time="5D")
    assert_close(panel.lines[3].get_ydata(), last.sel(statistic="observed_frequency").values)
    heights = [bar.get_height() for bar in panel.child_axes[0].patches[-3:]]
    assert_close(heights, last.sel(statistic="share").values)
    happened = verifying(forecast, truth).isel(lead_time=[3, 7, 11, 19]) > 0.5
    assert_close(panel.lines[-1].get_ydata(), float(happened.mean()))
    assert_nothing_is_clipped(figure)


def test_roc_curves_state_their_areas():
    forecast, truth = pair()
    curve = forecast.flowcast.roc(truth, 0.0, curve=True)
    (panel,) = curve.flowcast.plot(lead_time=["6h", "18h"]).axes
    rates = curve.sel(statistic=["false_alarm_rate", "hit_rate"])
    assert_close(panel.lines[1].get_xydata(), rates[2].values)
    assert legend(panel)[1] == f"18 hours, area {float(forecast.flowcast.roc(truth, 0.0)[2]):.2f}"


def test_ranks_spectra_and_single_scores():
    forecast, truth = pair()
    ranks, panel = forecast.flowcast.rank_histogram(truth, dim=...), plt.subplots()[1]
    ranks.flowcast.plot(ax=panel)
    assert_close([bar.get_height() for bar in panel.patches], ranks.values)
    power = forecast.isel(lead_time=[0]).flowcast.spectrum(truth)
    assert_close(
        power.flowcast.plot().axes[0].lines[1].get_ydata(), power.sel(source="truth")[0, 1:].values
    )
    crps = forecast.flowcast.crps(truth)
    assert_close(crps.flowcast.plot().axes[0].lines[0].get_ydata(), crps.values)


def test_the_panels_of_a_variable_share_one_scale():
    forecast, truth = pair()
    drifting = forecast + xr.DataArray([0, 0, 9], dims="lead_time")
    panels = drifting.flowcast.rank_histogram(truth).flowcast.plot().axes
    ((low, high),) = {panel.get_ylim() for panel in panels}
    assert low == 0 < 1 <= high


def test_a_scorecard_turns_into_a_dataframe_with_every_value(card):
    frame = card.flowcast.to_dataframe()
    assert len(frame) == 2 * card["z"].size // 3
    back = frame[frame.variable == "z"].set_index(["source", "metric", "level", "lead_time"])
    for bound in ("value", "lower", "upper"):
        expected = card["z"].sel(bound=bound)
        assert_close(back[bound].to_xarray().reindex_like(expected), expected)
    assert set(back.query("metric == 'rmse'").units) == {"m**2 s**-2"}


def test_a_table_reads_as_text_and_stays_text_in_a_notebook(card):
    table = card.flowcast.table("rmse", name="<b>ours</b>").sort_index()
    value, low, high = card["z"].sel(metric="rmse", source="IFS", level=500, lead_time="12h").values
    rows = table["12 hours"]["Geopotential", "RMSE (m² s⁻²)"]
    assert rows["500 hPa", "IFS"] == f"{value:.3f} [{low:.3f}, {high:.3f}]"
    assert [key[0] for key, cell in rows.items() if "*" in cell] == ["500 hPa", "700 hPa"]
    assert "&lt;b&gt;ours" in table._repr_html_()


def test_training_curves(model):
    assert [panel.get_title() for panel in model.plot().axes] == list(model.log.stage.unique())
    panel = plt.subplots()[1]
    model.plot(panel)
    for kind, lines in (("training", panel.lines[::2]), ("validation", panel.lines[1::2])):
        drawn = np.concatenate([line.get_ydata() for line in lines])
        assert_close(drawn, model.log[f"{kind}_loss"].dropna().values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda card: pair()[0].flowcast.plot(), "Expected a scorecard"),
        (lambda card: pair()[0].flowcast.table(), "Expected a scorecard"),
        (lambda card: card.flowcast.plot(kind="lines", ax=plt.gca()), "one panel"),
        (lambda card: card.flowcast.plot("magic"), "metrics among"),
        (lambda card: card.flowcast.plot("spread"), "kind='lines'"),
        (lambda card: card.flowcast.plot(baseline="GFS"), "IFS"),
        (lambda card: card.sel(source="IFS").flowcast.plot(kind="heatmap"), "baselines="),
        (lambda card: card.expand_dims(run=40).flowcast.plot(kind="lines"), "limit"),
    ],
)
def test_bad_requests_are_refused(card, call, message):
    with pytest.raises(xf.InputError, match=message):
        call(card)

"""Every call on quantities in Fahrenheit gives, through pint, what it gives on plain kelvin."""

from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pint
import pint_xarray  # noqa: F401
import pytest
import torch
import xarray as xr
from cases import assert_close, ensemble, no_computing, waves

import xflowcast as xf
from xflowcast.labels.decoding import as_dataset

UNITS = pint.UnitRegistry(force_ndarray_like=True)
QUICK = {"method": "var", "perturber": False, "progress": False}
FORECAST, TRUTH = ensemble(starts=24, offset=280.0)
YEARS = xr.date_range("1998", "2001-02", freq="6h")
CLIMATE = waves(times=YEARS, rows=5, columns=6).t.assign_coords(lat=TRUTH.lat).astype("f8")
RECORD = waves(rows=3, columns=4).t.astype("f8")
GAPPY = RECORD.where(np.random.default_rng(0).random(RECORD.shape) > 0.1)
HINT = (
    (TRUTH + np.random.default_rng(1).normal(size=TRUTH.shape))
    .rename("hint")
    .assign_attrs(units="K")
)
AREAS = (100 + TRUTH.lat).assign_attrs(units="km^2")
pytestmark = pytest.mark.filterwarnings("error::pint.UnitStrippedWarning")


def quantified(data):
    return data.pint.quantify(unit_registry=UNITS)


@dataclass(frozen=True)
class Guise:
    """The data as it is, or as quantities: the forecast in degF, and all else in degC."""

    is_plain: bool

    def main(self, data=FORECAST):
        return data if self.is_plain else quantified(data).pint.to("degF")

    def other(self, data=TRUTH):
        return data if self.is_plain else quantified(data).pint.to("degC")

    def level(self, kelvin):
        return kelvin if self.is_plain else UNITS.Quantity(kelvin, "K").to("degC")

    def error(self, kelvin):
        return kelvin if self.is_plain else UNITS.Quantity(kelvin, "delta_degC")

    def errors(self, kelvin):
        field = kelvin.assign_attrs(units="K")
        return field if self.is_plain else quantified(field).pint.to("delta_degF")

    @property
    def forecast(self):
        return self.main().flowcast

    @property
    def record(self):
        return self.main(RECORD).flowcast


PLAIN, PINT = Guise(True), Guise(False)


@cache
def model(guise):
    return guise.record.fit(**QUICK)


def starts(guise):
    return {"init_times": RECORD.time.values[-2:], "model": model(guise), "members": 4}


def kelvin(values):
    return values.assign_attrs(units="K")


def assimilated(guise, error):
    states = (
        RECORD[:8].rename(time="member").assign_coords(member=range(8), time=RECORD.time.values[-1])
    )
    return guise.main(states).flowcast.assimilate(guise.other(RECORD[-1]), error)


def updated(guise):
    early = RECORD[:50].flowcast.fit(**QUICK | {"method": "linear"})
    return early.update(guise.other(RECORD))


def wrapped(guise):
    """A module that keeps each value within 2 K of 280 K."""
    module = torch.nn.Tanh()
    scaling = {"mean": guise.level(280.0), "scale": guise.error(2.0)}
    return xf.Model.from_module(module, like=guise.main(RECORD), **scaling)


def against_truth(score):
    return lambda g: getattr(g.forecast, score)(g.other())


def of_event(score):
    return lambda g: getattr(g.forecast, score)(g.other(), g.level(280.5))


SCORES = ["bias", "correlation", "coverage", "crps", "energy_score", "mae", "pinball", "rmse"]
SCORES += ["nse", "rank_histogram", "spread", "spread_skill"]
CALLS = {
    **{score: against_truth(score) for score in SCORES},
    **{score: of_event(score) for score in ("brier", "contingency", "fss", "reliability", "roc")},
    "acc": lambda g: g.forecast.acc(g.other(), g.other(kelvin(TRUTH.mean("time")))),
    "weighted crps": lambda g: g.forecast.crps(g.other(), above=g.level(280.5)),
    "weights": lambda g: g.forecast.mae(
        g.other(), weights=AREAS if g.is_plain else quantified(AREAS)
    ),
    "rps": lambda g: g.forecast.rps(g.other(CLIMATE)),
    "rps with edges": lambda g: g.forecast.rps(g.other(), g.level([279.5, 280.5])),
    "error_accumulation": lambda g: g.forecast.error_accumulation(g.other(kelvin(FORECAST + 1))),
    "compare_ensembles": lambda g: g.forecast.compare_ensembles(
        g.other(kelvin(FORECAST[:, :3])), data_range=g.error(5.0), progress=False
    ).sel(metric="std_ssim"),
    "skill": lambda g: g.forecast.skill(g.other(), g.other(kelvin(FORECAST + 1))),
    "spectrum": lambda g: g.forecast.spectrum(g.other()).isel(wavenumber=slice(1, None)),
    "variogram_score": lambda g: g.forecast.variogram_score(g.other(), p=1),
    "issued probabilities": lambda g: xf.scores.brier(
        quantified(g.forecast.probability(g.level(280.5))), g.other(), g.level(280.5)
    ),
    "issued quantiles": lambda g: xf.scores.pinball(
        g.main(kelvin(FORECAST.quantile([0.1, 0.9], "member"))), g.other(), [0.1, 0.9]
    ),
    "probability": lambda g: g.forecast.probability(g.level([279.5, 280.5]), g.level(281.0)),
    "threshold by name": lambda g: g.forecast.probability({"t": g.level(280.5)}),
    "threshold as a map": lambda g: g.forecast.probability(g.other(TRUTH[0].drop_vars("time"))),
    "threshold as an array": lambda g: g.forecast.probability(g.other(kelvin(xr.DataArray(280.5)))),
    "categories": lambda g: g.forecast.categories(g.other(CLIMATE)),
    "edges": lambda g: g.forecast.categories(edges=[g.level(279.5), g.level(280.5)]),
    "first_passage": lambda g: g.forecast.first_passage(g.level(280.5)) / np.timedelta64(1, "h"),
    "area_mean": lambda g: g.forecast.area_mean("tropics"),
    "regrid": lambda g: g.forecast.regrid(g.other(TRUTH[:, 1:3])),
    "windows": lambda g: g.forecast.windows("18h", "max"),
    "export": lambda g: g.forecast.export("climpred"),
    "calibrate": lambda g: g.forecast.calibrate(g.other()),
    "hindcast": lambda g: g.forecast.calibrate(g.other(), hindcast=g.other(FORECAST)),
    "predictors": lambda g: g.forecast.calibrate(g.other(), predictors=g.other(HINT).to_dataset()),
    "fit_calibration": lambda g: g.main(FORECAST[20:]).flowcast.calibrate(
        xf.fit_calibration(g.other(FORECAST[:16]), g.other())
    ),
    "fill": lambda g: g.main(GAPPY).flowcast.fill(3, model=model(PLAIN), error=g.error(0.5)),
    "assimilate": lambda g: assimilated(g, g.error(0.5)),
    "error as a map": lambda g: assimilated(g, g.errors(0.5 + 0 * RECORD[0].drop_vars("time"))),
    "error by name": lambda g: assimilated(g, {"t": g.error(0.5)}),
    "from_module": lambda g: g.record.forecast(2, model=wrapped(g), init_times="latest"),
    "update": lambda g: g.record.forecast(2, **starts(g) | {"model": updated(g)}),
    "forecast": lambda g: g.record.forecast(2, **starts(g)),
    "another's model": lambda g: g.record.forecast(2, **starts(PLAIN)),
    "perturb": lambda g: g.record.perturb(0.1, method="gaussian", **starts(g)),
    "analog_forecast": lambda g: g.record.analog_forecast(2, library=g.other(RECORD), **starts(g)),
    "backtest": lambda g: g.record.backtest(2, folds=2, members=3, every=8, **QUICK),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_is_quantified_and_converted_with_the_right_offset(name):
    expected, result = CALLS[name](PLAIN), quantified(CALLS[name](PINT))
    if "units" in expected.attrs:
        result = result.pint.to(expected.units)
    assert expected.notnull().any()
    np.testing.assert_allclose(result.pint.dequantify(), expected, rtol=0, atol=1e-3)


def test_a_ratio_of_means_and_a_sum_of_rates():
    rain, gauge = (x.assign_attrs(units="mm/day") for x in (FORECAST, TRUTH))
    rate = quantified(rain).pint.to("inch/hour")
    assert_close(rate.flowcast.kge(quantified(gauge)), rain.flowcast.kge(gauge))
    total = quantified(rate.flowcast.windows("18h", "sum")).pint.to("mm").pint.dequantify()
    assert_close(total.squeeze("lead_time"), rain.sum("lead_time") / 4)


def test_forcings_may_be_a_quantified_forecast():
    record = xr.Dataset({"t": RECORD, "sea": RECORD.roll(lon=1)})
    driven, start = record.flowcast.fit(forcings="sea", **QUICK), RECORD.time[-1:].values
    sea = RECORD.flowcast.forecast(2, **starts(PLAIN)).to_dataset(name="sea")
    plain, mixed = (
        xf.forecast(record, 2, model=driven, init_times=start, forcings=forcings).t
        for forcings in (sea, quantified(sea).pint.to(sea="degF"))
    )
    assert_close(mixed, plain)


def test_an_error_is_a_difference_to_pint_and_to_cf():
    error = PINT.forecast.rmse(PINT.other())
    assert (error.units, error.units_metadata) == ("degR", "temperature: difference")
    in_celsius = quantified(error).pint.to("delta_degC").pint.magnitude
    assert_close(in_celsius, PLAIN.forecast.rmse(TRUTH).values)


def test_a_scorecard_states_the_units_of_each_metric():
    plain, card = (
        g.forecast.score(g.other(), baselines="persistence", threshold=g.level(280.5))
        for g in (PLAIN, PINT)
    )
    for metric in quantified(card).metric.values:
        ours, theirs = card.sel(metric=metric), plain.sel(metric=metric)
        values = UNITS.Quantity(ours.values, ours.t_units.item()).m_as(theirs.t_units.item())
        assert_close(values, theirs.values)
    assert "°F" in card.flowcast.plot().axes[0].get_ylabel()
    assert "degR" in set(card.flowcast.to_dataframe().units)
    plt.close("all")


@pytest.mark.parametrize("score", ["cosine_similarity", "relative_mse"])
def test_components_may_be_in_different_units(score):
    def wind(data):
        u = (data - 280).assign_attrs(units="m/s")
        return xr.Dataset({"u": u, "v": u.copy(data=u.values[::-1])})

    forecast, truth, call = wind(FORECAST), wind(TRUTH), getattr(xf.scores, score)
    mixed = quantified(forecast).pint.to(v="knot"), quantified(truth).pint.to(u="mph")
    results = [call(*pair, components=["u", "v"]) for pair in (mixed, (forecast, truth))]
    xr.testing.assert_allclose(quantified(results[0]).pint.dequantify(), results[1])


def test_a_store_holds_plain_units_and_the_input_stays_lazy_and_quantified(tmp_path):
    given = PINT.main(FORECAST.chunk(init_time=12)).to_dataset()
    with no_computing():
        given.flowcast.crps(PINT.other().to_dataset())
    given.flowcast.to_zarr(tmp_path / "f.zarr", progress=False)
    assert (given.t.pint.units, given.t.attrs) == (UNITS.degF, {})
    stored = quantified(xr.open_zarr(tmp_path / "f.zarr").t).pint.to("K")
    assert_close(stored.pint.dequantify(), FORECAST)
    assert "degF" in str(PINT.record.describe())


def test_coordinates_may_be_quantities_too():
    levels = {"level": ("level", [500.0, 850.0], {"units": "hPa"})}
    hours = {"lead_time": ("lead_time", [6, 12, 18], {"units": "hours"})}
    forecast, truth = (x.expand_dims(level=2).assign_coords(levels) for x in (FORECAST, TRUTH))
    error = quantified(forecast.assign_coords(hours)).flowcast.mae(quantified(truth))
    assert_close(error.values, forecast.flowcast.mae(truth).values)
    assert error.level.units == "hPa"
    for level in (UNITS.Quantity(85, "kPa"), "85000 Pa"):
        assert "850 hPa" in error.flowcast.plot(level=level).axes[0].get_title()
    plt.close("all")


def test_figures_take_quantities():
    forecast, truth = PINT.forecast, PINT.other()
    for draw in (forecast.plot_maps, forecast.plot_stamps):
        draw(truth, coastlines=False)
    chosen = forecast.plot_spaghetti(truth, contours=PINT.level(283.15), coastlines=False)
    assert any(list(getattr(lines, "levels", ())) == [50] for lines in chosen.collections)
    panels = (
        forecast.plot_plume(truth, threshold=PINT.level(283.15), units=UNITS.degF),
        *forecast.plot_meteogram(truth, threshold=PINT.level(283.15)).axes,
    )
    for panel in panels:
        assert (panel.lines[-1].get_ydata()[0], panel.texts[0].get_text()) == (50, "50 °F")
        assert np.nanmean(panel.lines[-2].get_ydata()) == pytest.approx(44.3, abs=4)
    plt.close("all")


@pytest.mark.parametrize(
    ("units", "written"),
    [
        ("degree_Celsius", "degC"),
        ("delta_degF", "degR"),
        ("kg / m**2 / s", "kg/m^2/s"),
        ("mm / year", "mm/year"),
        ("degC / day", "K/day"),
        ("knot", "knot"),
        ("dimensionless", "1"),
    ],
)
def test_units_are_written_as_udunits_spells_them(units, written):
    given = xr.DataArray(UNITS.Quantity(np.ones(2), units), name="x")
    assert as_dataset(given).x.units == written


def test_pure_numbers_and_differences_keep_their_kind():
    cover = xr.DataArray(UNITS.Quantity([0.2, 0.5, 0.9], "dimensionless"), dims="member")
    assert_close(cover.flowcast.probability(UNITS.Quantity(50, "percent")), 1 / 3)
    warming = xr.DataArray(UNITS.Quantity([1.0, 2, 3], "delta_degF"), dims="member")
    for threshold in (UNITS.Quantity(1, "delta_degC"), "1 degC", "1 K"):
        assert_close(warming.flowcast.probability(threshold), 2 / 3)

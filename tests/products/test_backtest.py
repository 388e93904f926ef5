from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, waves

import xflowcast as xf
from xflowcast.products import backtest as module

QUICK = {"method": "var", "progress": False}


def test_each_fold_is_the_forecast_of_a_fit_on_earlier_frames(ds):
    past = ds.t.flowcast.backtest(3, folds=2, members=4, every="12h", **QUICK)
    assert past.chunks
    assert "training_end" not in past.init_time.attrs
    assert past.init_time.values.tolist() == ds.time.values[30:57:2].tolist()
    starts = past.init_time.values[past.fold == 1]
    model = ds.isel(time=ds.time < starts[0]).flowcast.fit(perturber=False, **QUICK)
    expected = ds.t.flowcast.forecast(3, members=4, init_times=starts, model=model)
    assert_close(past.sel(init_time=starts), expected)
    card = past.flowcast.score(ds.t, metrics="crps", skill="persistence")
    assert card.sel(source="skill", metric="crps").min() > 0.5
    assert card.source.forecast_name == f"xflowcast {QUICK['method']}"


def test_no_start_depends_on_what_follows_it(ds):
    changed = ds.where(ds.time <= ds.time[44], 2 * ds - 250).isel(time=slice(None, None, -1))
    before, after = (x.flowcast.backtest(2, 3, 2, **QUICK).t for x in (ds, changed))
    assert_close(after[:15], before[:15])
    assert not np.allclose(after[15], before[15])


def test_pure_noise_shows_no_skill():
    # With so many points to so few frames, a fit that saw its starts would seem skilful.
    noise = waves(frames=80).t.copy(data=np.random.default_rng(0).normal(size=(80, 6, 8)))
    past = noise.flowcast.backtest(1, folds=2, **QUICK)
    assert past.flowcast.crps(noise) * np.sqrt(np.pi) > 0.97


def test_the_folds_share_max_time_and_keep_checkpoints_apart(ds, monkeypatch, tmp_path):
    asked, model = [], ds.flowcast.fit(perturber=False, **QUICK)

    def fit(data, max_time, checkpoint, **options):
        asked.append((round(max_time / 60), Path(str(checkpoint)).name))
        return model

    monkeypatch.setattr(module, "fit_model", fit)
    ds.flowcast.backtest(2, folds=3, max_time="1h", checkpoint=tmp_path)
    assert asked == [(20, "fold-0"), (30, "fold-1"), (60, "fold-2")]  # none used its share


def test_the_default_starts_visit_every_month(monkeypatch):
    monkeypatch.setattr(module, "USUAL_STARTS", 20)
    monthly = waves(times=xr.date_range("1980", periods=240, freq="MS"), rows=2, columns=3)
    past = monthly.flowcast.backtest(1, folds=1, **QUICK)
    assert past.sizes["init_time"] <= 20
    assert len(set(past.init_time.dt.month.values)) == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 29}, "Too few starts for 5 folds"),
        ({"steps": 2, "folds": 0}, "folds"),
        ({"steps": 2, "every": "9h"}, "no multiple"),
        ({"steps": 2, "max_time": "soon"}, "max_time"),
    ],
)
def test_bad_input(ds, options, message):
    with pytest.raises(xf.InputError, match=message):
        ds.flowcast.backtest(**options)


def test_chosen_starts_and_calendar_steps():
    days = xr.date_range("2019-01-01", periods=730)
    record = xr.DataArray(np.random.default_rng(0).normal(size=730), {"time": days}, name="v")
    quick = {"folds": 2, "members": 2, "method": "persistence", "progress": False}
    monthly = record.flowcast.backtest(2, every="3 months", **quick)
    assert list(monthly.indexes["init_time"]) == list(xr.date_range("2020", periods=4, freq="3MS"))
    chosen = record.flowcast.backtest(2, init_times=days[[300, 100, 200]], **quick)
    assert list(chosen.indexes["init_time"]) == list(days[[100, 200, 300]])


def test_forcings_as_they_were_forecast():
    days, push = xr.date_range("2019", periods=200), np.random.default_rng(0).normal(size=200)
    record = xr.Dataset({"v": ("time", 2 * push), "push": ("time", push)}, {"time": days})
    coords = {"init_time": days[120::20], "lead_time": np.arange(1, 4).astype("m8[D]")}
    runs = xr.DataArray(np.ones((4, 3)), coords, name="push")
    quick = {"folds": 2, "members": 2, "method": "var", "forcings": "push", "progress": False}
    past = record.flowcast.backtest(3, forcing_forecast=runs, **quick)
    assert list(past.indexes["init_time"]) == list(days[120::20])
    np.testing.assert_allclose(past.v, 2, atol=0.2)
    assert "as they were forecast" in past.source
    assert "taken as known" in record.flowcast.backtest(3, every=40, **quick).source
    with pytest.raises(xf.InputError, match="too short"):  # before the method is looked at
        record.flowcast.backtest(4, forcing_forecast=runs, **quick | {"method": "unknown"})


def test_a_station_that_opens_late_is_left_out_of_the_scores():
    coords = {"time": xr.date_range("2019", periods=200), "station": ["a", "b"]}
    record = xr.DataArray(np.random.default_rng(0).normal(size=(200, 2)), coords, name="v")
    record[:130, 1] = np.nan
    past = record.flowcast.backtest(1, folds=2, members=2, every=10, method="var", progress=False)
    with pytest.warns(xf.XflowcastWarning):
        error = past.flowcast.mae(record).compute()
    misses = abs(past.mean("member") - record.sel(time=past.valid_time))
    np.testing.assert_allclose(error, misses.mean(), rtol=1e-4)

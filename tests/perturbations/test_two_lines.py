"""`perturb` and then `forecast`, with no model named anywhere."""

import copy
import pickle
import re

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, autoregression, no_computing, quick_fit, waves

import xflowcast as xf
from xflowcast.model.model import parts_of
from xflowcast.options import OPTIONS
from xflowcast.perturbations import quick_model


@pytest.fixture
def fitted(monkeypatch):
    """The data of each quick fit. A few updates stand in for its seconds."""
    seen = []

    def fit(data, **options):
        seen.append(data)
        return quick_fit(data, **options | {"max_steps": 2})

    monkeypatch.setattr(quick_model, "fit", fit)
    return seen


@pytest.mark.parametrize("frames", [3, 60])
def test_the_two_lines_fit_once_say_so_once_and_store_nothing(fitted, frames):
    ds = waves(frames)
    with pytest.warns(xf.XflowcastWarning, match="quick.*max_time") as said:
        ens = ds.flowcast.perturb(sigma=0.2, members=50)
    forecast = ens.flowcast.forecast(steps=8)
    assert (len(said), len(fitted), OPTIONS.model) == (1, 1, None)
    assert ("too few" in str(said[0].message)) == (frames == 3)
    assert forecast.t.shape == (frames, 50, 8, 6, 8)
    assert (forecast.t[-1].std("member") > 0).all()
    with pytest.raises(xf.InputError, match="none is set"):
        ds.flowcast.forecast()


@pytest.mark.parametrize(("start", "first"), [(59, 40), (30, 11), (5, 0)])
def test_of_a_large_record_only_frames_near_the_starts_are_learned(
    fitted, ds, monkeypatch, start, first
):
    monkeypatch.setattr(quick_model, "MOST_VALUES", 20 * 6 * 8)
    backward = ds.isel(time=slice(None, None, -1)).chunk(time=5)
    with pytest.warns(xf.XflowcastWarning, match="20 of the 60 frames"):
        backward.flowcast.perturb(init_times=ds.time[start])
    np.testing.assert_array_equal(fitted[0].time, ds.time[first : first + 20])


def test_what_cannot_work_is_refused_before_any_fit(fitted, ds, monkeypatch):
    for options in ({"sigma": -1}, {"members": 0}, {"init_times": "1990"}, {"seed": -1}):
        with pytest.raises(xf.InputError):
            ds.flowcast.perturb(**options)
    with pytest.raises(xf.InputError, match="single time"):
        ds.isel(time=0).flowcast.perturb()
    monkeypatch.setattr(quick_model, "MOST_VALUES", 100)
    with no_computing():
        with pytest.raises(xf.InputError, match=r"half a minute.*method='gaussian'"):
            ds.chunk().flowcast.perturb(0.2)
        ds.chunk().flowcast.perturb(0.2, method="gaussian")
    assert not fitted


@pytest.mark.parametrize(
    "change",
    [
        lambda ens: ens.isel(time=-1),
        lambda ens: ens.sel(member=[2, 0]).t,
        lambda ens: ens.isel(member=1, drop=True),
        lambda ens: ens.mean("member"),
        lambda ens: (ens.compute() + 1).where(ens > 0).chunk(),
        lambda ens: xr.concat([ens.isel(time=[0]), ens.isel(time=[2])], "time"),
        lambda ens: pickle.loads(pickle.dumps(copy.deepcopy(ens))),
    ],
)
def test_states_carry_their_model(model, ds, times, change):
    states = change(ds.flowcast.perturb(0.2, 3, init_times=times, model=model))
    made = states.flowcast.forecast(1).init_time.source
    assert made == ds.flowcast.forecast(1, init_times=times, model=model).source
    assert not ds.time.encoding


def test_a_named_model_comes_first_and_a_file_holds_none(model, ds, times, tmp_path):
    states = ds.flowcast.perturb(0.2, 3, init_times=times, model=model)
    other = quick_fit(ds, method="persistence", perturber=False)
    assert "persistence" in states.flowcast.forecast(1, model=other).source
    with xf.set_options(model=other):
        assert "persistence" in states.flowcast.forecast(1).source
    states.to_netcdf(tmp_path / "states.nc")
    states.to_zarr(tmp_path / "states.zarr", zarr_format=2)
    with pytest.raises(xf.InputError, match="not through a file"):
        xf.open_dataset(tmp_path / "states.nc").flowcast.forecast(1)


@pytest.mark.parametrize("method", ["flow", "gaussian"])
def test_the_stated_size_is_the_true_one_and_its_advice_works(method):
    data = 10 * autoregression(4000, 1, persistence=0.98).squeeze("run", drop=True)
    data.x.attrs["units"] = "degC"
    model = quick_fit(data, method="var", history=1)

    def perturb(sigma):
        return data.flowcast.perturb(sigma, 400, method=method, init_times=[9, 99], model=model)

    with pytest.warns(xf.XflowcastWarning, match="far larger") as said:
        states = perturb(0.8)
    size, error = map(float, re.findall(r"([\d.]+) K", states.member.perturbation))
    assert_close(size, float(states.x.std("member").mean()), 0.2)
    assert_close(error, 10 * np.sqrt(1 - 0.98**2), 0.1)
    assert states.member.perturbation in states.flowcast.describe()
    perturb(float(re.search(r"use sigma=([\d.]+)", str(said[0].message))[1]))


def test_the_size_that_a_model_chose_gives_no_warning(ds, times):
    model = quick_fit(ds, method="transport")
    with pytest.warns(xf.XflowcastWarning, match="far larger"):
        ds.flowcast.perturb(3.0, 2, init_times=times, model=model)
    parts_of(model).sigma = 3.0
    ds.flowcast.perturb("auto", 2, init_times=times, model=model)


def test_the_stated_error_is_that_of_the_models_own_forecasts():
    """The wave travels, so persistence misses by far more."""
    data = waves(400)
    model = quick_fit(data.isel(time=slice(300)))
    starts = data.time[310:390:4]
    states = data.flowcast.perturb(0.01, 2, init_times=starts, model=model)
    stated = float(re.search(r"error of ([\d.]+) K", states.member.perturbation)[1])
    forecast = data.flowcast.forecast(1, init_times=starts, model=model)
    assert_close(stated, float(forecast.flowcast.rmse(data).t[0]), 0.15)


def test_a_barely_trained_flow_moves_a_seasonal_record_by_the_size_that_it_states():
    data = waves(times=xr.date_range("2001-01-01", periods=1100))
    noise = np.random.default_rng(1).normal(size=data.t.shape)
    data.t.values[:] = (
        280 + 2 * noise + 15 * np.cos(np.arange(1100) / 365.25 * 2 * np.pi)[:, None, None]
    )
    options = {"init_times": data.time[500:502], "history": False, "model": quick_fit(data)}
    states = data.flowcast.perturb(0.2, 20, **options)
    stated = float(re.search(r"about ([\d.]+) K", states.member.perturbation)[1])
    assert_close([stated, float(states.t.std("member", ddof=1).mean())], 0.2 * 2, 0.15)

"""Mistakes are refused at the call, before any computing, with the cause and the fix."""

import numpy as np
import pytest
import xarray as xr
from cases import no_computing, quick_fit, waves

import xflowcast as xf


def refused(message, call, *arguments, **options):
    with no_computing(), pytest.raises(xf.InputError, match=message):
        call(*arguments, **options)


def test_errors_are_value_errors():
    assert all(
        issubclass(kind, ValueError)
        for kind in (xf.InputError, xf.ModelFileError, xf.TrainingError)
    )


@pytest.mark.parametrize("call", ["perturb", "forecast"])
def test_no_model(ds, call):
    refused("none is set.*set_options", getattr(ds.isel(time=0).flowcast, call))
    refused("got str.*load_model", getattr(ds.flowcast, call), model="model")


@pytest.mark.parametrize("call", ["perturb", "forecast"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(time=0, drop=True), "time axis.*assign_coords"),
        (lambda ds: ds.isel(time=slice(0)), "at least one time"),
        (lambda ds: ds.rename(t="rain"), r"needs the variables \['t'\].*\['rain'\]"),
        (lambda ds: ds.isel(lat=slice(4)), r"grids differ: expected lat.*6 in all.*got lat"),
        (lambda ds: ds.assign_coords(lon=ds.lon + 1), "grids differ"),
        (lambda ds: ds.isel(lon=0), "grids differ"),
        (lambda ds: ds.expand_dims(level=[500, 850]), "also has level"),
        (lambda ds: ds.assign(t=ds.t.assign_attrs(units="m")), "from 'm' to the expected 'K'"),
        (lambda ds: ds.assign_coords(time=np.arange(60)), "Expected times to be dates"),
    ],
)
def test_data_that_does_not_fit_the_model(ds, model, call, change, message):
    refused(message, getattr(change(ds.chunk()).flowcast, call), model=model)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        *[
            ("perturb", {"sigma": sigma}, "Expected sigma")
            for sigma in (-0.1, np.nan, np.inf, "big", None, True)
        ],
        *[
            (call, {"members": n}, "members")
            for call in ("perturb", "forecast")
            for n in (0, -1, 2.5, range(0), range(-2, 2), 10**12)
        ],
        *[("forecast", {"steps": n}, "steps") for n in (0, -3, 1.5, "8", 10**12)],
        ("forecast", {"steps": 10**6, "members": 10**6}, "past the limit"),
        ("perturb", {"noise": "pink"}, "one of"),
        ("perturb", {"method": "magic"}, "one of"),
        ("perturb", {"seed": -1}, "seed"),
        ("forecast", {"init_times": ["1990-01-01"]}, "not in the data"),
        ("forecast", {"init_times": "1990"}, "selects none"),
        ("forecast", {"init_times": []}, "at least one"),
        ("forecast", {"solver": "guess"}, "one of"),
        ("forecast", {"solver": "dopri5", "solver_steps": 4}, "its own steps"),
        ("forecast", {"output": "mean"}, "one of"),
        ("forecast", {"device": "abacus"}, "Expected device"),
        ("forecast", {"forcings": waves()}, "no forcings"),
    ],
)
def test_arguments(ds, model, call, options, message):
    refused(message, getattr(ds.chunk().flowcast, call), model=model, **options)


def test_members_that_contradict_the_input(ds, model, times):
    ensemble = ds.flowcast.perturb(members=3, init_times=times, model=model)
    refused("contradicts", ensemble.flowcast.forecast, members=4, model=model)
    refused("distinct members", xr.concat([ensemble] * 2, "member").flowcast.forecast, model=model)
    refused("already has members", ensemble.flowcast.perturb, model=model)


def test_a_model_without_the_part_that_is_asked_for(ds):
    model = ds.flowcast.fit(method="persistence", perturber=False)
    refused("perturber=False", ds.flowcast.perturb, model=model)
    refused("no ODE", ds.flowcast.forecast, model=model, solver="euler")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "rain"}, r"\['rain'\].*\['t'\]"),
        ({"method": "magic"}, "one of"),
        ({"network": "magic"}, "one of"),
        ({"network": {"layers": 3}}, "Expected network"),
        ({"history": 0}, "history"),
        ({"horizon": 10**9}, "past the limit"),
        ({"history": 100}, "Too few frames"),
        ({"step": "5h"}, "Too few frames"),
        ({"step": 2}, "does not go with"),
        ({"method": "transport", "history": 2}, "equal horizon"),
        ({"max_time": "soon"}, "duration"),
        ({"max_time": "5"}, "duration"),
        ({"max_time": -1}, "positive"),
        ({"max_steps": 0}, "max_steps"),
        ({"validation": 1}, "share"),
        ({"validation": 0}, "Pass max_time"),
        ({"sample_dims": "run"}, "sample_dims among"),
        ({"transforms": {"t": "cube"}}, "'sqrt', 'log'"),
        ({"device": "cuda:99"}, "which are here"),
    ],
)
def test_fit_arguments(ds, options, message):
    refused(message, ds.chunk().flowcast.fit, **options)


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_too_few_frames(frames):
    refused("Too few frames", waves(frames).chunk().flowcast.fit)


def test_a_state_past_the_limit_is_refused_without_reading_it():
    import dask.array as da

    huge = xr.DataArray(
        da.zeros((30, 40_000, 40_000), chunks=(1, -1, -1)), {"time": range(30)}, ("time", "y", "x")
    )
    refused("past the limit", huge.flowcast.fit)


def test_an_ensemble_is_not_taken_for_levels(ds):
    refused("sample_dims='number'", ds.expand_dims(number=3).flowcast.fit)


def test_data_with_no_values(ds):
    with pytest.raises(xf.InputError, match="all of them are missing"):
        quick_fit(ds * np.nan)


def test_options():
    refused("options among", xf.set_options, modle=None)
    refused("Expected memory", xf.set_options, memory="lots")

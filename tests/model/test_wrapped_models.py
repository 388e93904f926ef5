"""A user's own trained module or function, against that same code run by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn

import xflowcast as xf

DAYS = pd.date_range("2000-01-01", periods=40)


def record():
    """Its variables, axes and labels are all out of the order that a model keeps."""
    random = np.random.default_rng(0)
    coords = {"time": DAYS, "level": [850, 500], "lon": [0.0, 10, 20, 30], "lat": [50.0, 40, 30]}
    return xr.Dataset(
        {
            "z": (("time", "lon", "lat"), 5 + random.normal(size=(40, 4, 3)), {"units": "m"}),
            "heat": (("time", "lon", "lat"), random.normal(size=(40, 4, 3))),
            "a": (("time", "level", "lon", "lat"), 2 * random.normal(size=(40, 2, 4, 3))),
        },
        coords,
    )


def channels(data):
    return torch.tensor(np.concatenate([data.z.values[:, None], data.a.values], 1)).float()


def convolution(inputs, outputs=3):
    torch.manual_seed(0)
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def test_a_step_gets_its_frames_as_it_was_trained_on_them(tmp_path):
    data, module = record(), convolution(7)
    mean, scale = torch.tensor([5.0, 1, -1]).view(3, 1, 1), torch.tensor([1.0, 2, 3]).view(3, 1, 1)
    by_variable = {"z": 1.0, "a": xr.DataArray([3.0, 2], {"level": [500, 850]})}
    model = xf.Model.from_module(
        module, like=data, history=2, forcings="heat", mean=[5, 1, -1], scale=by_variable
    )
    frames, heat = (
        list((channels(data)[9:11] - mean) / scale),
        torch.tensor(data.heat.values).float(),
    )
    for lead in (11, 12, 13):
        frames.append(module(torch.cat([*frames[-2:], heat[lead, None]])).detach())
    expected = torch.stack(frames[2:]) * scale + mean

    model.save(tmp_path)
    with pytest.raises(xf.ModelFileError, match="network="):
        xf.load_model(tmp_path)
    reopened = xf.load_model(tmp_path, network=nn.Conv2d(7, 3, 3, padding=1))
    for own, given in ((model, data), (reopened, data.sortby("lat").transpose("lat", ...).chunk())):
        made = xf.forecast(given, 3, model=own, init_times=DAYS[[10]]).isel(init_time=0, member=0)
        made = made.sel(lat=data.lat).transpose("lead_time", "level", "lon", "lat")
        np.testing.assert_allclose(channels(made), expected, atol=1e-4)


class Decay(nn.Module):
    def forward(self, x, t):
        return -2 * t.view(-1, 1, 1, 1) * x


class Widening(nn.Module):
    """The exact flow from standard noise to half the last frame plus three times that noise."""

    def forward(self, x, t, frames):
        t, mean = t.view(-1, 1, 1, 1), frames / 2
        return mean + 2 * (x - t * mean) / (1 + 2 * t)


def test_a_transport_is_followed_by_any_solver():
    snapshot = record()[["z"]].isel(time=[0])
    model = xf.Model.from_module(Decay(), like=snapshot, kind="transport", step="1D")
    made = xf.forecast(snapshot, 2, model=model, solver="dopri5")
    np.testing.assert_allclose(made.z[0, 0, -1], snapshot.z[0] * np.exp(-2), rtol=2e-3)


def test_a_flow_draws_noise_by_start_and_member():
    data = record()[["z"]]
    model = xf.Model.from_module(Widening(), like=data, kind="flow")
    made = xf.forecast(data, 1, model=model, members=40).z[:, :, 0].compute()
    errors = made - data.z.rename(time="init_time") / 2
    assert abs(errors.mean()) < 0.1
    assert float(errors.std("member", ddof=1).mean()) == pytest.approx(3, rel=0.03)
    some = xf.forecast(data, 1, model=model, members=range(5, 8), init_times=DAYS[[7]]).z[0, :, 0]
    np.testing.assert_allclose(some, made[7, 5:8], atol=1e-5)


class Whole(nn.Module):
    def forward(self, frames):
        return frames.long()


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (convolution(2, 1), {}, r"frames of shape \(3, 1, 4, 3\)"),
        (convolution(1, 2), {}, r"shape \(3, 1, 4, 3\).*got torch.float32 of shape \(3, 2, 4, 3\)"),
        (Whole(), {}, "got torch.int64"),
        (Decay(), {"kind": "flow"}, r"forward\(x, t\)"),
        (Decay(), {"kind": "transport", "history": 2}, "only the last frame"),
        (nn.Identity(), {"scale": [1, 2]}, "each of the 1 channels"),
        (nn.Identity(), {"scale": 0}, "above 0"),
        (abs, {}, "torch.nn.Module"),
    ],
)
def test_a_fault_is_reported_at_the_call(module, options, message):
    with pytest.raises(xf.InputError, match=message):
        xf.Model.from_module(module, like=record()[["z"]], **options)


def logistic(frames=900):
    """A chaotic map with a little noise, which no linear forecast can follow."""
    random, values = np.random.default_rng(0), np.full((frames, 4), [0.1, 0.2, 0.3, 0.4])
    for n in range(1, frames):
        values[n] = 1 - 1.7 * values[n - 1] ** 2 + random.normal(0, 0.02, 4)
    return xr.Dataset(
        {"x": (("time", "site"), values)}, {"time": pd.date_range("2000", periods=frames)}
    )


class Map(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.7))

    def forward(self, frames):
        return 1 - self.rate * frames**2


def wrapped_map(data, as_module):
    if as_module:
        return xf.Model.from_module(Map(), like=data)
    return xf.Model.from_function(lambda state: 1 - 1.7 * state**2, like=data, vectorised=True)


@pytest.mark.parametrize("as_module", [True, False])
def test_a_fit_gives_a_deterministic_model_its_spread(as_module, tmp_path):
    data, quick = logistic(), {"max_steps": 30, "progress": False}
    model = xf.fit(data.isel(time=slice(700)), start_from=wrapped_map(data, as_module), **quick)
    linear = xf.fit(
        data.isel(time=slice(700)), method="linear", history=1, perturber=False, **quick
    )
    starts = xf.perturb(data, members=16, init_times=data.time[700:880], model=model)
    ours, theirs = (xf.forecast(starts, 12, model=own).x.compute() for own in (model, linear))
    ratio = xf.scores.crps(ours, data.x) / xf.scores.crps(theirs, data.x)
    assert ratio[0] < 0.1
    assert ratio.max() < 1.1
    assert abs(np.log(xf.scores.spread_skill(ours, data.x))).max() < 0.3
    assert model.verdict.crps_over_classical.iloc[0] < 0.2
    if as_module:
        model.save(tmp_path)
        again = xf.forecast(starts, 12, model=xf.load_model(tmp_path, network=Map()))
        np.testing.assert_array_equal(again.x, ours)


@pytest.mark.parametrize("as_module", [True, False])
def test_lagged_and_bred_members_come_from_the_model(as_module):
    data = logistic(30)
    given = {"model": wrapped_map(data, as_module), "init_times": data.time[[20]]}
    lagged = xf.perturb(data, members=2, method="lagged", **given)
    np.testing.assert_allclose(lagged.x[0, 1], 1 - 1.7 * data.x[19] ** 2, atol=1e-5)
    bred = xf.perturb(data, 0.01, 3, method="bred", **given)
    size = np.sqrt((((bred.x - data.x) / data.x.std("time")) ** 2).mean("site"))
    np.testing.assert_allclose(size, 0.01, rtol=1e-2)


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_function_gets_its_history_and_its_time(vectorised):
    def advance(frames):
        day = frames["valid_time" if vectorised else "time"].dt.day.isel(time=-1, drop=True)
        return 2 * frames.isel(time=-1, drop=True) - frames.isel(time=0, drop=True) + day

    data = logistic(30)
    model = xf.Model.from_function(advance, like=data, history=2, vectorised=vectorised)
    x, given = data.x.values, {"model": model, "init_times": data.time[[20]]}
    first = 2 * x[20] - x[19] + 21
    np.testing.assert_allclose(
        xf.forecast(data, 2, **given).x[0, 0], [first, 2 * first - x[20] + 22]
    )
    lagged = xf.perturb(data, members=2, method="lagged", **given).x.isel(lag=-1)
    np.testing.assert_allclose(lagged[0, 1], 2 * x[19] - x[18] + 20, rtol=1e-5)


def test_validation_data_judges_the_fit_and_teaches_it_nothing():
    data, options = logistic(400), {"method": "linear", "perturber": False, "progress": False}
    train, held = data.isel(time=slice(300)), data.isel(time=slice(300, None))
    usual, shifted = (xf.fit(train, validation=own, **options) for own in (held, held + 5))
    made = (
        xf.forecast(train, 2, model=own, members=3, init_times="latest") for own in (usual, shifted)
    )
    np.testing.assert_array_equal(*(own.x for own in made))
    assert shifted.verdict.spread_skill.iloc[-1] < 0.3 < usual.verdict.spread_skill.iloc[-1]
    with pytest.raises(xf.InputError, match="repeats the times"):
        xf.fit(train, validation=data, **options)


def test_a_callback_sees_the_log_and_can_end_it():
    rows = []

    def watch(row):
        rows.append(row)
        return row.stage == "first guess"

    model = xf.fit(logistic(200), max_steps=6, callback=watch, progress=False)
    assert [row.stage for row in rows] == list(model.log.stage)
    assert list(model.log.stage).count("first guess") == 1
    assert model.log.stage.iloc[-1] == "first guess"
    assert len(model.verdict)

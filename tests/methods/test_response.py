"""The response to forcings, on simulated laws whose best forecast is known."""

import re

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, quick_fit
from scipy.signal import lfilter

import xflowcast as xf
from xflowcast.packing.layout import Field
from xflowcast.packing.vectors import vector_channels

FRAMES, NOISE = 1500, 0.2
BEST = NOISE / np.sqrt(np.pi)
LINEAR = {"method": "linear", "perturber": False, "max_steps": 30}


def series(**variables):
    dims = ("time", "site")
    return xr.Dataset({k: (dims, v) for k, v in variables.items()}, {"time": np.arange(FRAMES)})


def crps(data, model, steps=200):
    made = data.flowcast.forecast(steps, model=model, members=10, init_times=[1290])
    return made.flowcast.crps(data).y


@pytest.fixture(scope="module")
def store():
    """A slow store of one forcing, the next frame of another, and nothing of a third."""
    slow, soon, idle, noise = np.random.default_rng(0).normal(size=(4, FRAMES, 3))
    y = lfilter([0.3], [1, -31 / 32], slow, axis=0) + 0.5 * np.roll(soon, -1, 0) + NOISE * noise
    data = series(y=y, slow=slow, soon=soon, idle=idle)
    return data, quick_fit(data.isel(time=slice(1280)), forcings=["slow", "soon", "idle"], **LINEAR)


def test_long_memory_and_the_frames_around_count_at_every_lead(store):
    scores = crps(*store)
    assert scores[:100].mean() < 1.2 * BEST
    assert scores[100:].mean() < 1.2 * BEST


def test_the_printed_model_ranks_the_forcings_and_says_that_they_were_known(store):
    text = repr(store[1])
    rises = {name: int(rise) for name, rise in re.findall(r"(slow|soon|idle) \+(\d+)%", text)}
    assert min(rises["slow"], rises["soon"]) > 100
    assert rises["idle"] < 5
    assert "with the forcings known" in text


def test_a_start_with_no_past_is_warned_of(store):
    data, model = store
    with pytest.warns(xf.XflowcastWarning, match="before a start.*whole record"):
        data.isel(time=slice(1285, None)).flowcast.forecast(2, model=model, init_times=[1290])


def test_it_saves_and_resumes(store, tmp_path):
    data, model = store
    model.save(tmp_path / "model")
    assert_close(crps(data, xf.load_model(tmp_path / "model"), 3), crps(data, model, 3))
    options = {"forcings": "soon", "checkpoint": tmp_path / "fit", "max_steps": 8}
    first, again = (quick_fit(data[["y", "soon"]], **options) for _ in range(2))
    assert_close(crps(data, again, 3), crps(data, first, 3), 0.1)


def test_a_power_curve_and_errors_that_grow_with_it():
    u, v, noise = np.random.default_rng(0).normal(size=(3, FRAMES, 4))
    power = np.tanh(2 * (np.hypot(u, v) - 1.2))
    size = 0.2 + 0.17 * power
    data = series(y=power + size * noise, u=u, v=v)
    model = quick_fit(data.isel(time=slice(1280)), forcings=["u", "v"], **LINEAR)
    assert crps(data, model).mean() < 1.15 * size.mean() / np.sqrt(np.pi)
    made = data.flowcast.forecast(200, model=model, members=20, init_times=[1290])
    spread, size = made.y[0].std("member").values, size[1291:1491]
    assert spread[size > 0.3].mean() > 3 * spread[size < 0.08].mean()


def test_a_daily_total_is_taken_apart_and_a_daily_cycle_is_not():
    random, hours = np.random.default_rng(0), xr.date_range("2020", periods=960, freq="h")
    amounts = random.gamma(1, 1, (40, 24))
    given = {"total": amounts.cumsum(1).ravel(), "sun": np.sin(np.arange(960) * np.pi / 12).clip(0)}
    given["y"] = amounts.ravel() + NOISE * random.normal(size=960)
    data = xr.Dataset({name: ("time", values) for name, values in given.items()}, {"time": hours})
    options = LINEAR | {"max_steps": 8, "transforms": {"y": None}}
    model = quick_fit(data.isel(time=slice(800)), forcings=["sun", "total"], **options)
    assert model._parts.propagator.response.totals.flatten().tolist() == [0, 1]
    made = data.flowcast.forecast(120, model=model, members=10, init_times=hours[810])
    assert made.flowcast.crps(data).y.mean() < 1.25 * BEST


def test_a_grid_that_is_streamed_reads_the_frames_around():
    push, noise = np.random.default_rng(0).normal(size=(2, 200, 8, 8)).astype("f4")
    dims = ("time", "row", "column")
    y = np.roll(push, -2, 0) + NOISE * noise
    data = xr.Dataset({"y": (dims, y), "push": (dims, push)}, {"time": np.arange(200)})
    with xf.set_options(memory="165kB"):
        model = quick_fit(data.isel(time=slice(170)), forcings="push", max_steps=5, perturber=False)
    made = data.flowcast.forecast(4, model=model, members=8, init_times=[180, 190])
    assert made.flowcast.crps(data).y.mean() < 2 * BEST


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["u10", "u100", "v100", "v10"], ((0, 3), (1, 2))),
        (["uas", "vas", "hurs"], ((0, 1),)),
        (["10m_u_component_of_wind", "10m_v_component_of_wind"], ((0, 1),)),
        (["up", "vp", "sun", "svn"], ()),
    ],
)
def test_components_are_paired_by_name(names, expected):
    assert vector_channels(tuple(Field(name, None) for name in names), xr.Dataset()) == expected

"""On a simulated accelerator, every call gives the CPU's values, and seldom waits for it."""

import threading
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
import xarray as xr
from cases import assert_close, autoregression, quick_fit, waves
from second_device import DEVICE, second_device

import xflowcast as xf
from xflowcast.forecasting import chunk_plan, noise
from xflowcast.forecasting.rollout import MethodRollout
from xflowcast.hardware import devices
from xflowcast.methods import METHODS
from xflowcast.methods.parts.solvers import FIXED_STEP, Solver

FEW_STEPS = {"ddpm": {"solver_steps": 2}, "follmer": {"solver_steps": 2}}


@cache
def fitted(method):
    return quick_fit(waves(24), method=method, perturber=False, validation=0)


def compared(call):
    """Check a result against the CPU's, and return the device's traffic."""
    expected = call().compute()
    with second_device() as traffic:
        actual = call().compute()
    assert traffic.operations
    assert_close(actual, expected)
    return traffic


def test_the_device_is_as_strict_as_a_gpu_and_counts():
    with second_device() as traffic:
        there = torch.arange(3.0).to(DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="float64"):
            there.double()
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()
        assert (there.sum().item(), len(there[there > 0])) == (3, 2)
    assert (traffic.uploads.total(), traffic.reads.total()) == (1, 2)


@pytest.mark.parametrize("method", METHODS)
def test_a_segment_is_read_once_and_nothing_is_copied_in_its_steps(method, ds, times):
    def run(steps):
        options = FEW_STEPS.get(method, {})
        return ds.flowcast.forecast(steps, members=2, init_times=times, model=model, **options).t

    model = fitted(method)
    longer = compared(lambda: run(3))
    with second_device() as shorter:
        run(1).compute()
    assert (longer.reads, longer.uploads) == (shorter.reads, shorter.uploads)
    assert longer.reads.total() == 1
    assert sum(n for line, n in longer.uploads.items() if "transfers" in line) == 2  # int and float


def test_a_model_of_format_1_runs_there_too():
    folder = Path(__file__).parents[1] / "fixtures/format-1"
    model, start = xf.load_model(folder / "flow"), xr.open_dataset(folder / "start.nc")
    compared(lambda: xf.forecast(start, 3, members=2, init_times=start.time[1], model=model).t)


@pytest.mark.parametrize("crowding", [1, 2])
@pytest.mark.parametrize("name", FIXED_STEP)
def test_solvers_take_the_same_steps_and_never_wait(name, crowding):
    def velocity(flow_time, x):
        return flow_time[:, None] - x.square()

    start = torch.rand(2, 3, generator=torch.Generator().manual_seed(0))
    solver = Solver(name, 3, crowding)
    with second_device() as traffic:
        end = solver.integrate(velocity, start.to(DEVICE))
    assert not traffic.reads
    assert_close(end.values_on_host, solver.integrate(velocity, start))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("flow", {"solver": "dopri5"}),
        ("direct", {"output": "moments"}),
        ("hidden_ode", {"lead_times": ["2h", "9h"]}),
        ("advection", {"hidden": True}),
    ],
)
def test_the_options_of_a_forecast(method, options, ds, times):
    options = {"init_times": times, "members": 2, "model": fitted(method), **options}
    steps = {} if "lead_times" in options else {"steps": 1}
    compared(lambda: ds.flowcast.forecast(**steps, **options).to_dataarray())


@pytest.mark.parametrize(
    "options", [{"sigma": 0.2}, {"sigma": 0.2, "method": "bred", "cycles": 2}, {"method": "lagged"}]
)
@pytest.mark.filterwarnings("ignore::xflowcast.XflowcastWarning")
def test_perturbations(options, ds, times, model):
    compared(lambda: ds.flowcast.perturb(members=2, init_times=times, model=model, **options).t)


def test_forcings_holes_and_a_chain_of_segments(ds, times, monkeypatch):
    data = ds.assign(sun=ds.t.roll(lon=1), height=ds.t[0].drop_vars("time")).isel(time=slice(36))
    data["t"][10:12, 2, 3] = np.nan
    model = quick_fit(data, forcings="sun", perturber=False, validation=0)
    monkeypatch.setattr(chunk_plan, "CHUNKS_IN_MEMORY", 10**7)
    traffic = compared(
        lambda: data.flowcast.forecast(3, members=2, init_times=times, model=model).t
    )
    assert traffic.reads.total() == 3  # one task for all six members, in three segments


def test_noise_is_the_same_on_both_devices_and_is_splitmix64():
    """1234567 is the seed of the reference sequence that is published with the generator."""
    first = 6457827717110365317
    halves = (np.array([first >> 41, first & 0x7FFFFF]) + 0.5) / 2**23
    keys = np.array([1234567, 2**64 - 1, 2**63], "u8")
    with second_device() as traffic:
        there = noise.as_key_tensor(keys).to(DEVICE)
        uniform, step = noise.draw(there, (2,), "uniform"), noise.step_noise(there, (501,), 7)(2)
    assert (traffic.uploads.total(), traffic.reads.total()) == (1, 0)
    assert_close(uniform.values_on_host[0], (2 * halves - 1) * 3**0.5)
    on_cpu = noise.step_noise(noise.as_key_tensor(keys), (501,), 7)(2)
    np.testing.assert_allclose(step.values_on_host, on_cpu, atol=2e-6)


def test_tasks_fill_a_batch_of_the_device_as_far_as_memory_allows(ds, monkeypatch):
    def task_sizes(memory):
        sizes.clear()
        with xf.set_options(memory=memory):
            compared(lambda: ds.flowcast.forecast(1, members=4, init_times=starts, model=model).t)
        assert sizes[:12] == [4] * 12  # on the CPU
        return sizes[12:]

    def counting(self, *arguments):
        frames, restart = advance(self, *arguments)
        return sizes.append(len(frames)) or frames, restart

    sizes, advance, model, starts = [], MethodRollout.advance, fitted("climatology"), ds.time[:12]
    monkeypatch.setattr(MethodRollout, "advance", counting)
    monkeypatch.setattr(chunk_plan, "TASK_VALUES", 4 * 48)
    monkeypatch.setitem(devices.BATCH_POINTS, "cuda", 24 * 48)
    assert task_sizes("1GB") == [24, 24]
    monkeypatch.setattr(chunk_plan, "TASKS_IN_MEMORY", 10**6 // (8 * 48 * 4))
    assert task_sizes("1MB") == [8] * 6


@pytest.mark.parametrize("cores", [1, 64])
def test_two_tasks_share_a_gpu_whatever_the_cores(cores, monkeypatch):
    def third():
        with devices.inference(gpu):
            entered.set()

    monkeypatch.setattr(devices, "CPU_COUNT", cores)
    gpu, entered = torch.device("cuda"), threading.Event()
    with ExitStack() as turns:
        turns.enter_context(devices.inference(gpu))
        threading.Thread(target=third, daemon=True).start()
        assert entered.wait(30)
        entered.clear()
        turns.enter_context(devices.inference(gpu))
        threading.Thread(target=third, daemon=True).start()
        assert not entered.wait(0.1)
    assert entered.wait(30)


def test_a_store_begun_on_one_device_is_the_same_forecast_on_another(ds, times, tmp_path):
    def forecast():
        return ds.flowcast.forecast(2, members=2, init_times=times, model=fitted("climatology"))

    with second_device():
        forecast().flowcast.to_zarr(tmp_path / "out", progress=False)
        card = forecast().flowcast.score(ds, progress=False)
    forecast().flowcast.to_zarr(tmp_path / "out", progress=False)  # another would be refused
    assert_close(xf.open_dataset(tmp_path / "out").t, forecast().t)
    xr.testing.assert_allclose(card, forecast().flowcast.score(ds, progress=False), rtol=1e-4)


@pytest.mark.parametrize("wanted", [7, 30, 1000])
def test_joined_tasks_give_each_uneven_chunk_its_own_members(wanted, monkeypatch):
    data = autoregression(12, 3).assign(push=autoregression(12, 3, seed=1).x)
    model = quick_fit(data, method="var", sample_dims="run", forcings="push", perturber=False)
    theirs = data.assign(x=data.x + xr.DataArray(np.arange(5.0), dims="member"))
    plan = chunk_plan.ChunkPlan(((2, 1), (2, 2, 1), (2, 2, 1)), (2, 1))
    monkeypatch.setattr(chunk_plan.ChunkPlan, "within", lambda *_: plan)
    for start in (data, theirs):
        options = {"members": 5, "init_times": slice(2, 6), "model": model}
        apart = start.flowcast.forecast(3, **options).x
        with patch.object(MethodRollout, "members_wanted", return_value=2 * wanted):
            joined = start.flowcast.forecast(3, **options).x
        assert joined.chunks == apart.chunks
        assert_close(joined, apart)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_is_fitted_there_and_comes_back_to_the_cpu(method, tmp_path):
    data = waves(12, 2, 3)
    with second_device() as traffic:
        model = quick_fit(data, method=method, max_steps=1, perturber=method == "climatology")
        model.save(tmp_path / "model")
    assert traffic.operations
    options = {"members": 2, "init_times": "latest", **FEW_STEPS.get(method, {})}
    first, second = (
        data.flowcast.forecast(1, model=copy, **options).t
        for copy in (model, xf.load_model(tmp_path / "model"))
    )
    assert_close(first, second)


def test_a_backtest(ds):
    compared(lambda: ds.flowcast.backtest(1, folds=1, members=2, method="var", progress=False).t)

"""The same calls on a real cluster of two worker processes, on this machine."""

import os
import signal
import time

import pytest
import xarray as xr
from cases import assert_close, quick_fit, waves
from distributed import Client, LocalCluster, wait

import xflowcast as xf
from xflowcast.cli import main
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.model.model import parts_of


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def make(model):
    data = waves().chunk(time=10)
    with xf.set_options(memory="100kB"):
        return data.flowcast.perturb(
            0.2, 16, init_times=data.time[1:30], model=model
        ).flowcast.forecast(4, model=model)


def test_results_equal_the_threaded_schedulers(client, model, ds, tmp_path):
    forecast = make(model)
    expected = forecast.compute(scheduler="threads")
    forecast.flowcast.to_zarr(tmp_path / "store")
    assert_close(xr.open_zarr(tmp_path / "store").t, expected.t, 1e-6)
    assert_close(
        forecast.flowcast.score(ds, baselines="persistence").t,
        expected.flowcast.score(ds, baselines="persistence").t,
    )
    assert quick_fit(ds.chunk(time=10)).variables == ["t"]


def test_weights_travel_once_to_each_worker(client, model):
    client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    result = make(model).t.persist()
    wait(result.data)
    name = FrozenModel(parts_of(model)).name
    arrivals = client.run(
        lambda dask_worker: sum(
            name in entry["keys"] for entry in dask_worker.transfer_incoming_log
        )
    )
    assert sorted(arrivals.values()) == [0, 1]  # one worker has it from the scheduler


def test_the_command_line_uses_a_scheduler(cluster, model, ds, tmp_path):
    model.save(tmp_path / "model")
    ds.to_netcdf(tmp_path / "data.nc")
    before = cluster.scheduler.n_tasks
    paths = [str(tmp_path / name) for name in ("model", "data.nc", "store")]
    assert (
        main(
            [
                "forecast",
                *paths,
                "--start",
                "2001-01-15",
                "--members",
                "2",
                "--scheduler",
                cluster.scheduler_address,
            ]
        )
        == 0
    )
    assert cluster.scheduler.n_tasks > before
    assert xr.open_zarr(tmp_path / "store").t.notnull().all()


def test_a_worker_is_killed_midway(client, cluster, model):
    forecast, victim = make(model).t, next(iter(client.run(os.getpid).values()))
    running = forecast.persist()
    chunks = client.futures_of(running.data)
    while not any(chunk.done() for chunk in chunks):
        time.sleep(0.001)
    os.kill(victim, signal.SIGKILL)
    assert not all(chunk.done() for chunk in chunks)
    assert_close(running.compute(), forecast.compute(scheduler="threads"), 1e-6)

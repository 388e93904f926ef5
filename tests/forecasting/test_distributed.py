"""The same calls on a real cluster of two worker processes, on this machine."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from cases import assert_close, quick_fit, waves
from distributed import Client, LocalCluster, wait

import xflowcast as xf
from xflowcast.cli import main
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.model.model import parts_of


@pytest.fixture(scope="module")
def cluster(s3_server):
    """Its workers inherit the environment that confines S3 to this machine."""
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


def test_everything_in_a_bucket_on_a_cluster_that_loses_a_worker(client, bucket, ds):
    options, store = {"storage_options": bucket.options}, bucket / "forecast"
    ds.chunk(time=20).to_zarr(bucket / "data", zarr_format=2, **options)
    data = xf.open_dataset(bucket / "data", **options)
    quick_fit(data, checkpoint=bucket / "model", **options).save(bucket / "model", **options)
    model = xf.load_model(bucket / "model", **options)
    with xf.set_options(memory="100kB"):
        states = data.flowcast.perturb(0.01, 8, init_times=data.time[15:27], model=model)
        forecast = states.flowcast.forecast(4)

    def written():
        return sum(key.startswith("forecast/t/") and "/." not in key for key in bucket.objects())

    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as background:
        writing = background.submit(forecast.flowcast.to_zarr, store, progress=False, **options)
        while not (written() or writing.done()):
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        before = written()
        writing.result()
    assert 0 < before < written() == forecast.t.data.npartitions
    assert victim not in client.run(os.getpid).values()
    assert "model/checkpoint.safetensors" in bucket.objects()
    stored = xf.open_dataset(store, **options)
    assert_close(stored.t, forecast.t.compute(scheduler="threads"), 1e-6)
    assert stored.flowcast.crps(data).t.notnull().all()

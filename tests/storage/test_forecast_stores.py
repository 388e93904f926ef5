import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, waves

import xflowcast as xf
from xflowcast.storage import forecasts

FIXTURES = Path(__file__).parents[1] / "fixtures"


def make(model, data=None, **options):
    data = waves() if data is None else data
    with xf.set_options(memory="100kB"):
        return data.flowcast.perturb(
            0.2, 10, init_times=data.time[1:12], model=model
        ).flowcast.forecast(3, model=model, **options)


@pytest.fixture
def writes(monkeypatch):
    done, write = [], forecasts._write
    monkeypatch.setattr(forecasts, "_write", lambda *arguments: done.append(1) or write(*arguments))
    return done


def test_plain_xarray_reads_the_store_and_a_rerun_does_nothing(model, tmp_path, writes):
    forecast = make(model)
    forecast.flowcast.to_zarr(tmp_path / "store")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "store").compute(), forecast.compute())
    writes.clear()
    make(model).flowcast.to_zarr(tmp_path / "store")
    assert not writes


def test_selections_moments_and_arrays_can_be_written(model, tmp_path):
    cases = [
        make(model).isel(init_time=[0, 3, 4, 5, 9], member=slice(3, None)),
        make(model, output="moments"),
        make(model).t.isel(init_time=0),
    ]
    for n, data in enumerate(cases):
        data.flowcast.to_zarr(tmp_path / str(n))
        xr.testing.assert_equal(xf.open_dataset(tmp_path / str(n)).t, data if n == 2 else data.t)


KILLED = """
import os, signal, sys, dask, xflowcast as xf
from storage.test_forecast_stores import forecasts, make
write, count = forecasts._write, iter(range(10**6))
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
forecasts._write = lambda *arguments: die() if next(count) == 9 else write(*arguments)
with dask.config.set(scheduler="synchronous"):
    make(xf.load_model(sys.argv[1])).flowcast.to_zarr(sys.argv[2])
"""


def test_after_kill_a_rerun_writes_only_what_is_missing(model, tmp_path, writes):
    model.save(tmp_path / "model")
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED, tmp_path / "model", tmp_path / "store"],
            cwd=Path(__file__).parents[1],
        ).returncode
        == -9
    )
    with pytest.warns(xf.XflowcastWarning, match="unfinished"):
        assert xf.open_dataset(tmp_path / "store").t.isnull().any()
    forecast = make(model)
    forecast.flowcast.to_zarr(tmp_path / "store")
    assert len(writes) == forecast.t.data.npartitions + forecast.filled.data.npartitions - 9
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "store").compute(), forecast.compute())


def test_another_forecasts_store_is_refused(model, ds, tmp_path):
    store = tmp_path / "store"
    persistence = ds.flowcast.fit(method="persistence", max_steps=1, progress=False)
    make(model).flowcast.to_zarr(store)
    for other in (
        make(model, seed=1),
        make(model, ds + 1),
        make(persistence),
        make(model) * 2,
        make(model).assign_coords(lat=range(6)),
    ):
        with pytest.raises(xf.InputError, match="another model, input, seed"):
            other.flowcast.to_zarr(store)
    with pytest.raises(xf.InputError, match="resume=False"):
        make(model).flowcast.to_zarr(store, resume=False)
    assert_close(xr.open_zarr(store).t, make(model).t, 1e-12)
    make(model, seed=1).flowcast.to_zarr(store, overwrite=True)
    assert_close(xr.open_zarr(store).t, make(model, seed=1).t, 1e-12)


def test_what_is_not_ours_is_left_alone(model, ds, tmp_path):
    ds.to_zarr(tmp_path / "theirs", zarr_format=2)
    with pytest.raises(xf.InputError, match="overwrite=True"):
        make(model).flowcast.to_zarr(tmp_path / "theirs")
    (tmp_path / "notes.txt").write_text("keep")
    for target in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(xf.InputError, match="left alone"):
            make(model).flowcast.to_zarr(target, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "keep"
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "theirs"), ds)


def test_a_store_is_not_overwritten_by_what_is_read_from_it(model, tmp_path):
    make(model).flowcast.to_zarr(tmp_path / "store")
    (xr.open_zarr(tmp_path / "store") + 1).flowcast.to_zarr(tmp_path / "store", overwrite=True)
    assert_close(xr.open_zarr(tmp_path / "store").t, make(model).t + 1)


@pytest.mark.parametrize(
    ("style", "dims"),
    [
        ("weatherbench2", ("time", "number", "prediction_timedelta", "latitude", "longitude")),
        ("weatherbenchx", ("init_time", "number", "lead_time", "latitude", "longitude")),
        ("climpred", ("init", "member", "lead", "lat", "lon")),
    ],
)
def test_export_names(model, ds, tmp_path, style, dims):
    make(model).flowcast.export(style).flowcast.to_zarr(tmp_path / "store")
    stored = xr.open_zarr(tmp_path / "store", decode_timedelta=style != "climpred")
    assert stored.t.dims == dims
    if style == "climpred":
        assert (stored.lead.values.tolist(), stored.lead.units) == ([6, 12, 18], "hours")
    assert_close(stored.flowcast.crps(ds).t.values, make(model).flowcast.crps(ds).t.values)


@pytest.mark.parametrize("style", ["weatherbench2", "weatherbenchx"])
def test_exported_cell_methods_follow_the_lead(model, ds, style):
    means = make(model).flowcast.windows("12h")
    exported = means.flowcast.export(style)
    assert f"{exported.t.dims[2]}: mean" in exported.t.cell_methods
    assert_close(exported.flowcast.mae(ds).t.values, means.flowcast.mae(ds).t.values)


def test_a_store_of_format_1_always_opens(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-1/store.zip", tmp_path)
    expected = xr.open_dataset(FIXTURES / "format-1/expected.nc").flow
    np.testing.assert_array_equal(xf.open_dataset(tmp_path).t, expected)

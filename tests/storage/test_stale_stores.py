"""`to_zarr` never returns as if done while the store is stale, mixed or incomplete."""

import errno
import json
import os
import sys
from importlib import import_module

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
import zarr
from cases import quick_fit, waves
from storage.test_appending import WHOLE, before_first_call, check, contents

import xflowcast as xf
from xflowcast.storage import forecasts


def write(data, store, **options):
    data.flowcast.to_zarr(store, progress=False, **options)


@pytest.mark.parametrize(
    "read",
    [
        lambda path: xr.open_zarr(path).x.persist(),
        lambda path: xr.open_dataset(path, engine="zarr", chunks={}, inline_array=True).x,
        lambda path: xr.DataArray(
            da.from_delayed(dask.delayed(zarr.load, pure=True)(f"{path}/x"), (2,), float)
        ),
    ],
    ids=["persisted", "inline", "delayed"],
)
def test_changed_input_is_noticed_however_it_was_read(read, tmp_path):
    xr.Dataset({"x": ("n", [1.0, 2.0])}).to_zarr(source := tmp_path / "in", zarr_format=2)
    for _ in range(2):
        write(read(source) * 2, tmp_path / "out")
    zarr.open_array(source / "x", mode="r+")[1] = 5
    with pytest.raises(xf.InputError, match="input changed"):
        write(read(source) * 2, tmp_path / "out")


def test_persisting_changes_no_value_and_is_not_refused(tmp_path):
    write(WHOLE * 2, tmp_path)
    write((WHOLE * 2).persist(), tmp_path)
    check(tmp_path, WHOLE * 2)


MODULE = """
import torch
import helper
RATES = dict(decay=0.5)
def advance(state):
    return helper.damp(state) * RATES["decay"] + 1.5
def shift(block):
    return block + 2.5
class Network(torch.nn.Conv2d):
    def forward(self, x):
        return super().forward(x) * 3.5
"""
HELPER = "def damp(state):\n    return 4.5 * state\n"


def simulated(module, data):
    model = xf.Model.from_function(module.advance, like=data)
    return data.flowcast.forecast(1, model=model, init_times="latest")


def mapped(module, data):
    return xr.apply_ufunc(module.shift, data.chunk(), dask="parallelized")


def learned(module, data):
    torch.manual_seed(0)
    network = module.Network(2, 2, 1)
    with pytest.MonkeyPatch.context() as patch:  # the same weights, whatever the edit
        patch.delattr(module.Network, "forward")
        model = quick_fit(data, method="regression", network=network, perturber=False)
    return data.flowcast.forecast(1, model=model, init_times="latest")


@pytest.mark.parametrize(
    ("make", "edited"),
    [(simulated, "0.5"), (simulated, "1.5"), (simulated, "4.5"), (mapped, "2.5"), (learned, "3.5")],
)
def test_edited_code_is_noticed(make, edited, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(number):
        for name, text in (("helper", HELPER), ("users_code", MODULE)):
            (tmp_path / f"{name}.py").write_text(text.replace(edited, number))
            sys.modules.pop(name, None)
        write(make(import_module("users_code"), waves()), tmp_path / "out")

    run(edited)
    with monkeypatch.context() as patch:
        patch.setattr(forecasts, "_compare", None)  # the same code is known without computing
        run(edited)
    with pytest.raises(xf.InputError, match="its code"):
        run("9.5")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_mended_attributes_are_stored_without_computing(zarr_format, tmp_path, monkeypatch):
    write(WHOLE.assign_attrs(mistake=1), tmp_path, zarr_format=zarr_format)
    monkeypatch.setattr(forecasts, "_write", None)
    mended = WHOLE.copy().assign_attrs(title="flow")
    mended.q.attrs, mended.init_time.attrs = {"units": "mm"}, {"long_name": "issued"}
    write(mended, tmp_path)
    xr.testing.assert_identical(xr.open_zarr(tmp_path).compute(), mended.compute())


def test_what_zarr_cannot_hold_is_refused_before_a_store_is_touched(tmp_path):
    write(WHOLE, tmp_path)
    before = contents(tmp_path)
    unfit = [WHOLE.rename(q=name) for name in (r"$\theta$", "a/b", "zarr.json", "a\n", 1)]
    for data in (*unfit, WHOLE.assign_attrs(model=object())):
        with pytest.raises(xf.InputError, match="zarr"):
            write(data, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_writer_that_is_overtaken_stops(tmp_path, monkeypatch):
    before_first_call(
        monkeypatch, forecasts, "_write", lambda: write(WHOLE + 1, tmp_path, overwrite=True)
    )
    with pytest.raises(xf.InputError, match="taken over"), dask.config.set(scheduler="sync"):
        write(WHOLE, tmp_path)
    check(tmp_path, WHOLE + 1)


def test_a_chunk_that_lands_in_the_others_store_leaves_it_unfinished(tmp_path, monkeypatch):
    before_first_call(
        monkeypatch,
        zarr.Array,
        "set_block_selection",
        lambda: write(WHOLE + 1, tmp_path, overwrite=True),
    )
    with pytest.raises(xf.InputError, match="taken over"), dask.config.set(scheduler="sync"):
        write(WHOLE, tmp_path)
    with pytest.raises(xf.InputError, match="unfinished"):
        xf.open_dataset(tmp_path)
    write(WHOLE + 1, tmp_path)
    check(tmp_path, WHOLE + 1)


def test_a_full_disk_is_named_and_the_store_resumes(tmp_path, monkeypatch):
    def fill_up():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before_first_call(monkeypatch, zarr.Array, "set_block_selection", fill_up)
    with pytest.raises(xf.InputError, match="disk is full"), dask.config.set(scheduler="sync"):
        write(WHOLE, tmp_path)
    write(WHOLE, tmp_path)
    check(tmp_path, WHOLE)


@pytest.mark.parametrize("naming", [{}, {"identity": "as the first release named it"}])
def test_an_unfinished_store_of_format_1_resumes(tmp_path, naming):
    write(WHOLE, tmp_path)
    record = json.loads((tmp_path / "_xflowcast/.zattrs").read_text())
    old = {"identity": record["identity"], "laid_out": True, "finished": False, "format_version": 1}
    (tmp_path / "_xflowcast/.zattrs").write_text(json.dumps(old | naming))
    flags = np.ones(WHOLE.q.data.numblocks, bool)
    flags[1] = False
    zarr.create_array(
        tmp_path / "_xflowcast/q", data=flags, chunks=(1, 1, 1), zarr_format=2, overwrite=True
    )
    zarr.open_array(tmp_path / "q", mode="r+")[2:4] = 0
    for other in (WHOLE + 1, WHOLE.assign_coords(site=list("xyz")), WHOLE.chunk(site=1)):
        with pytest.raises(xf.InputError, match="another model"):
            write(other, tmp_path)
    write(WHOLE, tmp_path)
    check(tmp_path, WHOLE)
    assert json.loads((tmp_path / "_xflowcast/.zattrs").read_text())["format_version"] == 1


def test_a_store_changes_its_zarr_format(tmp_path):
    for zarr_format in (2, 3, 2):
        write(WHOLE + zarr_format, tmp_path, overwrite=True, zarr_format=zarr_format)
        check(tmp_path, WHOLE + zarr_format)
        assert not list(tmp_path.rglob(".z*" if zarr_format == 3 else "zarr.json"))


def test_other_readers_get_the_grid_mapping_and_the_bounds(ds, tmp_path):
    edges = ("lat", "end"), ds.lat.values[:, None] + [-1, 1]
    data = ds.assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}), edges=edges)
    data = data.copy(deep=True)
    data.t.attrs["grid_mapping"], data.lat.attrs["bounds"] = "crs", "edges"
    write(xr.decode_cf(data, decode_coords="all").chunk(), tmp_path)
    tree = xr.open_datatree(tmp_path, engine="zarr")
    assert (tree.t.grid_mapping, tree.lat.bounds) == ("crs", "edges")
    with netCDF4.Dataset(f"{tmp_path.as_uri()}#mode=zarr,file") as opened:
        assert opened["t"].grid_mapping == "crs"


def test_a_folder_with_only_clutter_is_empty_and_keeps_it(tmp_path, model):
    for name in ("store", "model"):
        (tmp_path / name).mkdir()
        for clutter in (".DS_Store", "Thumbs.db"):
            (tmp_path / name / clutter).write_bytes(b"\0")
    model.save(tmp_path / "model")
    write(WHOLE, tmp_path / "store")
    check(tmp_path / "store", WHOLE)
    assert len(list(tmp_path.glob("*/.DS_Store"))) == 2

"""Forecast stores where there is no rename: S3, other fsspec URLs and zarr's own stores."""

import warnings
from functools import partial
from pathlib import Path
from uuid import uuid4

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from cases import assert_close, quick_fit, waves
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

import xflowcast as xf
from xflowcast.storage import forecasts
from xflowcast.storage.staging import STAGING

OLD = xr.Dataset({"x": ("n", da.from_array([1.0, 2.0, 3.0], 2)), "gone": 0})
NEW = xr.Dataset({"x": ("n", da.from_array([4.0, np.nan, 6.0], 1))})


def write(data, store, **options):
    data.flowcast.to_zarr(store, progress=False, **options)


def state_of(store):
    try:
        with warnings.catch_warnings(action="error", category=xf.XflowcastWarning):
            found = xf.open_dataset(store).compute()
    except (xf.InputError, xf.XflowcastWarning) as objection:
        return "unfinished" if "is unfinished" in str(objection) else str(objection)
    return "old" if found.equals(OLD) else "new" if found.equals(NEW) else repr(found)


@pytest.fixture
def url():
    root = f"memory://{uuid4().hex}"
    yield root
    fsspec.filesystem("memory").rm(fsspec.filesystem("memory").find(root))


@pytest.fixture(scope="module")
def persistence():
    return quick_fit(waves(), method="persistence", perturber=False)


def test_an_overwrite_on_s3_can_be_cut_short_at_every_write(bucket, url, moments):
    """A kill leaves what the bucket held at that moment. Each is opened, and written again."""
    write(OLD, bucket / "a", storage_options=bucket.options)
    moments.clear()
    write(NEW, bucket / "a", overwrite=True, storage_options=bucket.options)
    states = []
    for n, objects in enumerate(moments):
        fsspec.filesystem("memory").pipe({f"{url}/{n}/{k}": v for k, v in objects.items()})
        states.append(state_of(left := f"{url}/{n}/a"))
        write(NEW, left, overwrite=True)
        assert state_of(left) == "new"
        assert set(fsspec.get_mapper(f"{url}/{n}")) == set(moments[-1])
    assert states == sorted(states, key=["old", "unfinished", "new"].index)
    assert len(set(states)) == 3
    assert not any(STAGING in key or "gone" in key for key in moments[-1])


def test_a_first_write_on_s3_can_be_cut_short_at_every_write(bucket, tmp_path, moments):
    write(NEW, bucket / "a", storage_options=bucket.options)
    states = []
    for n, objects in enumerate(moments):
        for key, content in objects.items():
            (path := tmp_path / str(n) / key).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        left = tmp_path / str(n) / "a"
        states += [state_of(left)] if any("_xflowcast" in key for key in objects) else []
        write(NEW, left)
        assert state_of(left) == "new"
    assert states == sorted(states, key=["unfinished", "new"].index)
    assert len(set(states)) == 2


def test_a_bucket_that_was_listed_before_hides_nothing(bucket, persistence, ds, times):
    store, options = bucket / "a", {"storage_options": bucket.options}
    old, new = (x.flowcast.forecast(2, init_times=times, model=persistence) for x in (ds, ds + 1))
    bucket.system.pipe(bucket / "notes.txt", b"keep")
    bucket.system.ls(bucket.name)
    write(old, store, **options)
    with pytest.raises(xf.InputError, match="another model"):
        write(new, store, **options)
    assert_close(xf.open_dataset(store, **options).t, old.t)
    for theirs in (bucket / "", bucket / "notes.txt"):
        with pytest.raises(xf.InputError, match="left alone"):
            write(new, theirs, overwrite=True, **options)


def test_names_are_not_patterns_and_not_prefixes(bucket):
    put = partial(write, storage_options=bucket.options)
    for neighbour in ("run1", "run[1]-old"):
        put(OLD, bucket / neighbour)
    before = bucket.objects()
    put(NEW, bucket / "run[1]")  # zarr deletes a chunk that is all NaN
    put(OLD, bucket / "run[1]", overwrite=True)
    assert before.items() < bucket.objects().items()
    xr.testing.assert_equal(xf.open_dataset(bucket / "run[1]", storage_options=bucket.options), OLD)


@pytest.mark.parametrize(
    "make",
    [
        lambda url, folder: MemoryStore(),
        lambda url, folder: StorePath(MemoryStore(), "inner/part"),
        lambda url, folder: LocalStore(folder),
        lambda url, folder: f"file://{folder}",
        lambda url, folder: fsspec.get_mapper(url),
        lambda url, folder: FsspecStore.from_url(url),
    ],
)
def test_every_kind_of_store_is_written_replaced_and_opened(make, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fsspec.filesystem("memory").pipe(f"{url}/notes.txt", b"")
    store = make(f"{url}/a", tmp_path / "a")
    write(OLD, store)
    with pytest.raises(xf.InputError, match="another model"):
        write(NEW, store)
    assert state_of(store) == "old"
    write(NEW, store, overwrite=True)
    assert state_of(store) == "new"
    assert {path.name for path in tmp_path.iterdir()} <= {"a"}


def test_a_store_of_zarr_format_3_is_replaced_and_links_are_not_followed(tmp_path):
    OLD.to_zarr(tmp_path / "a", zarr_format=3, consolidated=False)
    (tmp_path / "a/x").rename(tmp_path / "elsewhere")
    (tmp_path / "a/x").symlink_to(tmp_path / "elsewhere")
    before = sorted((tmp_path / "elsewhere").rglob("*"))
    write(NEW, tmp_path / "a", overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a"), NEW)
    assert sorted((tmp_path / "elsewhere").rglob("*")) == before
    assert {p.name for p in (tmp_path / "a").iterdir() if p.is_dir()} == {"_xflowcast", "x"}


def test_what_cannot_be_written_to_is_refused(bucket, tmp_path):
    for store, options, message in [
        (f"s3://{bucket.name}-absent/a", bucket.options, "bucket exists"),
        ("abacus://a", None, "Cannot open"),
        (Path("s3://bucket/a"), None, "string 's3://bucket/a'"),
        (MemoryStore(read_only=True), None, "can write"),
        (ZipStore(tmp_path / "a.zip", mode="w"), None, "can write"),
        (MemoryStore(), {"anon": True}, "has its own"),
        ({}, None, "Expected a path"),
    ]:
        with pytest.raises(xf.InputError, match=message):
            write(NEW, store, storage_options=options)


def test_writes_that_land_elsewhere_do_not_finish_a_store(monkeypatch):
    """As when each worker has its own copy of a store, or a disk of its own."""
    monkeypatch.setattr(forecasts, "_write", lambda *arguments: np.ones(1, bool))
    with pytest.raises(xf.InputError, match="did not arrive"):
        write(NEW, store := MemoryStore())
    assert state_of(store) == "unfinished"


@pytest.mark.parametrize(
    "read", [xf.open_dataset, xr.open_zarr, lambda url: xr.open_zarr(url, chunks=None).chunk(20)]
)
def test_a_store_is_refused_once_the_input_that_it_used_has_changed(read, url, ds, persistence):
    def forecast():
        return read(f"{url}/in").flowcast.forecast(2, init_times=ds.time[5], model=persistence)

    ds.chunk(time=20).to_zarr(f"{url}/in", zarr_format=2)
    values = zarr.open_array(f"{url}/in/t", mode="r+")
    write(forecast(), f"{url}/out")
    values[50] = 0
    write(forecast(), f"{url}/out")
    values[5, 0, 0] = 300
    with pytest.raises(xf.InputError, match=r"input changed.*overwrite=True"):
        write(forecast(), f"{url}/out")
    write(forecast(), f"{url}/out", overwrite=True)
    assert xf.open_dataset(f"{url}/out").t.max() == 300

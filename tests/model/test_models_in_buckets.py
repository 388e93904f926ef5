"""Models and checkpoints at URLs and in zarr stores."""

from uuid import uuid4

import fsspec
import pytest
from cases import quick_fit, waves
from zarr.storage import MemoryStore

import xflowcast as xf
from xflowcast.cli import main
from xflowcast.model.files import fingerprint
from xflowcast.model.model import parts_of
from xflowcast.storage.locations import PARTIAL, Location

SMALL = {"method": "regression", "perturber": False}


def mark(model):
    return fingerprint(parts_of(model))


def test_a_save_to_s3_can_be_cut_short_at_every_write(bucket, moments, model, ds):
    old, options = quick_fit(ds, **SMALL), {"storage_options": bucket.options}
    old.save(bucket / "run1", **options)
    old.save(bucket / "run[1]", **options)
    moments.clear()
    model.save(bucket / "run[1]", **options)
    found = []
    for objects in moments:
        root = f"memory://{uuid4().hex}"
        for key, content in objects.items():
            fsspec.filesystem("memory").pipe_file(f"{root}/{key}", content)
        found.append(mark(xf.load_model(f"{root}/run[1]")))
        model.save(f"{root}/run[1]")
        assert len(fsspec.filesystem("memory").find(root)) == 4
    assert found == sorted(found, key=[mark(old), mark(model)].index)
    assert len(set(found)) == 2
    assert mark(xf.load_model(bucket / "run1", **options)) == mark(old)


def test_a_fit_continues_from_a_checkpoint_on_s3_and_is_saved_beside_it(bucket, moments, ds):
    folder, options = bucket / "run", {"storage_options": bucket.options}
    whole = quick_fit(ds, **SMALL, max_steps=30, checkpoint=folder, **options)
    first = next(held for held in moments if "run/checkpoint.safetensors" in held)
    assert first != moments[-1]
    bucket.system.pipe(f"{folder}/checkpoint.safetensors", first["run/checkpoint.safetensors"])
    bucket.system.pipe(f"{folder}/.left{PARTIAL}", b"by a kill")
    continued = quick_fit(ds, **SMALL, max_steps=30, checkpoint=folder, **options)
    assert (mark(continued), continued.log.seconds[0]) == (mark(whole), whole.log.seconds[0])
    assert list(bucket.objects()) == ["run/checkpoint.safetensors"]
    continued.save(folder, **options)
    assert len(bucket.objects()) == 3
    assert mark(xf.load_model(folder, **options)) == mark(whole)


def test_a_zarr_store_holds_a_model_and_the_checkpoints_of_a_backtest(ds):
    store, folds = MemoryStore(), MemoryStore()
    (fitted := quick_fit(ds, **SMALL, checkpoint=store)).save(store)
    assert mark(xf.load_model(store)) == mark(fitted)
    ds.flowcast.backtest(1, folds=2, **SMALL, max_steps=1, checkpoint=folds, progress=False)
    assert [key.split("/")[1] for key in Location.of(folds).contents()] == [
        "checkpoint.safetensors"
    ] * 2


def test_a_bucket_that_will_not_do_is_refused_before_any_work(bucket, model, ds):
    absent, options = f"s3://{bucket.name}-absent/run", {"storage_options": bucket.options}
    bucket.system.pipe(bucket / "thesis/notes.txt", b"keep")
    with pytest.raises(xf.ModelFileError, match="bucket exists"):
        quick_fit(ds, checkpoint=absent, **options)
    with pytest.raises(xf.ModelFileError, match="bucket exists"):
        model.save(absent, **options)
    with pytest.raises(xf.ModelFileError, match="left alone"):
        model.save(bucket / "thesis", **options)
    with pytest.raises(xf.ModelFileError, match=r"has no model\.json"):
        xf.load_model(bucket / "thesis", **options)
    assert bucket.objects() == {"thesis/notes.txt": b"keep"}


def test_a_checkpoint_that_cannot_be_written_does_not_end_a_fit(ds):
    class Failing(MemoryStore):
        async def set(self, key, value):
            if "checkpoint" in key:
                raise ConnectionError("timed out")
            await super().set(key, value)

    with pytest.warns(xf.XflowcastWarning, match="goes on.*timed out"):
        assert quick_fit(ds, **SMALL, checkpoint=Failing()).log.step.max() == 3


def test_the_command_line_takes_urls(bucket, capsys):
    waves(20).to_zarr(bucket / "data", zarr_format=2, storage_options=bucket.options)
    data, model, out = (bucket / name for name in ("data", "model", "out"))
    options = f"--storage-options s3.endpoint_url={bucket.options['endpoint_url']} anon=False"
    for line in (
        f"fit {data} {model} --method persistence --no-perturber --checkpoint {model} --quiet",
        f"forecast {model} {data} {out} --start 2001-01-04 --steps 1 --quiet",
        f"info {model}",
    ):
        capsys.readouterr()
        assert main(f"{line} {options}".split()) == 0
    assert "persistence" in capsys.readouterr().out
    assert "out/t/0.0.0.0.0" in bucket.objects()
    assert "s3" not in fsspec.config.conf
    assert main(f"info {model} --storage-options gs.token=anon".split()) == 2
    assert "no URL uses it" in capsys.readouterr().err

import errno
import json
import os
import shutil
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, quick_fit

import xflowcast as xf
from xflowcast.methods import METHODS
from xflowcast.model.files import _canonical

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def edit(folder, change, reseal=False):
    manifest = json.loads((folder / "model.json").read_text())
    change(manifest)
    if reseal:
        del manifest["sha256"]
        manifest["sha256"] = sha256(_canonical(manifest)).hexdigest()
    (folder / "model.json").write_text(json.dumps(manifest))


def test_a_model_is_json_and_safetensors(folder, model):
    manifest = json.loads((folder / "model.json").read_text())
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors"]
    assert (
        manifest["format_version"],
        manifest["method"],
        manifest["layout"]["state"][0]["units"],
    ) == (2, "flow", "K")
    loaded = xf.load_model(str(folder))
    assert repr(loaded) == repr(model)
    assert loaded.log.equals(model.log)


@pytest.mark.parametrize("method", ["flow", "transport", "climatology"])
def test_models_of_format_1_always_open_and_forecast_alike(method):
    """These files stand for what users have stored. They must never be regenerated."""
    model = xf.load_model(FIXTURES / f"format-1/{method}")
    start = xr.open_dataset(FIXTURES / "format-1/start.nc")
    ensemble = start.flowcast.perturb(0.2, 2, init_times=start.time[1], model=model)
    expected = xr.open_dataset(FIXTURES / "format-1/expected.nc")[method]
    np.testing.assert_allclose(
        ensemble.flowcast.forecast(3, model=model, forcings=start).t, expected, atol=2e-3
    )


def test_every_later_method_and_network_of_format_1_opens_and_forecasts_alike(tmp_path):
    """Like the files above, this archive must never be regenerated."""
    shutil.unpack_archive(FIXTURES / "format-1/methods.zip", tmp_path)
    start, expected = (xr.open_dataset(tmp_path / name) for name in ("start.nc", "expected.nc"))
    models = {name: xf.load_model(tmp_path / name) for name in expected}
    assert {model.method for model in models.values()} >= set(METHODS) - {
        "transport",
        "climatology",
    }
    for name, model in models.items():
        steps = 3 if model.method in ("ddpm", "follmer") else None
        made = xf.forecast(
            start, 3, members=2, init_times=start.time[-1], solver_steps=steps, model=model
        )
        np.testing.assert_allclose(made.t, expected[name], atol=5e-3, err_msg=name)


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    """Like the files of format 1, this archive must never be regenerated."""
    folder = tmp_path_factory.mktemp("format-2")
    shutil.unpack_archive(FIXTURES / "format-2.zip", folder)
    return folder


@pytest.mark.parametrize("name", ["grid", "stations", "var", "transport"])
def test_models_of_format_2_always_open_and_forecast_alike(format_2, name):
    model, data = xf.load_model(format_2 / name), xr.open_dataset(format_2 / name / "data.nc")
    ensemble = data.flowcast.perturb(0.02, 2, init_times="latest", model=model)
    made = ensemble.flowcast.forecast(12, model=model)
    for variable, expected in xr.open_dataset(format_2 / name / "expected.nc").items():
        np.testing.assert_allclose(made[variable], expected, atol=2e-3 * float(expected.std()))


@pytest.fixture(scope="module")
def guards(tmp_path_factory):
    """More files of format 2, which must never be regenerated either."""
    folder = tmp_path_factory.mktemp("format-2-guards")
    shutil.unpack_archive(FIXTURES / "format-2-guards.zip", folder)
    return folder


def distance_from_the_release(folder, solver):
    """The model's weights were set by hand so that its mean, its noise and its flow all grow."""
    start, expected = (xr.open_dataset(folder / name) for name in ("start.nc", "expected.nc"))
    model = xf.load_model(folder / "unstable")
    made = xf.forecast(start, 100, members=2, init_times="latest", solver=solver, model=model)
    kept = made.t.isel(lead_time=[0, 1, 9, 29, 59, 99]).values
    return np.abs(kept - expected[solver or "default"].values).max()


@pytest.mark.parametrize("solver", [None, "distilled", "midpoint"])
def test_an_unstable_model_of_format_2_is_held_as_it_was(guards, solver):
    assert distance_from_the_release(guards, solver) < 0.1


@pytest.mark.parametrize(
    ("guard", "idle"),
    [
        ("relax", lambda static, anomaly, strain: (0 * anomaly, strain)),
        ("restrain", lambda error, power: (error, power)),
        ("limit", lambda static, scale, ceilings: scale),
    ],
)
def test_that_model_needs_each_guard(guards, guard, idle, monkeypatch):
    monkeypatch.setattr(f"xflowcast.methods.flow.correction.{guard}", idle)
    assert distance_from_the_release(guards, None) > 10


def test_a_checkpoint_of_format_2_always_resumes(format_2):
    data = xr.open_dataset(format_2 / "stations/data.nc")
    options = {"network": {"width": 4, "depth": 1}, "max_steps": 30}
    log = quick_fit(data, checkpoint=format_2 / "checkpoint", **options).log
    unbroken = xf.load_model(format_2 / "stations").log
    np.testing.assert_allclose(log.training_loss, unbroken.training_loss, atol=0.01)
    assert log.seconds[2] == json.loads((format_2 / "checkpoint.json").read_text())["seconds"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editors_line_ends_and_encoding_are_no_edit(folder, model, encoding):
    text = json.dumps(json.loads((folder / "model.json").read_text()), indent=4, sort_keys=True)
    (folder / "model.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert repr(xf.load_model(folder)) == repr(model)


@pytest.mark.parametrize("pattern", ["model.json", "*.safetensors"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file(folder, pattern, share):
    path = next(folder.glob(pattern))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(xf.ModelFileError, match="damaged"):
        xf.load_model(folder)


@pytest.mark.parametrize(
    ("change", "reseal", "message"),
    [
        (lambda m: m["layout"]["state"][0].update(units="degC"), False, "was edited"),
        (lambda m: m.update(format_version=3), False, "Upgrade"),
        (lambda m: m.update(method="os.system"), True, "one of"),
        (lambda m: m.update(weights_sha256="../../elsewhere"), True, "damaged"),
        (lambda m: m.update(sigma="auto"), True, "expected float"),
        (lambda m: m.pop("layout"), True, "damaged"),
        (lambda m: m["layout"].update(history=10**9), True, "past the limit"),
        (lambda m: m["layout"].update(history=9999), True, "sizes that it declares"),
        (lambda m: m["layout"]["grid"][0].update(size=10**12), True, "past the limit"),
        (lambda m: m["layout"]["grid"][0].update(size=10**6), True, "sizes that it declares"),
        (lambda m: m["network"].update(width=8192), True, "not that of its weights"),
    ],
)
def test_an_edited_manifest(folder, change, reseal, message):
    edit(folder, change, reseal)
    with pytest.raises(xf.ModelFileError, match=message):
        xf.load_model(folder)


def test_a_folder_that_is_no_model(tmp_path, model):
    with pytest.raises(xf.ModelFileError, match=r"no model\.json"):
        xf.load_model(tmp_path)
    (tmp_path / "model.json").write_text('{"thesis": "mine"}')
    for target in (tmp_path, tmp_path / "model.json"):
        with pytest.raises(xf.ModelFileError, match="left alone"):
            model.save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"thesis": "mine"}']


@pytest.mark.parametrize("failing", [1, 2])
@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_save_leaves_the_previous_model(folder, model, ds, monkeypatch, failing, failure):
    other, calls = ds.flowcast.fit(method="persistence", perturber=False), iter([1, 2])

    def sync(descriptor):
        if next(calls) == failing:
            raise failure

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises((xf.ModelFileError, KeyboardInterrupt)):
            other.save(folder)
    assert repr(xf.load_model(folder)) == repr(model)
    (folder / "notes.txt").write_text("keep")
    other.save(folder)
    assert xf.load_model(folder).method == "persistence"
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors", ".txt"]


def test_a_model_opens_after_its_folder_moves(ds, times, tmp_path):
    model = quick_fit(
        ds,
        transforms={"t": (200, None)},
        history=np.int64(3),
        network={"name": "mlp", "width": np.int64(8)},
    )
    model.save(tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "é b")
    forecasts = [
        ds.flowcast.forecast(1, members=2, init_times=times, model=m).t
        for m in (model, xf.load_model(tmp_path / "é b"))
    ]
    assert_close(*forecasts, 1e-12)


def test_a_checkpoint_of_format_1_always_resumes(tmp_path):
    shutil.copytree(FIXTURES / "format-1/checkpoint", tmp_path / "checkpoint")
    series = xr.DataArray(np.arange(40.0) % 5, {"time": np.arange(40)}, name="x")
    log = quick_fit(
        series,
        method="transport",
        perturber=False,
        max_steps=30,
        checkpoint=tmp_path / "checkpoint",
    ).log
    assert log.step.tolist() == [25, 30]
    assert (
        log.seconds[0] == json.loads((FIXTURES / "format-1/checkpoint.json").read_text())["seconds"]
    )


def test_a_format_1_checkpoint_of_the_default_ends_where_that_release_did(tmp_path):
    """It stops part of the way through flow matching. The values are from an unbroken fit."""
    shutil.copytree(FIXTURES / "format-1/flow-checkpoint", tmp_path / "checkpoint")
    time = np.arange(48)
    series = xr.DataArray(np.sin(0.7 * time) + 0.3 * np.sin(time**2.0), {"time": time}, name="x")
    options = {"network": {"width": 4, "depth": 1}, "max_steps": 30}
    model = quick_fit(series, checkpoint=tmp_path / "checkpoint", **options)
    expected = [[[1.41252, 2.81746, 2.72538], [1.0762, 1.13532, 1.33279]]]
    made = xf.forecast(series, 3, members=2, init_times=[47], model=model)
    np.testing.assert_allclose(made, expected, atol=0.02)

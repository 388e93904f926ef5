"""A calibration that is fitted once, saved, and applied to new runs."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import assert_close

import xflowcast as xf

DAY = np.timedelta64(1, "D")


def simulate():
    random, days = np.random.default_rng(0), xr.date_range("2020-01-01", periods=64)
    known = xr.DataArray(random.normal(size=(64, 3)), {"time": days, "station": list("abc")})
    starts = xr.Coordinates({"init_time": days[:-2], "lead_time": [DAY, 2 * DAY]})
    seen = known.sel(time=starts["init_time"] + starts["lead_time"]).drop_vars("time")
    members = seen.expand_dims(member=range(5), axis=-1) + 0.3 * random.normal(size=(62, 2, 3, 5))
    truth = known + random.normal(size=known.shape)
    raw = xr.Dataset({"t": 282 + members, "pr": (members + 0.5).clip(min=0) ** 2})
    truth = xr.Dataset({"t": 280 + truth, "pr": truth.clip(min=0) ** 2})
    for data in (raw, truth):
        data.t.attrs["units"], data.pr.attrs["units"] = "K", "mm"
    return raw.isel(init_time=slice(50)), raw.isel(init_time=[-1]), truth


PAST, TODAY, TRUTH = simulate()


@pytest.fixture(scope="module")
def calibration():
    return PAST.flowcast.fit_calibration(TRUTH)


@pytest.mark.parametrize("where", ["folder", "memory://bucket/calibration"])
def test_it_is_saved_whole_and_gives_what_a_hindcast_gives(calibration, tmp_path, where):
    path = tmp_path / where if where == "folder" else where
    PAST[["t"]].flowcast.fit_calibration(TRUTH).save(path)
    calibration.save(path)
    loaded = xf.load_calibration(path)
    assert repr(loaded) == repr(calibration)
    expected = TODAY.flowcast.calibrate(TRUTH, PAST)
    xr.testing.assert_identical(TODAY.flowcast.calibrate(loaded), expected)
    if where == "folder":
        assert sorted(x.suffix for x in path.iterdir()) == [".json", ".safetensors"]
    lazy = [TODAY.chunk().flowcast.calibrate(xf.load_calibration(path)).t for _ in range(2)]
    assert lazy[0].data.name == lazy[1].data.name  # so that a store resumes


def test_it_prints_the_gain_that_new_starts_get(calibration):
    raw = float(PAST.t.flowcast.crps(TRUTH.t, dim=..., fair=False))
    lines = repr(calibration).splitlines()
    assert lines[1] == "t: 50 starts, 2 leads, 3 places"
    assert f"from {raw:.4g} raw" in lines[2]
    assert_close(float(lines[2].split()[2]), 1 / np.sqrt(np.pi), 0.1)


def test_a_run_may_have_other_names_units_and_only_some_leads_places_and_variables(calibration):
    expected = TODAY.flowcast.calibrate(calibration).t.isel(lead_time=[1], station=[2, 0])
    part = (TODAY.t.isel(lead_time=[1], station=[2, 0]) - 273.15).assign_attrs(units="degC")
    part = part.rename(init_time="time", lead_time="step", member="number", station="site")
    found = part.flowcast.calibrate(calibration)
    assert (found.dims, found.units) == (part.dims, "degC")
    assert_close(found.values + 273.15, expected.values)
    one = TODAY.t.isel(init_time=0, lead_time=1, station=2).flowcast.calibrate(calibration)
    xr.testing.assert_allclose(one, expected.isel(init_time=0, lead_time=0, station=0))


def test_it_needs_no_torch(calibration, tmp_path):
    calibration.save(tmp_path / "saved")
    TODAY.to_netcdf(tmp_path / "today.nc")
    code = (
        "import sys, xflowcast as xf, xarray as xr; today = xr.load_dataset('today.nc'); "
        "xf.calibrate(today, xf.load_calibration('saved')); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_starts_that_it_has_seen_are_reported(calibration):
    with pytest.warns(xf.XflowcastWarning, match="50 of the 50 starts lie in the period"):
        PAST.flowcast.calibrate(calibration)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign_coords(lead_time=x.lead_time * 2), {}, r"\[24, 48\] in hours, but"),
        (lambda x: x.rename(t="wind"), {}, "variables .*'t'.* has 'wind'"),
        (lambda x: x.mean("member"), {}, "fitted for 5 members, but the forecast has 1"),
        (lambda x: x.expand_dims(level=[500, 850]), {}, "fitted for the places"),
        (lambda x: x.assign(t=x.t.assign_attrs(units="m")), {}, "Cannot convert"),
        (lambda x: x.flowcast.windows("2D", "mean"), {}, "each the mean"),
        (lambda x: x, {"hindcast": PAST}, "already learned"),
    ],
)
def test_another_kind_of_forecast_is_refused(calibration, change, options, message):
    with pytest.raises(xf.InputError, match=message):
        change(TODAY).chunk().flowcast.calibrate(calibration, **options)


def edit(folder, **changes):
    manifest = folder / "calibration.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: next(x.glob("*.safetensors")).write_bytes(b"0"), "truncated or changed"),
        (lambda x: (x / "calibration.json").write_text("{"), "damaged"),
        (lambda x: (x / "calibration.json").unlink(), "no calibration.json"),
        (lambda x: edit(x, content={}), "was edited"),
        (lambda x: edit(x, format_version=2), "Upgrade xflowcast"),
    ],
)
def test_damage_is_reported(calibration, tmp_path, damage, message):
    calibration.save(tmp_path)
    damage(tmp_path)
    with pytest.raises(xf.ModelFileError, match=message):
        xf.load_calibration(tmp_path)


def test_a_folder_of_other_things_is_left_alone(calibration, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(xf.ModelFileError, match="left alone"):
        calibration.save(tmp_path)
    assert [x.name for x in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("name", ["stations", "downscaling"])
def test_calibrations_of_format_1_always_open_and_give_the_same_members(tmp_path, name):
    """This archive must never be regenerated. Between them, its two files use every part."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/calibration-1.zip", tmp_path)
    run, expected = (xr.load_dataset(tmp_path / f"{name}-{x}.nc") for x in ("run", "expected"))
    predictors = run[["u", "v"]] if "u" in run else None
    calibration = xf.load_calibration(tmp_path / name)
    found = run[list(expected)].flowcast.calibrate(calibration, predictors=predictors, members=5)
    for variable, members in expected.items():
        # Another processor may swap two members whose ranks nearly tie.
        assert (abs(found[variable] - members) < 1e-3 * members.std()).mean() > 0.99

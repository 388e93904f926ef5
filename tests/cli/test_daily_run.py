"""The commands of a day, each against the call that it stands for."""

from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xflowcast as xf
from xflowcast.cli import main
from xflowcast.storage import forecasts
from xflowcast.storage.completion import OvertakenError

DAYS = pd.date_range("2020", periods=200)
FORECAST = "forecast model record.csv {} --steps 4 --members 5 --forcings rain.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rain = np.random.default_rng(0).gamma(1, 2, (200, 2)).round(1)
    flow = lfilter([0.3], [1, -0.8], rain + np.random.default_rng(1).random((200, 2)), axis=0)
    index = pd.MultiIndex.from_product([DAYS, ["=Ain", "Lot"]], names=["date", "station"])
    table = pd.DataFrame({"flow (m3/s)": flow.ravel(), "rain": rain.ravel()}, index)
    with chdir(path := tmp_path_factory.mktemp("daily")):
        table[:380].to_csv("record.csv", sep=";", decimal=",")
        table["rain"].unstack().to_csv("rain.csv")
        fit = "fit record.csv model --end 2020-04 --method linear --forcings rain --no-perturber"
        assert main(fit.split()) == 0
        assert main((FORECAST.format("past.zarr") + " --start 2020-05").split()) == 0
    return path


@pytest.fixture
def run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda line: main(line.split())


def test_days_are_appended_once_and_the_status_tells(run, monkeypatch, capsys):
    daily = FORECAST.format("archive.zarr") + " --start latest --append"
    for more in ("--end 2020-07-07", "", ""):
        assert run(f"{daily} {more}") == 0
    expected = xf.open_dataset("past.zarr").isel(init_time=[-2, -1])
    xr.testing.assert_allclose(xf.open_dataset("archive.zarr"), expected)
    for more, status, cause in [("--seed 1", 2, "already holds"), ("--max-age 36h", 3, "older")]:
        assert run(f"{daily} {more}") == status
        assert cause in capsys.readouterr().err

    def overtaken(*arguments):
        raise OvertakenError("Another call has taken over.")

    monkeypatch.setattr(forecasts, "_write", overtaken)
    assert run(FORECAST.format("other.zarr") + " --start latest") == 4


def test_latest_passes_over_rows_that_hold_only_the_coming_forcings(run):
    record = xf.open_dataset("record.csv")
    record.assign(flow=record.flow.where(record.time <= DAYS[170])).to_netcdf("ahead.nc")
    assert run("forecast model ahead.nc ahead.zarr --start latest --steps 4 --members 5") == 0
    expected = xf.open_dataset("past.zarr").sel(init_time=DAYS[[170]])
    xr.testing.assert_allclose(xf.open_dataset("ahead.zarr"), expected)


@pytest.mark.parametrize("name", ["w.nc", "w.csv", "new/w.CSV", "memory://daily/w.nc"])
def test_the_suffix_chooses_the_format(run, folder, name):
    line = FORECAST.format(name) + " --start 2020-07-07"
    assert [run(f"{line} {more}") for more in ("", "", "--seed 1", "--append")] == [0, 0, 2, 2]
    assert not (folder / name).is_dir()
    expected = xf.open_dataset("past.zarr").flow[-2:].reset_coords(drop=True)
    found = xf.open_dataset(name).flow.reset_coords(drop=True)
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected)
    assert found.units == "m3/s"
    assert run(f"{line} --seed 1 --overwrite") == 0
    assert not np.allclose(xf.open_dataset(name).flow, expected)


def test_other_suffixes_make_no_zarr_folder(run, folder):
    assert run(FORECAST.format("w.grib")) == 2
    assert not (folder / "w.grib").exists()


def test_chances_of_each_stations_own_level_as_csv(run, folder):
    (folder / "levels.csv").write_text("station,flood (l/s)\nLot,3500\n=Ain,4000\n")
    assert run("probability past.zarr chances.csv --above levels.csv --start latest") == 0
    table = pd.read_csv("chances.csv")
    assert set(table.station) == {"'=Ain", "Lot"}
    members = xf.open_dataset("past.zarr").flow[-1].values
    np.testing.assert_allclose(table.iloc[:, -1], (members > [4, 3.5]).mean(0).ravel())


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("first-passage --above 4", lambda past: past.first_passage(above=4)),
        ("windows --length 2D --how max", lambda past: past.windows("2D", "max")),
        ("categories --edges 3 4", lambda past: past.categories(edges=[3, 4])),
        ("area-mean", lambda past: past.area_mean()),
    ],
)
def test_products_grow_an_archive(run, line, call):
    name, *flags = line.split()
    past = xf.open_dataset("past.zarr")
    past.isel(init_time=[-2]).to_netcdf(f"{name}.nc")
    for source in (f"{name}.nc", "past.zarr --start latest"):
        source, *more = source.split()
        assert main([name, source, f"{name}.zarr", "--append", *flags, *more]) == 0
    xr.testing.assert_allclose(
        xf.open_dataset(f"{name}.zarr"), call(past.isel(init_time=[-2, -1]).flowcast)
    )


def test_windows_in_csv_do_not_pass_for_single_days(run):
    assert run("windows past.zarr sums.csv --length 2D --how max --start latest") == 0
    assert list(xf.open_dataset("sums.csv")) == ["flow_maximum"]


def test_regrid(run, ds):
    ds.to_netcdf("fine.nc")
    (coarse := ds.isel(lon=slice(None, None, 2))).to_netcdf("coarse.nc")
    assert run("regrid fine.nc coarse.nc regridded.nc") == 0
    xr.testing.assert_allclose(xf.open_dataset("regridded.nc"), ds.flowcast.regrid(coarse))


def test_calibrate_from_the_truth_or_a_saved_calibration(run):
    past, truth = xf.open_dataset("past.zarr"), xf.open_dataset("record.csv")
    assert run("calibrate past.zarr record.csv better.nc --members 3") == 0
    xr.testing.assert_allclose(
        xf.open_dataset("better.nc"), past.flowcast.calibrate(truth, members=3)
    )
    past.isel(init_time=slice(50)).to_netcdf("hindcast.nc")
    assert run("fit-calibration hindcast.nc record.csv saved") == 0
    assert run("calibrate past.zarr saved today.nc --start latest") == 0
    fitted = xf.open_dataset("hindcast.nc").flowcast.fit_calibration(truth)
    expected = past.isel(init_time=[-1]).flowcast.calibrate(fitted)
    xr.testing.assert_allclose(xf.open_dataset("today.nc"), expected)


def test_fill_keeps_what_was_seen(run):
    record = xf.open_dataset("record.csv").compute()
    seen = record.flow.where(record.time.dt.day != 15)
    record.assign(flow=seen).to_netcdf("gaps.nc")
    assert run("fill gaps.nc whole.csv --members 3 --model model --start 2020-06") == 0
    whole = xf.open_dataset("whole.csv").flow.compute()
    assert (whole.sizes["member"], whole.sizes["time"], whole.isnull().any()) == (3, 38, False)
    assert abs(whole - seen).max() < 1e-6


def test_update_saves_the_model_that_the_call_gives(run, folder):
    record = xf.open_dataset("record.csv")
    expected = xf.load_model("model").update(record.sel(time=slice("2020-06")))
    for line in ("update model record.csv --to newer", "update newer record.csv"):
        assert run(f"{line} --end 2020-06") == 0
        found, wanted, old = (
            record.flowcast.forecast(1, model=each, members=2, init_times=DAYS[185]).flow
            for each in (xf.load_model("newer"), expected, xf.load_model("model"))
        )
        xr.testing.assert_equal(found, wanted)
        assert not found.equals(old)

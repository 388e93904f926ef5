"""Codes for missing values are found, and measurements that look like them are left alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_close, no_computing

import xflowcast as xf
from xflowcast.labels.decoding import as_dataset
from xflowcast.labels.habits.screening import screen

RANDOM = np.random.default_rng(0)
CELSIUS, RAIN = RANDOM.uniform(-40, 40, 200), RANDOM.gamma(0.5, 8, 200)
FLOW, PRESSURE = RANDOM.lognormal(4, 0.8, 200), RANDOM.normal(1015, 4, 200)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("values", "code"),
    [
        *((CELSIUS, code) for code in (-99, -99.9, 999.9, 9999, 32767, -9.99e8, 1e15, 9.999e20)),
        (RAIN, 999.9),
        (RAIN, -99.99),
        (FLOW * 50, -999),
        (PRESSURE, 9999.9),
    ],
)
def test_a_code_that_stands_apart_is_refused_and_the_advice_works(values, code, dtype):
    truth = xr.DataArray(np.r_[values, code].astype(dtype), dims="station")
    with pytest.raises(xf.InputError, match="fill value") as refusal:
        screen(truth.values, "v")
    advised = float(str(refusal.value).split("= ")[1].split()[0])
    assert as_dataset(truth.assign_attrs(_FillValue=advised)).unnamed.count() == 200


@pytest.mark.parametrize(
    ("values", "real"),
    [
        (PRESSURE, 999.9),
        (PRESSURE * 100 - 3000, 99999),
        (RAIN, 99.9),
        (FLOW, 999),
        (CELSIUS * 2, -99),
        ([], 999.9),
    ],
)
def test_a_measurement_that_looks_like_a_code_is_kept(values, real):
    data = xr.DataArray(np.r_[values, real], dims="station")
    assert_close(xf.scores.mae(data, data), 0)


@pytest.mark.parametrize(("stored", "declared"), [("f4", "f8"), ("f8", "f4")])
def test_a_fill_declared_in_another_precision(stored, declared):
    attrs = {"missing_value": np.array(-999.9, declared)[()]}
    data = xr.Dataset({"v": ("x", np.array([1, -999.9], stored), attrs)})
    for spelling in (data, xr.decode_cf(data), data.chunk()):
        assert_close(as_dataset(spelling).v, [1, np.nan])


@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.1, "_FillValue": 9}])
def test_the_advice_works_on_a_file_that_declares_another_fill(packing, tmp_path):
    data = xr.Dataset({"v": ("x", [1.0, 2, np.nan, -99.9])})
    data.to_netcdf(tmp_path / "v.nc", encoding={"v": packing})
    for chunks in (None, {}):
        with xr.open_dataset(tmp_path / "v.nc", chunks=chunks) as file:
            with pytest.raises(xf.InputError, match="fill value") as refusal:
                screen(file.v.values, "v")
            file.v.attrs["_FillValue"] = float(str(refusal.value).split("= ")[1].split()[0])
            before = dict(file.v.encoding)
            assert_close(as_dataset(file).v, [1, 2, np.nan, np.nan])
            assert file.v.encoding.keys() == before.keys()


def test_a_packed_valid_range_in_a_file(tmp_path):
    attrs = {"valid_range": np.uint8([0, 100]), "scale_factor": 0.01}
    xr.Dataset({"ice": ("x", np.uint8([0, 55, 100, 254]), attrs)}).to_netcdf(tmp_path / "ice.nc")
    for chunks in (None, {}):
        with xr.open_dataset(tmp_path / "ice.nc", chunks=chunks) as file:
            with no_computing():
                ice = as_dataset(as_dataset(file)).ice
            assert_close(ice, [0, 0.55, 1, np.nan])
            assert_close(ice.valid_range, [0, 1])


def test_a_range_that_arithmetic_has_outdated_masks_nothing():
    sst = xr.DataArray(RANDOM.uniform(0, 9, 200), dims="x", attrs={"valid_range": [-1.8, 45]})
    for changed in (sst - sst.mean(), sst.round(1) + 273.15):
        assert as_dataset(changed.assign_attrs(sst.attrs)).unnamed.count() == 200


def test_nullable_columns_can_be_fitted():
    column = pd.array([None, *range(29)], "Int64")
    data = pd.DataFrame({"v": column}, pd.date_range("2000", periods=30, name="time")).to_xarray()
    model = data.flowcast.fit(method="persistence", perturber=False, progress=False)
    assert_close(data.flowcast.forecast(1, model=model, init_times="latest").v, 28)


def in_celsius(data):
    return data.assign_attrs(units="degC")


@pytest.mark.parametrize(
    "call",
    [
        lambda good, bad: xf.scores.mae(good, in_celsius(bad)),
        lambda good, bad: xf.scores.acc(good, good, climatology=bad),
        lambda good, bad: xf.scores.score(
            good, good, metrics="mae", baselines={"b": in_celsius(bad)}
        ),
        lambda good, bad: xf.scores.compare_ensembles(
            *(data.expand_dims(member=2) for data in (good, bad))
        ),
    ],
    ids=["converted truth", "climatology", "converted baseline", "reference"],
)
def test_a_code_is_found_in_whatever_a_score_reads(call):
    days = {"time": xr.date_range("2001-01-01", periods=12)}
    good = xr.DataArray(np.arange(12.0), days, attrs={"units": "K"})
    with pytest.raises(xf.InputError, match="fill value"):
        call(good, good.where(good != 3, -999))


@pytest.mark.parametrize(
    ("values", "last", "is_code"),
    [(RAIN, -99, True), (CELSIUS, 9999, True), (PRESSURE, 999.9, False), (FLOW * 5, 999, False)],
)
def test_a_lone_start_is_judged_by_the_models_climate(values, last, is_code):
    record = xr.DataArray(np.r_[values, last], {"time": np.arange(201)}, name="v")
    model = record[:-1].flowcast.fit(method="persistence", perturber=False, progress=False)
    forecast = record[-1].flowcast.forecast(1, model=model)
    if is_code:
        with pytest.raises(xf.InputError, match="fill value"):
            forecast.compute()
    else:
        assert_close(forecast, last)

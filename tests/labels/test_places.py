"""Which point is which."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_close, waves

import xflowcast as xf

DAYS = pd.date_range("2020-01-01", periods=24)
LATITUDES, LONGITUDES = [52.47, 53.63, 48.16], [13.40, 9.99, 11.54]
STATIONS = xr.Dataset(
    {"v": (("time", "station"), np.random.default_rng(0).normal([0, 10, 20], size=(24, 3)))},
    {"time": DAYS},
)
SHUFFLED = {"station": [2, 0, 1]}


def fitted(data):
    return data.flowcast.fit(method="climatology", perturber=False, progress=False, validation=0)


def with_ids(ids):
    return STATIONS.assign(code=("station", ids, {"cf_role": "timeseries_id"}))


@pytest.mark.parametrize(
    "truth",
    [
        with_ids([10384, 3772, 10865]).isel(SHUFFLED),
        with_ids([b"10384 ", b"03772 ", b"10865 "]).isel(SHUFFLED).rename(station="site"),
        with_ids([10384, 3772, 10865]).isel(SHUFFLED).assign_coords(station=[0, 1, 2]),
        STATIONS.assign_coords(station=["10384", "03772", "10865"]).isel(SHUFFLED),
        STATIONS.assign_coords(station=[0, 1, 2]),
    ],
)
def test_stations_pair_by_id(truth):
    forecast = with_ids([10384, 3772, 10865]).assign_coords(station=[0, 1, 2])
    assert_close(xf.scores.mae(forecast, truth).v, 0)


def test_other_stations_are_refused():
    with pytest.raises(xf.InputError, match="grids differ"):
        xf.scores.mae(with_ids([72000001, 5, 9]), with_ids([72000002, 5, 9]))


@pytest.mark.parametrize("ids", [["b", "c", "a"], [3, 1, 2]])
def test_a_model_knows_its_stations_by_id(ids):
    data = with_ids(ids)
    model = fitted(data)
    expected = data.flowcast.forecast(1, model=model, members=2).v.isel(SHUFFLED)
    assert_close(data.isel(SHUFFLED).flowcast.forecast(1, model=model, members=2).v, expected)


def test_numbered_stations_may_be_near_but_not_far():
    truth = STATIONS.assign_coords(
        station=[10384, 10147, 10865], lat=("station", LATITUDES), lon=("station", LONGITUDES)
    )
    assert_close(xf.scores.mae(truth.assign_coords(lat=truth.lat.round()), truth).v, 0)
    with pytest.raises(xf.InputError, match="grids differ"):
        xf.scores.mae(truth.assign_coords(lat=truth.lat - 20), truth)


def test_a_multiindex_pairs_with_its_flattened_copy():
    stacked = waves(4).stack(point=("lat", "lon"))
    flat = stacked.reset_index("point").isel(point=slice(None, None, -1))
    assert_close(xf.scores.mae(flat, stacked).t, 0)
    assert_close(xf.scores.mae(stacked, flat).t, 0)


def wrf(drift=0.0):
    lat, lon = np.meshgrid([30.0, 35, 40], [0.0, 5], indexing="ij")
    dims, moved = ("Time", "south_north", "west_east"), drift * np.arange(24)[:, None, None]
    return xr.Dataset(
        {"T2": (dims, np.random.default_rng(0).normal(size=(24, 3, 2)))},
        {"XTIME": ("Time", DAYS), "XLAT": (dims, lat + moved), "XLONG": (dims, lon + moved)},
    )


def test_positions_repeated_along_time_are_kept_in_a_forecast():
    forecast = wrf().chunk().flowcast.forecast(1, model=fitted(wrf()), members=2)
    assert_close(forecast.XLAT, wrf().XLAT[0])
    with pytest.raises(xf.InputError, match="grids differ"):
        xf.scores.mae(forecast, wrf().assign_coords(XLAT=wrf().XLAT - 20))


def test_a_moving_nest_is_compared_time_by_time():
    assert_close(xf.scores.mae(wrf(0.1).isel(Time=slice(5, 9)), wrf(0.1)).T2, 0)
    for other in (wrf(0.2), wrf()):
        with pytest.raises(xf.InputError, match="grids differ"):
            xf.scores.mae(wrf(0.1), other)


def test_a_long_table_gives_its_stations_their_positions():
    located = STATIONS.assign(lat=("station", LATITUDES), lon=("station", LONGITUDES))
    table = located.to_dataframe().convert_dtypes().iloc[1:]
    for data in (table.to_xarray(), xr.Dataset(table)):
        model = fitted(data)
        assert list(model.variables) == ["v"]
        assert_close(data.flowcast.forecast(1, model=model, members=2).lat, LATITUDES)


def test_a_stacked_grid_goes_through_a_store_and_comes_back(ds, tmp_path):
    stacked = ds.stack(point=("lon", "lat"))
    model = stacked.flowcast.fit(method="persistence", perturber=False, progress=False)
    stacked.isel(point=slice(None, None, -1)).flowcast.to_zarr(tmp_path / "in", progress=False)
    forecast = xf.open_dataset(tmp_path / "in").flowcast.forecast(1, model=model)
    errors = forecast.flowcast.mae(stacked, dim="init_time").set_index(point=["lon", "lat"])
    expected = abs(ds.t.diff("time")).mean("time")
    assert_close(errors.t.unstack().squeeze(), expected)
    assert_close(stacked.flowcast.mae(stacked + 1, dim="time").t.unstack(), 1 + 0 * expected)


def test_a_model_takes_the_staggered_grid_that_has_most_variables():
    run = wrf()
    edges = {
        f"{name}_U": run[name].variable[..., 1:].to_base_variable() for name in ("XLAT", "XLONG")
    }
    dims = (*run.T2.dims[:-1], "west_east_stag")
    coords = {name: (dims, v.values, v.attrs) for name, v in edges.items()}
    winds = xr.Dataset({"U": (dims, run.T2.values[..., 1:])}, coords)
    both = xr.merge([winds, run.assign(Q2=run.T2)])
    model = both.flowcast.fit(method="persistence", perturber=False, progress=False)
    assert set(model.variables) == {"Q2", "T2"}

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, band_areas, ensemble, no_computing

import xflowcast as xf

FORECAST, TRUTH = ensemble()
AREAS = band_areas(FORECAST.lat)


def by_hand(data, shares=1):
    return data.weighted(AREAS * shares).mean(["lat", "lon"])


def test_cells_weigh_by_area_and_missing_ones_are_left_out():
    sea = FORECAST.where(FORECAST > 0.5)
    with no_computing():
        index = sea.T.chunk(lat=2, member=2).flowcast.area_mean()
    assert_close(index, by_hand(sea))
    assert index.attrs == {"units": "K", "cell_methods": "area: mean"}
    assert "cell_methods" not in sea.attrs
    assert_close(xf.area_mean(TRUTH[0]), by_hand(TRUTH[0]))


def test_regions_are_boxes_names_or_shares():
    shares = xr.ones_like(TRUTH[0]).drop_vars("time") * np.linspace(0, 1, 6)
    regions = {"box": {"lat": (-50, 30), "lon": (-70, 70)}, "basin": shares[::-1]}
    result = xf.area_mean(FORECAST.to_dataset(), regions).t
    box = FORECAST.lat.isin([-45, -10, 25]) & FORECAST.lon.isin([300, 0, 60])
    assert_close(result.sel(region="box"), by_hand(FORECAST, box))
    assert_close(result.sel(region="basin"), by_hand(FORECAST, shares))
    land = FORECAST.where(FORECAST.lat != -10)
    assert xf.area_mean(land, ["tropics"]).isnull().all()


def test_stations_weigh_equally_and_stated_areas_are_used():
    gauges = xr.DataArray([1.0, 2, 6], {"station": list("abc")}, name="q")
    assert xf.area_mean(gauges) == 3
    assert xf.area_mean(gauges.assign_coords(cell_area=("station", [2, 1, 1]))) == 2.5


def test_the_bias_of_an_index_is_the_bias_of_its_field():
    data = FORECAST.to_dataset().assign(index=by_hand(FORECAST))
    indices = xf.area_mean(data)
    assert_close(indices.t, indices["index"])
    assert_close(indices.t.flowcast.bias(xf.area_mean(TRUTH)), FORECAST.flowcast.bias(TRUTH))


@pytest.mark.parametrize(
    ("data", "regions", "message"),
    [
        (FORECAST.isel(lat=0, lon=0), None, "grid or stations"),
        (FORECAST, {"gap": {"lat": (0, 1)}}, "empty"),
        (FORECAST.drop_attrs().assign_attrs(flag_values=[1]), None, "class codes"),
    ],
)
def test_bad_input(data, regions, message):
    with pytest.raises(xf.InputError, match=message):
        xf.area_mean(data, regions)

"""Each point weighs as much as its cell, however the grid is stored."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close

import xflowcast as xf
from xflowcast.labels.area import cell_edges
from xflowcast.labels.reading import Labels

LAT, LON = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 30)
GLOBE = xr.DataArray(np.random.default_rng(0).random((18, 12)), {"lat": LAT, "lon": LON}, name="v")


def mean(field):
    return xf.scores.bias(field, 0 * field)


def by_cosine(field):
    return float(field.weighted(np.cos(np.deg2rad(field.lat))).mean())


def shares(data):
    labels = Labels.of(data)
    area = labels.areas(labels.plane)[0].set_dims(dict(data.sizes)).values
    return area / area.mean()


@pytest.mark.parametrize(
    "selection",
    [
        {"lat": abs(LAT) > 30},
        {"lat": [2, 3, 9, 15, 16]},
        {"lat": [0, 1, 2, 17]},
        {"lon": [0, 1, 2, 6, 7, 11]},
    ],
)
def test_cells_beside_a_gap_keep_their_size(selection):
    field = GLOBE.isel(selection)
    assert_close(mean(field), by_cosine(field))


def test_a_stretched_grid_has_no_gaps():
    lat = np.array([0.0, 1, 2, 3, 5, 7, 9, 11])
    edges = cell_edges(xr.Dataset(coords={"lat": lat}), "lat")
    assert_close(edges[1:, 0], edges[:-1, 1])


def test_stacked_grids_keep_their_weights():
    land = GLOBE.where((GLOBE.lon < 200) & (GLOBE.lat > -40))
    points = land.stack(point=("lon", "lat")).dropna("point")
    assert_close(mean(points), by_cosine(land))
    assert_close(mean(points.reset_index("point")), by_cosine(land))


def test_stations_weigh_the_same():
    stations = GLOBE.isel(lat=xr.Variable("s", [0, 5, 5, 9]), lon=xr.Variable("s", [3, 1, 7, 3]))
    assert_close(mean(stations), stations.mean())


def stereographic():
    x, y = np.meshgrid(*[np.linspace(-0.8, 0.8, 41)] * 2)
    lat = 90 - 2 * np.rad2deg(np.arctan(np.hypot(x, y) / 2))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), np.rad2deg(np.arctan2(x, -y)))}
    area = (1 + np.sin(np.deg2rad(lat))) ** 2  # over the square of the map factor
    return xr.DataArray(lat, coords, ("y", "x"), name="v"), area


def test_a_projected_grid_follows_its_map_factor():
    field, area = stereographic()
    assert_close(shares(field), area / area.mean(), 0.02)
    assert_close(shares(field.stack(point=("y", "x"))), area.ravel() / area.mean(), 0.02)
    kept = np.r_[:10, 30:41]
    assert_close(shares(field[kept]), area[kept] / area[kept].mean(), 0.02)


def test_a_rotated_grid_goes_by_its_own_latitude():
    rotated = GLOBE.rename(lat="north", lon="east")
    rotated["north"].attrs["standard_name"] = "grid_latitude"
    assert_close(mean(rotated), by_cosine(GLOBE))


def test_each_staggered_variable_has_its_own_grid():
    u = GLOBE[:9].rename(lat="lat_u", lon="lon_u")
    u["lat_u"].attrs["units"], u["lon_u"].attrs["units"] = "degrees_north", "degrees_east"
    both = mean(xr.Dataset({"v": GLOBE, "u": u}))
    assert_close(both.v, by_cosine(GLOBE))
    assert_close(both.u, by_cosine(GLOBE[:9]))


@pytest.mark.parametrize("bounds", [np.zeros((18, 2)), np.nan, LAT[::-1, None] + [-9, 1]])
def test_bounds_that_do_not_hold_their_coordinate_are_ignored(bounds):
    data = GLOBE.to_dataset().assign(edges=(("lat", "end"), np.broadcast_to(bounds, (18, 2))))
    data["lat"].attrs["bounds"] = "edges"
    assert_close(mean(data).v, by_cosine(GLOBE))


def test_longitude_edges_go_round_the_circle():
    region = xr.Dataset(coords={"lon": [170.0, -180, -170]})
    assert_close(cell_edges(region, "lon"), [[165, 175], [175, 185], [185, 195]])

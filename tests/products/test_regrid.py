import numpy as np
import pytest
import xarray as xr
from cases import assert_close, band_areas, ensemble, no_computing

import xflowcast as xf


def field(lat, lon):
    values = np.random.default_rng(0).normal(size=(3, len(lat), len(lon)))
    return xr.DataArray(values, {"member": [0, 1, 2], "lat": lat, "lon": lon}, attrs={"units": "K"})


def grid(lat, lon):
    return xr.Dataset(coords={"latitude": lat, "longitude": lon})


def stations(lat, lon):
    names = [f"gauge {n}" for n in range(len(lat))]
    return xr.Dataset(coords={"station": names, "lat": ("station", lat), "lon": ("station", lon)})


GLOBE = field(np.arange(-87.5, 90, 5), np.arange(2.5, 360, 5))


def test_a_coarser_grid_takes_means_by_area_in_its_own_names_and_order():
    areas = band_areas(GLOBE.lat).broadcast_like(GLOBE)
    expected = (GLOBE * areas).coarsen(lat=3, lon=4).sum() / areas.coarsen(lat=3, lon=4).sum()
    lat, lon = expected.lat.values[::-1], np.arange(-170.0, 180, 20)
    result = GLOBE.flowcast.regrid(grid(lat, lon))
    assert (result.dims, result.units) == (("member", "latitude", "longitude"), "K")
    assert_close(result.values, expected.sel(lat=lat, lon=lon % 360).values)


def test_cells_that_do_not_nest_conserve_the_global_mean():
    result = GLOBE.flowcast.regrid(grid(np.linspace(-90, 90, 14), np.arange(17) * 360 / 17))
    before = GLOBE.weighted(band_areas(GLOBE.lat)).mean(["lat", "lon"])
    assert_close(result.weighted(band_areas(result.latitude)).mean(result.dims[1:]), before, 1e-6)


def test_finer_grids_and_stations_are_bilinear_across_the_meridian():
    wrapped = xr.concat([GLOBE.assign_coords(lon=GLOBE.lon - 360), GLOBE], "lon")
    lat, lon = np.arange(60.0, 40, -2), np.arange(-9.0, 11, 2)
    expected = wrapped.interp(lat=lat, lon=lon)
    assert_close(GLOBE.flowcast.regrid(grid(lat, lon)).values, expected.values)
    gauges = stations(lat, lon)
    at_gauges = GLOBE.T.flowcast.regrid(gauges)
    assert_close(at_gauges, wrapped.interp(lat=gauges.lat, lon=gauges.lon))
    assert at_gauges.station.equals(gauges.station)
    assert_close(GLOBE.flowcast.regrid(gauges.isel(station=4)), at_gauges.isel(station=4))


def test_points_outside_are_nan_with_a_warning():
    europe = field(np.arange(40.0, 61), np.r_[350.0:360, 0:11])
    with pytest.warns(xf.XflowcastWarning, match="2 of the 4 points"):
        result = europe.flowcast.regrid(stations([50, 50, 65, 60], [-0.5, 100, 0, 10]))
    assert result[0].isnull().values.tolist() == [False, True, True, False]
    assert_close(result[:, 0], europe.sel(lat=50, lon=[359, 0]).mean("lon"))
    with pytest.warns(xf.XflowcastWarning, match="outside"):
        coarse = europe.flowcast.regrid(grid([45.0, 50, 55], np.arange(-20.0, 21, 5)))
    assert coarse.longitude[coarse[0, 0].notnull()].values.tolist() == [-10, -5, 0, 5, 10]


def test_missing_values_are_left_out_and_do_not_spread():
    sea = xr.ones_like(GLOBE).where(GLOBE.lon > 100)
    assert_close(sea.flowcast.regrid(sea), sea)
    at_coast = sea.flowcast.regrid(stations([0.0, 0.0], [99.0, 101.0]))
    np.testing.assert_allclose(at_coast[0], [np.nan, 1])


def test_a_projected_grid_is_linear_in_triangles_and_ends_at_its_outline():
    radius, angle = np.meshgrid(np.linspace(10, 20, 30), np.linspace(-1.2, 1.2, 60))
    lat, lon = 15 - radius * np.cos(angle), 180 + radius * np.sin(angle)
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), (lon + 180) % 360 - 180)}
    fan = xr.DataArray(2 * lat + lon, coords, ("y", "x"))
    with pytest.warns(xf.XflowcastWarning, match="1 of the 3"):
        result = fan.flowcast.regrid(stations([1.0, -2.0, 8.0], [179.9, 185.0, 180.0]))
    assert_close(result.values, np.array([181.9, 181.0, np.nan]), 1e-4)


def test_it_is_lazy_and_the_result_can_be_scored():
    forecast, truth = ensemble()
    gauges = truth.flowcast.regrid(stations([10.0, 20.0], [5.0, 350.0]))
    with no_computing():
        lazy = forecast.to_dataset().chunk(init_time=1, lon=2).flowcast.regrid(gauges)
    assert_close(
        lazy.flowcast.crps(gauges.to_dataset()).t, xf.regrid(forecast, gauges).flowcast.crps(gauges)
    )


@pytest.mark.parametrize(
    ("source", "like", "message"),
    [
        (GLOBE, xr.Dataset(coords={"station": [1, 2]}), "like to have latitudes"),
        (GLOBE.isel(lat=0, lon=0), GLOBE, "forecast to have latitudes"),
        (GLOBE, stations([120.0], [30.0]), "within 90"),
        (GLOBE[:, :4, :4], stations([50.0], [100.0]), "None of the 1 points"),
        (GLOBE.rename("wind_direction").assign_attrs(units="degree"), GLOBE, "direction"),
    ],
)
def test_bad_input(source, like, message):
    with pytest.raises(xf.InputError, match=message):
        source.flowcast.regrid(like)


FINE = {"lat": np.arange(50.5, 58), "lon": np.arange(-3.5, 4)}
COARSE = grid([56.0, 52.0], [358.0, 2.0])
COUNTS = xr.DataArray(np.random.default_rng(0).poisson(3, (8, 8)), FINE, name="n")


def in_blocks(fine):
    """Split into COARSE's rows and columns, and the 4 by 4 cells in each."""
    return fine.coarsen(lat=4, lon=4).construct(lat=("row", "j"), lon=("column", "i"))[::-1]


def curvilinear(array):
    lat, lon = (x.values for x in xr.broadcast(array[array.dims[0]], array[array.dims[1]]))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(array.values, coords, ("y", "x"), array.name, array.attrs)


LAYOUTS = {
    "plain": (lambda x: x, COARSE),
    "lazy": (lambda x: x.T.chunk(lat=3), COARSE),
    "from projected": (curvilinear, COARSE),
    "from points": (lambda x: x.stack(point=["lat", "lon"]).reset_index("point"), COARSE),
    "to projected": (lambda x: x, curvilinear(xr.DataArray(0, COARSE.coords, COARSE.dims))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [0, 4, 8], "flag_meanings": "rain snow hail"},
        {"units": "(Code table 4.201)"},
        {"long_name": "Soil type", "units": "~"},
    ],
)
def test_a_cell_takes_the_class_that_covers_most_of_it(layout, attrs):
    (arrange, like), codes = LAYOUTS[layout], (COUNTS % 3 * 4).astype("i1").assign_attrs(attrs)
    covers = [in_blocks((codes == c) * band_areas(codes.lat)).sum(["j", "i"]) for c in (0, 4, 8)]
    result = arrange(codes).flowcast.regrid(like)
    assert result.dtype == "i1"
    np.testing.assert_array_equal(result, 4 * np.argmax(covers, 0))


def test_codes_that_packing_has_blurred_are_whole_again():
    codes = COUNTS % 3 + 1
    blurred = codes + np.random.default_rng(1).normal(0, 1e-5, codes.shape)
    results = [xf.regrid(x, COARSE, method="mode") for x in (blurred, codes)]
    np.testing.assert_array_equal(*results)


def test_a_dataset_may_hold_nothing_but_classes():
    codes = (COUNTS % 3).assign_attrs(flag_values=[0, 1, 2])
    result = xr.Dataset({"soil": codes, "cover": codes}).flowcast.regrid(COARSE)
    np.testing.assert_array_equal(result.cover, xf.regrid(COUNTS % 3, COARSE, method="mode"))


def test_a_measurement_with_flags_is_still_averaged():
    ice = COUNTS.assign_attrs(flag_values=[251], standard_name="sea_ice_area_fraction")
    assert_close(ice.flowcast.regrid(COARSE), COUNTS.flowcast.regrid(COARSE))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_over_cells_are_added_up(layout):
    arrange, like = LAYOUTS[layout]
    result = arrange(COUNTS.assign_attrs(cell_methods="area: time: sum")).flowcast.regrid(like)
    assert_close(result.values, in_blocks(COUNTS).sum(["j", "i"]).values)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_beyond_the_new_grid_are_not_counted(layout):
    arrange, like = LAYOUTS[layout]
    wider = COUNTS.reindex(lat=np.arange(46.5, 62), lon=np.arange(-7.5, 8), fill_value=99)
    result = xf.regrid(arrange(wider), like, method="sum")
    assert_close(result.values, in_blocks(COUNTS).sum(["j", "i"]).values)


def test_totals_are_shared_out_on_a_finer_grid_and_leave_out_gaps():
    finer = grid(np.arange(50.2, 58, 0.4), np.arange(-3.8, 4, 0.4))
    assert_close(xf.regrid(COUNTS, finer, method="sum").sum(), float(COUNTS.sum()))
    gappy = COUNTS.where((COUNTS.lon > -1) & (COUNTS.lon < 3))
    expected = in_blocks(gappy).sum(["j", "i"], min_count=8)
    assert_close(xf.regrid(gappy, COARSE, method="sum").values, expected.values)
    in_time = COUNTS.assign_attrs(cell_methods="area: mean time: sum")
    assert_close(xf.regrid(in_time, COARSE), xf.regrid(COUNTS, COARSE))
    with pytest.warns(xf.XflowcastWarning, match="method='sum'"):
        xf.regrid(COUNTS.assign_attrs(units="count"), COARSE)


@pytest.mark.parametrize("arrange", [lambda x: x, curvilinear])
@pytest.mark.parametrize("method", ["nearest", "mode"])
def test_stations_take_the_value_of_their_cell(arrange, method):
    gauges = stations([50.6, 53.9, 57.2, 70.0], [356.8, 0.2, -0.2, 0.0])
    expected = COUNTS.values[[0, 3, 7], [0, 4, 3]]
    with pytest.warns(xf.XflowcastWarning, match="1 of the 4"):
        result = xf.regrid(arrange(COUNTS), gauges, method=method)
    np.testing.assert_array_equal(result, [*expected, np.nan])


def test_all_that_lies_beside_an_ensemble_comes_along_in_its_own_way():
    data = field(**FINE).to_dataset(name="t").assign_coords(height=COUNTS * 100.0)
    data = data.assign(orog=COUNTS, n=COUNTS, soil=COUNTS.assign_attrs(flag_values=[0]), co2=410.0)
    old_grid = {"cell_area": COUNTS, "crs": ((), b"", {"grid_mapping_name": "latitude_longitude"})}
    result = data.assign(old_grid).flowcast.regrid(COARSE, method={"n": "sum"})
    assert set(result.data_vars) == {"t", "orog", "n", "soil", "co2"}
    for name, method in {"orog": "mean", "n": "sum", "soil": "mode"}.items():
        assert_close(result[name], xf.regrid(COUNTS, COARSE, method=method))
    assert_close(result.height, 100 * result.orog)
    with pytest.warns(xf.XflowcastWarning, match="zonal"):
        data.assign(zonal=COUNTS.mean("lon")).flowcast.regrid(COARSE)


@pytest.mark.parametrize(
    ("like", "method", "message"),
    [
        (COARSE, "cubic", "nearest"),
        (COARSE, {"m": "sum"}, "a variable in method"),
        (stations([52.0], [0.0]), "sum", "coarser grid"),
    ],
)
def test_bad_methods(like, method, message):
    with pytest.raises(xf.InputError, match=message):
        xf.regrid(COUNTS, like, method=method)

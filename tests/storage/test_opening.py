from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pytest
import xarray as xr
from cases import assert_close

import xflowcast as xf

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def check(opened, expected):
    assert opened.t.chunks
    xr.testing.assert_allclose(opened, expected)


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4", 2, 3])
def test_formats_are_told_by_content(ds, tmp_path, kind):
    path = tmp_path / "data [1]"
    ds.to_zarr(path, zarr_format=kind) if kind in (2, 3) else ds.to_netcdf(path, format=kind)
    check(xf.open_dataset(path), ds)


def test_urls(ds, tmp_path):
    import fsspec

    ds.to_zarr("memory://opening/data.zarr", zarr_format=2)
    ds.to_netcdf(tmp_path / "data.nc")
    fsspec.filesystem("memory").put(str(tmp_path / "data.nc"), "/opening/data.nc")
    for url in (
        "memory://opening/data.zarr",
        "memory://opening/*.nc",
        (tmp_path / "data.nc").as_uri(),
    ):
        check(xf.open_dataset(url), ds)


def test_a_link_with_a_query_is_read_anew_and_named_by_its_contents(ds, tmp_path):
    handler, opened = partial(SimpleHTTPRequestHandler, directory=tmp_path), []
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            for n, offset in enumerate((0, 1)):
                (ds + offset).to_netcdf(tmp_path / "a.nc")
                link = f"http://127.0.0.1:{server.server_port}/a.nc"
                opened += [xf.open_dataset(link), xf.open_dataset(f"{link}?key={n}")]
        finally:
            server.shutdown()
    for data, offset in zip(opened, (0, 0, 1, 1), strict=True):
        check(data, ds + offset)
    assert opened[0].t.data.name == opened[1].t.data.name != opened[2].t.data.name


def test_a_glob_of_files_each_packed_in_its_own_way(ds, tmp_path):
    for name, part, offset in (("b", slice(30), 270), ("a", slice(30, None), 290)):
        packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": offset, "_FillValue": -32768}
        ds.isel(time=part).to_netcdf(tmp_path / f"{name}.nc", encoding={"t": packing})
    assert_close(xf.open_dataset(tmp_path / "*.nc").t, ds.t)


def test_a_weatherbench_1_tree(ds, tmp_path):
    files = {"constants/constants.nc": xr.Dataset({"lsm": ds.t[0].drop_vars("time") * 0})}
    for year, part in enumerate([ds.isel(time=slice(30)), ds.isel(time=slice(30, None))]):
        files[f"temperature_850/t_{year}.nc"] = part.assign_coords(level=850)
        files[f"geopotential_500/z_{year}.nc"] = part.rename(t="z").assign_coords(level=500)
        files[f"2m_temperature/t2m_{year}.nc"] = part.rename(t="t2m")
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        data.to_netcdf(tmp_path / name)
    (tmp_path / "constants/._constants.nc").write_bytes(b"\0\5")
    (tmp_path / "README.txt").write_text("notes")
    opened = xf.open_dataset(tmp_path)
    assert opened.flowcast.fit(method="persistence", perturber=False).variables == ["t2m", "z", "t"]
    assert (set(opened.data_vars), opened.z.level, opened.lsm.dims) == (
        {"t", "z", "t2m", "lsm"},
        500,
        ("lat", "lon"),
    )
    assert_close(opened.z, ds.t)


def test_grib(ds, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    with (tmp_path / "data.grib").open("wb") as file:
        for hour in range(4):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set(message, "dataTime", 600 * hour)
            eccodes.codes_set_values(
                message, np.full(eccodes.codes_get(message, "numberOfValues"), 280.0 + hour)
            )
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    data = xf.open_dataset(tmp_path / "data.grib")
    forecast = data.flowcast.forecast(
        2, model=data.flowcast.fit(method="persistence", perturber=False, validation=0)
    )
    assert_close(forecast.flowcast.bias(data).to_dataarray()[0], np.array([-1, -2]))
    assert [path.name for path in tmp_path.iterdir()] == ["data.grib"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "found none"),
        (b"", "Cannot read"),
        (b"a,b\n1,2", "Cannot read"),
        (b"PK\3\4", "Unpack it"),
    ],
)
def test_what_cannot_be_opened(tmp_path, content, message):
    if content is not None:
        (tmp_path / "data.nc").write_bytes(content)
    with pytest.raises(xf.InputError, match=message):
        xf.open_dataset(tmp_path / "data.nc")


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.assign_coords(lat=ds.lat + 1),
        lambda ds: ds.assign(t=ds.t.assign_attrs(units="degC")),
    ],
)
def test_files_that_do_not_belong_together(ds, tmp_path, change):
    ds.isel(time=slice(30)).to_netcdf(tmp_path / "a.nc")
    change(ds.isel(time=slice(30, None))).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xf.InputError, match="do not make one Dataset"):
        xf.open_dataset(tmp_path)

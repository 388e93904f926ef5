"""The tutorials' record, and the outputs that are stored with them."""

from pathlib import Path

import pytest
import xarray as xr
from cases import assert_close

import xflowcast as xf

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("tutorials/*.ipynb"))
RECORD = xr.Dataset({"air": ("time", [280.0, 281.0])}, {"time": xr.date_range("2013", periods=2)})


@pytest.fixture
def downloads(monkeypatch):
    """Replace xarray's download by one that fails, and list what was asked of it."""
    asked = []

    def fail(name):
        asked.append(name)
        raise ConnectionError("No network.")

    monkeypatch.setattr(xr.tutorial, "open_dataset", fail)
    monkeypatch.setattr(xf.tutorial, "FRAMES", 8)
    return asked


def test_a_folder_of_data_is_read_in_place_of_a_download(downloads, monkeypatch, tmp_path, capsys):
    RECORD.to_netcdf(tmp_path / "air_temperature.nc")
    monkeypatch.setenv("XFLOWCAST_DATA", str(tmp_path))
    assert_close(xf.tutorial.air_temperature().air.values, RECORD.air.values)
    assert (downloads, capsys.readouterr().err) == ([], "")


@pytest.mark.parametrize("has_folder", [True, False])
def test_a_simulation_stands_in_and_says_so(downloads, monkeypatch, tmp_path, capsys, has_folder):
    monkeypatch.setenv("XFLOWCAST_DATA", str(tmp_path) * has_folder)
    air = xf.tutorial.air_temperature().air
    assert downloads == ["air_temperature"] * (not has_folder)
    assert "simulated" in capsys.readouterr().err
    assert "simulated" in air.long_name
    assert air.dims == ("time", "lat", "lon")
    assert 220 < air.min() < 273 < air.max() < 320

"""Small generated data sets, and shorthand for quick fits."""

from contextlib import contextmanager

import dask
import numpy as np
import xarray as xr

from xflowcast.methods import METHODS

TINY = {"width": 4}


def waves(frames=60, rows=6, columns=8, seed=0, times=None):
    """A noisy wave that travels east round the globe, as (time, lat, lon) in kelvin."""
    times = xr.date_range("2001-01-01", periods=frames, freq="6h") if times is None else times
    lat, lon = np.linspace(-75, 75, rows), np.arange(columns) * 360 / columns
    phase = np.deg2rad(lon) - 0.5 * np.arange(len(times))[:, None, None]
    noise = np.random.default_rng(seed).normal(size=(len(times), rows, columns))
    values = 280 + 8 * np.cos(np.deg2rad(lat))[:, None] * np.sin(phase) + 0.5 * noise
    return xr.Dataset(
        {"t": (("time", "lat", "lon"), values.astype("f4"), {"units": "K", "long_name": "heat"})},
        {"time": times, "lat": lat, "lon": lon},
        {"title": "waves"},
    )


def autoregression(frames, runs, persistence=0.8, seed=0):
    """Independent AR(1) runs of unit variance, as (run, time) with plain-number time."""
    noise = np.random.default_rng(seed).normal(size=(runs, frames))
    for n in range(1, frames):
        noise[:, n] = persistence * noise[:, n - 1] + np.sqrt(1 - persistence**2) * noise[:, n]
    return xr.Dataset(
        {"x": (("run", "time"), noise)}, {"time": np.arange(frames), "run": np.arange(runs)}
    )


def ensemble(members=5, starts=4, leads=3, rows=5, columns=6, seed=0, dtype="f8", offset=0.0):
    """Random members on (init_time, member, lead_time, lat, lon), and a series to score them on."""
    random = np.random.default_rng(seed)
    times = xr.date_range("2001-01-01", periods=starts + leads, freq="6h")
    grid = {"lat": np.linspace(-80, 60, rows), "lon": np.arange(columns) * 360 / columns}
    lead = np.arange(1, leads + 1) * np.timedelta64(6, "h")
    coords = {"init_time": times[:starts], "member": np.arange(members), "lead_time": lead, **grid}

    def array(coords):
        values = offset + random.normal(size=[len(labels) for labels in coords.values()])
        return xr.DataArray(values.astype(dtype), coords, name="t", attrs={"units": "K"})

    return array(coords), array({"time": times, **grid})


def verifying(forecast, truth):
    """Look the truth up at each start and lead, by hand."""
    return truth.sel(time=forecast.init_time + forecast.lead_time).drop_vars("time")


def band_areas(lat):
    """Areas of evenly spaced latitude bands."""
    half = abs(float(lat[1] - lat[0])) / 2
    return np.sin(np.deg2rad((lat + half).clip(max=90))) - np.sin(
        np.deg2rad((lat - half).clip(min=-90))
    )


def quick_fit(data, *arguments, **options):
    method = METHODS.get(options.get("method", "flow"))
    if method and method.has_network and "start_from" not in options:
        options.setdefault("network", TINY)
    return data.flowcast.fit(*arguments, **{"max_steps": 3, "progress": False, **options})


@contextmanager
def no_computing():
    def refuse(*arguments, **options):
        raise AssertionError("dask was asked to compute")

    with dask.config.set(scheduler=refuse):
        yield


def assert_close(actual, expected, tolerance=1e-5):
    """Compare values by dimension name, and require that there are some."""
    if isinstance(expected, xr.DataArray):
        actual = actual.transpose(*expected.dims)
    assert np.isfinite(np.asarray(expected, float)).any()
    assert np.shape(actual) == np.shape(expected) or not np.ndim(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * 1e-3)

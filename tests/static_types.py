"""What a type checker sees of the public calls. mypy reads this file, and nothing runs it."""

from typing import assert_type

import xarray as xr
from matplotlib.axes import Axes

import xflowcast as xf


def results_have_their_own_types(ds: xr.Dataset, array: xr.DataArray) -> None:
    assert_type(xf.Flowcast(ds).crps(array, dim="init_time", weights=None), xr.Dataset)
    assert_type(xf.Flowcast(array).crps(ds, fair=False), xr.DataArray)
    assert_type(xf.Flowcast(ds).forecast(4, members=2), xr.Dataset)
    assert_type(xf.Flowcast(array).perturb(0.1), xr.DataArray)
    assert_type(xf.Flowcast(ds).fit(max_time="1min"), xf.Model)
    assert_type(xf.Flowcast(ds).plot_plume(ds, lat=50), Axes)
    assert_type(xf.scores.rmse(array, ds, skipna=True), xr.DataArray)


def mistakes_are_caught(ds: xr.Dataset) -> None:
    """Strict mypy fails on an ignore that is not needed, so each of these must be an error."""
    xf.Flowcast(ds).crps()  # type: ignore[call-arg]
    xf.Flowcast(ds).crps(ds, wieghts=None)  # type: ignore[call-arg]
    xf.Flowcast(ds).crps(ds, skipna="yes")  # type: ignore[arg-type]
    xf.Flowcast(ds).forecast(steps="four")  # type: ignore[arg-type]
    xf.Flowcast(ds).cprs(ds)  # type: ignore[attr-defined]

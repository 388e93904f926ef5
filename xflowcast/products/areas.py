"""Means over an area: an index from a field."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Plane
from xflowcast.labels.quantities import is_class_code
from xflowcast.labels.reading import Labels
from xflowcast.products import ensembles
from xflowcast.products.weighing import means, weighed, without_plane
from xflowcast.scores.engine.keywords import RoleNames
from xflowcast.scores.engine.zones import Zones
from xflowcast.scores.tables.regions import REGION, Regions, read_regions


def area_mean(forecast: Data, regions: Regions | None = None, *, names: RoleNames = None) -> Data:
    """The mean of each member over all points, or over regions, weighted by area.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast, or a record. Cells weigh as in the scores, and stations weigh equally.
    regions : "standard", list of str, dict or DataArray, optional
        As for `score`: WeatherBench 2's regions, or some of them by name; masks along `region`; or
        a dict from names to masks or to boxes, as {"name": {"lat": (-5, 5), "lon": (190, 240)}}.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        In the same units, without the horizontal dimensions. `regions` adds `region`. Missing
        values, such as land in a field of sea temperature, are left out of each mean.
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.refuse_moments(labels, "area_mean")
    planes = _planes(labels)
    zones: dict[str, Zones] = {}
    coords, shape = {}, {}
    if regions is not None:
        averaged = {name: plane.dims for name, plane in planes.items()}
        coords[REGION], zones = read_regions(regions, labels, averaged)
        shape[REGION] = coords[REGION].size
    variables = {name: labels.data.variables[name] for name in labels.variables}
    for name, plane in planes.items():
        values = ensembles.values_of(labels, name, plane.dims)
        weights = _weights(labels, plane, zones.get(name))
        mean = weighed(values, plane, partial(means, least_present=0), weights, shape)
        variables[name] = mean = without_plane(ensembles.like_input(mean, labels, name))
        mean.attrs["cell_methods"] = f"{mean.attrs.get('cell_methods', '')} area: mean".strip()
    rest = ensembles.off_planes(labels, planes.values()).assign_coords(coords)
    return ensembles.finished(rest, variables, forecast, labels.is_lazy)


def _planes(forecast: Labels) -> dict[str, Plane]:
    planes = {name: forecast.plane_for(name) for name in forecast.variables}
    planes = {name: plane for name, plane in planes.items() if plane.dims}
    if not planes:
        raise InputError(
            "area_mean expects a grid or stations to average over, but the forecast has only "
            f"{list(forecast.data.dims)}."
        )
    if codes := [name for name in planes if is_class_code(forecast.data[name])]:
        raise InputError(
            f"{codes[0]!r} holds class codes, which have no mean. Leave it out with drop_vars, or "
            "take the share of one class: (codes == 3).drop_attrs(deep=False).rename('share')."
        )
    return planes


def _weights(forecast: Labels, plane: Plane, zones: Zones | None) -> sparse.csr_array:
    """Return (region, point)."""
    sizes = {dim: forecast.data.sizes[dim] for dim in plane.dims}
    areas: xr.Variable = forecast.areas(plane)[0].set_dims(sizes)
    shares = sparse.csr_array(np.ones((1, areas.size))) if zones is None else zones.of_points(sizes)
    weights = sparse.csr_array(shares.multiply(areas.values.ravel()))
    weights.eliminate_zeros()
    return weights

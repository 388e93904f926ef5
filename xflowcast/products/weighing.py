"""Take fields to other points with a sparse matrix of weights: as means, totals or classes."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from scipy import sparse

from xflowcast.labels.axes import Plane

LEAST_PRESENT = 0.5  # of a point's weight
CACHED_VALUES = 2**18
PACKING = 1e-3
_GRID_REFERENCES = ("grid_mapping", "cell_measures", "coordinates", "GRIB_gridType")

# From weights as (new point, old point) and values as (old point, field), to (new point, field).
Rule = Callable[[sparse.csr_array, np.ndarray], np.ndarray]


def weighed(
    values: xr.Variable,
    plane: Plane,
    rule: Rule,
    weights: sparse.csr_array,
    shape: Mapping[str, int],
) -> xr.Variable:
    """Replace a plane, which must be in one chunk, by the dimensions in `shape`."""
    result: xr.Variable = xr.apply_ufunc(
        _weigh_block,
        values,
        kwargs={"rule": rule, "weights": weights, "axes": len(plane.dims), "shape": dict(shape)},
        input_core_dims=[plane.dims],
        output_core_dims=[list(shape)],
        exclude_dims=set(plane.dims),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": dict(shape)},
        output_dtypes=[values.dtype],
    )
    return result


def without_plane(variable: xr.Variable) -> xr.Variable:
    """Drop what a variable says about the grid that it was on."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _GRID_REFERENCES}
    return xr.Variable(variable.dims, variable.data, attrs)


def means(
    weights: sparse.csr_array, fields: np.ndarray, least_present: float = LEAST_PRESENT
) -> np.ndarray:
    total, present = _sums(weights, fields, least_present)
    return np.asarray(total / present)


def totals(weights: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    total, present = _sums(weights, fields, LEAST_PRESENT)
    return np.where(np.isnan(present), np.nan, total)


def modes(weights: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    """Return the value with the most weight. Of two that tie, that is the lower."""
    # Packing leaves one code as 2.00003 and 2.00004, which must not split its vote.
    whole = fields.round()
    are_codes = ~(np.abs(fields - whole) > PACKING).any(0) & (np.abs(whole) > 0).any(0)
    fields = np.where(are_codes, whole, fields)
    found = np.where(np.isnan(means(weights, fields)), np.nan, 0)
    for field, result in zip(fields.T, found.T, strict=True):
        known, wanted = np.flatnonzero(~np.isnan(field)), ~np.isnan(result)
        codes, kinds = np.unique(field[known], return_inverse=True)
        if not wanted.any():
            continue
        is_kind = sparse.csr_array((np.ones(known.size), (known, kinds)), (field.size, codes.size))
        votes = (weights @ is_kind)[wanted]
        firsts = votes.indptr[:-1]
        most = np.repeat(np.maximum.reduceat(votes.data, firsts), np.diff(votes.indptr))
        winners = np.where(votes.data >= most * (1 - 1e-9), votes.indices, codes.size)
        result[wanted] = codes[np.minimum.reduceat(winners, firsts)]
    return found


def _sums(
    weights: sparse.csr_array, fields: np.ndarray, least_present: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the values that are there, and their weight, or NaN if too little."""
    whole = weights.sum(1)[:, None]
    total, present = weights @ fields, whole
    if np.isnan(total).any():
        total, present = weights @ np.nan_to_num(fields), weights @ ~np.isnan(fields)
    is_enough = (present > 0) & (present >= (least_present - 1e-9) * whole)
    return total, np.where(is_enough, present, np.nan)


def _weigh_block(
    block: np.ndarray, rule: Rule, weights: sparse.csr_array, axes: int, shape: Mapping[str, int]
) -> np.ndarray:
    fields = block.reshape(-1, weights.shape[1])
    result = np.empty((len(fields), weights.shape[0]), block.dtype)
    together = max(CACHED_VALUES // weights.shape[1], 1)
    for first in range(0, len(fields), together):
        some = np.ascontiguousarray(fields[first : first + together].T)
        result[first : first + together] = rule(weights, some).T
    return result.reshape((*block.shape[:-axes], *shape.values()))

"""Power along circles of latitude."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import fft

from xflowcast.errors import InputError
from xflowcast.labels.area import eastward, is_periodic
from xflowcast.labels.axes import Data, Labelled
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs


def _define(scored: ScoredVariable, with_truth: bool) -> Metric:
    scored.require_linear("spectrum")
    dim = scored.forecast.plane_for(scored.name).longitude
    if dim is None or dim not in scored.reduced or scored.is_moments:
        raise InputError(
            "Expected members or a single field, with longitude among the dimensions that are "
            f"reduced, but those are {list(scored.reduced)}. Pass data on a latitude-longitude "
            "grid."
        )
    east, order = np.unique(eastward(scored.forecast.data[dim].values), return_index=True)
    spacing, size, periodic = np.diff(east), len(east), is_periodic(east)
    if size < 3 or not np.allclose(spacing, spacing.mean(), rtol=1e-2):
        raise InputError(
            f"Expected at least three evenly spaced values of {dim!r}. Regrid the data."
        )
    waves = np.arange(size // 2 + 1)
    both_signs = np.where((waves == 0) | (2 * waves == size), 1, 2)
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2

    def power(points: Points, values: np.ndarray) -> list[np.ndarray]:
        """Return the sums of power over the rows that are complete, and their weight."""
        axis, members = points.dims.index(dim), points.forecast.axis
        rows = np.moveaxis(values.take(order, axis), axis, -1).astype("f8")
        if not periodic:  # a region's two edges do not meet, so taper all but the mean
            mean = rows.mean(-1, keepdims=True)
            rows = mean + (rows - mean) * window / np.sqrt(np.mean(window**2))
        spectra = np.moveaxis(both_signs * np.abs(fft.rfft(rows, norm="forward")) ** 2, -1, axis)
        there = ~np.isnan(spectra) if points.forecast.skipna else np.ones(spectra.shape, bool)
        spectra = spectra.sum(members, where=there, keepdims=True) / there.sum(
            members, keepdims=True
        )
        weights = points.weights.min(axis, keepdims=True)
        others = tuple(n for n in points.reduced if n != axis)
        total = np.where(weights > 0, spectra * weights, 0.0).sum(others, keepdims=True)
        return [
            np.expand_dims(np.moveaxis(x, axis, -1), axis)
            for x in (total, weights.sum(others, keepdims=True))
        ]

    def sums(points: Points) -> list[np.ndarray]:
        total, weight = power(points, points.forecast.values)
        observed = (
            power(points, np.broadcast_to(points.truth, points.shape))[:1] if with_truth else []
        )
        return [total, *observed, weight]

    def finish(sums: np.ndarray) -> np.ndarray:
        means = sums[..., :-1] / sums[..., -1:]
        return np.asarray(means.reshape(*sums.shape[:-1], 2, -1) if with_truth else means)

    per_circle = waves if periodic else waves * 360 / (size * spacing.mean())
    coords = {"source": xr.Variable("source", ["forecast", "truth"])} if with_truth else {}
    coords["wavenumber"] = xr.Variable(
        "wavenumber", per_circle, {"long_name": "waves around the globe"}
    )
    return Metric(
        "spectrum",
        "zonal power",
        "squared",
        Needs.NOTHING,
        sums,
        len(waves) * (1 + with_truth) + 1,
        finish,
        coords,
        (dim,),
    )


@documented
def spectrum(
    forecast: Data,
    truth: Labelled | None = None,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Zonal power spectrum, averaged over members. It shows blur, or noise at the grid scale.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Any data with evenly spaced longitudes. A region is tapered with a Hann window. Rows with
        missing points are left out.
    truth : Dataset or DataArray, optional
        As for `crps`. Its spectrum at the same times is returned beside the forecast's.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left and `wavenumber`, and with a truth on `source`, in squared
        units. On a global grid it sums to the mean square of the field.
    """
    options = Options(dim, weights, skipna, names, period)
    evaluation = Evaluation.of(forecast, truth, options, needs_truth=False)
    return evaluation.evaluate(lambda scored: _define(scored, truth is not None))

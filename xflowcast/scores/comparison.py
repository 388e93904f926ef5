"""Compare an ensemble with a target ensemble, through their mean and deviation fields."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.quantities import DIFFERENCE
from xflowcast.labels.thresholds import numbers_in
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.evaluation import Definition, Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Ensemble, Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs
from xflowcast.scores.tables.tabulation import Table

Statistic = Callable[[Ensemble], np.ndarray]

_FIELDS: dict[str, Statistic] = {"mean": lambda x: x.mean, "std": lambda x: np.sqrt(x.variance(0))}
_SSIM_CONSTANTS = (0.01, 0.03)


def _overall(prefix: str, role: str) -> list[Metric]:
    """Return the mean and the standard deviation of all values, over members and points."""

    def sums(points: Points) -> list[np.ndarray]:
        ensemble = points.ensembles[role]
        return [
            points.total(ensemble.mean),
            points.total(ensemble.variance(0) + ensemble.mean**2),
            points.weight,
        ]

    def deviation(sums: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.sqrt((sums[..., 1] / sums[..., 2] - (sums[..., 0] / sums[..., 2]) ** 2).clip(min=0))
        )

    return [
        Metric(f"{prefix}mean_score", "", "same", Needs.MOMENTS, sums, 3),
        Metric(f"{prefix}std_score", "", "difference", Needs.MOMENTS, sums, 3, deviation),
    ]


def _distance(statistic: Statistic, power: int, points: Points) -> list[np.ndarray]:
    difference = statistic(points.forecast) - statistic(points.ensembles["reference"])
    return [points.total(np.abs(difference) ** power), points.weight]


def _ssim(
    statistic: Statistic, dims: tuple[str, ...], data_range: float | None, points: Points
) -> list[np.ndarray]:
    axes = points.axes(dims)
    mean = partial(points.field_mean, axes=axes)
    x, y = statistic(points.forecast), statistic(points.ensembles["reference"])
    top, bottom = (
        reduce(y, axes, where=points.scored, initial=end, keepdims=True)
        for reduce, end in ((np.max, -np.inf), (np.min, np.inf))
    )
    first, second = ((k * (data_range or top - bottom)) ** 2 for k in _SSIM_CONSTANTS)
    dx, dy = x - mean(x), y - mean(y)
    light = (2 * mean(x) * mean(y) + first) / (mean(x) ** 2 + mean(y) ** 2 + first)
    structure = (2 * mean(dx * dy) + second) / (mean(dx**2) + mean(dy**2) + second)
    return [points.total(light * structure), points.weight]


def _ssim_metric(name: str, data_range: float | None, scored: ScoredVariable) -> Metric:
    if data_range is not None:
        like = scored.forecast.data[scored.name].assign_attrs(DIFFERENCE)
        (data_range,) = numbers_in(data_range, like, "data_range")
    dims = scored.field_dims()
    sums = partial(_ssim, _FIELDS[name], dims, data_range)
    return Metric(f"{name}_ssim", "", "1", Needs.MOMENTS, sums, whole=dims)


def _same(metric: Metric, scored: ScoredVariable) -> Metric:
    return metric


@documented
def compare_ensembles(
    forecast: Data,
    target: Labelled,
    *,
    data_range: float | None = None,
    progress: bool = True,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Compare two ensembles, which may differ in size. It is computed at once, in one pass.

    Parameters
    ----------
    forecast, target : Dataset or DataArray
        Each with members or with `moment`, on the same labels.
    data_range : float, optional
        The range that scales SSIM's constants. The default is that of each target field.
    progress : bool
        Whether to show a progress bar.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left and `metric`. "mean_score" and "std_score" are the mean and
        deviation of all values, and should equal "target_mean_score" and "target_std_score".
        "mean_mse", "mean_mae" and "mean_ssim" compare the fields of the ensemble mean, and
        "std_mse", "std_mae" and "std_ssim" those of its deviation, with ddof 0. SSIM takes each
        field whole, with no sliding window.
    """
    options = Options(dim, weights, skipna, names, period)
    if data_range is not None and not getattr(data_range, "magnitude", data_range) > 0:
        raise InputError(f"Expected a positive data_range, but got {data_range!r}.")
    evaluation = Evaluation.of(forecast, None, options, target, needs_truth=False)
    aligned = align(evaluation.forecast, target, "the target", ensemble=True)
    if aligned.naming.ensemble is None:
        raise InputError(
            "Expected the target to have members or moments. To compare with the truth, use score."
        )

    first = evaluation.scored(evaluation.forecast.variables[0])
    first.require_members("compare_ensembles")
    metrics = _overall("", "forecast") + _overall("target_", "reference")
    definitions: list[Definition] = [partial(_same, metric) for metric in metrics]
    for name, statistic in _FIELDS.items():
        squared, absolute = (partial(_distance, statistic, power) for power in (2, 1))
        definitions += [
            partial(_same, Metric(f"{name}_mse", "", "squared", Needs.MOMENTS, squared)),
            partial(_same, Metric(f"{name}_mae", "", "difference", Needs.MOMENTS, absolute)),
            partial(_ssim_metric, name, data_range),
        ]
    sources = {"forecast": evaluation.adding("reference", aligned)}
    return Table().fill(sources, definitions, progress=progress)

"""The efficiencies by which hydrologists judge a forecast's mean."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xflowcast.labels.axes import Data, Labelled
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.moments import Moments
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs


def _efficiency(
    scored: ScoredVariable, name: str, long_name: str, shortfall: Callable[[Moments], np.ndarray]
) -> Metric:
    scored.require_linear(name)

    def finish(sums: np.ndarray) -> np.ndarray:
        moments = Moments.of(sums)
        values = 1 - shortfall(moments)
        return np.where((moments.variances[1] > 0) & np.isfinite(values), values, np.nan)

    return Metric(
        name,
        long_name,
        "1",
        Needs.MEAN,
        Moments.sums,
        Moments.SUMS,
        finish,
        limits=(-np.inf, 1),
        perfect=1,
        chance=0,
        is_over_time=True,
        is_centred=True,
    )


def nse_metric(scored: ScoredVariable) -> Metric:
    def shortfall(moments: Moments) -> np.ndarray:
        squared_error = moments.variances.sum(0) - 2 * moments.covariance + moments.bias**2
        return np.asarray(squared_error.clip(min=0) / moments.variances[1])

    return _efficiency(scored, "nse", "Nash-Sutcliffe efficiency", shortfall)


def kge_metric(scored: ScoredVariable) -> Metric:
    def shortfall(moments: Moments) -> np.ndarray:
        # A constant forecast counts as uncorrelated, so the truth's mean scores 1 - sqrt(2).
        correlation = np.where(moments.variances[0] == 0, 0, moments.correlation)
        ratios = correlation, np.sqrt(np.divide(*moments.variances)), np.divide(*moments.means)
        return np.asarray(np.sqrt(sum((ratio - 1) ** 2 for ratio in ratios)))

    return _efficiency(scored, "kge", "Kling-Gupta efficiency", shortfall)


@documented
def nse(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Nash-Sutcliffe efficiency of the ensemble mean: 1 less its MSE over the truth's variance.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members. Each point is scored over time, and the points
        are then averaged. For each station's own score, pass dim="init_time".
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, with no units, and 1 at best. Points where it is not
        defined, as where the truth is constant, are left out.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(nse_metric)


@documented
def kge(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Kling-Gupta efficiency of the ensemble mean, as Gupta et al. (2009) define it.

    It is 1 less the distance from (1, 1, 1) of the correlation, the ratio of the standard
    deviations, and the ratio of the means.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members. Each point is scored over time, and the points
        are then averaged. For each station's own score, pass dim="init_time".
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, with no units, and 1 at best. Points where it is not
        defined, as where the truth is constant, are left out.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(kge_metric)

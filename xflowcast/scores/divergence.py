"""Error accumulation: how far a forecast's distribution has drifted from a reference's."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import digamma, ndtri, xlogy

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.naming import read_leads
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Ensemble, Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

MOST_BINS = 1000
LEAST_TO_DEBIAS = 4  # with fewer reference members, 1 / variance has no mean


def _gaussian(forecast: Ensemble, reference: Ensemble, debias: bool) -> np.ndarray:
    ratio = forecast.variance() / reference.variance()
    distance = (forecast.mean - reference.mean) ** 2 / reference.variance()
    if not debias:
        return np.asarray((ratio + distance - 1 - np.log(ratio)) / 2)
    # Each term is replaced by its unbiased estimate from normal samples.
    m, n = forecast.count, reference.count
    inverse = np.where(np.asarray(n) >= LEAST_TO_DEBIAS, 1 - 2 / (n - 1), np.nan)
    quadratic = inverse * (ratio * (1 - 1 / m) + distance) - 1 / n
    return np.asarray((quadratic - 1 - np.log(ratio) + _log_bias(m) - _log_bias(n)) / 2)


def _log_bias(members: np.ndarray | float) -> np.ndarray:
    """Return the mean of log(sample variance / variance)."""
    half = (members - 1) / 2
    return np.asarray(np.where(np.isinf(half), 0.0, digamma(half) - np.log(half)))


def _histogram(forecast: Ensemble, reference: Ensemble, bins: int) -> np.ndarray:
    """Use bins that are equally likely under a Gaussian fitted to the reference."""
    total = np.zeros(forecast.mean.shape)
    deviation, below = np.sqrt(reference.variance()), [0.0, 0.0]
    for edge in ndtri(np.arange(1, bins + 1) / bins):
        limit = reference.mean + edge * deviation
        upto = [
            (x.values <= limit).sum(x.axis, keepdims=True) / x.count for x in (forecast, reference)
        ]
        share = upto[0] - below[0]
        # Half a member stands in for none, or one stray forecast member would give infinity.
        expected = (
            1 / bins
            if reference.is_moments
            else np.maximum(upto[1] - below[1], 0.5 / reference.count)
        )
        total, below = total + xlogy(share, share / expected), upto
    return np.asarray(np.where(np.isnan(deviation), np.nan, total))


def _covering(reference: Aligned, beyond: str) -> Aligned:
    """Deal with leads past the reference's last, and refuse any other gap in it."""
    forecast, lead_dims = reference.forecast, reference.labels.lead_dims
    if lead_dims and lead_dims[0] in reference.frames:
        frames = reference.frames[lead_dims[0]]
        theirs = read_leads(reference.data[reference.naming.lead_time])[0]
        past = read_leads(forecast.data[forecast.naming.lead_time])[0] > theirs.max() * (1 + 1e-6)
        if past.any() and beyond == "raise":
            raise InputError(
                f"The forecast has {past.sum()} leads past the reference's last. Select fewer, or "
                "pass beyond='hold' to compare them with that last lead, or chain the reference "
                "by forecasting more steps with it."
            )
        held = frames.copy(data=np.where(past, theirs.argmax(), frames.values))
        reference = replace(reference, frames=reference.frames | {lead_dims[0]: held})
    return reference.complete()


@documented
def error_accumulation(
    forecast: Data,
    reference: Labelled,
    *,
    estimator: Literal["gaussian", "histogram"] = "gaussian",
    debias: bool = True,
    beyond: Literal["raise", "hold"] = "raise",
    bins: int = 10,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """KL(forecast || reference) at each point, then its weighted mean.

    Against a reference that is not rolled out, this separates a model's own drift from chaos.

    Parameters
    ----------
    forecast, reference : Dataset or DataArray
        Forecasts for the same starts, each with members or with `moment`.
    estimator : {"gaussian", "histogram"}
        "gaussian" fits a normal distribution to each, and is infinite where one of them alone has
        no spread. "histogram" counts members in bins that are equally likely under the reference.
        It reads about (bins - 1) / 2M too high for M members, and as much again for those of the
        reference. For a forecast with no spread it is log(bins).
    debias : bool
        Remove the Gaussian estimator's finite-ensemble bias. A result can then be negative.
    beyond : {"raise", "hold"}
        What to do past the reference's last lead. "hold" reuses that lead. To chain a direct model
        in its place, forecast past its horizon with it.
    bins : int
        For the histogram estimator.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in nats.
    """
    options = Options(dim, weights, skipna, names, period)
    limits.check_choice("estimator", estimator, ("gaussian", "histogram"))
    limits.check_choice("beyond", beyond, ("raise", "hold"))
    limits.check_count("bins", bins, MOST_BINS, least=2)
    evaluation = Evaluation.of(forecast, None, options, reference, needs_truth=False)
    aligned = _covering(
        align(evaluation.forecast, reference, "the reference", ensemble=True), beyond
    )
    size, is_gaussian = aligned.ensemble_size, estimator == "gaussian"
    least = LEAST_TO_DEBIAS if debias and is_gaussian else 2
    if size < least:
        raise InputError(
            f"Expected a reference with 'moment' or with at least {least} members, but it has "
            f"{size:g}. Make more{', or pass debias=False' * (size > 1)}."
        )

    def sums(points: Points) -> list[np.ndarray]:
        ours, theirs = points.forecast, points.ensembles["reference"]
        values = _gaussian(ours, theirs, debias) if is_gaussian else _histogram(ours, theirs, bins)
        same = (ours.variance() == 0) & (ours.mean == theirs.mean)
        certain = (theirs.variance() == 0) & ~np.isnan(ours.mean)
        return points.pair_total(np.where(certain, np.where(same, 0.0, np.inf), values))

    def define(scored: ScoredVariable) -> Metric:
        scored.require_members("error_accumulation", moments_will_do=is_gaussian)
        used = (
            f"histogram of {bins} bins" if not is_gaussian else "Gaussian" + ", debiased" * debias
        )
        return Metric(
            "error_accumulation",
            "KL divergence from the reference, in nats",
            "1",
            Needs.MOMENTS,
            sums,
            attrs={"estimator": used},
        )

    return evaluation.adding("reference", aligned).evaluate(define)

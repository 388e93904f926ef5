"""Verification of anyone's forecast. Nothing here imports torch."""

from xflowcast.scores.categorical import contingency, rps
from xflowcast.scores.comparison import compare_ensembles
from xflowcast.scores.deterministic import acc, bias, correlation, mae, rmse
from xflowcast.scores.divergence import error_accumulation
from xflowcast.scores.efficiency import kge, nse
from xflowcast.scores.events import brier, reliability, roc
from xflowcast.scores.probabilistic import crps, energy_score, rank_histogram, spread, spread_skill
from xflowcast.scores.quantiles import coverage, pinball
from xflowcast.scores.scorecard import score, skill
from xflowcast.scores.spatial import fss, variogram_score
from xflowcast.scores.spectra import spectrum
from xflowcast.scores.vectors import cosine_similarity, relative_mse

__all__ = [
    "acc",
    "bias",
    "brier",
    "compare_ensembles",
    "contingency",
    "correlation",
    "cosine_similarity",
    "coverage",
    "crps",
    "energy_score",
    "error_accumulation",
    "fss",
    "kge",
    "mae",
    "nse",
    "pinball",
    "rank_histogram",
    "relative_mse",
    "reliability",
    "rmse",
    "roc",
    "rps",
    "score",
    "skill",
    "spectrum",
    "spread",
    "spread_skill",
    "variogram_score",
]


def __dir__() -> list[str]:
    return __all__

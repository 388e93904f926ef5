"""Verification of anyone's forecast. Nothing here imports torch."""

from xflowcast.scores.comparison import compare_ensembles
from xflowcast.scores.deterministic import acc, bias, mae, rmse
from xflowcast.scores.divergence import error_accumulation
from xflowcast.scores.events import brier, reliability, roc
from xflowcast.scores.probabilistic import crps, energy_score, rank_histogram, spread, spread_skill
from xflowcast.scores.scorecard import score, skill
from xflowcast.scores.spectra import spectrum
from xflowcast.scores.vectors import cosine_similarity, relative_mse

__all__ = [
    "acc",
    "bias",
    "brier",
    "compare_ensembles",
    "cosine_similarity",
    "crps",
    "energy_score",
    "error_accumulation",
    "mae",
    "rank_histogram",
    "relative_mse",
    "reliability",
    "rmse",
    "roc",
    "score",
    "skill",
    "spectrum",
    "spread",
    "spread_skill",
]


def __dir__() -> list[str]:
    return __all__

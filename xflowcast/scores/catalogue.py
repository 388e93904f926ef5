"""Every score that is one number, by the name that a scorecard knows it by."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.scores import (
    categorical,
    deterministic,
    efficiency,
    events,
    probabilistic,
    quantiles,
    spatial,
)
from xflowcast.scores.engine.climatology import with_climatology
from xflowcast.scores.engine.evaluation import Definition, Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Levels
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.seasons import TERCILES
from xflowcast.scores.engine.stated_events import names_an_event, with_event
from xflowcast.scores.kernels.summary import Needs


def count_metric(scored: ScoredVariable) -> Metric:
    return Metric(
        "count",
        "points scored",
        "1",
        Needs.NOTHING,
        lambda points: [points.count()],
        1,
        lambda sums: sums[..., 0],
        perfect=np.nan,
        has_skill=False,
    )


# For each name: what defines it, and which of `Settings` that takes.
METRICS: dict[str, tuple[Callable[..., Metric], tuple[str, ...]]] = {
    "crps": (probabilistic.crps_metric, ("fair",)),
    "rmse": (deterministic.rmse_metric, ()),
    "mae": (deterministic.mae_metric, ()),
    "bias": (deterministic.bias_metric, ()),
    "acc": (deterministic.acc_metric, ("climatology",)),
    "correlation": (deterministic.correlation_metric, ()),
    "nse": (efficiency.nse_metric, ()),
    "kge": (efficiency.kge_metric, ()),
    "spread": (probabilistic.spread_metric, ()),
    "spread_skill": (probabilistic.spread_skill_metric, ("corrected",)),
    "rank_deviation": (probabilistic.rank_deviation_metric, ()),
    "energy_score": (probabilistic.energy_metric, ("fair",)),
    "variogram_score": (spatial.variogram_metric, ("fair",)),
    "rps": (categorical.rps_metric, ("edges", "quantiles", "fair")),
    "pinball": (partial(quantiles.pinball_metric, apart=False), ("quantiles",)),
    "coverage": (quantiles.coverage_metric, ("interval", "fair")),
    "weighted_crps": (probabilistic.weighted_crps_metric, ("event", "fair")),
    "brier": (events.brier_metric, ("event", "fair")),
    "roc": (events.roc_metric, ("event",)),
    "fss": (spatial.fss_metric, ("event", "sizes")),
    **{
        name: (partial(categorical.contingency_metric, name=name), ("event",))
        for name in categorical.CONTINGENCY
    },
    "count": (count_metric, ()),
}
WITHOUT_SKILL = ("bias", "spread", "spread_skill", "count")


@dataclass(frozen=True)
class Settings:
    """The arguments of single scores, as a scorecard was given them. None is a score's default."""

    threshold: Threshold | None
    below: Threshold | bool | None
    sizes: spatial.Sizes | None
    edges: Threshold | None
    quantiles: Levels | None
    interval: Levels | None
    climatology: Labelled | None
    fair: bool | None
    corrected: bool = True

    @property
    def has_event(self) -> bool:
        return names_an_event(self.threshold, self.below)

    def define(
        self, names: Sequence[str], evaluation: Evaluation[Data]
    ) -> tuple[Evaluation[Data], list[Definition]]:
        """Return some metrics, and the evaluation with the fields that they need."""
        self._check_used(names)
        given: dict[str, object] = dict(vars(self))
        if any("event" in METRICS[name][1] for name in names):
            evaluation, given["event"] = with_event(evaluation, self.threshold, self.below)
        if "acc" in names:
            evaluation = with_climatology(evaluation, self.climatology)
        if "rps" in names:
            levels = TERCILES if self.quantiles is None else self.quantiles
            evaluation, given["edges"] = categorical.with_edges(evaluation, self.edges, levels)
        definitions: list[Definition] = []
        for name in names:
            define, takes = METRICS[name]
            own = {key: given[key] for key in takes if given[key] is not None}
            for spent in {"acc": ["climatology"], "rps": ["quantiles"]}.get(name, []):
                own.pop(spent, None)
            definitions.append(partial(define, **own))
        return evaluation, definitions

    def _check_used(self, names: Sequence[str]) -> None:
        """A threshold beside "crps" alone would look as if it had weighted it."""
        keys = ("sizes", "edges", "quantiles", "interval")
        given = [key for key in keys if getattr(self, key) is not None] + ["event"] * self.has_event
        for key in given:
            users = [name for name, (_, takes) in METRICS.items() if key in takes]
            if not set(users) & set(names):
                raise InputError(
                    f"None of {list(names)} takes {THRESHOLD if key == 'event' else key}=. Leave "
                    f"it out, or ask for one of {users}."
                )

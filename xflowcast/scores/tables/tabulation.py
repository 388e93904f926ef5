"""Several scalar scores of several forecasts, computed together and laid out along `metric`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.quantities import subject_of
from xflowcast.labels.units import units_of
from xflowcast.lazy.progress import compute
from xflowcast.scores.engine.evaluation import Definition, Evaluation, fold
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.zones import Zones
from xflowcast.scores.tables.bootstrap import Resampling, Statistic
from xflowcast.scores.tables.groups import Groups
from xflowcast.scores.tables.regions import REGION

SKILL = "skill"
MOST_HELD = 2**22  # sums; past this, starts are added up by season as they come
MOST_RESAMPLED = 2**28


def beside(source: str) -> str:
    """Name the field that says where a source has a value, if it may have gaps."""
    return f"where {source}"


class Tally(NamedTuple):
    """Sums on (..., "sum"), and the statistic that turns them into (..., *dims)."""

    statistic: Statistic
    sums: xr.Variable
    dims: tuple[str, ...]

    def joined(self, other: Tally, combine: Callable[..., np.ndarray]) -> Tally:
        """Join two sets of sums, so that they are always resampled with the same starts."""
        size = self.sums.shape[-1]
        return Tally(
            lambda x: combine(self.statistic(x[..., :size]), other.statistic(x[..., size:])),
            xr.Variable.concat([self.sums, other.sums.transpose(*self.sums.dims)], "sum"),
            self.dims,
        )


@dataclass(frozen=True)
class Table:
    """How scores are split up, and what they are set against.

    Attributes
    ----------
    regions, zones
        Labels along `region`, and the zones of each variable.
    skill, at_least_chance
        The source to give skill against. See `Metric.skill`.
    """

    regions: xr.Variable | None = None
    zones: Mapping[str, Zones] = field(default_factory=dict)
    groups: Groups | None = None
    resampling: Resampling | None = None
    skill: str | None = None
    at_least_chance: bool = False

    def fill(
        self,
        sources: Mapping[str, Evaluation[Data]],
        definitions: Sequence[Definition],
        *,
        progress: bool,
    ) -> Data:
        """Score the first source, and the others beside it, computing each forecast once."""
        (first, main), *_ = sources.items()
        names, others = main.forecast.variables, list(sources)[1:]
        paired = others if self.resampling else [self.skill] if self.skill else []
        passes = {
            (name, source): self._passes(
                own, name, own.defined(name, definitions), paired if own is main else [first]
            )
            for name in names
            for source, own in sources.items()
        }
        every = [one for own in passes.values() for one in own]
        arrays = compute(*(one.sums.data for one in every), label="scoring", show=progress)
        for one, array in zip(every, arrays, strict=True):
            one.sums = one.sums.copy(data=array)

        variables, coords = {}, {}
        for name in names:
            tallies = {
                (source, *key): tally
                for source in sources
                for one in passes[name, source]
                for key, tally in self._split(one, name).items()
            }
            metrics = main.defined(name, definitions)
            Metric.voice_doubts((m, tallies[first, m.name, None].sums.values) for m in metrics)
            columns = [self._column(m, tallies, list(sources), main, name) for m in metrics]
            variables[name] = self._laid_out(columns, metrics)
            variables[name].attrs |= subject_of(main.forecast.data[name])
            units = [m.units_from(units_of(main.forecast.data[name])) or "" for m in metrics]
            coords[f"{name}_units"] = xr.Variable("metric", units)
        return main.labelled(variables, self._coords(metrics, list(sources), main) | coords)

    def _held(self, evaluation: Evaluation[Data], name: str) -> tuple[str, ...]:
        """Return the dimensions that are averaged over only once their sums are in memory."""
        dims = [self.resampling.dim] if self.resampling else []
        dims += map(str, self.groups.index.dims) if self.groups else []
        return tuple(dim for dim in dict.fromkeys(dims) if dim in evaluation.reduced(name))

    def _passes(
        self,
        evaluation: Evaluation[Data],
        name: str,
        metrics: Sequence[Metric],
        others: Sequence[str],
    ) -> list[_Pass]:
        """Plan each metric's sums, and the same again on the points of each source with gaps."""
        held, passes = self._held(evaluation, name), []
        gapped = [source for source in others if beside(source) in evaluation.fields]
        for apart in dict.fromkeys(evaluation.kept_apart(name, metric) for metric in metrics):
            own = [metric for metric in metrics if evaluation.kept_apart(name, metric) == apart]
            listed: dict[tuple[str, str | None], Metric] = {(m.name, None): m for m in own}
            listed |= {(m.name, other): m.only(beside(other)) for other in gapped for m in own}
            reduced = tuple(dim for dim in evaluation.reduced(name) if dim not in (*held, *apart))
            zones = None if apart else self.zones.get(name)
            sums = evaluation.sums(name, list(listed.values()), reduced, zones)
            if self.resampling and sums.size > MOST_RESAMPLED:
                raise InputError(
                    f"Bands for {[m.name for m in own]} would hold {8 * sums.size / 1e9:.0f} GB of "
                    f"sums, on {dict(sums.sizes)}. Select fewer leads or points at a time."
                )
            one = _Pass(listed, sums, held, apart)
            passes.append(self._grouped(one) if sums.size > MOST_HELD else one)
        return passes

    def _grouped(self, one: _Pass) -> _Pass:
        if self.groups is None or self.resampling or self.groups.name in one.sums.dims:
            return one
        return replace(one, sums=self.groups.add_up(one.sums, one.held))

    def _split(self, one: _Pass, name: str) -> dict[tuple[str, str | None], Tally]:
        sums, zones, tallies = self._grouped(one).sums, self.zones.get(name), {}
        copies = 1 if zones is None or one.apart else zones.shares.shape[0]
        edges = [0, *accumulate(copies * metric.size for metric in one.metrics.values())]
        for (key, metric), start, stop in zip(one.metrics.items(), edges, edges[1:], strict=False):
            own, dims = sums[..., start:stop], (*[REGION] * bool(zones), *metric.coords)
            if one.apart:
                shares = zones.of_points({d: sums.sizes[d] for d in one.apart}) if zones else None
                tallies[key] = Tally(
                    metric.mean_of_points(shares).value, fold(own, one.apart), dims
                )
            else:
                statistic = partial(_of_each_region, metric) if zones else metric.value
                tallies[key] = Tally(statistic, own, dims)
        return tallies

    def _column(
        self,
        metric: Metric,
        tallies: Mapping[tuple[str, str, str | None], Tally],
        sources: Sequence[str],
        main: Evaluation[Data],
        name: str,
    ) -> xr.Variable:
        """Return one metric, on ("source", "bound", ...)."""
        first, *others = sources

        def compared(other: str, combine: Callable[..., np.ndarray]) -> Tally:
            ours, theirs = (
                tallies.get((one, metric.name, two), tallies[one, metric.name, None])
                for one, two in ((first, other), (other, first))
            )
            return ours.joined(theirs, combine)

        rows = [(tallies[source, metric.name, None], metric.limits) for source in sources]
        if self.resampling:
            rows += [(compared(other, _minus), (-np.inf, np.inf)) for other in others]
        if self.skill:
            skill = partial(metric.skill, at_least_chance=self.at_least_chance)
            rows.append((compared(self.skill, skill), (-np.inf, 1.0)))
        held, values = self._held(main, name), []
        for (statistic, sums, dims), limits in rows:
            if self.resampling:
                values.append(self.resampling.bands(statistic, sums, dims, held, self.groups))
                values[-1].values[1:].clip(*limits, out=values[-1].values[1:])
            else:
                value = statistic(sums.values)[None]
                values.append(xr.Variable(("bound", *sums.dims[:-1], *dims), value))
        column = xr.Variable.concat(values, "source")
        return column.transpose(
            *(dim for dim in main.forecast.members(name).dims), ..., missing_dims="ignore"
        )

    def _laid_out(self, columns: Sequence[xr.Variable], metrics: Sequence[Metric]) -> xr.Variable:
        """A metric repeats along a dimension that only others have, such as `threshold`."""
        sizes = {dim: size for column in columns for dim, size in column.sizes.items()}
        table = xr.Variable.concat([column.set_dims(sizes) for column in columns], "metric")
        splits = [*(dim for m in metrics for dim in m.coords), *self._splits]
        table = table.transpose("source", "metric", "bound", *dict.fromkeys(splits), ...)
        table = table.squeeze([dim for dim in ("source", "bound") if table.sizes[dim] == 1])
        table.attrs = {f"{m.name}_{key}": text for m in metrics for key, text in m.attrs.items()}
        return table

    @property
    def _splits(self) -> dict[str, xr.Variable]:
        splits = {self.groups.name: self.groups.labels} if self.groups else {}
        return splits if self.regions is None else splits | {REGION: self.regions}

    def _coords(
        self, metrics: Sequence[Metric], sources: Sequence[str], main: Evaluation[Data]
    ) -> dict[str, xr.Variable]:
        coords = {"metric": xr.Variable("metric", [metric.name for metric in metrics])}
        if all(metric.long_name for metric in metrics):
            coords["long_name"] = xr.Variable("metric", [metric.long_name for metric in metrics])
            coords["perfect"] = xr.Variable(
                "metric", [np.nan if np.ndim(m.perfect) else float(m.perfect) for m in metrics]
            )
        first, *others = sources
        if others:
            differences = [f"{first} - {source}" for source in others if self.resampling]
            data, start = main.forecast.data, main.forecast.naming.init_time
            # A DataArray says what made it on its starts.
            described = (data[start].attrs if start in data.coords else {}) | data.attrs
            model = described.get("model") or described.get("source_id")
            if ours := re.match(r"(xflowcast) \S+,( \w+) model ", str(described.get("source"))):
                model = "".join(ours.groups())
            attrs = {"skill_against": self.skill, "forecast_name": model}
            coords["source"] = xr.Variable(
                "source",
                [*sources, *differences, *[SKILL] * bool(self.skill)],
                {key: str(text) for key, text in attrs.items() if text},
            )
        if self.resampling:
            coords["bound"] = xr.Variable("bound", ["value", "lower", "upper"])
        return coords | {dim: x for m in metrics for dim, x in m.coords.items()} | self._splits


@dataclass
class _Pass:
    """Metrics that are summed together, by name and by the source whose gaps they share."""

    metrics: Mapping[tuple[str, str | None], Metric]
    sums: xr.Variable
    held: tuple[str, ...]
    apart: tuple[str, ...]


def _of_each_region(metric: Metric, sums: np.ndarray) -> np.ndarray:
    return metric.value(sums.reshape(*sums.shape[:-1], -1, metric.size))


def _minus(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(ours - theirs)

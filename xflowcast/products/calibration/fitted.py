"""All that is learned for one variable, and the members that it gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xflowcast.errors import InputError, warn
from xflowcast.products.calibration import ordering
from xflowcast.products.calibration.blocks import LEAST_STARTS, Starts, in_runs
from xflowcast.products.calibration.correction import Correction, Reading, fit_correction
from xflowcast.products.calibration.downscaling import Downscaling
from xflowcast.products.calibration.ordering import PastErrors
from xflowcast.products.calibration.seasons import Seasons
from xflowcast.products.calibration.summaries import SUMMARIES, Bounds, Scale, summarise
from xflowcast.products.calibration.texture import Texture, fit_texture
from xflowcast.statistical.geography import Geography

CACHED_VALUES = 2**19


@dataclass(frozen=True)
class Fitted:
    """A correction, what orders its members, and (place, ...) that describe the places."""

    correction: Correction
    errors: PastErrors
    texture: Texture | None
    positions: np.ndarray
    traits: np.ndarray
    starts: int

    def at(self, leads: np.ndarray, places: np.ndarray) -> Fitted:
        errors = replace(self.errors, values=self.errors.values[leads[:, None], places])
        return replace(self, correction=self.correction.at(leads, places), errors=errors)

    def extended(self, positions: np.ndarray, traits: np.ndarray) -> Fitted:
        """Add places that it has never seen."""
        added = len(positions)
        positions, traits = np.r_[self.positions, positions], np.r_[self.traits, traits]
        correction = self.correction.extended(positions, traits)
        values = self.errors.values.astype("f4")
        values = np.pad(values, ((0, 0), (0, added), (0, 0)), constant_values=np.nan)
        geography = Geography.of(positions, traits, correction.counts)
        errors = PastErrors.of(values, np.arange(2) * self.errors.step, geography)
        errors.values[:, :-added] = self.errors.values
        return Fitted(correction, errors, None, positions, traits, self.starts)

    def keeps(self, size: int, count: int, downscaling: Downscaling | None) -> bool:
        """Whether `size` members are left as they are, when `count` are wanted."""
        return self.correction.verdict.is_reliable and count == size and not _if_finer(downscaling)

    def members(
        self,
        source: np.ndarray,
        extras: np.ndarray,
        ticks: np.ndarray,
        count: int,
        downscaling: Downscaling | None,
    ) -> np.ndarray:
        """Turn (lead, place, start, member) and the other predictors into `count` members."""
        correction, size = self.correction, source.shape[-1]
        scale, finer = correction.reading.scale, _if_finer(downscaling)
        if self.keeps(size, count, downscaling):
            return np.asarray(source.clip(*scale.bounds))
        found = np.empty((*source.shape[:-1], count), source.dtype)
        together = max(CACHED_VALUES // (source[:, :, 0, 0].size * max(count, size)), 1)
        for first in range(0, len(ticks), together):
            some = np.s_[:, :, first : first + together]
            members, when = source[some], ticks[some[2]]
            table = np.concatenate([summarise(members, scale.lower or 0.0), extras[some]], -1)
            centre, situation = correction.situation(table, when)
            errors, present = self.errors.drawn(when, count), np.array(count)
            if finer and self.texture:
                errors = self.texture.errors(errors, correction, situation, finer)
            template = members[..., np.arange(count) % size] if size > 1 else None
            if template is not None and finer:
                errors = ordering.with_detail(scale.forward(template), finer.fine_part(errors))
                template = None
            elif template is not None and count == size:
                present = (~np.isnan(template)).sum(-1, keepdims=True)
            ranks = ordering.ranks_in(_filled(template, errors, count != size), errors)
            is_wet = None
            if scale.is_root:
                is_wet = correction.quantiles(centre, situation, np.array([0.5])) > scale.bounds[0]
            levels = ordering.levels_of(ranks, present, self.errors.numbers(when), is_wet)
            values = correction.quantiles(centre, situation, levels)
            found[some] = np.where(ranks < present, values, np.nan)
        return found


def _if_finer(downscaling: Downscaling | None) -> Downscaling | None:
    return downscaling if downscaling and downscaling.is_finer else None


def _filled(template: np.ndarray | None, errors: np.ndarray, is_new: bool) -> np.ndarray | None:
    """Let a new member whose source is missing follow a past error."""
    if template is None or not is_new or not np.isnan(template).any():
        return template
    mean, spread = (x[..., None] for x in ordering.moments(template))
    return np.where(np.isnan(template), mean + spread * errors, template)


def _is_copy(values: np.ndarray, truth: np.ndarray) -> bool:
    both = ~np.isnan(values + truth)
    return bool(
        both.any() and truth[both].std() > 0 and np.allclose(values[both], truth[both], atol=0)
    )


@dataclass(frozen=True)
class Learner:
    """What is settled before any value is read. It fits a table of (lead, place, start, column).

    Attributes
    ----------
    about, others
        The names and attributes of the variable and of the user's predictors.
    alike
        How many columns are forecasts of the same quantity.
    kept
        The number of starts whose errors are kept.
    """

    about: xr.DataArray
    others: list[xr.DataArray]
    alike: int
    bounds: Bounds | None
    positions: np.ndarray
    kept: int
    downscaling: Downscaling | None

    def fit(
        self, table: np.ndarray, outcomes: np.ndarray, traits: np.ndarray, starts: Starts
    ) -> Fitted:
        self._check(~np.isnan(table[..., 0] + outcomes[..., 0]))
        others = np.moveaxis(table[..., len(SUMMARIES) + self.alike :], -1, 0)
        for about, values in zip(self.others, others, strict=True):
            if _is_copy(values, outcomes[..., 0]):
                warn(
                    f"The predictor {about.name!r} is the truth itself, which a real forecast "
                    "cannot know. Leave it out, or shift it to the times at which it is known."
                )
        rooted = tuple(Scale.of(*pair).is_root for pair in zip(self.others, others, strict=True))
        reading = Reading(Scale.of(self.about, outcomes[..., 0], self.bounds), self.alike, rooted)
        seasons = Seasons.of(starts.ticks, starts.calendar)
        correction, errors = fit_correction(
            table, outcomes, reading, seasons, starts.ticks, self.positions, traits
        )
        chosen = in_runs(len(starts.times), self.kept, starts.run)
        geography = Geography.of(self.positions, traits, correction.counts)
        past = PastErrors.of(errors[..., chosen], starts.ticks, geography)
        texture = None
        if finer := _if_finer(self.downscaling):
            sample = table[:, :, chosen], outcomes[:, :, chosen, 0], starts.ticks[chosen]
            texture, past = fit_texture(correction, *sample, past, finer)
        return Fitted(correction, past, texture, self.positions, traits, len(starts.times))

    def _check(self, known: np.ndarray) -> None:
        if (count := known.any((0, 1)).sum()) < LEAST_STARTS:
            raise InputError(
                f"Too few starts to calibrate {self.about.name!r}: it takes {LEAST_STARTS} with "
                f"both a forecast and a truth, but the others are NaN and only {count} are left. "
                "Pass a longer truth, or more past forecasts as hindcast=."
            )
        if lacking := int((~known.any((1, 2))).sum()):
            warn(
                f"{lacking} of the {len(known)} leads of {self.about.name!r} never meet a truth, "
                "so they take the correction of the other leads. Select the leads that it has."
            )

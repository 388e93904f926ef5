"""The fine structure of downscaled members, from a flow if that beats past errors as they are.

Past errors have the texture of other weather: a dry day tells nothing of the grain of a storm. So
the flow takes each back to its noise, given its own forecast, and forward again given the new one.
That noise keeps its ties to the next frame and to other variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from xflowcast.products.calibration import ordering
from xflowcast.products.calibration.correction import Correction
from xflowcast.products.calibration.downscaling import Downscaling
from xflowcast.products.calibration.ordering import PastErrors
from xflowcast.products.calibration.reliability import crps_of_quantiles
from xflowcast.products.calibration.spread import AT_BOUND, Situation

LEAST_VALUES, LEAST_SIDE = 2**14, 8  # that are worth a flow
HELD_OUT, MOST_TESTED, TESTED_MEMBERS = 0.2, 2**17, 8  # the share of starts, and their values
LEAST_AT_BOUND = 0.05  # the share of the truth. With less, past errors do as well as a flow
LEAST_GAIN = 0.005  # of the score of roughness


@dataclass(frozen=True)
class Texture:
    """The weights of a flow."""

    weights: tuple[np.ndarray, ...]

    def errors(
        self,
        noise: np.ndarray,
        correction: Correction,
        situation: Situation,
        grid: Downscaling,
        is_forward: bool = True,
    ) -> np.ndarray:
        """Turn (lead, place, start, member) of noise into normal scores, or the other way."""
        from xflowcast.products.calibration import flow

        given = _conditions(correction, situation, grid)
        fields = flow.follow(self.weights, _as_fields(noise, grid), given, is_forward)
        leads, _, starts, members = noise.shape
        planes = fields.reshape(leads, -1, starts, members, fields[0, 0].size)
        return np.moveaxis(planes, -1, 2).reshape(noise.shape)


def fit_texture(
    correction: Correction,
    table: np.ndarray,
    truth: np.ndarray,
    ticks: np.ndarray,
    past: PastErrors,
    grid: Downscaling,
) -> tuple[Texture | None, PastErrors]:
    """Return a flow and the noise of the past errors, or else no flow and the errors themselves."""
    scale, known = correction.reading.scale, ~np.isnan(truth + table[..., 0])
    at_bound = ((truth <= scale.bounds[0]) | (truth >= scale.bounds[1])).sum()
    is_small = known.sum() < LEAST_VALUES or min(grid.shape.values()) < LEAST_SIDE
    if is_small or at_bound < LEAST_AT_BOUND * known.sum():
        return None, past
    from xflowcast.products.calibration import flow

    centre, situation = correction.situation(table, ticks)
    errors = (scale.forward(truth).clip(*scale.ends) - centre) / correction.location.anomalies.unit
    scores = _scores(correction, situation, errors, known)[..., None]
    split = int(len(ticks) * (1 - HELD_OUT))
    inside = known & (np.minimum(situation.below + errors, situation.above - errors) > AT_BOUND)
    amounts = inside * (np.nan_to_num(situation.below + errors) if scale.is_root else 1)
    chances = _as_fields(amounts[..., :split, None], grid)[:, 0].astype("f8")
    given = _conditions(
        correction, correction.situation(table[:, :, :split], ticks[:split])[1], grid
    )
    texture = Texture(flow.train(_as_fields(scores[:, :, :split], grid), given, chances + 1e-9))
    noise = texture.errors(scores, correction, situation, grid, is_forward=False)
    latent = replace(past, values=noise[..., 0].astype("f2"))

    count = min(max(MOST_TESTED // truth[..., 0].size, 2), len(ticks) - split)
    held = split + np.argsort(-inside[..., split:].sum((0, 1)), kind="stable")[:count]
    centre, situation = correction.situation(table[:, :, held], ticks[held])
    plain, drawn = (
        replace(x, values=x.values[..., :split]).drawn(ticks[held], TESTED_MEMBERS)
        for x in (past, latent)
    )
    losses = []
    for template in (plain, texture.errors(drawn, correction, situation, grid)):
        levels = (ordering.ranks_in(None, template) + 0.5) / TESTED_MEMBERS
        members = correction.quantiles(centre, situation, levels)
        both = (_as_fields(scale.forward(x), grid) for x in (members, truth[:, :, held, None]))
        losses.append(_roughness_score(*both))
    return (texture, latent) if losses[1] < (1 - LEAST_GAIN) * losses[0] else (None, past)


def _scores(
    correction: Correction, situation: Situation, errors: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Return normal scores. One at a bound is drawn from the tail beyond it."""
    random = np.random.default_rng(0).uniform(1e-4, 1 - 1e-4, errors.shape)
    slack = np.where(situation.above - errors <= AT_BOUND, -AT_BOUND, AT_BOUND)
    level = ndtr(correction.spread.normal_scores(situation, (errors + slack)[..., None])[..., 0])
    level = np.where(situation.below + errors <= AT_BOUND, level * random, level)
    level = np.where(situation.above - errors <= AT_BOUND, 1 - (1 - level) * random, level)
    return np.asarray(ndtri(np.where(known, level, random)), "f4")


def _conditions(correction: Correction, situation: Situation, grid: Downscaling) -> np.ndarray:
    """Return (field, channel, row, column) of the forecast, its chance of a bound and its cells."""
    columns = [np.arcsinh(situation.anomalies[..., 0] / situation.size) / 2]
    for bound in (-situation.below + AT_BOUND, situation.above - AT_BOUND):
        if np.isfinite(bound).all():
            columns.append(correction.spread.normal_scores(situation, bound[..., None])[..., 0] / 2)
    fields = _as_fields(np.nan_to_num(np.stack(columns, -1)), grid)
    borders = np.broadcast_to(grid.borders(), (len(fields), 2, *fields.shape[2:]))
    return np.concatenate([fields, borders], 1, dtype="f4")


def _as_fields(values: np.ndarray, grid: Downscaling) -> np.ndarray:
    """Turn (lead, place, start, channel) into (field, channel, row, column)."""
    shape = tuple(grid.shape.values())
    planes = values.reshape(-1, shape[0] * shape[1], *values.shape[2:])
    return np.moveaxis(planes, 1, -1).reshape(-1, values.shape[-1], *shape)


def _roughness_score(members: np.ndarray, truth: np.ndarray) -> float:
    """Return the CRPS of the differences between neighbours, which only the order can change."""
    total = 0.0
    for axis in (2, 3):
        misses = np.sort(np.moveaxis(np.diff(members - truth, axis=axis), 1, -1), -1)
        total += float(np.nanmean(crps_of_quantiles(misses.reshape(-1, misses.shape[-1]))))
    return total

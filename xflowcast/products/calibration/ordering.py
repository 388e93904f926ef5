"""Which member gets which quantile, so that members are coherent in space, time and variable.

Each takes its rank in a template: the source's members (ensemble copula coupling, Schefzik et al.
2013), or the errors of past forecasts (the Schaake shuffle, Clark et al. 2004).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.products.calibration.summaries import moments
from xflowcast.statistical.geography import Geography
from xflowcast.statistical.sampling import GOLDEN

LAST_SLICE = 0.02  # of the top member's slice of probability, in which its level never lies
TAIL_MEAN = 1 - np.exp(-1)  # where in its slice an exponential tail has its mean
REUSED = 0.5  # the weight of a second error, which parts members that share their first


@dataclass(frozen=True)
class PastErrors:
    """(lead, place, start) of standardised errors, whose starts are mostly `step` ticks apart."""

    values: np.ndarray
    step: float

    @classmethod
    def of(cls, errors: np.ndarray, ticks: np.ndarray, geography: Geography) -> PastErrors:
        """Fill each gap with what other places tell of it, and noise for the rest."""
        noise = np.random.default_rng(0).standard_normal(errors.shape, "f4")
        filled = np.nan_to_num(errors) + 1e-2 * noise  # so that none tie
        for lead, gaps, some in zip(filled, np.isnan(errors), noise, strict=True):
            if gaps.any():
                told = geography.from_others(lead.T).T * (len(lead) > 1)
                lead[gaps] = (told + np.sqrt(max(1 - told.var(), 0.1)) * some)[gaps]
        return cls(filled.clip(-100, 100).astype("f2"), float(np.median(np.diff(ticks))) or 1.0)

    def numbers(self, ticks: np.ndarray) -> np.ndarray:
        return np.floor(ticks / self.step).astype(int)

    def drawn(self, ticks: np.ndarray, count: int) -> np.ndarray:
        """Return (lead, place, start, member). The next start gets the errors that came next."""
        size = self.values.shape[-1]
        lap, number = np.divmod(np.arange(count), size)
        first = np.random.default_rng(0).permutation(size)[number]
        index = (first + self.numbers(ticks)[:, None]) % size
        found = self.values[..., index].astype("f4")
        if count > size:
            other = self.values[..., (index[:, size:] + 1 + 7 * lap[size:]) % size]
            found[..., size:] += (REUSED * (-1.0) ** lap[size:]).astype("f4") * other
            found[..., size:] /= np.hypot(1, REUSED)
        return found


def ranks_in(source: np.ndarray | None, errors: np.ndarray) -> np.ndarray:
    """Return each member's rank. Errors part the ties of the source, whose NaN come last."""
    order = np.argsort(errors, -1)
    if source is not None:
        ordered = np.take_along_axis(source, order, -1)
        order = np.take_along_axis(order, np.argsort(ordered, -1, kind="stable"), -1)
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(order.shape[-1]), -1)
    return ranks


def with_detail(source: np.ndarray, detail: np.ndarray) -> np.ndarray:
    """Add to an interpolated ensemble the part of the errors that its grid cannot hold."""
    mean, spread = (x[..., None] for x in moments(source))
    standard = np.nan_to_num((source - mean) / np.where(spread > 0, spread, np.nan))
    rest = np.sqrt((1 - detail.var(-1, keepdims=True)).clip(min=0.1))
    return np.asarray(rest * standard + detail)


def levels_of(
    ranks: np.ndarray, present: np.ndarray, numbers: np.ndarray, is_wet: np.ndarray | None
) -> np.ndarray:
    """Put each member in the middle of its slice of probability.

    The top slice of a skewed amount holds much of its mean, which the middle would lose. Where the
    median `is_wet`, that member goes to the slice's mean. Elsewhere no one level has both its mean
    and its chance of rain, so the level goes round the slice, with the `numbers` of the starts.
    """
    within: np.ndarray | float = 0.5
    if is_wet is not None and ranks.shape[-1] > 1:
        turning = (numbers * GOLDEN % 1).clip(LAST_SLICE, 1 - LAST_SLICE)[:, None]
        within = np.where(ranks == present - 1, np.where(is_wet, TAIL_MEAN, turning), 0.5)
    return np.asarray(((ranks + within) / np.maximum(present, 1)).clip(max=1 - 1e-6), "f4")

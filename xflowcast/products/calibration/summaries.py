"""What a calibration reads of an ensemble, and the scale on which it reads it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.statistical.bounds import infer_transform

Bounds = tuple[float | None, float | None]

SUMMARIES = ("mean", "spread", "mean of roots", "spread of roots", "share at the bound")
OUTCOMES = ("truth", "distance to the truth", "distance between members", "plain CRPS")
MOST_VALUES = 2**18  # that a range is inferred from


@dataclass(frozen=True)
class Scale:
    """Bounds, and whether a variable is modelled as the root of its height above the lower."""

    lower: float | None
    upper: float | None
    is_root: bool

    @classmethod
    def of(cls, about: xr.DataArray, values: np.ndarray, given: Bounds | None = None) -> Scale:
        """Infer it as `fit` does, from (lead, place, start), unless bounds are given."""
        frames = values.reshape(-1, values.shape[-1]).T
        frames = frames[:, :: -(-frames.size // MOST_VALUES)]
        if given is None:
            found = infer_transform(about, frames)
            return cls(found.lower, found.upper, found.function == "sqrt")
        lower, upper = (None if end is None or np.isinf(end) else float(end) for end in given)
        if lower is None or upper is not None:
            return cls(lower, upper, False)
        amount = infer_transform(xr.DataArray(0, name="rain"), (frames - lower).clip(min=0))
        return cls(lower, upper, amount.function == "sqrt")

    @property
    def bounds(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds after `forward`."""
        return (0.0, np.inf) if self.is_root else self.bounds

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _root(values - self.bounds[0]) if self.is_root else values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(*self.ends)
        return values**2 + self.bounds[0] if self.is_root else values


def _root(values: np.ndarray) -> np.ndarray:
    """Keep values past the bound apart: a biased model has many."""
    return np.asarray(np.copysign(np.sqrt(np.abs(values)), values))


def summarise(members: np.ndarray, lower: float) -> np.ndarray:
    """Turn (..., member) into (..., summary). It serves either scale, which the truth decides."""
    at_bound = np.where(np.isnan(members), members, members <= lower)
    found = [*moments(members), *moments(_root(members - lower)), moments(at_bound)[0]]
    return np.stack(found, -1).astype(members.dtype)


def moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of the members that are there, on the last axis."""
    present = ~np.isnan(members)
    count = present.sum(-1)
    mean = np.where(present, members, 0).sum(-1, dtype="f8") / np.where(count, count, np.nan)
    centred = np.where(present, members - mean[..., None], 0)
    squares = np.einsum("...m,...m", centred, centred)
    return mean, np.sqrt(squares / (count - 1).clip(min=1)) + 0 * mean


def outcomes(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return (..., outcome) of how the members fared. `truth` is (..., 1)."""
    count = (~np.isnan(members)).sum(-1, keepdims=True)
    ordered = np.nan_to_num(np.sort(members - truth, -1))
    between = (ordered * (2 * np.arange(members.shape[-1]) - count + 1)).sum(-1, keepdims=True)
    distance = np.abs(ordered).sum(-1, keepdims=True) / count.clip(min=1)
    pairs = 2 * between / (count * (count - 1)).clip(min=1)
    found = [truth, distance, pairs, distance - between / count.clip(min=1) ** 2]
    return np.concatenate(found, -1).astype(members.dtype)

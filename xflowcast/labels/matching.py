"""Match labels within a tolerance."""

from __future__ import annotations

import numpy as np
import pandas as pd

ABSENT = -1


def locate(wanted: np.ndarray, available: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the index in `available` of each wanted number, or ABSENT where none is near."""
    known = np.flatnonzero(np.isfinite(available))
    if known.size == 0:
        return np.full(wanted.shape, ABSENT)
    order = known[np.argsort(available[known], kind="stable")]
    ordered = available[order]
    above = np.searchsorted(ordered, wanted).clip(max=len(order) - 1)
    below = (above - 1).clip(min=0)
    closer_below = np.abs(wanted - ordered[below]) < np.abs(ordered[above] - wanted)
    nearest = np.where(closer_below, below, above)
    return np.where(np.abs(ordered[nearest] - wanted) <= tolerance, order[nearest], ABSENT)


def bracket(
    wanted: np.ndarray, available: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return (..., 2) of the indices on either side of each number, and its way between them.

    Both are ABSENT outside the range, and in a gap wider than `widest`.
    """
    order = np.argsort(available)
    ordered, above = available[order], np.searchsorted(available[order], wanted)
    sides = np.stack([above - 1, above], -1).clip(0, len(order) - 1)
    gap = ordered[sides[..., 1]] - ordered[sides[..., 0]]
    inside = (gap > 0) & (gap <= widest)
    share = (wanted - ordered[sides[..., 0]]) / np.where(inside, gap, np.inf)
    return np.where(inside[..., None], order[sides], ABSENT), share


def match(wanted: np.ndarray, available: np.ndarray, *, circular: bool = False) -> np.ndarray:
    """Like `locate`, for labels of any type. Circular labels are longitudes in degrees."""
    if (wanted.dtype.kind in "iuf") != (available.dtype.kind in "iuf"):
        wanted, available = _as_numbers(wanted), _as_numbers(available)  # "03772" is 3772
    if wanted.dtype.kind not in "iuf" or available.dtype.kind not in "iuf":
        labels = pd.Index(as_text(available))
        firsts = np.flatnonzero(~labels.duplicated())
        found = labels[firsts].get_indexer(pd.Index(as_text(wanted)))
        return np.where(found == ABSENT, ABSENT, firsts[found])
    wanted, available = wanted.astype("f8"), available.astype("f8")
    are_whole = not (wanted % 1).any() and not (available % 1).any()
    near = 1e-6 if are_whole else tolerance(available)
    if circular:
        wanted, available = (wanted + 2 * near) % 360, (available + 2 * near) % 360
    return locate(wanted, available, near)


def _as_numbers(labels: np.ndarray) -> np.ndarray:
    is_text = labels.dtype.kind in "OSU"
    if is_text and all(text.strip().isdecimal() for text in as_text(labels)):
        return np.array([float(text) for text in as_text(labels)])
    return labels


def tolerance(labels: np.ndarray) -> float:
    """Allow for float32 and for rounded decimals, but never for a shift that a user would see."""
    gaps = np.diff(np.unique(labels))
    if gaps.size == 0:
        return 1e-6 * float(np.abs(labels).max(initial=1.0))
    rounding = max(1e-6 * np.abs(labels).max(), 1e-3 * gaps.min())
    return float(min(rounding, 0.1 * gaps.min()))


def as_text(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]")
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]


def summarise(labels: np.ndarray, most: int = 4) -> str:
    """Show labels briefly, for an error message."""
    if labels.dtype.kind == "M":
        shown = [str(label) for label in np.datetime_as_string(labels, unit="m")]
    else:
        shown = [f"{label:g}" if labels.dtype.kind == "f" else str(label) for label in labels]
    if len(shown) <= most:
        return f"[{', '.join(shown)}]"
    return f"[{', '.join(shown[: most - 1])}, ..., {shown[-1]}] ({len(shown)} in all)"


def same_places(first: np.ndarray, second: np.ndarray, near: float = 1e-3) -> bool:
    """Whether two arrays of latitude or longitude agree to `near` degrees, where both are known."""
    apart = np.abs((first.astype("f8") - second + 180) % 360 - 180)
    return not bool((apart > near).any())

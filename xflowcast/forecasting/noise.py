"""Random numbers that depend on labels alone, never on what else is computed with them.

Each value is a hash of a key and its own position, so no generator carries state from one
member or chunk to the next. Stored forecasts rely on these streams staying as they are.
"""

from __future__ import annotations

from hashlib import blake2b
from math import prod

import numpy as np

from xflowcast.labels.matching import as_text

LAWS = ("normal", "uniform", "constant")
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def label_keys(labels: np.ndarray) -> np.ndarray:
    """Return a key for each label. Equal numbers have equal keys, whatever their type."""
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and (labels % 1 == 0).all()):
        return labels.astype("i8").view("u8")
    if labels.dtype.kind == "f":
        whole = np.where(labels % 1 == 0, labels, 0).astype("i8").view("u8")
        return np.where(labels % 1 == 0, whole, labels.astype("f4").view("u4").astype("u8") << 32)
    digests = b"".join(blake2b(text.encode(), digest_size=8).digest() for text in as_text(labels))
    return np.frombuffer(digests, "<u8")


def combine(keys: np.ndarray, more: np.ndarray | int) -> np.ndarray:
    """Derive new keys from two arrays of them, which broadcast."""
    return _mix(_mix(keys + _GOLDEN) ^ np.asarray(more, "u8"))


def draw(keys: np.ndarray, shape: tuple[int, ...], law: str = "normal") -> np.ndarray:
    """Return (key, *shape) of float32 with mean 0 and variance 1.

    The "constant" law repeats one normal value over the whole shape.
    """
    if law == "constant":
        return draw(keys, (1,) * len(shape)) * np.ones(shape, "f4")
    count = prod(shape)
    bits = _mix(keys[:, None] + _GOLDEN * np.arange(1, -(-count // 2) + 1, dtype="u8"))
    first, second = (_unit_interval(half) for half in (bits >> 41, bits & 0x7FFFFF))
    if law == "uniform":
        pair = [(2 * half - 1) * 3**0.5 for half in (first, second)]
    else:
        radius, angle = np.sqrt(-2 * np.log(first)), 2 * np.pi * second
        pair = [radius * np.cos(angle), radius * np.sin(angle)]
    return np.concatenate(pair, axis=1)[:, :count].reshape(len(keys), *shape)


def _unit_interval(bits: np.ndarray) -> np.ndarray:
    return np.asarray((bits.astype("i4").astype("f4") + 0.5) * 2.0**-23)


def _mix(keys: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(keys ^ (keys >> 31))

"""Random numbers that depend on labels alone, never on what else is computed with them.

Each value is a hash of a key and its own position, so no generator carries state from one
member or chunk to the next. The hash is in integers, so every device makes the same bits, and
values differ only in how a logarithm and a cosine round. Stored forecasts rely on these streams
staying as they are.
"""

from __future__ import annotations

from hashlib import blake2b
from math import prod
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from xflowcast.labels.matching import as_text
from xflowcast.methods.parts.method import Noise
from xflowcast.model.tensors import as_tensor

Keys = TypeVar("Keys", np.ndarray, Tensor)

LAWS = ("normal", "uniform", "constant")
_GOLDEN = 0x9E3779B97F4A7C15


def label_keys(labels: np.ndarray) -> np.ndarray:
    """Return a key for each label. Equal numbers have equal keys, whatever their type."""
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and (labels % 1 == 0).all()):
        return labels.astype("i8").view("u8")
    if labels.dtype.kind == "f":
        whole = np.where(labels % 1 == 0, labels, 0).astype("i8").view("u8")
        return np.where(labels % 1 == 0, whole, labels.astype("f4").view("u4").astype("u8") << 32)
    digests = b"".join(blake2b(text.encode(), digest_size=8).digest() for text in as_text(labels))
    return np.frombuffer(digests, "<u8")


def combine(keys: Keys, more: np.ndarray | int) -> Keys:
    """Derive new keys from some, and from a number or an array of keys that broadcasts."""
    return _mix(_mix(keys + _like(keys, _GOLDEN)) ^ _like(keys, more))


def draw(keys: Keys, shape: tuple[int, ...], law: str = "normal") -> Keys:
    """Return (key, *shape) of float32 with mean 0 and variance 1, where the keys are.

    The "constant" law repeats one normal value over the whole shape.
    """
    xp: Any = np if isinstance(keys, np.ndarray) else torch
    if law == "constant":
        return xp.tile(draw(keys, (1,) * len(shape)), (1, *shape))
    count = prod(shape)
    counter = xp.arange(1, -(-count // 2) + 1, dtype=keys.dtype, device=keys.device)
    bits = _mix(keys[:, None] + counter * _like(keys, _GOLDEN))
    first, second = (_unit_interval(half) for half in (_shifted(bits, 41), bits & 0x7FFFFF))
    if law == "uniform":
        pair = [(2 * half - 1) * 3**0.5 for half in (first, second)]
    else:
        radius, angle = xp.sqrt(-2 * xp.log(first)), 2 * np.pi * second
        pair = [radius * xp.cos(angle), radius * xp.sin(angle)]
    return xp.concatenate(pair, axis=1)[:, :count].reshape(len(keys), *shape)


def as_key_tensor(keys: np.ndarray) -> Tensor:
    """Torch has no arithmetic for uint64. In int64 it wraps round to the same bits."""
    return torch.from_numpy(keys.ravel().astype("i8"))


def step_noise(keys: Tensor, shape: tuple[int, ...], call: int) -> Noise:
    """Return the draws of one numbered step for members with these keys, made on their device."""
    # NumPy is the faster on a CPU.
    own: Any = combine(keys.numpy().view("u8"), call) if keys.is_cpu else combine(keys, call)

    def numbered(n: int) -> Tensor:
        values = draw(combine(own, n) if n else own, shape)
        return as_tensor(values) if keys.is_cpu else values

    return numbered


def _unit_interval(bits: Keys) -> Keys:
    whole = bits.astype("i4").astype("f4") if isinstance(bits, np.ndarray) else bits.float()
    return (whole + 0.5) * 2.0**-23


def _mix(keys: Keys) -> Keys:
    """The finaliser of SplitMix64."""
    keys = (keys ^ _shifted(keys, 30)) * _like(keys, 0xBF58476D1CE4E5B9)
    keys = (keys ^ _shifted(keys, 27)) * _like(keys, 0x94D049BB133111EB)
    return keys ^ _shifted(keys, 31)


def _shifted(keys: Keys, bits: int) -> Keys:
    """Shift zeros in from the left, where a signed integer would repeat its sign."""
    return keys >> bits if isinstance(keys, np.ndarray) else (keys >> bits) & (2 ** (64 - bits) - 1)


def _like(keys: Keys, number: np.ndarray | int) -> Any:
    unsigned = np.asarray(number, "u8")
    return unsigned if isinstance(keys, np.ndarray) else int(unsigned.view("i8"))

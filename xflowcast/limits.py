"""Stated limits, and the checks of plain arguments against them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from xflowcast.errors import InputError

Names = str | Iterable[str] | None

MEMBERS = 1_000_000
STEPS = 1_000_000
FOLDS = 1_000
FRAMES = 10_000  # history, or horizon
STATE_VALUES = 2**30
SOLVER_STEPS = 10_000
WIDTH = 8192
DEPTH = 64
BATCH = 2**20
SIMULATED_VALUES = 2**31
CHUNKS = 5_000_000
VALID_TIMES = 100_000_000
LABEL = 2**63 - 1  # seeds and member numbers


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    """Return a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"Expected {name} to be a whole number of at least {least}, but got {value!r}. Pass "
            f"one, such as {name}={max(least, 8)}."
        )
    if int(value) > most:
        raise InputError(f"{name}={int(value):,} is past the limit of {most:,}. Ask for less.")
    return int(value)


def check_number(
    name: str,
    value: Any,
    *,
    below: float = math.inf,
    most: float = math.inf,
    positive: bool = False,
) -> float:
    """Return a finite number of at least 0."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < below or number > most or (positive and number == 0):
        low = "above 0" if positive else "of at least 0"
        high = f" and below {below:g}" * (below < math.inf)
        high += f" and up to {most:g}" * (most < math.inf)
        raise InputError(f"Expected {name} to be a number {low}{high}, but got {value!r}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"Expected {name} to be True or False, but got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Expected {name} to be one of {list(choices)}, but got {value!r}.")
    return value


def as_names(names: Names) -> tuple[str, ...]:
    """Accept one name where a list of them is expected."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))

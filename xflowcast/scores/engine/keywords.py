"""The keyword arguments that every score takes, and their one description."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import EllipsisType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xflowcast.errors import InputError
from xflowcast.scores.engine.weights import Weights

Dims = str | Iterable[str] | EllipsisType | None
RoleNames = Mapping[str, str] | None
Period = str | None
Levels = float | Sequence[float] | np.ndarray
Function = TypeVar("Function", bound=Callable[..., Any])

MOST_LEVELS = 1_000


class Options(NamedTuple):
    """What a score hands to `Evaluation`. Each spells these out, so that any editor sees them."""

    dim: Dims
    weights: Weights
    skipna: bool
    names: RoleNames
    period: Period


OPTIONS_DOC = """dim : str or list of str, optional
        Dimensions to average over. The default is all but the lead and a vertical level.
        "init_time" gives maps, and [] gives every point.
    weights : "auto", None or DataArray, default "auto"
        "auto" is cell area, and None weighs points equally.
    skipna : bool, default False
        Count members point by point. Otherwise a NaN member where there is truth gives NaN.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.
    period : {"day", "month", "year"}, optional
        Match times that fall in the same period, for means stamped at different points of it."""


def check_levels(name: str, given: Levels, rising: bool = False) -> tuple[float, ...]:
    """Return one probability, or a list of them."""
    try:
        levels = np.atleast_1d(np.asarray(given, "f8"))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    is_list = levels.ndim == 1 and 0 < len(levels) <= MOST_LEVELS
    if not (is_list and ((levels > 0) & (levels < 1)).all()) or (
        rising and (np.diff(levels) <= 0).any()
    ):
        raise InputError(
            f"Expected {name} to be up to {MOST_LEVELS:,} {'rising ' * rising}numbers between 0 "
            f"and 1, such as [0.1, 0.9], but got {given!r:.60}."
        )
    return tuple(levels.tolist())


def documented(function: Function) -> Function:
    """Describe the shared options in full, where a docstring only lists them."""
    function.__doc__ = (function.__doc__ or "").replace(", ".join(Options._fields), OPTIONS_DOC)
    return function

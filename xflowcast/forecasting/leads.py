"""The leads of a forecast, and the model steps that reach them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.step import Step, parse_seconds
from xflowcast.lazy.chunks import spans

SAME_LEAD = 1e-6  # steps


@dataclass(frozen=True)
class Segment:
    """Some numbered steps of a model, and the leads that fall in them, in frames from the start."""

    calls: range
    leads: np.ndarray


def segments(leads: np.ndarray, frames: tuple[int, ...], horizon: int) -> list[Segment]:
    """Cut leads where a plan cuts the frames. A stretch that has none joins the next."""
    found, first = [], 0
    for span in spans(frames):
        inside = leads[slice(*np.searchsorted(leads, [span.start, span.stop], "right"))]
        if len(inside):
            found.append(Segment(range(first, -(-span.stop // horizon)), inside))
            first = found[-1].calls.stop
    return found


def read_lead_times(lead_times: Any, step: Step, is_continuous: bool) -> np.ndarray:
    """Return a user's leads in steps, in rising order."""
    given = np.atleast_1d(
        np.asarray(lead_times, object if isinstance(lead_times, list | tuple) else None)
    )
    limits.check_count("the number of lead_times", given.size, limits.STEPS)
    leads = np.array([_length(lead, step) for lead in given.ravel()]) / step.size
    if not ((leads > SAME_LEAD) & (leads <= limits.STEPS)).all():
        raise InputError(
            f"Expected lead_times above 0 and up to {limits.STEPS:,} steps of {step}, but got "
            f"{lead_times!r:.80}."
        )
    leads = np.unique(np.where(abs(leads - leads.round()) < SAME_LEAD, leads.round(), leads))
    if (leads % 1).any() and not is_continuous:
        raise InputError(
            f"This model makes frames {step} apart, so it expects lead_times to be multiples of "
            "that. Only method='hidden_ode' forecasts between its steps."
        )
    return leads


def _length(lead: Any, step: Step) -> float:
    if step.unit == "seconds":
        return parse_seconds(lead, "each of lead_times")
    whole = step.unit != "number"
    if not isinstance(lead, Real) or isinstance(lead, np.timedelta64) or (whole and lead % 1):
        expected = (
            f"whole numbers of {step.unit}" if whole else "plain numbers, like the data's times"
        )
        raise InputError(f"Expected lead_times to be {expected}, but got {lead!r}.")
    return float(lead)

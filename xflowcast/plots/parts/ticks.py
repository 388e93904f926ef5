"""Axes of leads, dates and degrees, with ticks where a reader expects them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY, Unit
from xflowcast.labels.naming import read_leads
from xflowcast.plots.parts.text import MONTHS, as_date, degrees, lead_scale, with_units

MOST_TICKS = 8
_LEAD_STEPS = {
    "minutes": (1, 5, 10, 15, 30),
    "hours": (1, 3, 6, 12, 24),
    "days": (1, 2, 5, 10, 30),
    "months": (1, 2, 3, 6, 12),
}
_DEGREE_STEPS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 90)
_MONTH = 30.44 * DAY
_SECONDS = {"seconds": 1.0, "months": _MONTH, "years": 12 * _MONTH}
# Frequencies of date ticks, and their lengths in seconds.
_DATE_STEPS = (
    {f"{n}min": 60.0 * n for n in (1, 5, 15, 30)}
    | {f"{n}h": 3600.0 * n for n in (1, 3, 6, 12)}
    | {f"{n}D": DAY * n for n in (1, 2, 3, 4, 7, 14)}
    | {f"{n}MS": _MONTH * n for n in (1, 2, 3, 6)}
    | {f"{n}YS": 12 * _MONTH * n for n in (1, 2, 5, 10, 20, 50, 100)}
)


def lead_numbers(lead: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return leads in a unit that suits their length, and a label that names it."""
    size, unit = lead_scale(lead)
    return read_leads(lead)[0] / size, with_units("Lead", unit)


def lead_step(lead: xr.DataArray) -> float | None:
    """Return a round interval between ticks, in the unit of `lead_numbers`, if there is one."""
    numbers = np.unique(lead_numbers(lead)[0])
    spacing = np.diff(numbers).min() if len(numbers) > 1 else numbers[0]
    fitting = (
        step
        for step in (
            *([spacing] if spacing % 1 == 0 else []),
            *_LEAD_STEPS.get(lead_scale(lead)[1], ()),
        )
        if step >= spacing > 0 and np.ptp(numbers) < MOST_TICKS * step
    )
    return next(fitting, None)


def lead_ticks(panel: Axes, lead: xr.DataArray) -> None:
    step = lead_step(lead)
    whole = bool(lead_scale(lead)[1])
    panel.xaxis.set_major_locator(MultipleLocator(step) if step else MaxNLocator(6, integer=whole))
    panel.set_xlabel(lead_numbers(lead)[1])


def date_ticks(panel: Axes, origin: np.ndarray, unit: Unit, size: float) -> None:
    """Put dates on an axis that counts from `origin`, in lengths of `size` in `unit`.

    Matplotlib's own dates know only the standard calendar.
    """
    ends = np.array(panel.get_xlim()) * size
    span = np.ptp(ends) * _SECONDS[unit]
    frequency, step = next(
        (
            (frequency, step)
            for frequency, step in _DATE_STEPS.items()
            if step >= _SECONDS[unit] and span < MOST_TICKS * step
        ),
        ("100YS", np.inf),
    )
    # Counting back in whole steps gives the day of the origin a tick.
    earliest = np.floor(ends[0] / step) * step if step < _MONTH else ends[0]
    limits = calendars.shift(origin[None], np.array([earliest, ends[1]]), unit)
    first, last = (as_date(np.array(time)) for time in limits)
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    anchor = midnight.replace(month=1, day=1) if step >= _MONTH else midnight
    calendar = getattr(first, "calendar", None)
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    dates = xr.date_range(anchor, last, freq=frequency, **options)
    offsets = calendars.to_ticks(dates.values, unit) - calendars.to_ticks(origin, unit)
    shown = np.flatnonzero((offsets >= ends[0]) & (offsets <= ends[1]))
    parts = [_date_parts(dates[n], step) for n in shown]
    labels = [
        fine if n and coarse == parts[n - 1][1] else f"{fine}\n{coarse}".strip()
        for n, (fine, coarse) in enumerate(parts)
    ]
    panel.set_xticks(offsets[shown] / size, labels)


def _date_parts(date: Any, step: float) -> tuple[str, str]:
    """Return what changes with every tick, and what is written under it only when it changes."""
    month, year = MONTHS[date.month - 1], str(date.year)
    if step < DAY:
        return f"{date.hour:02}:{date.minute:02}", f"{date.day} {month}"
    if step < _MONTH:
        return f"{date.day} {month}", year
    return (month, year) if step < 12 * _MONTH else (year, "")


def degree_ticks(axis: Axis, hemispheres: str, most: float) -> None:
    span = np.ptp(axis.get_view_interval())
    step = next((step for step in _DEGREE_STEPS if span <= most * step), 90)
    axis.set_major_locator(MultipleLocator(step) if span > 0.2 else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: degrees(value, hemispheres)))

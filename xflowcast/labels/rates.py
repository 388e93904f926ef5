"""Units that are a rate, and the amount that such a rate adds up to."""

from __future__ import annotations

import re
from dataclasses import dataclass

from xflowcast.labels.calendars import DAY

MONTH = 365.25 * DAY / 12
_TIMES = {
    r"s|sec|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hr|hours?": 3600.0,
    r"d|days?": DAY,
    r"mon|months?": MONTH,
    r"yr|years?": 12 * MONTH,
}
_PER = r"(?:/| per ) ?\(?(\d+)? ?(?:{0})\)?$|[ .](?:{0})(?:\*\*|\^)?-1\b"
_NAMED = {"cfs": "ft3", "cms": "m3", "cumec": "m3", "cumecs": "m3"}


@dataclass(frozen=True)
class Rate:
    """So much of an `amount` in so many `seconds`."""

    amount: str
    seconds: float

    @classmethod
    def of(cls, units: str | None) -> Rate | None:
        units = (units or "").strip()
        if units.casefold() in _NAMED:
            return cls(_NAMED[units.casefold()], 1.0)
        if power := re.fullmatch(r"([kmg]?)w(\W+m\W*2)?", units, re.IGNORECASE):
            prefix, area = power[1], power[2]
            return cls(f"{prefix}J{area}", 1.0) if area else cls(f"{prefix}W h", 3600.0)
        for spellings, seconds in _TIMES.items():
            if found := re.search(_PER.format(spellings), units, re.IGNORECASE):
                amount = (units[: found.start()] + units[found.end() :]).strip()
                return cls(amount or "1", seconds * int(found[1] or 1))
        return None

    @property
    def is_by_calendar(self) -> bool:
        """Whether a month's value in these units is that month's amount, however long it is."""
        return self.seconds >= MONTH

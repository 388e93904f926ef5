"""Seasons, months, years or hours of the valid time, to score apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.reading import Labels

GROUPINGS = ("season", "month", "year", "hour")
SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])


@dataclass(frozen=True)
class Groups:
    """`index` gives the position along `labels` of each valid time, or -1 if it is not a time."""

    name: str
    labels: xr.Variable
    index: xr.Variable

    @classmethod
    def of(cls, by: str, forecast: Labels) -> Groups:
        limits.check_choice("by", by, GROUPINGS)
        valid = forecast.valid
        is_years = valid is not None and valid.unit == "years" and by == "year"
        if valid is None or not (calendars.holds_dates(valid.labels) or is_years):
            raise InputError(
                f"Expected a forecast with dates, to score it by {by}. Add a time coordinate, or "
                "name yours with names=."
            )
        if by in forecast.data.dims:
            raise InputError(f"The forecast already has a {by!r} dimension. Keep it with dim=.")
        times = valid.labels.values
        if by == "hour":
            keys = np.rint(calendars.to_ticks(times, "seconds")) // 3600 % 24
        elif by == "year":
            keys = calendars.to_ticks(times, "years")
        else:
            months = calendars.to_ticks(times, "months") % 12 + 1
            keys = months if by == "month" else months % 12 // 3
        present = np.unique(keys[~np.isnan(keys)]).astype(int)
        index = np.where(np.isnan(keys), -1, np.searchsorted(present, keys))
        labels = SEASONS[present] if by == "season" else present
        attrs = {"long_name": f"{by} of the valid time"}
        return cls(by, xr.Variable(by, labels, attrs), xr.Variable(valid.labels.dims, index))

    def add_up(self, sums: xr.Variable, over: tuple[str, ...]) -> xr.Variable:
        """Replace some dimensions of time by the groups. Lazy sums stay lazy."""
        totals = [
            sums.where(self.index == n, 0.0).sum(over, skipna=False)
            for n in range(len(self.labels))
        ]
        return xr.Variable.concat(totals, self.name).transpose(self.name, ..., "sum")

"""Forecasts whose values are means, sums or extremes over several leads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import Unit
from xflowcast.labels.cell_methods import CELL_METHODS, methods_over_time
from xflowcast.labels.naming import lead_bounds, read_leads

WINDOW = "__window__"


@dataclass(frozen=True)
class Window:
    """A reduction over `frames` leads that are `interval` apart, labelled by the last of them.

    Attributes
    ----------
    how
        "mean", "sum", "min" or "max".
    interval, unit
        As `read_leads` gives leads: in seconds, months, years or plain numbers.
    is_sampled
        False if only the bounds are known. There is then one frame, as long as the window, which
        a record divides by its own step.
    """

    how: str
    frames: int
    interval: float
    unit: Unit
    is_sampled: bool = True

    def __str__(self) -> str:
        unit = "" if self.unit == "number" else f" {self.unit}"
        return f"{self.how} of {self.frames} frames, {self.interval:g}{unit} apart"

    @classmethod
    def read(cls, data: xr.Dataset, lead: str) -> Window | None:
        """Read what `mark` wrote, or else anyone's CF bounds and cell methods along the lead."""
        attrs = data[lead].attrs
        if "window" in attrs:
            frames, interval = int(attrs["window_frames"]), float(attrs["window_interval"])
            unit = read_leads(data[lead])[1]
            return cls(str(attrs["window"]), max(frames, 1), interval, unit, frames > 0)
        if (bounds := lead_bounds(data, lead)) is None:
            return None
        methods = (methods_over_time(array, [lead]) for array in data.data_vars.values())
        hows = sorted({own[-1] for own in methods if own} & CELL_METHODS.keys())
        ends, unit = read_leads(bounds)
        lengths = np.ptp(ends, axis=-1)
        if not hows or not lengths.any() or not np.allclose(lengths, lengths.max()):
            return None  # leads that widen have spans, but no one window
        if len(hows) > 1:
            raise InputError(
                f"Expected one method for the windows along {lead!r}, but got {hows}. Take one "
                "kind at a time."
            )
        return cls(hows[0], 1, float(lengths.max()), unit, is_sampled=False)

    @property
    def length(self) -> float:
        return self.frames * self.interval

    @property
    def offsets(self) -> np.ndarray:
        """From the label to each frame, in `unit`."""
        return np.arange(1 - self.frames, 1) * self.interval

    def sampled(self, ticks: np.ndarray) -> Window:
        """Return the window in frames of some data, if it does not state its own."""
        if self.is_sampled or len(ticks) < 2:
            return self
        frames = max(round(self.length / np.median(np.diff(np.unique(ticks)))), 1)
        return Window(self.how, frames, self.length / frames, self.unit)

    def mark(self, data: xr.Dataset, lead: str) -> xr.Dataset:
        """Say, of data that is already reduced and labelled, what its values are.

        A DataArray cannot hold bounds, so the lead's attributes say the same again.
        """
        labels, name = data[lead].variable.to_base_variable(), f"{lead}_bounds"
        if labels.dtype.kind == "m":
            length = calendars.durations(np.array(self.length))
        else:
            length = self.length / read_leads(data[lead].copy(data=np.ones(labels.shape)))[0].max()
        bounds = np.stack([labels.values - length, labels.values], -1)
        frames = self.frames * self.is_sampled
        attrs = {"window": self.how, "window_frames": frames, "window_interval": self.interval}
        coords = {
            lead: xr.Variable(labels.dims, labels.values, labels.attrs | attrs | {"bounds": name}),
            name: xr.Variable((*labels.dims, "bounds"), bounds),
        }
        method = f"{lead}: {CELL_METHODS[self.how]}"
        marked = {
            key: v.assign_attrs(cell_methods=f"{v.attrs.get('cell_methods', '')} {method}".strip())
            for key, v in data.data_vars.items()
            if set(labels.dims) <= set(v.dims) and key != name
        }
        return data.drop_vars(name, errors="ignore").assign(marked).assign_coords(coords)

"""The model that `perturb` fits for itself, when it is given none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xflowcast.errors import InputError
from xflowcast.hardware.devices import DeviceLike
from xflowcast.labels.series import Series
from xflowcast.model.model import Model
from xflowcast.training.fit import fit

SECONDS = 20.0  # which leaves room, within half a minute, for importing torch and for slow reads
MOST_VALUES = 2**25  # a few seconds of reading, and 134 MB
FEWEST_FRAMES = 8  # that leave some to check the spread on
UPDATES_UNCHECKED = 20  # with no frames held out, nothing else stops a network from memorising

_INSTEAD = (
    "Pass model=, with one from ds.flowcast.fit() or xf.load_model(), or add noise that needs "
    "none, as in method='gaussian'."
)


@dataclass(frozen=True)
class QuickModel:
    """A model of `frames` of the input, which has `available`."""

    model: Model
    frames: int
    available: int

    @classmethod
    def of(
        cls, series: Series, starts: np.ndarray, *, perturber: bool, device: DeviceLike
    ) -> QuickModel:
        frames = _frames_to_learn(series, starts)
        options: dict[str, Any] = {"max_time": SECONDS, "perturber": perturber, "device": device}
        if len(frames) < FEWEST_FRAMES:
            options |= {"history": 1, "validation": 0, "max_steps": UPDATES_UNCHECKED}
        try:
            model = fit(series.data.isel({series.dim: frames}), **options)
        except InputError as error:
            raise InputError(
                f"With no model, perturb fits a quick one on its input, which failed. {error} "
                f"{_INSTEAD}"
            ) from error
        return cls(model, len(frames), len(series.times))

    def notice(self) -> str:
        share = f" of the {self.available:,}" * (self.frames < self.available)
        period = "{} to {}".format(*self.model.training_period or ())
        doubt = ", which are too few to check its spread on" * (self.frames < FEWEST_FRAMES)
        return (
            f"No model was given, so perturb fitted a quick one on {self.frames:,}{share} frames "
            f"({period}){doubt}. The states carry it to forecast. For a better one that you can "
            "save and use again, run model = ds.flowcast.fit(max_time='10min') on a long record, "
            "and pass model=model."
        )


def check_learnable(series: Series) -> None:
    if len(series.times) < 2:
        raise InputError(
            "Expected a model, but none is set, and a single time is too little to fit one on. "
            "Pass the whole series with init_times= for the start, or pass model=, or call "
            "xf.set_options(model=model)."
        )


def _frames_to_learn(series: Series, starts: np.ndarray) -> np.ndarray:
    """Return as many frames in a row as can be read in time, ending at the last start if so many
    come before it."""
    moving = (array for array in series.data.data_vars.values() if series.dim in array.dims)
    each = sum(array.size for array in moving) // len(series.times)
    count = MOST_VALUES // each
    if count < min(FEWEST_FRAMES, len(series.times)):
        raise InputError(
            f"Expected a model, but none is set, and with {each:,} values in a frame even a quick "
            f"one would take over half a minute to fit. {_INSTEAD}"
        )
    order = np.argsort(series.times)
    end = max(np.flatnonzero(np.isin(order, starts))[-1] + 1, count)
    return order[end - count : end]

"""The arguments of a fit, checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.series import Series
from xflowcast.labels.step import StepLike, choose_step
from xflowcast.packing.layout import Layout
from xflowcast.packing.roles import assign_roles, build_layout
from xflowcast.statistical.clock import Clock
from xflowcast.statistical.transforms import TransformLike
from xflowcast.storage.locations import Location

if TYPE_CHECKING:
    from xflowcast.hardware.devices import DeviceLike
    from xflowcast.methods.parts.config import Operator
    from xflowcast.model.model import Model
    from xflowcast.networks.config import NetworkLike

Callback = Callable[[pd.Series], object]

# What a model to fine-tune has already decided, with the defaults that leave it so.
_INHERITED: dict[str, object] = {
    "variables": (),
    "network": None,
    "history": None,
    "horizon": 1,
    "step": None,
    "forcings": (),
    "inputs": (),
    "sample_dims": (),
    "transforms": {},
    "method": "flow",
    "perturber": True,
    "reference": None,
    "observe": None,
    "options": {},
}


@dataclass(frozen=True)
class FitArguments:
    variables: tuple[str, ...]
    method: str
    network: NetworkLike
    history: int | None
    horizon: int
    step: StepLike | None
    forcings: tuple[str, ...]
    inputs: tuple[str, ...]
    sample_dims: tuple[str, ...]
    transforms: Mapping[str, TransformLike]
    perturber: bool
    batch_size: int | None
    learning_rate: float | None
    validation: float | Labelled | None
    seed: int
    device: DeviceLike
    checkpoint: Location | None
    start_from: Model | None
    reference: Model | None
    observe: Operator | None
    options: Mapping[str, Any]
    progress: bool
    callback: Callback | None = None

    def __post_init__(self) -> None:
        limits.check_count("horizon", self.horizon, limits.FRAMES)
        limits.check_count("seed", self.seed, limits.LABEL, least=0)
        if self.history is not None:
            limits.check_count("history", self.history, limits.FRAMES)
        if self.batch_size is not None:
            limits.check_count("batch_size", self.batch_size, limits.BATCH)
        if self.learning_rate is not None:
            limits.check_number("learning_rate", self.learning_rate, below=1, positive=True)
        share = 0 if self.validation is None or self.has_own_validation else self.validation
        if not isinstance(share, Real) or not 0 <= share < 1:
            raise InputError(
                "Expected validation to be a share from 0 to below 1, or a Dataset, but got "
                f"{self.validation!r:.60}."
            )
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"Expected callback to be a function, but got {self.callback!r:.60}.")
        if not isinstance(self.transforms, Mapping):
            raise InputError(
                f"Expected transforms like {{'rain': 'sqrt'}}, but got {self.transforms!r}."
            )
        given = [name for name, default in _INHERITED.items() if getattr(self, name) != default]
        if getattr(self.start_from, "method", None) in ("module", "function", "blend"):
            given = [name for name in given if name != "perturber"]
        if self.start_from is not None and given:
            raise InputError(f"The model in start_from= decides {given}. Leave those out.")

    @property
    def has_own_validation(self) -> bool:
        return isinstance(self.validation, Labelled)

    @property
    def held_out_share(self) -> float | None:
        return None if isinstance(self.validation, Labelled) else self.validation

    def layout(self, series: Series, history: int) -> Layout:
        """Return the contract of a new model for this data."""
        roles = assign_roles(series, self.variables, self.forcings, self.inputs, self.sample_dims)
        step = choose_step(self.step, series.times)
        return build_layout(
            series,
            roles,
            step=step,
            clock=Clock.covering(series.times, step),
            history=int(history),
            horizon=int(self.horizon),
            transforms=self.transforms,
        )

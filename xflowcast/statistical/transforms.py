"""Keep bounded fields, such as rain or cloud fraction, in range."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xflowcast.errors import InputError
from xflowcast.storage.json_records import OPTIONAL

TransformLike = Literal["sqrt", "log", "direction"] | tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Circle:
    """Angles, which users get from `first` on, and a model within half a `turn` of `centre`."""

    turn: float
    first: float
    centre: float

    def wrapped(self, angles: np.ndarray, first: float) -> np.ndarray:
        return np.asarray((angles - first) % self.turn + first)


@dataclass(frozen=True)
class Transform:
    """A change of variable that a model works in, and the bounds of the physical value."""

    function: Literal["identity", "sqrt", "log"] = "identity"
    lower: float | None = None
    upper: float | None = None
    circle: Circle | None = field(default=None, metadata=OPTIONAL)

    def __str__(self) -> str:
        lower, upper = self.bounds
        parts = {
            "direction": self.circle is not None,
            self.function: self.function != "identity",
            f"at least {lower:g}": self.lower is not None,
            f"at most {upper:g}": self.upper is not None,
        }
        return ", ".join(text for text, holds in parts.items() if holds)

    @classmethod
    def parse(cls, given: object, variable: str) -> Transform:
        match given:
            case None:
                return cls()
            case "sqrt":
                return cls("sqrt", lower=0.0)
            case "log":
                return cls("log")
            case "direction":
                return cls(circle=Circle(360.0, 0.0, 180.0))
            case (int() | float() | None as lower, int() | float() | None as upper):
                low, high = (
                    None if end is None or np.isinf(end) else end for end in (lower, upper)
                )
                if (-np.inf if lower is None else lower) < (np.inf if upper is None else upper):
                    return cls("identity", low, high)
        raise InputError(
            f"Expected the transform of {variable!r} to be 'sqrt', 'log', 'direction', None or "
            f"(lower, upper) with lower < upper, but got {given!r}."
        )

    def forward(self, values: np.ndarray, variable: str) -> np.ndarray:
        if self.circle:
            return self.circle.wrapped(values, self.circle.centre - self.circle.turn / 2)
        values = self.clip(values)
        if self.function == "log" and (values <= 0).any():
            raise InputError(
                f"The 'log' transform needs positive values, but {variable!r} goes down to "
                f"{np.nanmin(values):g}. Use 'sqrt' for a field with zeros."
            )
        if self.function == "identity":
            return values
        return np.asarray(np.sqrt(values) if self.function == "sqrt" else np.log(values))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.circle:
            return self.circle.wrapped(values, self.circle.first)
        if self.function == "identity":
            return values
        return np.asarray(
            np.square(values.clip(min=0)) if self.function == "sqrt" else np.exp(values)
        )

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the transformed value."""
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def clip(self, values: np.ndarray) -> np.ndarray:
        return values if self.lower is None and self.upper is None else values.clip(*self.bounds)

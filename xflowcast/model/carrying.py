"""How perturbed states take their model along, and the forcings that came before them.

It rides in the encoding of their coordinates. xarray keeps that through selections, arithmetic
and `compute`, and leaves it out of files and of comparisons.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import xarray as xr

from xflowcast.labels.series import Series
from xflowcast.options import ModelBase

KEY = "xflowcast_model"


@dataclass(frozen=True, eq=False, repr=False)
class _Carried:
    model: ModelBase
    record: Series | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """No call changes a model, so copies of the states can share it."""
        return self

    def __reduce__(self) -> tuple[Callable[..., _Carried], tuple[bytes]]:
        """A user's own network may be defined in a notebook, where plain pickle cannot find it."""
        return _unpickled, (cloudpickle.dumps((self.model, self.record)),)


def carry(
    states: xr.Dataset, model: ModelBase, coordinates: Iterable[str], record: Series | None = None
) -> xr.Dataset:
    carrying = states.copy()
    for name in coordinates:
        variable = carrying.variables[name]
        variable.encoding = variable.encoding | {KEY: _Carried(model, record)}
    return carrying


def carried_model(data: Any) -> ModelBase | None:
    return next((item.model for item in _carried(data)), None)


def carried_record(data: Any) -> Series | None:
    return next((item.record for item in _carried(data)), None)


def _carried(data: Any) -> list[_Carried]:
    coords = data.coords.variables if isinstance(data, xr.Dataset | xr.DataArray) else {}
    found = (variable.encoding.get(KEY) for variable in coords.values())
    return [item for item in found if isinstance(item, _Carried)]


def _unpickled(model: bytes) -> _Carried:
    return _Carried(*cloudpickle.loads(model))

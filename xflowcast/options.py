"""Settings that hold for every call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from dask.utils import parse_bytes

from xflowcast import limits
from xflowcast.errors import InputError

LEAST_MEMORY = 10**5


class ModelBase:
    """The base of `Model`, by which the options know one without importing torch."""


@dataclass
class GlobalOptions:
    model: ModelBase | None = None
    memory: int = 512 * 10**6
    compile: bool = False
    progress: bool = True


OPTIONS = GlobalOptions()


class set_options:
    """Set options from now on, or for the length of a ``with`` block.

    Parameters
    ----------
    model : Model or None
        The model that `perturb` and `forecast` use when the call names none.
    memory : int or str
        Bytes, or a size such as "2GB", that training may keep of the data. A chunk of an
        ensemble takes up to a sixteenth of it. The default is 512 MB.
    compile : bool
        Run the built-in networks through ``torch.compile``. That needs a C++ compiler, and takes
        a minute or more in each process before it gains anything.
    progress : bool
        False silences every progress bar, whatever a call asks for.
    """

    def __init__(self, **options: Any) -> None:
        checks: dict[str, Callable[[Any], object]] = {
            "model": check_model,
            "memory": _check_memory,
        }
        checks |= {name: partial(limits.check_flag, name) for name in ("compile", "progress")}
        if unknown := set(options) - set(checks):
            raise InputError(f"Expected options among {list(checks)}, but got {sorted(unknown)}.")
        checked = {name: checks[name](value) for name, value in options.items()}
        self._before = {name: getattr(OPTIONS, name) for name in checked}
        vars(OPTIONS).update(checked)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        vars(OPTIONS).update(self._before)


def check_model(model: object) -> ModelBase | None:
    if model is not None and not isinstance(model, ModelBase):
        raise InputError(
            f"Expected model to be an xflowcast Model, but got {type(model).__name__}. Make one "
            "with ds.flowcast.fit(), or open a saved one with xf.load_model(path)."
        )
    return model


def _check_memory(memory: Any) -> int:
    try:
        size = parse_bytes(memory)
    except (ValueError, AttributeError, OverflowError):
        size = 0
    if size < LEAST_MEMORY:
        raise InputError(f"Expected memory to be at least '100kB', like '2GB', but got {memory!r}.")
    return int(size)

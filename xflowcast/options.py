"""Settings that hold for every call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from dask.utils import parse_bytes

from xflowcast import limits
from xflowcast.errors import InputError

if TYPE_CHECKING:
    from xflowcast.model import Model

LEAST_MEMORY = 10**5


@dataclass
class Options:
    model: Model | None = None
    memory: int = 512 * 10**6
    compile: bool = False
    progress: bool = True


OPTIONS = Options()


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
            "model": _check_model,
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


def find_model(model: Model | None) -> Model | None:
    """Return the model of a call, or else any that is in the options."""
    return _check_model(OPTIONS.model if model is None else model)


def choose_model(model: Model | None) -> Model:
    chosen = find_model(model)
    if chosen is None:
        raise InputError(
            "Expected a model, but none is set. Pass model=, or call "
            "xf.set_options(model=model), with one from ds.flowcast.fit() or xf.load_model()."
        )
    return chosen


def _check_model(model: object) -> Model | None:
    if model is None:
        return None
    from xflowcast.model import Model

    if not isinstance(model, Model):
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

"""Make dask's local schedulers finish one chunk of a result before they begin the next."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dask.callbacks import Callback
from dask.order import order
from dask.typing import Key


class InOrder(Callback):
    """Run the ready task that is first in dask's own order, not the one that became ready last.

    Otherwise reading a chunk of input sets off the forecasts of all its starts, and each then
    waits in memory for truth that is still to be read.

    Dask does not promise the form of its state. In any other form it is left alone, which costs
    memory and never changes a result.
    """

    def _start_state(self, graph: Any, state: Any, *more: object) -> None:
        ready = state.get("ready") if isinstance(state, dict) else None
        if type(ready) is not list:
            return
        with suppress(KeyError, TypeError):
            ranks = order(graph)
            if all(key in ranks for key in ready):
                state["ready"] = _Sorted(ready, lambda key: -ranks.get(key, 0))


class _Sorted(list[Key]):
    """The scheduler appends to its list of ready tasks, and pops from the end."""

    def __init__(self, keys: list[Key], rank: Callable[[Key], int]) -> None:
        super().__init__(sorted(keys, key=rank))
        self._rank = rank

    def append(self, key: Key) -> None:
        insort(self, key, key=self._rank)

"""Make dask's local schedulers finish one chunk of a result before they begin the next."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable
from typing import Any

from dask.callbacks import Callback
from dask.order import order
from dask.typing import Key


class InOrder(Callback):
    """Run the ready task that is first in dask's own order, not the one that became ready last.

    Otherwise reading a chunk of input sets off the forecasts of all its starts, and each then
    waits in memory for truth that is still to be read.
    """

    def _start_state(self, graph: dict[Key, Any], state: dict[str, Any]) -> None:
        ranks = order(graph)
        state["ready"] = _Sorted(state["ready"], lambda key: -ranks[key])


class _Sorted(list[Key]):
    """The scheduler appends to its list of ready tasks, and pops from the end."""

    def __init__(self, keys: list[Key], rank: Callable[[Key], int]) -> None:
        super().__init__(sorted(keys, key=rank))
        self._rank = rank

    def append(self, key: Key) -> None:
        insort(self, key, key=self._rank)

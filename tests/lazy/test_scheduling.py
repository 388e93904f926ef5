from collections import deque
from functools import partial

import dask
import pytest
from dask.order import order

from xflowcast.lazy.scheduling import InOrder


def test_tasks_run_in_dasks_own_order():
    """This fails when dask changes its scheduler's state, and `InOrder` has stopped helping."""
    ran = []

    def task(key, *needs):
        return (partial(lambda key, *_: ran.append(key), key), *needs)

    graph = {"start": task("start"), "total": task("total", *(f"score{n}" for n in range(4)))}
    for n in range(4):
        graph[f"forecast{n}"] = task(f"forecast{n}", "start")
        graph[f"truth{n}"] = task(f"truth{n}")
        graph[f"score{n}"] = task(f"score{n}", f"forecast{n}", f"truth{n}")
    with InOrder():
        dask.get(graph, "total")
    assert ran == sorted(graph, key=order(graph).get)


@pytest.mark.parametrize("state", [None, {}, {"ready": deque("a")}, {"ready": [(0, "a")]}])
def test_a_state_of_another_form_is_left_alone(state):
    before = state and state["ready"]
    InOrder()._start_state({"a": (int,)}, state)
    assert (state and state["ready"]) is before

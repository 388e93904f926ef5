"""Progress is a bar in a terminal, and a few lines anywhere else."""

import sys
from types import SimpleNamespace

import dask
import pytest

from xflowcast.lazy import progress


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def work(clock, tasks, seconds):
    def task(n):
        clock.seconds += seconds
        return n

    with dask.config.set(scheduler="synchronous"):
        return progress.compute(*map(dask.delayed(task), range(tasks)), label="work", show=True)


def test_a_log_gets_a_few_whole_lines(clock, capsys):
    assert work(clock, 200, 1.0) == tuple(range(200))
    assert capsys.readouterr().err.split("\n") == [
        "work:  15% after 00:30",
        "work:  30% after 01:00",
        "work:  60% after 02:00",
        "work: 100% after 03:20",
        "",
    ]


def test_quick_work_says_nothing(clock, capsys):
    work(clock, 3, 0.1)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar_that_is_redrawn(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress_bar("work", 2) as bar:
        bar.update(2)
    assert "\rwork: 100%|" in capsys.readouterr().err

"""The names beside a heat map's rows, with what several share written once."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes

from xflowcast.plots.parts.text import literal, wrapped

CHARACTER = 0.07  # inches, in a tick label
GROUP_WIDTH = 18  # characters in a line


@dataclass(frozen=True)
class RowNames:
    """A name for each row, and for each group of rows its name and its size."""

    rows: tuple[str, ...]
    groups: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, captions: list[str]) -> RowNames:
        """Group the rows by their first phrase, such as the variable, if some share it."""
        firsts, _, rests = zip(*(caption.partition(", ") for caption in captions), strict=True)
        runs = [(first, len(list(run))) for first, run in groupby(firsts)]
        if len(runs) == len(captions):
            return cls(tuple(captions))
        return cls(rests, tuple((_fitted(name, size), size) for name, size in runs))

    @property
    def inches(self) -> float:
        lines = (line for name, _ in self.groups for line in name.split("\n"))
        return self._row_inches + CHARACTER * max(map(len, lines), default=0)

    @property
    def _row_inches(self) -> float:
        return CHARACTER * max(map(len, self.rows)) + 0.2

    def draw(self, panel: Axes, with_text: bool) -> None:
        panel.set_yticks(range(len(self.rows)), [literal(row) * with_text for row in self.rows])
        sizes = np.array([size for _, size in self.groups])
        ends = sizes.cumsum() - 0.5
        for end in ends[:-1]:
            panel.axhline(end, color="w", linewidth=4)
        if self.groups and with_text:
            outer = panel.secondary_yaxis("left")
            outer.set_yticks(ends - sizes / 2, [name for name, _ in self.groups], weight="bold")
            outer.tick_params(length=0, pad=72 * self._row_inches, labelsize="small")
            outer.spines[:].set_visible(False)


def _fitted(name: str, rows: int) -> str:
    """Wrap a name in no more lines than its group has rows."""
    widths = range(GROUP_WIDTH, GROUP_WIDTH + len(name) + 1)
    return next(text for width in widths if (text := wrapped(name, width)).count("\n") < rows)

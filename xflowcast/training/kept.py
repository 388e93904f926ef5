"""The record that a model keeps, and that record with later frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from xflowcast.labels import calendars
from xflowcast.labels.matching import ABSENT, locate
from xflowcast.methods.parts.config import LinearShape
from xflowcast.model.parts import ModelParts
from xflowcast.packing.archive import Archive

KEPT_VALUES = (2**22, 2**20)  # at points, and on a grid


def can_update(parts: ModelParts) -> bool:
    is_linear = parts.method in ("flow", "linear") and isinstance(parts.config.shape, LinearShape)
    return is_linear and not parts.layout.sample_dims


def kept_frames(archive: Archive) -> dict[str, np.ndarray] | None:
    """Return `ModelParts.kept`, or None if the record is too large."""
    if len(archive) * archive.frame_bytes // 4 > KEPT_VALUES[archive.layout.is_grid]:
        return None
    return _read(archive)


def _read(archive: Archive) -> dict[str, np.ndarray]:
    frames = np.arange(len(archive))
    return {"ticks": archive.ticks} | {
        role: np.concatenate([values for _, values in archive.read(role, frames)])
        for role in archive.layout.groups
        if role != "statics"
    }


def at_points(values: np.ndarray, points: np.ndarray | None, fill: float = np.nan) -> np.ndarray:
    """Rearrange the last axis. `points` is the old place of each new one, or ABSENT."""
    return values if points is None else np.where(points == ABSENT, fill, values[..., points])


class JoinedArchive(Archive):
    """Kept frames, with their holes filled from a record, and then the record's later frames."""

    def __init__(
        self, record: Archive, kept: Mapping[str, np.ndarray], points: np.ndarray | None
    ) -> None:
        step, series, given = record.layout.step, record.series, _read(record)
        is_later = record.ticks > kept["ticks"][-1] + step.tolerance
        # Whole frames may have come late, too.
        seen = locate(record.ticks, kept["ticks"], step.tolerance)
        is_new = is_later | ((seen == ABSENT) & (record.ticks > kept["ticks"][0]))
        ticks = np.r_[kept["ticks"], record.ticks[is_new]]
        order = np.argsort(ticks)
        self.kept, self.has_news = {"ticks": ticks[order]}, bool(is_new.any())
        for role in given.keys() - {"ticks"}:
            values = np.concatenate([at_points(kept[role], points), given[role][is_new]])
            before, again = values[seen[seen != ABSENT]], given[role][seen != ABSENT]
            self.has_news |= bool((np.isnan(before) & ~np.isnan(again)).any())
            values[seen[seen != ABSENT]] = np.where(np.isnan(before), again, before)
            self.kept[role] = values[order]
        last = series.times[record.order[-1:]]
        times = calendars.shift(last, ticks[order] - record.ticks[-1], step.unit, series.times)
        super().__init__(replace(series, times=times), record.layout, record.memory)
        self._record = record

    def read(self, role: str, frames: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if role not in self.kept:
            return self._record.read(role, frames)
        return ((block, self.kept[role][block]) for block in self.blocks(frames))

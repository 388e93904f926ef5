"""Keep some of the record in a model, from which to learn how its values vary together."""

from __future__ import annotations

from math import prod

import numpy as np

from xflowcast.labels.matching import ABSENT
from xflowcast.packing.archive import Archive
from xflowcast.packing.statistics import Statistics
from xflowcast.statistical.histories import FRAMES
from xflowcast.statistical.sampling import evenly

VALUES, MOST_RUNS = 2**20, 512


def with_histories(archive: Archive, statistics: Statistics, among: np.ndarray) -> Statistics:
    """Add runs of scaled anomalies that begin `among` some frames. Holes stay NaN."""
    shape, offsets = archive.layout.state_shape, np.arange(FRAMES)
    count = int(np.clip(VALUES // (FRAMES * prod(shape)), 1, MOST_RUNS))
    starts = evenly(among[::FRAMES][: max(len(among) // FRAMES, 1)], count)
    times = archive.neighbours(offsets, of=starts)[0][..., 0]
    frames = np.where(
        times == ABSENT, ABSENT, times + (starts - starts % archive.shape[1])[:, None]
    )
    wanted = np.unique(frames[frames != ABSENT])
    anomalies = np.full((len(wanted) + 1, *shape), np.nan, "f2")
    for block, values in archive.read("state", wanted):
        normal = np.tensordot(
            archive.clock_at(block, np.zeros(1))[:, 0], statistics.scaled_cycle, 1
        )
        anomaly = statistics.state.encode(values) - normal
        anomalies[np.searchsorted(wanted, block)] = anomaly.clip(-1e4, 1e4)
    rows = np.where(frames == ABSENT, ABSENT, np.searchsorted(wanted, frames))
    return statistics.adding(histories=anomalies[rows])

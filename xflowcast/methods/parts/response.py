"""What the forcings alone say of each frame: its expected anomaly, and the size of the error."""

from __future__ import annotations

from math import prod

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from xflowcast.methods.parts.config import ResponseShape
from xflowcast.methods.parts.losses import softly_within
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import count_channels
from xflowcast.packing.vectors import vector_channels

NETWORKS = 4  # each leaves out one fold, so errors in training are as large as they will be in use
AROUND = 3  # frames on each side. A weather forecast is often right about a ramp, but not its hour
MOST_TIMESCALES = 7  # running means over 2, 4, ..., 128 frames
TIMESCALES_KEPT = 3  # of a running mean's past, in its own time scales
TIMESCALES_IN_A_RECORD = 16
MOST_MODES, MOST_DAILY = 20, 4
WIDTHS, WIDE_VALUES = (16, 48), 2**20  # a record of more values gets the narrow networks
OWN_POINTS = 2**12  # the most points that each have weights of their own
WINDOW_VALUES, SAMPLE_VALUES, SAMPLES = 2**21, 2**18, (4, 512)
BLOCKS_IN_A_FOLD = 4
TILE_FRAMES, TILE_VALUES = 64, 2**21
LARGEST_PREDICTOR, LOG_SCALE_RANGE = 12.0, 5.0
LEAST_DROP = 0.01  # of a total, in deviations, that is more than rounding

UNKNOWN = np.inf  # marks a frame outside the record, where NaN is a hole within it


def plan_response(archive: Archive) -> ResponseShape | None:
    """Choose the sizes from labels alone. A record that is streamed gets no long memory."""
    layout = archive.layout
    if not layout.forcings:
        return None
    points, frames = prod(layout.plane), archive.shape[1]
    values = points * count_channels(layout.forcings)
    longest = min(frames / TIMESCALES_IN_A_RECORD, WINDOW_VALUES / (TIMESCALES_KEPT * values))
    is_held = len(archive) * archive.frame_bytes <= archive.memory // 2
    return ResponseShape(
        timescales=int(np.clip(np.log2(longest), 0, MOST_TIMESCALES)) * is_held,
        modes=min(MOST_MODES, values) * (points > 1),
        width=WIDTHS[len(archive) * points <= WIDE_VALUES],
        block=max(frames // (NETWORKS * BLOCKS_IN_A_FOLD), 1),
        samples=min(int(np.clip(SAMPLE_VALUES // values, *SAMPLES)), len(archive)),
        vectors=vector_channels(layout.forcings, archive.series.data),
    )


class Response(nn.Module):
    """A regression and a small network, which all points share, for each fold.

    They read a point's forcings around a frame, their running means, and the EOFs of all points'.
    No state goes in, so every lead costs the same.

    Attributes
    ----------
    usual
        (forcing, point) of means, which stand for frames before the record.
    zeros, aspects
        (forcing, 1) of the scaled value of a physical 0, and (vector, 2, 1) of factors that bring
        components to one scale.
    totals
        (forcing, 1): 1 for a total that starts again each day, as a weather model's sunshine does.
    samples
        (sample, forcing, point) of real frames, which stand for holes.
    patterns
        (mode, value) of EOFs, scaled to give scores of about unit size.
    centre, gain
        (predictor,), which standardise.
    slopes
        (network, predictor, channel) of the regressions.
    typical
        (point, channel) of the root mean square of the errors' sizes.
    frames
        How many it has learned from.
    """

    usual: Tensor
    zeros: Tensor
    totals: Tensor
    aspects: Tensor
    samples: Tensor
    patterns: Tensor
    centre: Tensor
    gain: Tensor
    typical: Tensor
    frames: Tensor

    def __init__(self, static: StaticFields, shape: ResponseShape) -> None:
        super().__init__()
        self.shape, self.points = shape, prod(static.active.shape[1:])
        self.before = 1 + max(
            AROUND, TIMESCALES_KEPT * 2**shape.timescales * (shape.timescales > 0)
        )
        self.hours = slice(1, min(static.daily_features, 1 + MOST_DAILY))
        forcings, channels, width = static.forcings, static.channels, shape.width
        series = forcings + len(shape.vectors)
        own = (2 * AROUND + 3 + shape.timescales) * series
        self.memory_columns = torch.arange(own - shape.timescales * series, own, device="cpu").view(
            -1, series
        )
        self.mode_columns = slice(own, own + shape.modes)
        count = own + shape.modes + self.hours.stop - 1 + channels + len(static.maps)
        self.register_buffer("usual", torch.zeros(forcings, self.points))
        self.register_buffer("zeros", torch.zeros(forcings, 1))
        self.register_buffer("aspects", torch.ones(len(shape.vectors), 2, 1))
        self.register_buffer("totals", torch.zeros(forcings, 1))
        self.register_buffer("frames", torch.zeros(()))
        self.register_buffer("samples", torch.zeros(shape.samples, forcings, self.points))
        self.register_buffer("patterns", torch.zeros(shape.modes, series * self.points))
        self.register_buffer("centre", torch.zeros(count))
        self.register_buffer("gain", torch.ones(count))
        self.register_buffer("typical", torch.ones(self.points, channels))
        self.slopes = nn.Parameter(torch.zeros(NETWORKS, count, channels))
        self.first = nn.Parameter(torch.randn(NETWORKS, count, width) * 0.5 / count**0.5)
        self.second = nn.Parameter(torch.randn(NETWORKS, width, width) / width**0.5)
        self.last = nn.Parameter(torch.zeros(NETWORKS, width, 2 * channels))
        self.layers = [width, width, 2 * channels]
        self.biases = nn.Parameter(torch.zeros(NETWORKS, 1, sum(self.layers)))
        own = self.points if self.points <= OWN_POINTS else 1
        self.places = nn.Parameter(torch.zeros(own, NETWORKS, sum(self.layers)))

    @property
    def longest_timescale(self) -> int:
        """That of the slowest running mean that the fit kept, in frames."""
        return int(2 ** self.gain.cpu()[self.memory_columns].any(1).sum())

    def folds(self, steps: np.ndarray) -> Tensor:
        """Return the network that has not seen each time, which is counted in steps."""
        return torch.from_numpy((np.rint(steps) // self.shape.block % NETWORKS).astype(int))

    def forward(
        self, static: StaticFields, forcings: Tensor, clock: Tensor, folds: Tensor | None = None
    ) -> Tensor:
        """Return (row, frame, 2, *state) of expected anomalies, and of errors over their usual.

        `forcings` is (row, frame, forcing, *plane), scaled, from `before` frames before the first
        of `clock` to `AROUND` after its last. With `folds`, (row, frame), one network answers for
        each frame. Otherwise their mean does.
        """
        forcings, (rows, frames) = self.whole(forcings), clock.shape[:2]
        each = self.points * (len(self.centre) + NETWORKS * self.shape.width)
        length = int(np.clip(TILE_VALUES // each, 1, min(frames, TILE_FRAMES)))
        size = max(TILE_VALUES // (each * length), 1)
        made = clock.new_empty(rows, frames, 2, static.channels, self.points)
        for first in range(0, frames, length):
            window = slice(first, first + length + self.before + AROUND)
            for row in range(0, rows, size):
                some = (slice(row, row + size), slice(first, first + length))
                table = self.predictors(static, forcings[some[0], window], clock[some])
                points = torch.arange(self.points)
                outputs = self.outputs(self.standardised(table).flatten(0, 1)[None], points)
                if folds is None:
                    chosen = outputs.mean(0)
                else:
                    chosen = outputs[folds[some].flatten(), torch.arange(outputs.shape[1])]
                mean, scale = chosen.unflatten(0, table.shape[:2]).chunk(2, -1)
                made[some] = torch.stack([mean, scale / self.typical], 2).mT
        made = made.unflatten(-1, static.active.shape[1:])
        made[:, :, 0] *= static.deviation * static.active
        return made

    def whole(self, forcings: Tensor) -> Tensor:
        """Return (row, frame, forcing, point). Unknown frames hold the last, or else the usual."""
        values = forcings.flatten(3)
        if values.isfinite().all():
            return values
        frames = torch.arange(values.shape[1]).view(-1, 1, 1)
        latest = (frames * (values != UNKNOWN)).cummax(1).values
        held = values.gather(1, latest.where(frames - latest <= AROUND, frames))
        return held.where(held.isfinite(), self.usual)

    def predictors(self, static: StaticFields, forcings: Tensor, clock: Tensor) -> Tensor:
        """Return (row, frame, point, predictor) from `whole` forcings."""
        (rows, frames), forcings = clock.shape[:2], self.with_lengths(self._amounts(forcings))
        lags = forcings[:, self.before - AROUND :].unfold(1, 2 * AROUND + 1, 1)
        means = self._running_means(frames) @ forcings.flatten(2)
        means = means.view(rows, frames, self.shape.timescales * forcings.shape[2], self.points)
        scores = (lags[..., AROUND] - self.with_lengths(self.usual)).flatten(2) @ self.patterns.T
        columns = [
            lags.transpose(2, 3).flatten(3),
            lags[..., AROUND - 1 : AROUND + 2].diff().transpose(2, 3).flatten(3),
            means.mT,
            scores[:, :, None],
            clock[:, :, None, self.hours],
            (static.normal(clock) / static.deviation).flatten(3).mT,
            static.maps.flatten(1).T,
        ]
        return torch.cat([x.expand(rows, frames, self.points, -1) for x in columns], 3)

    def with_lengths(self, forcings: Tensor) -> Tensor:
        """Add those of any vectors to (..., forcing, point)."""
        if not self.shape.vectors:
            return forcings
        parts = (forcings - self.zeros)[..., torch.tensor(self.shape.vectors), :] * self.aspects
        return torch.cat([forcings, torch.hypot(*parts.unbind(-2))], -2)

    def standardised(self, predictors: Tensor) -> Tensor:
        return ((predictors - self.centre) * self.gain).clamp_(
            -LARGEST_PREDICTOR, LARGEST_PREDICTOR
        )

    def outputs(self, predictors: Tensor, points: Tensor) -> Tensor:
        """Return (network, case, point, 2 * channel) of means and errors' sizes, in deviations.

        `predictors` is (network or 1, case, point, predictor). `points` numbers the last two axes,
        or the last one.
        """
        networks = torch.arange(NETWORKS).view(-1, 1, 1)
        own = functional.embedding(
            points % len(self.places) * NETWORKS + networks, self.places.flatten(0, 1)
        )
        first, second, last = (own + self.biases[:, None]).split(self.layers, -1)

        def times(values: Tensor, weights: Tensor) -> Tensor:
            return (values.flatten(1, 2) @ weights).unflatten(1, values.shape[1:3])

        hidden = functional.silu(times(predictors, self.first) + first)
        hidden = hidden + functional.silu(times(hidden, self.second) + second)
        shift, log_scale = (times(hidden, self.last) + last).chunk(2, -1)
        scale = softly_within(log_scale, LOG_SCALE_RANGE).exp()
        return torch.cat([times(predictors, self.slopes) + shift, scale], -1)

    def _amounts(self, forcings: Tensor) -> Tensor:
        """Take any totals apart. No predictor reads the first frame, which has none before it."""
        if not self.totals.any():
            return forcings
        changes = forcings.diff(dim=1, prepend=forcings[:, :1])
        amounts = changes.where(changes > -LEAST_DROP, forcings - self.zeros)
        return amounts.where(self.totals > 0, forcings)

    def _running_means(self, frames: int) -> Tensor:
        """Return (frame * timescale, frame of the window) of exponential weights."""
        ages = torch.arange(frames)[:, None, None] - torch.arange(-self.before, frames + AROUND)
        timescales = 2.0 ** torch.arange(1, self.shape.timescales + 1)[:, None]
        is_kept = (ages >= 0) & (ages <= TIMESCALES_KEPT * timescales)
        weights = (1 - 1 / timescales) ** (ages * is_kept) * is_kept
        return (weights / weights.sum(2, True)).flatten(0, 1)

"""The public `fill`. It learns from the record at once, and draws the members lazily."""

from __future__ import annotations

from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from xflowcast import limits
from xflowcast.assimilation.filling.filler import Block, Filler, Repeater
from xflowcast.assimilation.filling.learning import FillOptions, Record, learn
from xflowcast.assimilation.filling.linear import DRAWS
from xflowcast.assimilation.filling.stretch import Timeline
from xflowcast.assimilation.uncertainty import ErrorLike
from xflowcast.forecasting.starts import member_labels
from xflowcast.labels.axes import Data
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.habits.bookkeeping import REFERENCES
from xflowcast.labels.names import MEMBER, STANDARD_NAMES
from xflowcast.labels.series import Series
from xflowcast.lazy.chunks import cut, spans
from xflowcast.model.model import Model, parts_of
from xflowcast.options import OPTIONS, check_model
from xflowcast.packing.archive import Archive
from xflowcast.packing.packer import Picks

BYTES_FOR_A_VALUE = 512  # of a block, while it is solved
LEAST_FRAMES, MARGINS = 12, (4, 256)


def fill(
    data: Data,
    members: int = 20,
    *,
    model: Model | None = None,
    error: ErrorLike | None = None,
    **fit: Any,
) -> Data:
    """Fill the gaps of a record, differently in each member.

    A member is a draw given the values before, after and around each gap, and those of the other
    variables. A linear smoother makes the draws. Values that are known are then hidden in holes
    like the record's own, to learn its errors and to correct them.

    Parameters
    ----------
    data : Dataset or DataArray
        Frames along a time axis, on a grid, at points or as a single series, with NaN in the gaps.
        Times that the axis skips are not added: to have them, reindex first.
    members : int
    model : Model, optional
        Take the normal state and the covariances from a fitted model, and fill its variables. That
        suits a record which is too short to learn from.
    error : float, str, DataArray or dict, optional
        The standard deviation of the noise in the values, such as ``"0.5 K"``. Members are then
        draws of the true values, at the seen ones too. A dict may leave some variables exact.
    **fit
        ``max_time``, ``max_steps``, ``variables``, ``step``, ``sample_dims``, ``transforms``,
        ``seed`` and ``progress``, as for `fit`. ``method="linear"`` trains no network.

    Returns
    -------
    Dataset or DataArray
        The record in its own units, on (time, member, ...), and lazy if it was. Seen values stay
        exactly, unless they have an `error`. Points that were never seen stay NaN.

    Examples
    --------
    >>> ds = xf.systems.observe(xf.systems.lorenz63(300), missing=0.2)
    >>> whole = ds.flowcast.fill(members=5, method="linear")
    >>> dict(whole.x.sizes), bool(whole.x.isnull().any())
    ({'time': 300, 'member': 5}, False)
    """
    options = FillOptions.of(fit)
    labels = member_labels(limits.check_count("members", members, limits.MEMBERS))
    parts = None if model is None or check_model(model) is None else parts_of(model)
    series = Series.of(data, "the record")
    record = Record.of(series, options, parts, error)
    limits.check_count("members times blocks", _blocks(record.archive, members), limits.CHUNKS)
    filler, record = learn(record, options, parts)
    made = _labelled(record, _lazily(filler, record, len(labels)))
    coordinate = xr.Variable(MEMBER, labels, {"standard_name": STANDARD_NAMES[MEMBER]})
    result = series.data.drop_vars(MEMBER, errors="ignore").assign(made)
    result = result.assign_coords({MEMBER: coordinate})
    if series.is_snapshot:
        result = result.squeeze(series.dim)
    return same_kind(result if series.labels.is_lazy else result.compute(), data)


def _block_frames(archive: Archive) -> int:
    return max(
        OPTIONS.memory // BYTES_FOR_A_VALUE // prod(archive.layout.state_shape), LEAST_FRAMES
    )


def _blocks(archive: Archive, members: int) -> int:
    return archive.shape[0] * -(-archive.shape[1] // _block_frames(archive)) * -(-members // DRAWS)


def _lazily(filler: Filler | Repeater, record: Record, members: int) -> da.Array:
    """Return (*runs, time, member, *state), in order of time."""
    archive, size = record.archive, _block_frames(record.archive)
    (runs, times), state = archive.shape, archive.layout.state_shape
    picks, margin = Picks(archive.series.dim, archive.order[:, None], size), size // 6
    margin = int(np.clip(margin, *MARGINS))

    def packed(source: Archive) -> da.Array:
        return source.packers["state"].pack(archive.runs, picks)[..., 0, :, :, :]

    values, raised = packed(archive), None if record.raised is None else packed(record.raised)
    slots, shared = Timeline.of(archive, np.arange(times)).slots, delayed(filler, traverse=False)
    groups, made = [DRAWS] * (members // DRAWS) + [members % DRAWS] * bool(members % DRAWS), []
    for run, where in enumerate(np.ndindex(*archive.runs.values())):
        rows = []
        for kept in spans(cut(times, size)):
            read = slice(max(kept.start - margin, 0), min(kept.stop + margin, times))
            block = Block(
                Timeline.of(archive, np.arange(read.start, read.stop)),
                int(run * (slots[-1] + 1) + slots[read.start]),
                slice(kept.start - read.start, kept.stop - read.start),
            )
            given = [None if x is None else x[(*where, read)] for x in (values, raised)]
            task = (shared, *map(delayed, given), delayed(block, traverse=False))
            shapes = [(kept.stop - kept.start, count, *state) for count in groups]
            row = [
                da.from_delayed(delayed(type(filler).draw)(*task, n, shape[1]), shape, values.dtype)
                for n, shape in enumerate(shapes)
            ]
            rows.append(da.concatenate(row, 1))
        made.append(da.concatenate(rows))
    whole = da.stack(made) if runs > 1 else made[0]
    return whole.reshape(*archive.runs.values(), times, members, *state)


def _labelled(record: Record, made: da.Array) -> dict[str, xr.Variable]:
    """Give the members the record's own names, units and order."""
    archive, series = record.archive, record.archive.series
    variables = archive.packers["state"].unpack(made, (*archive.runs, series.dim, MEMBER))
    for name, variable in variables.items():
        own = series.data[name].variable
        if (np.diff(archive.order) < 0).any():
            variable = variable.isel({series.dim: np.argsort(archive.order)})
        variable = variable.transpose(series.dim, MEMBER, *(d for d in own.dims if d != series.dim))
        if name not in record.noisy:  # a model's units or bounds must not change what was seen
            variable = variable.copy(data=variable.where(own.isnull(), own).data)
        variable.encoding = {key: own.encoding[key] for key in REFERENCES if key in own.encoding}
        variables[name] = variable
    return variables

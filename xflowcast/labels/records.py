"""Records that are stored like forecasts, on a start and a step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xflowcast.labels import calendars
from xflowcast.labels.names import VALID_TIME
from xflowcast.labels.reading import Labels


def as_one_record(labels: Labels) -> Labels:
    """Put a reanalysis on (time, step) along one time. Its steps reach just to the next start."""
    naming = labels.naming
    if naming.init_time is None or naming.lead_time is None or len(labels.time_dims) != 2:
        return labels
    if labels.data[naming.lead_time].dtype.kind != "m" or labels.window or labels.valid is None:
        return labels
    valid = labels.valid.labels
    ticks = calendars.to_ticks(valid.values.ravel(), "seconds")
    gaps = np.diff(np.sort(ticks))
    if valid.ndim != 2 or min(valid.shape) < 2 or not (gaps > 0).all():
        return labels
    if (gaps > gaps.min()).sum() > (min(valid.shape[0], len(gaps)) - 1) // 2:
        return labels
    data = labels.data.drop_vars(naming.times)
    if not labels.is_lazy and not all(v.variable._in_memory for v in data.data_vars.values()):
        data = data.chunk({valid.dims[0]: "auto"})  # or stacking would read the whole file
    data = data.stack({VALID_TIME: valid.dims}, create_index=False).transpose(VALID_TIME, ...)
    data = data.assign_coords({VALID_TIME: valid.values.ravel()})
    flat = labels.with_data(data, init_time=None, lead_time=None, valid_time=VALID_TIME)
    return replace(flat, was_lazy=labels.is_lazy)

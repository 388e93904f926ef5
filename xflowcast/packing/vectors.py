"""Find the variables that are components of one vector, such as the wind's."""

from __future__ import annotations

import re

import xarray as xr

from xflowcast.packing.layout import Field, Fields, channel_slices

_FIRST = re.compile(r"eastward|zonal|(?<![a-z])(u(?=(a|as|o|wnd|grd|wind)?(?![a-z]))|x(?=_))")
_SECOND = {"eastward": "northward", "zonal": "meridional", "u": "v", "x": "y"}


def vector_channels(fields: Fields, data: xr.Dataset) -> tuple[tuple[int, int], ...]:
    """Return pairs of channels. Names decide, or else standard names that only one pair has."""

    def standard(field: Field) -> str:
        found = data[field.name].attrs.get("standard_name", "") if field.name in data else ""
        return str(found)

    pairs: list[tuple[int, int]] = []
    for field, channels in channel_slices(fields):
        alike = [
            (other, theirs)
            for other, theirs in channel_slices(fields)
            if other != field and (other.axes, other.units) == (field.axes, field.units)
        ]
        named = [x for other, x in alike if other.name.casefold() == _partner(field.name)]
        named = named or [x for other, x in alike if standard(other) == _partner(standard(field))]
        if len(named) == 1 and not field.categories:
            pairs += [(channels.start + n, named[0].start + n) for n in range(field.channels)]
    return tuple(pairs)


def _partner(name: str) -> str | None:
    swapped, count = _FIRST.subn(lambda found: _SECOND[found[0]], name.casefold(), 1)
    return swapped if count else None

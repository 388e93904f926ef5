"""What a calibration knows of its hindcast's labels, and the lazy arrays that it reads."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.grid import check_places
from xflowcast.labels.matching import ABSENT, as_text, locate, summarise
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.lazy.chunks import cut
from xflowcast.products import ensembles
from xflowcast.products.calibration import places
from xflowcast.products.calibration.downscaling import COLUMN
from xflowcast.products.calibration.places import Dimensions
from xflowcast.products.calibration.predictors import Column
from xflowcast.scores.engine.operands import BLOCK_VALUES, as_dask

LEAD = "__lead__"


@dataclass(frozen=True)
class Leads:
    """Leads as `read_leads` gives them, and the window that each stands for, in words."""

    values: tuple[float, ...]
    unit: str
    window: str | None

    @classmethod
    def of(cls, labels: Labels, name: str) -> Leads:
        lead = labels.naming.lead_time
        if lead is None or not set(labels.lead_dims) <= set(labels.data[name].dims):
            return cls((), "", None)
        values, unit = read_leads(labels.data[lead])
        return cls(tuple(np.ravel(values).tolist()), unit, str(labels.window or "") or None)

    def __str__(self) -> str:
        hours, unit = (3600, "hours") if self.unit == "seconds" else (1, self.unit)
        text = f"the leads {summarise(np.array(self.values) / hours)} in {unit}"
        return (text if self.values else "no leads") + f", each the {self.window}" * bool(
            self.window
        )

    def positions_in(self, fitted: Leads) -> np.ndarray:
        ours, theirs = (np.array(x.values or [0.0]) for x in (self, fitted))
        found = locate(ours, theirs, 1e-6 * np.abs(theirs).max())
        if ABSENT in found or (self.unit, self.window) != (fitted.unit, fitted.window):
            raise InputError(
                f"The calibration was fitted for {fitted}, but the forecast has {self}. Select "
                "leads that it has, or fit one on a hindcast that is like this forecast."
            )
        return found


@dataclass(frozen=True)
class Contract:
    """What one variable's calibration needs of a forecast.

    Attributes
    ----------
    size, models
        The number of members, and their labels if each has a weight of its own.
    columns, traits
        The user's predictors that change with time, and the names of all that describes places.
    degrees
        (2, place) of latitudes and longitudes, if they are known.
    """

    name: str
    units: str | None
    leads: Leads
    dimensions: Dimensions
    degrees: np.ndarray | None
    size: int
    models: tuple[str, ...]
    columns: tuple[Column, ...]
    traits: tuple[Column, ...]

    def places_of(self, forecast: Labels, name: str) -> tuple[tuple[str, ...], np.ndarray]:
        """Return a forecast's dimensions of places, and on those the number of each, or ABSENT."""
        theirs = places.dimensions_of(forecast, name)
        pairs = [(places.counterpart(ours, theirs), ours) for ours in self.dimensions]
        found = {own.name: own.positions_in(ours) for own, ours in pairs if own}
        is_lacking = any(
            ABSENT in found[own.name] and ours.role != "station" for own, ours in pairs if own
        )
        if is_lacking or not len(found) == len(theirs) == len(pairs):
            described = [[str(d.spellings[-1]) for d in x] for x in (self.dimensions, theirs)]
            raise InputError(
                f"The calibration of {self.name!r} was fitted for the places {described[0]}, but "
                f"the forecast has {described[1]}. Select or regrid it to those."
            )
        mesh = np.meshgrid(*found.values(), indexing="ij")
        shape = [dimension.size for dimension in self.dimensions]
        index = np.ravel_multi_index(tuple(mesh), shape, mode="clip") if mesh else np.array(0)
        index = np.where(np.any([x == ABSENT for x in mesh], 0), ABSENT, index)
        given, old = places.degrees(forecast.data, tuple(found)), index.ravel()
        if given is not None and self.degrees is not None:
            axes = tuple(d.spellings[0] for d in self.dimensions if d.role != "level")
            check_places(axes, self.degrees[:, old[old != ABSENT]], given[:, old != ABSENT])
        return tuple(found), index

    def members_of(self, forecast: Labels) -> np.ndarray:
        """Return where each of the `models` is among a forecast's members, or ABSENT."""
        if (forecast.ensemble_size > 1) != (self.size > 1):
            raise InputError(
                f"The calibration was fitted for {self.size} member{'s' * (self.size > 1)}, but "
                f"the forecast has {forecast.ensemble_size}. Fit one on a hindcast that is like "
                "it: both ensembles, or both deterministic."
            )
        labels = member_labels(forecast)
        if sorted(labels) == sorted(self.models):
            return np.array([labels.index(model) for model in self.models], int)
        if are_named(self.models):
            raise InputError(
                f"The calibration weighs the members {list(self.models)}, but the forecast has "
                f"{labels!r:.200}. Pass those, with NaN for one that is missing."
            )
        return np.full(len(self.models), ABSENT)


def member_labels(labels: Labels) -> list[str]:
    dim = labels.naming.member
    return as_text(labels.data[dim].values) if dim else []


def are_named(labels: tuple[str, ...] | list[str]) -> bool:
    """Whether members are told apart by more than a number, as models are and m01, m02 are not."""
    return len({"".join(filter(str.isalpha, label)) for label in labels}) > 2


@dataclass(frozen=True)
class Frame:
    """The dimensions of a variable in the order that tasks take them, and their chunks."""

    chunks: dict[str, tuple[int, ...]]

    @classmethod
    def of(
        cls, members: xr.Variable, dims: tuple[str, ...], whole: tuple[str, ...], depth: int
    ) -> Frame:
        """`dims` are lead, places and start. A task holds `depth` values for each case."""
        chunks = {dim: members.chunksizes.get(dim, (1,)) for dim in dims}
        chunks |= {dim: (members.sizes[dim],) for dim in whole}
        for dim in (dim for dim in (dims[-1], *dims[:-1]) if dim not in whole):
            held = depth * prod(map(max, chunks.values()))
            most = max(max(chunks[dim]) * BLOCK_VALUES // held, 1)
            chunks[dim] = tuple(n for length in chunks[dim] for n in cut(length, most))
        return cls(chunks)

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: sum(sizes) for dim, sizes in self.chunks.items()}

    def array(self, values: xr.Variable, last: str = COLUMN) -> da.Array:
        """Return (lead, *places, start, last)."""
        sizes = self.sizes | {last: values.sizes.get(last, 1)}
        lazy = as_dask(values, self.chunks).set_dims(sizes)
        return lazy.chunk(self.chunks | {last: -1}).data

    def joined(self, columns: list[xr.Variable], dtype: np.dtype) -> da.Array:
        if not columns:
            return da.zeros(
                (*self.sizes.values(), 0), dtype=dtype, chunks=(*self.chunks.values(), (0,))
            )
        return da.concatenate([self.array(x).astype(dtype) for x in columns], -1).rechunk({-1: -1})


def members_of(forecast: Labels, name: str, whole: tuple[str, ...]) -> xr.Variable:
    return ensembles.values_of(forecast, name, (*whole, ENSEMBLE))


def lead_dim(labels: Labels, name: str) -> str:
    return next((dim for dim in labels.lead_dims if dim in labels.data[name].dims), LEAD)


def traits_table(traits: list[xr.Variable | None], sizes: dict[str, int]) -> da.Array:
    """Return (place, trait) in one chunk, with NaN for a trait that is not given."""
    if not traits:
        return da.zeros((prod(sizes.values()), 0), chunks=-1)
    given = (xr.Variable((), np.nan) if trait is None else trait for trait in traits)
    flat = [as_dask(trait.set_dims(sizes), {}).data.rechunk(-1).reshape(-1) for trait in given]
    return da.stack(flat, -1).astype("f8").rechunk(-1)


def flattened(block: np.ndarray) -> np.ndarray:
    """Turn (lead, *places, start, column) into (lead, place, start, column)."""
    return block.reshape(len(block), prod(block.shape[1:-2]), *block.shape[-2:])

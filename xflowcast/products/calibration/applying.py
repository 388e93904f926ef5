"""Lazily give a forecast its calibrated members, from fits that may themselves be lazy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import ENSEMBLE, MEMBER
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import conversion, units_of
from xflowcast.lazy.rereading import read_after
from xflowcast.products import ensembles
from xflowcast.products.calibration import inputs, places
from xflowcast.products.calibration.blocks import Starts
from xflowcast.products.calibration.downscaling import Downscaling
from xflowcast.products.calibration.fitted import Fitted
from xflowcast.products.calibration.inputs import LEAD, Contract, Frame, Leads
from xflowcast.products.calibration.predictors import Column, columns_of

HELD_BYTES = 2**25  # of a lazy forecast, past which it is read again and not kept during the fit


@dataclass(frozen=True)
class Application:
    """A forecast at the places of the result, and how many members it is to have.

    Attributes
    ----------
    blocks
        (start,) of the fit that corrects each.
    """

    forecast: Labels
    surroundings: dict[str, xr.Variable]
    downscaling: Downscaling | None
    predictors: dict[str, Labels]
    count: int
    blocks: np.ndarray

    def members(self, name: str, contract: Contract, fits: da.Array, waits: bool) -> xr.Variable:
        """Return a variable's members. If it `waits`, no value is read before the fits are done."""
        forecast, starts = self.forecast, Starts.of(self.forecast)
        leads = Leads.of(forecast, name).positions_in(contract.leads)
        dims, index = contract.places_of(forecast, name)
        whole = tuple(self.downscaling.shape) if self.downscaling else ()
        source = inputs.members_of(forecast, name, whole)
        order = (inputs.lead_dim(forecast, name), *dims, starts.dim)
        depth = max(self.count, source.sizes[ENSEMBLE]) + len(contract.columns)
        frame = Frame.of(source, order, whole, depth)

        array = forecast.data[name]
        convert = conversion(units_of(array), contract.units, name, array)
        alike = [
            xr.Variable((), np.nan) if n == ABSENT else source.isel({ENSEMBLE: n})
            for n in contract.members_of(forecast)
        ]
        alike += [self.surroundings[name]] if self.surroundings else []
        found = self._columns(name, contract, frame, with_traits=ABSENT in index)
        values = frame.array(source, ENSEMBLE)
        table = da.concatenate([values, frame.joined(alike, values.dtype)], -1)
        others = frame.joined([found[column] for column in contract.columns], values.dtype)
        table = da.concatenate([table * convert.factor + convert.offset, others], -1)
        table = table.rechunk({-1: -1})
        if waits and values.nbytes > HELD_BYTES:
            table = read_after(table, fits)
        if ABSENT in index:
            fits, index = self._with_new_places(name, contract, fits, dims, index, found)

        axes, chunks = tuple(f"axis {n}" for n in range(len(order))), tuple(frame.chunks.values())
        members = da.blockwise(
            partial(_members, source.sizes[ENSEMBLE], self.count, self.downscaling),
            (*axes, "member"),
            *(table, (*axes, "column"), fits, ("block",)),
            *(da.from_array(leads, chunks[:1]), axes[:1]),
            *(da.from_array(index, chunks[1:-1]), axes[1:-1]),
            *(da.from_array(starts.ticks, chunks[-1:]), axes[-1:]),
            *(da.from_array(self.blocks, chunks[-1:]), axes[-1:]),
            new_axes={"member": self.count},
            concatenate=True,
            token="calibrate",
            meta=values._meta,
        )
        result = xr.Variable((*order, ENSEMBLE), (members - convert.offset) / convert.factor)
        result = result.squeeze(LEAD) if LEAD in order else result
        return self._labelled(result.transpose(*source.dims), name)

    def labels(self, fits: list[Fitted] | None) -> xr.Dataset:
        """Return the result's coordinates, and mark members unless all `fits` leave them alone."""
        forecast, dim = self.forecast, self.forecast.naming.member or MEMBER
        is_same = forecast.naming.member and self.count == forecast.ensemble_size
        labels = ensembles.without(forecast, [] if is_same else [dim])
        if not is_same or dim not in labels.coords:
            labels = labels.assign_coords({dim: np.arange(self.count)})
        size = int(forecast.ensemble_size)
        if fits and all(fit.keeps(size, self.count, self.downscaling) for fit in fits):
            return labels
        marked = labels[dim].assign_attrs(sampling="quantiles")
        return labels.assign_coords({dim: marked.variable})

    def _labelled(self, members: xr.Variable, name: str) -> xr.Variable:
        about = ensembles.like_input(members.isel({ENSEMBLE: [0]}), self.forecast, name)
        dims = [self.forecast.naming.member or MEMBER if d == ENSEMBLE else d for d in members.dims]
        return xr.Variable(dims, members.data, about.attrs, about.encoding)

    def _columns(
        self, name: str, contract: Contract, frame: Frame, with_traits: bool
    ) -> dict[Column, xr.Variable]:
        needed = [*contract.columns, *(contract.traits if with_traits else ())]
        units = {column.variable: column.units for column in needed if column.part != "coordinate"}
        given = {key: self.predictors[key] for key in units if key in self.predictors}
        found = columns_of(given, self.forecast, name, frame.chunks, units)
        if lacking := [str(column) for column in contract.columns if column not in found]:
            raise InputError(
                f"The calibration of {contract.name!r} needs the predictors {lacking}, but got "
                f"{[str(column) for column in found] or list(self.predictors)}. Pass them for this "
                "forecast's starts, as predictors=."
            )
        return found

    def _with_new_places(
        self,
        name: str,
        contract: Contract,
        fits: da.Array,
        dims: tuple[str, ...],
        index: np.ndarray,
        columns: dict[Column, xr.Variable],
    ) -> tuple[da.Array, np.ndarray]:
        """Extend the fits to stations that they have not seen, which are numbered after theirs."""
        is_new, data = index == ABSENT, self.forecast.data
        own = places.traits_of(self.forecast, name)
        traits = [columns.get(trait, own.get(trait.variable)) for trait in contract.traits]
        table = inputs.traits_table(traits, {dim: data.sizes[dim] for dim in dims})
        degrees = places.degrees(data, dims)
        degrees = np.full((2, index.size), np.nan) if degrees is None else degrees
        positions = places.on_sphere(*degrees)[:, : 3 * (contract.degrees is not None)]
        extended = da.blockwise(
            partial(_extended, positions, is_new.ravel()),
            *(("block",), fits, ("block",), table, ("place", "trait")),
            concatenate=True,
            meta=fits._meta,
        )
        numbers = places.size_of(contract.dimensions) + is_new.cumsum().reshape(index.shape) - 1
        return extended, np.where(is_new, numbers, index)


def _extended(
    positions: np.ndarray, is_new: np.ndarray, fits: np.ndarray, traits: np.ndarray
) -> np.ndarray:
    return np.array([fit.extended(positions[is_new], traits[is_new]) for fit in fits], object)


def _members(
    size: int,
    count: int,
    downscaling: Downscaling | None,
    table: np.ndarray,
    fits: np.ndarray,
    leads: np.ndarray,
    index: np.ndarray,
    ticks: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    flat = inputs.flattened(table)
    found = np.empty((*flat.shape[:-1], count), table.dtype)
    for block in np.unique(blocks):
        chosen = blocks == block
        fit, some = fits[block].at(leads, index.ravel()), flat[:, :, chosen]
        source, extras = some[..., :size], some[..., size:]
        found[:, :, chosen] = fit.members(source, extras, ticks[chosen], count, downscaling)
    return found.reshape(*table.shape[:-1], count)

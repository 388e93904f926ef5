"""A user's one-step function of a Dataset, as a function of packed arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.names import VALID_TIME
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.packing.layout import Layout, channel_slices
from xflowcast.packing.packer import Packer, Spelling

StepFunction = Callable[[xr.Dataset], xr.Dataset]
STATES = "state"


@dataclass(frozen=True)
class Simulator:
    """`template` is one frame of the data, whose names, order and units the function expects.

    `absent` marks the values of a state that the data never has, and `origin` is one of its times.
    """

    advance: StepFunction
    layout: Layout
    template: xr.Dataset
    time: str
    spellings: list[Spelling]
    vectorised: bool
    absent: np.ndarray
    origin: np.ndarray

    def __deepcopy__(self, memo: dict[int, object]) -> Simulator:
        """A function may hold a solver or a connection that cannot be copied."""
        return self

    @classmethod
    def like(
        cls,
        advance: StepFunction,
        series: Series,
        layout: Layout,
        vectorised: bool,
        absent: np.ndarray,
    ) -> Simulator:
        leading = (series.dim, *layout.sample_dims)
        template = _one_frame(series.labels, layout, leading)
        spellings = Packer(layout, layout.state, series.labels, leading).spellings
        return cls(
            advance, layout, template, series.dim, spellings, vectorised, absent, series.times[:1]
        )

    def times_at(self, ticks: np.ndarray) -> np.ndarray:
        step = self.layout.step
        return calendars.shift(self.origin, ticks - step.ticks(self.origin), step.unit)

    def __call__(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the frames one step after (state, history, channel, row, column) at some times."""
        if self.vectorised:
            return self._step(states, times, (STATES,))
        return np.stack([self._step(states[n], times[n], ()) for n in range(len(states))])

    def _step(self, states: np.ndarray, times: np.ndarray, leading: tuple[str, ...]) -> np.ndarray:
        variables, step, count = {}, self.layout.step, self.layout.history
        along = (*leading, self.time)
        for (_, channels), spelling in zip(
            channel_slices(self.layout.state), self.spellings, strict=True
        ):
            like = self.template[spelling.name]
            # A copy, since a simulator may well work in place.
            values = spelling.to_caller(channels, states.dtype, states).copy()
            variable = xr.Variable((*along, *spelling.dims), values, like.attrs)
            variables[spelling.name] = variable.transpose(*along, *like.dims)
        latest = {name: variable.isel({self.time: -1}) for name, variable in variables.items()}
        given = state = self.template.assign(latest).assign_coords({self.time: (leading, times)})
        if count > 1:
            frames = calendars.shift(
                np.asarray(times)[..., None], self.layout.offsets() * step.size, step.unit
            )
            name = (
                VALID_TIME if leading else self.time
            )  # states in one call start at different times
            given = self.template.assign(variables).assign_coords({name: (along, frames)})
        result = self.advance(given)
        fields = [self._read(result, state, spelling, leading) for spelling in self.spellings]
        return np.concatenate(fields, -3)

    def _read(
        self, result: object, given: xr.Dataset, spelling: Spelling, leading: tuple[str, ...]
    ) -> np.ndarray:
        before = given[spelling.name]
        after = result.get(spelling.name) if isinstance(result, xr.Dataset) else None
        if after is not None and after.sizes.get(self.time) == 1:
            after = after.squeeze(self.time)
        if after is None or dict(after.sizes) != dict(before.sizes):
            found = type(result).__name__ if after is None else dict(after.sizes)
            raise InputError(
                f"Expected the function to return a Dataset with {spelling.name!r} on "
                f"{dict(before.sizes)}, but got {found}. Return the state as it was given."
            )
        for dim in before.indexes.keys() & after.indexes.keys():
            if not before.indexes[dim].equals(after.indexes[dim]):
                raise InputError(
                    f"The function changed the labels along {dim!r}. Keep them as they were "
                    "given, for example with roll(roll_coords=False)."
                )
        return spelling.to_model(after.transpose(*leading, *spelling.dims).values)


def _one_frame(labels: Labels, layout: Layout, leading: tuple[str, ...]) -> xr.Dataset:
    """Only the state is carried, so anything else that varies would stay at its first value."""
    state = {field.name for field in layout.state}
    varying = {
        str(name): dims
        for name, array in labels.data.data_vars.items()
        if name not in state and (dims := [d for d in leading if array.sizes.get(d, 1) > 1])
    }
    if name := min(varying.keys() - labels.bookkeeping.keys(), default=None):
        raise InputError(
            f"Expected {name!r} to be part of the state or the same for every call, but it varies "
            f"along {varying[name]}. Drop it from like, or broadcast it against the state and let "
            "the function return it."
        )
    return labels.data.drop_vars(varying).isel(dict.fromkeys(leading, 0), drop=True).compute()

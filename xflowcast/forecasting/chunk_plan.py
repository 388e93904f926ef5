"""How an ensemble is cut into chunks."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.lazy.chunks import cut
from xflowcast.packing.layout import Layout

Chunks = tuple[tuple[int, ...], ...]

CHUNKS_IN_MEMORY, TASKS_IN_MEMORY = 16, 2
# Enough work to hide a task's overhead, and little enough that a selection wastes little.
TASK_VALUES, TASK_MEMBERS = 2**18, 4096


@dataclass(frozen=True)
class ChunkPlan:
    """Chunk sizes along (*runs, start, member), and along the frames of a forecast."""

    chunks: Chunks
    frames: tuple[int, ...]

    @classmethod
    def within(
        cls,
        memory: int,
        layout: Layout,
        shape: tuple[int, ...],
        steps: int = 1,
        states_each: int = 1,
        forcing_values: tuple[int, int] = (0, 0),
    ) -> ChunkPlan:
        """Keep members together first, since scores need all of them at once.

        `states_each` is how many states' worth of values one step of one member holds.
        `forcing_values` are held for each start, and for each of its members.
        """
        values = prod(layout.state_shape) * states_each
        states = max(memory // (CHUNKS_IN_MEMORY * 4 * values), layout.horizon)
        (by_start, by_member), spare = forcing_values, memory // (CHUNKS_IN_MEMORY * 4)
        most = max(spare // by_member, 1) if by_member else states
        members = _even(shape[-1], min(states // layout.horizon, most))
        room = min(TASK_VALUES // values, TASK_MEMBERS, states // layout.horizon) // members
        if by_start or by_member:
            room = min(room, spare // (by_start + members * by_member))
        sizes = [members]
        for length in shape[-2::-1]:
            sizes.insert(0, _even(length, max(room, 1)))
            room //= sizes[0]
        frames = max(states // (prod(sizes) * layout.horizon), 1) * layout.horizon
        count = prod(
            -(-n // size) for n, size in zip((*shape, steps), (*sizes, frames), strict=True)
        )
        if count > limits.CHUNKS:
            raise InputError(
                f"This ensemble needs {count:,} chunks, past the limit of {limits.CHUNKS:,}. Make "
                "it in parts with init_times=, or allow larger chunks with "
                "xf.set_options(memory=)."
            )
        return cls(tuple(map(cut, shape, sizes)), cut(steps, frames))

    def tasks(self, memory: int, members: int, member_bytes: int) -> Chunks:
        """Join neighbouring chunks into tasks of about `members`, as far as memory allows.

        The chunks stay as they are, so that a store can be finished on any other device.
        """
        size = prod(sizes[0] for sizes in self.chunks)
        room = min(round(members / size), memory // (TASKS_IN_MEMORY * size * member_bytes))
        joined: list[tuple[int, ...]] = []
        for sizes in self.chunks[::-1]:
            count = _even(len(sizes), max(room, 1))
            joined.insert(0, cut(sum(sizes), sizes[0] * count))
            room //= count
        return tuple(joined)

    @property
    def starts(self) -> int:
        return self.chunks[-2][0]


def _even(length: int, most: int) -> int:
    """Return the size of the fewest near-equal pieces that are no larger than `most`."""
    return -(-length // -(-length // most))

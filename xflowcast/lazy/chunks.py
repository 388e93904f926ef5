"""Walk over the chunks of an array."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product

Index = tuple[int, ...]
Where = tuple[slice, ...]


def cut(length: int, size: int) -> tuple[int, ...]:
    """Return chunks of one size, and what is left over."""
    whole, rest = divmod(length, size)
    return (size,) * whole + (rest,) * (rest > 0)


def spans(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def blocks(chunks: Sequence[tuple[int, ...]]) -> Iterator[tuple[Index, Where]]:
    """Yield the number of each block along every axis, and the slices that it covers."""
    for pieces in product(*(enumerate(spans(sizes)) for sizes in chunks)):
        index, where = zip(*pieces, strict=True)
        yield index, where

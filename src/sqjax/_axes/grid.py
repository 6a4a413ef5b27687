"""The product of the axes, cut into the blocks that are simulated and stored together."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Block:
    """A box of the grid: one chunk of every stored variable."""

    position: tuple[int, ...]
    slices: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def blocks(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Block]:
    counts = [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]
    for position in itertools.product(*map(range, counts)):
        slices = tuple(
            slice(index * chunk, min((index + 1) * chunk, size))
            for index, chunk, size in zip(position, chunks, shape, strict=True)
        )
        yield Block(position, slices)


def chunk_shape(shape: Sequence[int], order: Sequence[int], runs: int) -> tuple[int, ...]:
    """A block of at most `runs` members, which takes in the axes of `order` one after the other.

    An axis that is not in `order` has a block to each of its values.
    """
    chunks = [1] * len(shape)
    for axis in order:
        room = runs // math.prod(chunks)
        # Even pieces, so that the last block is not a sliver.
        chunks[axis] = math.ceil(shape[axis] / math.ceil(shape[axis] / room))
    return tuple(chunks)

"""The coupling system as the agents send it: each Wᵢ as the lower triangles of its diagonal blocks, in one vector.

Wᵢ has a block for each part of the agent's problem that is independent of the rest, such as each feeder in a group.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.schur import Schur


def split_rows(rows: Array, labels: Array) -> list[Array]:
    """Return the rows of each block, given each row's block number."""
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def lower_entries(blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the row and the column of each entry that is sent."""
    rows, columns = np.hstack([block[_lower(len(block))] for block in blocks])
    return rows, columns


@cache
def _lower(size: int) -> Array:
    return np.array(np.tril_indices(size))


@cache
def _unpacking(size: int) -> Array:
    places, (rows, columns) = np.empty((size, size), int), _lower(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


class BlockSchur(Schur):
    def __init__(self, blocks: Sequence[Sequence[Array]], size: int) -> None:
        super().__init__([block for own in blocks for block in own], size)
        self._sizes = [[len(block) for block in own] for own in blocks]

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        whole = []
        for packed, sizes in zip(matrices, self._sizes, strict=True):
            start = 0
            for size in sizes:
                whole.append(packed[start:].take(_unpacking(size)))
                start += size * (size + 1) // 2
        return super().factorise(whole, diagonal)

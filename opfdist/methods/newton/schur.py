"""The coordinator's matrix W = Σ Wᵢ over the coupling rows: its factorisation, inertia and solves.

W is made of dense blocks. Neighbouring blocks are merged into fronts, and a row is eliminated once it
is in one front only. So the work follows the agents' graph: a chain of time blocks costs in proportion to its length.

An agent's Wᵢ has a block for each independent part of its problem, such as each feeder in a group. It sends their
lower triangles, in one vector.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from opfdist.arrays import Array

_ONE_FRONT = 250  # up to this many rows, one dense factorisation is quickest


@dataclass
class _Front:
    inner: Array  # the rows that are eliminated here
    outer: Array  # the rows of the block that this leaves
    blocks: list[tuple[int, Array]]  # the number of each block to add, and its rows' positions in the front


class CouplingSystem(Protocol):
    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        """Return the number of negative eigenvalues of W + diagonal·I, or None if it is singular."""

    def solve(self, rhs: Array) -> Array: ...


class Schur:
    def __init__(self, blocks: Sequence[Sequence[Array]], size: int) -> None:
        """`blocks` holds the rows of each block of each agent."""
        self._fronts = _plan([block for own in blocks for block in own], size)
        self._sizes = [[len(block) for block in own] for own in blocks]

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        blocks, negative = [], 0
        for packed, sizes in zip(matrices, self._sizes, strict=True):
            for size in sizes:
                blocks.append(packed.take(_unpacking(size)))
                packed = packed[size * (size + 1) // 2 :]
        self._factors = []
        for front in self._fronts:
            count, size = len(front.inner), len(front.inner) + len(front.outer)
            whole = np.zeros(size * size)
            whole[: count * (size + 1) : size + 1] = diagonal
            for number, places in front.blocks:
                whole[(places[:, None] * size + places).ravel()] += blocks[number].ravel()
            matrix = whole.reshape(size, size)
            factor, pivots, info = lapack.dsytrf(matrix[:count, :count].T, lower=1, lwork=64 * count)
            if info or not np.isfinite(factor.diagonal()).all():
                return None
            # Each 2×2 pivot has one negative eigenvalue.
            negative += int((factor.diagonal()[pivots > 0] < 0).sum() + (pivots < 0).sum() // 2)
            reach = matrix[:count, count:]
            if len(front.outer):  # dsytrs would take the columns one at a time
                reach, info = lapack.dgesv(matrix[:count, :count].T, reach)[2:]
                if info:
                    return None
            self._factors.append((factor, pivots, reach))
            blocks.append(matrix[count:, count:] - matrix[count:, :count] @ reach)
        return negative

    def solve(self, rhs: Array) -> Array:
        solution = rhs.copy()
        steps = list(zip(self._fronts, self._factors, strict=True))
        for front, (_, _, reach) in steps:
            solution[front.outer] -= solution[front.inner] @ reach
        for front, (factor, pivots, reach) in reversed(steps):
            own = lapack.dsytrs(factor, pivots, solution[front.inner], lower=1)[0]
            solution[front.inner] = own - reach @ solution[front.outer]
        return solution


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


def _plan(rows: Sequence[Array], size: int) -> list[_Front]:
    """Merge blocks greedily, always making the smallest front. Each front's block gets the next number."""
    blocks = {number: frozenset(own.tolist()) for number, own in enumerate(rows) if len(own)}
    orders, fronts = list(rows), []
    holders: list[set[int]] = [set() for _ in range(size)]
    for number, own in blocks.items():
        for row in own:
            holders[row].add(number)

    def candidates(among: frozenset[int] | range) -> list[tuple[int, tuple[int, ...]]]:
        groups = {tuple(sorted(holders[row])) for row in among if holders[row]}
        return [(len(frozenset().union(*(blocks[number] for number in group))), group) for group in groups]

    queue = sorted(candidates(range(size))) if size > _ONE_FRONT else [(size, tuple(blocks))]
    while blocks:
        group = heapq.heappop(queue)[1]
        if not all(number in blocks for number in group):
            continue
        span = frozenset().union(*(blocks[number] for number in group))
        merged = {number for row in span for number in holders[row]}
        merged = {number for number in merged if blocks[number] <= span}
        inner = np.array(sorted(row for row in span if holders[row] <= merged), int)
        outer = np.array(sorted(span.difference(inner.tolist())), int)
        place = np.empty(size, int)
        place[np.append(inner, outer)] = np.arange(len(span))
        fronts.append(_Front(inner, outer, [(number, place[orders[number]]) for number in sorted(merged)]))
        for number in merged:
            del blocks[number]
        for row in outer.tolist():
            holders[row] = holders[row] - merged | {len(orders)}
        if len(outer):
            blocks[len(orders)] = frozenset(outer.tolist())
            for candidate in candidates(blocks[len(orders)]):
                heapq.heappush(queue, candidate)
        orders.append(outer)
    return fronts

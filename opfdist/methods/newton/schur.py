"""The coordinator's matrix W = Σ Wᵢ over the coupling rows: its factorisation, inertia and solves.

W is made of dense blocks. Neighbouring blocks are merged into fronts, and a row is eliminated once it
is in one front only. So the work follows the agents' graph: a chain of time blocks costs in proportion to its length.

An agent's Wᵢ has a block for each independent part of its problem, such as each feeder in a group. It sends their
lower triangles, in one vector.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.constants import (
    FIRST_SHIFT,
    MAX_SHIFT,
    MIN_SHIFT,
    ROW_SHIFT,
    SHIFT_DECREASE,
    SHIFT_INCREASE,
)
from opfdist.methods.newton.messages import Condensed
from opfdist.problem.compiled.ldl_loops import add_packed
from opfdist.problem.compiled.machine import floats, ints, is_compiled
from opfdist.problem.dense_ldl import DenseLdl

_ONE_FRONT = 250  # up to this many rows, one dense factorisation is quickest
_COMPILED_BLOCK = 200  # rows. Only a large problem has such a block, so a small one loads no compiler


class Constant(NamedTuple):
    """Fixed entries of the matrix, each with its mirror image."""

    rows: Array
    columns: Array
    values: Array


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
    def __init__(
        self, blocks: Sequence[Sequence[Array]], size: int, constants: Sequence[Constant] = (), pairs: int = 0
    ) -> None:
        """`blocks` holds the rows of each block of each agent.

        After W's own rows come further `pairs` of them, each with one negative eigenvalue; see `repeats`.
        """
        self._size, self._pairs, self._constants = size, pairs, constants
        spans = [np.append(constant.rows, constant.columns) for constant in constants]
        self._fronts = _plan([*spans, *(block for held in blocks for block in held)], size, pairs)
        self._sizes = [[len(block) for block in held] for held in blocks]

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        blocks: dict[int, Array | Constant] = dict(enumerate(self._constants))
        for packed, sizes in zip(matrices, self._sizes, strict=True):
            for size in sizes:
                count = size * (size + 1) // 2
                blocks[len(blocks)], packed = packed[:count], packed[count:]
        self._factors, negative = [], -self._pairs
        for number, front in enumerate(self._fronts, len(blocks)):
            count, matrix = len(front.inner), np.zeros((len(front.inner) + len(front.outer),) * 2)
            matrix.reshape(-1)[np.flatnonzero(front.inner < self._size) * (len(matrix) + 1)] = diagonal
            for part, places in front.blocks:
                _add(matrix, blocks.pop(part), places)
            if not (factor := DenseLdl(matrix[:count, :count])).is_regular:
                return None
            negative += factor.negative
            half = factor.forward(matrix[factor.order, count:])
            reach = factor.divided(half)
            self._factors.append((front.inner[factor.order], front.outer, factor, reach))
            blocks[number] = matrix[count:, count:] - half.T @ reach
        return negative

    def solve(self, rhs: Array) -> Array:
        solution = np.append(rhs, np.zeros(2 * self._pairs))[:, None]
        for inner, outer, factor, reach in self._factors:
            solution[inner] = half = factor.forward(solution[inner])
            solution[outer] -= reach.T @ half
        for inner, outer, factor, reach in reversed(self._factors):
            solution[inner] = factor.backward(factor.divided(solution[inner]) - reach @ solution[outer])
        return solution[: self._size, 0]


def _add(matrix: Array, block: Array | Constant, places: Array) -> None:
    if isinstance(block, Constant):
        rows, columns = places.reshape(2, -1)
        matrix[rows, columns] += block.values
        matrix[columns, rows] += block.values
        return
    if block.ndim == 1 and len(places) >= _COMPILED_BLOCK and is_compiled(block.size):
        packed = floats(block).reshape(len(places) * (len(places) + 1) // 2)
        add_packed(len(places), ints(places), packed, len(matrix), matrix)
        return
    block = block.take(unpacking(len(places))) if block.ndim == 1 else block
    if places[-1] - places[0] == len(places) - 1 and (np.diff(places) == 1).all():
        matrix[places[0] : places[-1] + 1, places[0] : places[-1] + 1] += block
    else:
        matrix.reshape(-1)[(places[:, None] * len(matrix) + places).ravel()] += block.ravel()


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
def unpacking(size: int) -> Array:
    places, (rows, columns) = np.empty((size, size), int), _lower(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def _plan(rows: Sequence[Array], size: int, pairs: int) -> list[_Front]:
    """Merge blocks greedily, always making the smallest front. Each front's block gets the next number.

    The rows of a pair are eliminated together, since either alone may be singular.
    """
    partner, size = [*range(size), *(size + (row ^ 1) for row in range(2 * pairs))], size + 2 * pairs
    blocks = {number: frozenset(block_rows.tolist()) for number, block_rows in enumerate(rows) if len(block_rows)}
    orders, fronts = list(rows), []
    holders: list[set[int]] = [set() for _ in range(size)]
    for number, block_rows in blocks.items():
        for row in block_rows:
            holders[row].add(number)

    def holding(row: int) -> frozenset[int]:
        return frozenset(holders[row] | holders[partner[row]])

    def candidates(among: frozenset[int] | range) -> list[tuple[int, tuple[int, ...]]]:
        groups = {tuple(sorted(group)) for group in {holding(row) for row in among if holders[row]}}
        return [(len(frozenset().union(*(blocks[number] for number in group))), group) for group in groups]

    queue = sorted(candidates(range(size))) if size > _ONE_FRONT else [(size, tuple(blocks))]
    while blocks:
        group = heapq.heappop(queue)[1]
        if not all(number in blocks for number in group):
            continue
        span = frozenset().union(*(blocks[number] for number in group))
        merged = {number for row in span for number in holders[row]}
        merged = {number for number in merged if blocks[number] <= span}
        inner = np.array(sorted(row for row in span if holding(row) <= merged), int)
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


class Shifts:
    """Yields `least`, then a share of the last shift that was needed, then a larger one each time."""

    def __init__(self) -> None:
        self.least = self._last = 0.0

    def __iter__(self) -> Iterator[float]:
        yield self.least
        shift = max(self._last / SHIFT_DECREASE, MIN_SHIFT) if self._last else FIRST_SHIFT
        shift = max(shift, SHIFT_INCREASE * self.least)
        while shift < MAX_SHIFT:
            self._last = shift
            yield shift
            shift *= SHIFT_INCREASE


def row_shift(delta_c: float, mu: float | None) -> float:
    """Return what W's diagonal gains from the slack on the coupling rows."""
    return delta_c + (1 / mu if mu else 0.0) + ROW_SHIFT


def factorise_if_minimum(system: CouplingSystem, replies: Sequence[Condensed], diagonal: float) -> bool:
    """Factorise W, and return whether Σ n₊(Kᵢ) + n₋(W) is the number of variables. No agent need be convex alone."""
    if any(reply.excess is None for reply in replies):
        return False
    negative = system.factorise([reply.matrix for reply in replies], diagonal)
    return negative is not None and negative + sum(reply.excess or 0 for reply in replies) >= 0

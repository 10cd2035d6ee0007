"""A compiled LDLᵀ without pivoting, for the very sparse matrices of grids, on which solvers that build on BLAS lose."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import qdldl
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.compiled import ldl_loops as loops
from opfdist.problem.compiled.machine import floats, ints

# Within so many columns, which stay in the processor's cache, supernodes of one shape are put next to each other. The
# processor then foresees the length of each loop.
_SORTED = 4096
_LARGEST = 2**31 - 1


class _Structure:
    """All that depends on a matrix's pattern alone. QDLDL finds the ordering and the pattern of the factor."""

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int) -> None:
        self.size, self.pieces = size, pieces
        self._arrange(*_analyse(pieces, size))
        self.slots = [np.empty(len(rows), np.int32) for rows, _ in pieces]
        for (rows, columns), slots in zip(pieces, self.slots, strict=True):
            loops.find_slots(len(rows), rows, columns, self.places, self.starts, self.rows, slots)
        self.slots.append(self.starts[self.places])  # of the diagonal
        count = len(self._firsts) - 1
        self.tree: tuple[int, Array, Array, Array, Array] = count, self._firsts, self.starts, self.rows, self.heads
        self.maps = np.empty(loops.map_updates(*self.tree, np.empty(0, np.int32), 1), np.int32)
        loops.map_updates(*self.tree, self.maps, 0)

    def _arrange(self, pattern: sparse.csc_matrix, order: Array) -> None:
        """Find the supernodes, and sort them. Any order in which a column comes before its parent has the same fill."""
        size, starts, rows = self.size, ints(pattern.indptr), ints(pattern.indices)
        lengths = np.diff(starts)
        parents = np.where(lengths > 0, np.append(rows, 0)[starts[:-1]], -1)
        joins = (parents[:-1] == np.arange(1, size)) & (lengths[:-1] == lengths[1:] + 1)
        firsts = np.flatnonzero(np.append(True, ~joins))
        widths = np.diff(firsts, append=size)
        lasts, nodes = firsts + widths - 1, np.repeat(np.arange(len(firsts)), widths)
        heights = np.zeros(len(firsts), np.int32)
        loops.find_heights(len(firsts), ints(np.append(nodes, -1)[parents[lasts]]), heights)
        shapes = np.minimum(widths, 255) * 256 + np.minimum(lengths[lasts], 255)
        turns = np.argsort((lasts // _SORTED * size + heights) * 65536 + shapes, kind="stable")
        self._firsts = ints(np.append(0, np.cumsum(widths[turns])))
        self.heads = np.repeat(self._firsts[:-1], widths[turns])
        old = np.repeat(firsts[turns], widths[turns]) + np.arange(size) - self.heads
        renamed, self.order = _inverse(old), ints(order[old])
        self.places, self.parents = _inverse(self.order), ints(np.append(renamed, -1)[parents[old]])
        self.starts = _offsets(lengths[old] + 1)
        self.rows = np.empty(self.starts[-1], np.int32)
        loops.copy_pattern(size, starts, rows, renamed, self.starts, self.rows)


# Agents of one pattern, as blocks of periods and scenarios are, share its analysis and its place in the cache.
_STRUCTURES: WeakValueDictionary[tuple[object, ...], _Structure] = WeakValueDictionary()


class SupernodalLdl:
    """The `Factor` of large matrices."""

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int) -> None:
        pieces = [(ints(rows), ints(columns)) for rows, columns in pieces]
        key = size, *(hashlib.sha256(part.data).digest() for piece in pieces for part in piece)
        self.structure = structure = _STRUCTURES[key] = _STRUCTURES.get(key) or _Structure(pieces, size)
        self.size, self.order = size, structure.order
        self.data, self.pivots, self.work = np.zeros(len(structure.rows)), np.zeros(size), np.empty(size)
        self.columns = structure.starts, structure.rows, self.data

    def factorise(self, values: Sequence[Array], diagonal: Array) -> bool:
        self._values = [floats(piece) for piece in values]
        self.data.fill(0)
        for slots, piece in zip(self.structure.slots, [*self._values, floats(diagonal)], strict=True):
            loops.add_at(len(slots), slots, piece.reshape(len(slots)), self.data)
        loops.factorise(*self.structure.tree, self.structure.maps, self.data, self.pivots, self.work)
        return True

    def times(self, vector: Array, diagonal: Array) -> Array:
        vector = self._checked(vector)
        product = diagonal * vector
        for (rows, columns), piece in zip(self.structure.pieces, self._values, strict=True):
            loops.add_product(len(rows), rows, columns, piece, vector, product)
        return product

    def _checked(self, vector: Array) -> Array:
        return floats(vector).reshape(self.size)

    def forward(self, *sides: Array) -> list[Array]:
        given, halves = list(map(self._checked, sides)), [np.empty(self.size) for _ in sides]
        for k in range(0, len(sides) - 1, 2):
            loops.forward_two(self.size, *self.columns, self.order, given[k], given[k + 1], halves[k], halves[k + 1])
        if len(sides) % 2:
            loops.forward(self.size, *self.columns, self.order, given[-1], halves[-1])
        return halves

    def backward(self, half: Array) -> Array:
        solution = np.empty(self.size)
        loops.backward(self.size, *self.columns, self.structure.places, self._checked(half), self.work, solution)
        return solution

    def border(self, chosen: Array, blocks: Array, is_used_once: bool = False) -> "PathBorder":
        return PathBorder(self, chosen)


class PathBorder:
    """The `Border` of a `SupernodalLdl`. It touches only the paths of the elimination tree above the chosen rows."""

    def __init__(self, factor: SupernodalLdl, chosen: Array) -> None:
        self._factor, self._places = factor, factor.structure.places[chosen]
        self._crowds, self._lows, free, bases = np.zeros((4, factor.size), np.int32)
        self._crowds[self._places] = 1
        loops.find_spans(factor.size, factor.structure.parents, self._crowds, self._lows, free, bases)
        self._numbers, self._bases = free[self._places], bases[self._places]
        self._reach, self._zeros = ints(np.flatnonzero(self._crowds)), np.zeros(factor.size)
        self._asked: tuple[Array, Array, Array] | None = None

    def read(self, half: Array) -> Array:
        factor = self._factor
        loops.backward_on(len(self._reach), self._reach, *factor.columns, half.reshape(factor.size), factor.work)
        return factor.work[self._places]

    def added(self, half: Array, values: Array) -> Array:
        if len(self._places):
            half = half.reshape(self._factor.size).copy()
            np.add.at(self._zeros, self._places, values)
            loops.forward_on(len(self._reach), self._reach, *self._factor.columns, self._zeros, half)
        return half

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array, int, int]:
        """The nodes by their spans, where the rows of X and of the block begin, and the lengths of those two."""
        reach, lows, crowds = self._reach, self._lows[self._reach], self._crowds[self._reach]
        homes, ends = np.zeros(self._factor.size, np.int32), _offsets(crowds)
        homes[reach] = ends[:-1] - lows
        bases = np.zeros(self._numbers.max(initial=-1) + 1, np.int32)
        bases[self._numbers] = self._bases
        lines = _offsets(np.arange(len(bases)) - bases + 1)
        return reach[np.lexsort((crowds, lows))], homes, lines[:-1] - bases, ends[-1], lines[-1]

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """EᵀK⁻¹E = XᵀD⁻¹X with X = L⁻¹PE. It is zero between rows under different roots."""
        factor, (nodes, homes, lines, x_size, block_size) = self._factor, self._layout
        x, block, spans = np.zeros(x_size), np.zeros(block_size + 1), (self._lows, self._crowds, homes)
        x[homes[self._places] + self._numbers] = 1
        loops.spread_units(len(nodes), self._reach, *spans, factor.structure.heads, *factor.columns, x)
        loops.add_squares(len(nodes), nodes, *spans, factor.pivots, x, lines, block)
        if self._asked is None or self._asked[0] is not rows or self._asked[1] is not columns:
            one, other = self._numbers[rows], self._numbers[columns]
            slots = lines[np.maximum(one, other)] + np.minimum(one, other)
            self._asked = rows, columns, np.where(self._bases[rows] == self._bases[columns], slots, block_size)
        return block.take(self._asked[2])


def _analyse(pieces: Sequence[tuple[Array, Array]], size: int) -> tuple[sparse.csc_matrix, Array]:
    """Return the pattern of L and the ordering, from the factor of an identity that has this pattern."""
    diagonal = np.arange(size, dtype=np.int32)
    rows, columns = (np.concatenate([diagonal, *(piece[k] for piece in pieces)]) for k in range(2))
    upper = sparse.csc_matrix(
        ((rows == columns) * 1.0, (np.minimum(rows, columns), np.maximum(rows, columns))), (size, size)
    )
    pattern, _, order = qdldl.Solver(upper, upper=True).factors()
    return pattern, order


def _inverse(order: Array) -> Array:
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return places


def _offsets(lengths: Array) -> Array:
    offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
    if offsets[-1] > _LARGEST:
        raise MemoryError("a factor has more than 2³¹ entries; use more regions")
    return ints(offsets)

"""MATLAB's arrays on NumPy: joining, subscripts and assignment.

A value is a two-dimensional array (float, bool, or object for a cell array), a str, or a dict for a struct.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfdist.formats.matpower.limits import MAX_ENTRIES, Budget, Refusal, check_depth

Value = np.ndarray | str | dict[str, Any]
Subscripts = Sequence[Value | None]  # None is a lone colon


def scalar(number: float) -> np.ndarray:
    """Return a number as a 1×1 matrix."""
    return np.array([[number]], dtype=float)


def cell(content: Value, budget: Budget) -> np.ndarray:
    """Return a 1×1 cell array that holds a copy of a value. A single number is held as a float."""
    if isinstance(content, np.ndarray) and content.dtype != object and content.size <= 1:
        return _holding(float(content.item()) if content.size else "")
    return _holding(copy(content, budget, depth=1))


def _holding(content: Value | float) -> np.ndarray:
    holder = np.empty((1, 1), dtype=object)
    holder[0, 0] = content  # np.array would unpack a matrix
    return holder


def is_cell(value: Value) -> bool:
    """Say whether a value is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def numeric(value: Value | None) -> np.ndarray:
    """Return a matrix of numbers or truth values, and refuse any other value."""
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise Refusal("a number or a matrix is needed here")
    return value


def number(value: Value | None) -> float:
    """Return the content of a 1×1 matrix."""
    if numeric(value).size != 1:
        raise Refusal(f"a single number is needed here, not a {size_text(numeric(value))} matrix")
    return float(numeric(value).item())


def size_text(array: np.ndarray) -> str:
    """Return a shape as MATLAB prints it."""
    return "×".join(map(str, array.shape))


def copy(value: Value, budget: Budget, depth: int = 0) -> Value:
    """Return a value that shares no array with this one, so that assignments may change it in place."""
    check_depth(depth)
    if isinstance(value, dict):
        budget.spend(200 * len(value))  # a field costs as much time as some hundred numbers
        return {name: copy(field, budget, depth + 1) for name, field in value.items()}
    if isinstance(value, np.ndarray):
        budget.spend(value.size * (8 if is_cell(value) else 1))  # each cell is looked at in Python
        copied = value.copy()
        for position, content in enumerate(value.flat if is_cell(value) else ()):
            if not isinstance(content, str | float):
                budget.spend(200)
                copied.flat[position : position + 1] = _holding(copy(content, budget, depth + 1))
        return copied
    return value


def join(parts: Sequence[Value], axis: int, budget: Budget) -> Value:
    """Put values above (axis 0) or beside (axis 1) each other. Texts above each other become a list of names."""
    parts = [part for part in parts if not (isinstance(part, np.ndarray) and part.size == 0)]
    texts = [part for part in parts if isinstance(part, str)]
    if not parts:
        return np.empty((0, 0))
    if len(texts) == len(parts) and (axis == 1 or len(texts) == 1):
        budget.spend(sum(map(len, texts)))
        return "".join(texts)
    if len(texts) == len(parts) or any(map(is_cell, parts)):
        blocks = [part if isinstance(part, np.ndarray) and is_cell(part) else cell(part, budget) for part in parts]
    else:
        blocks = [numeric(part) for part in parts]
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise Refusal("the parts of this matrix do not fit together")
    budget.spend(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis)


def select(array: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    """Return array(i) or array(i, j)."""
    positions = _positions(array, subscripts, budget)
    _check_inside(array, positions)
    if len(positions) == 2:
        budget.spend(len(positions[0]) * len(positions[1]))
        return array[np.ix_(*positions)]
    entries = array.T.flat[positions[0]]
    index = subscripts[0]
    if not isinstance(index, np.ndarray):
        return entries.reshape(-1, 1)
    if array.size != 1 and 1 in array.shape and 1 in index.shape:  # a vector keeps its direction
        return entries.reshape((1, -1) if array.shape[0] == 1 else (-1, 1))
    if index.dtype == bool:
        return entries.reshape((1, -1) if index.shape[0] == 1 else (-1, 1))
    return entries.reshape(index.shape, order="F")


def assign(array: np.ndarray, subscripts: Subscripts, value: np.ndarray, budget: Budget) -> np.ndarray:
    """Do array(i) = value or array(i, j) = value, in place unless the array has to grow."""
    positions = _positions(array, subscripts, budget)
    if array.shape == (0, 0):
        array = array.astype(value.dtype)
        if len(positions) == 2:  # a colon on an empty array takes its extent from the value
            positions = [np.arange(value.shape[k]) if subscripts[k] is None else positions[k] for k in (0, 1)]
    if is_cell(array) != is_cell(value):
        raise Refusal("numbers and cell arrays cannot be assigned to each other")
    counts = [len(along) for along in positions]
    budget.spend(np.prod(counts, dtype=float))
    fits = value.size == counts[0] if len(counts) == 1 else _extents(value.shape) == _extents(counts)
    if value.size != 1 and not fits:
        raise Refusal(f"a {size_text(value)} matrix cannot be assigned to {'×'.join(map(str, counts))} entries")
    if 0 in counts:
        return array
    array = _grown(array, [int(along.max()) + 1 for along in positions], budget)
    if array.dtype == bool and value.dtype != bool:
        budget.spend(array.size)
        array = array.astype(float)
    if len(positions) == 1:
        array.T.flat[positions[0]] = value.ravel(order="F")
    else:
        array[np.ix_(*positions)] = value if value.size == 1 else value.reshape(counts)
    return array


def delete(array: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    """Do array(i, :) = [], array(:, j) = [] or vector(i) = []."""
    positions = _positions(array, subscripts, budget)
    _check_inside(array, positions)
    budget.spend(array.size)
    if len(positions) == 1 and 1 in array.shape:
        return np.delete(array, positions[0], axis=int(array.shape[0] == 1))
    for axis in (0, 1):
        if len(positions) == 2 and subscripts[1 - axis] is None:
            return np.delete(array, positions[axis], axis=axis)
    raise Refusal("only whole rows or columns can be deleted")


def _extents(shape: Sequence[int]) -> list[int]:
    return [extent for extent in shape if extent != 1]


def _positions(array: np.ndarray, subscripts: Subscripts, budget: Budget) -> list[np.ndarray]:
    """Return each subscript as positions from 0."""
    if len(subscripts) not in (1, 2):
        raise Refusal("a matrix takes one or two subscripts")
    positions = []
    for subscript, extent in zip(subscripts, array.shape if len(subscripts) == 2 else [array.size], strict=True):
        budget.spend(extent if subscript is None else numeric(subscript).size)
        index = np.arange(1, extent + 1) if subscript is None else numeric(subscript).ravel(order="F")
        if index.dtype == bool:
            positions.append(np.flatnonzero(index))
            continue
        if (wrong := index[~((index >= 1) & (index <= MAX_ENTRIES) & (index == np.floor(index)))]).size:
            raise Refusal(f"the subscript {wrong[0]:g} is not a whole number from 1 to {MAX_ENTRIES:,}")
        positions.append(index.astype(np.intp) - 1)
    return positions


def _check_inside(array: np.ndarray, positions: list[np.ndarray]) -> None:
    extents = zip(("row", "column"), array.shape, strict=True) if len(positions) == 2 else [("entry", array.size)]
    for along, (what, extent) in zip(positions, extents, strict=True):
        if along.size and along.max() >= extent:
            raise Refusal(f"there is no {what} {along.max() + 1} in this {size_text(array)} matrix")


def _grown(array: np.ndarray, needed: list[int], budget: Budget) -> np.ndarray:
    if len(needed) == 1:
        if needed[0] <= array.size:
            return array
        if min(array.shape) > 1:
            raise Refusal(f"there is no entry {needed[0]} in this {size_text(array)} matrix")
        needed = [1, needed[0]] if array.shape[0] <= 1 else [needed[0], 1]
    shape = (max(array.shape[0], needed[0]), max(array.shape[1], needed[1]))
    if shape == array.shape:
        return array
    budget.spend(shape[0] * shape[1])
    grown = np.full(shape, "" if is_cell(array) else 0, dtype=array.dtype)
    grown[: array.shape[0], : array.shape[1]] = array
    return grown

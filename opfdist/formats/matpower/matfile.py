"""Read the variables of a level 5 MAT-file, which MATLAB writes by default and with -v6 or -v7.

scipy.io.loadmat allocates and decompresses whatever a file declares. Here every size is checked first.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from opfdist.errors import InputError
from opfdist.formats.matpower.limits import Budget, Refusal, check_depth
from opfdist.formats.text import MAX_FILE_BYTES

MAX_UNPACKED_BYTES = 2 * MAX_FILE_BYTES
MAX_ELEMENTS = 2_000_000  # each name in a cell array takes five

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_IS_COMPLEX = 0x800
_DAMAGED = "the file is damaged or cut short"

Element = tuple[int, memoryview]


class Unread:
    """Stands for a value that no case needs: a sparse or complex matrix, an object, an array of structs."""


def read_variables(data: bytes, source: str) -> dict[str, Any]:
    """Return the variables by name, in the form that the evaluator gives."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        kind = "a version 7.3 MAT-file" if data.startswith(b"MATLAB 7.3") else "not a version 6 or 7 MAT-file"
        raise InputError(
            f"{source}: this is {kind}. In MATLAB or Octave, store it with save('case.mat', 'mpc', '-v7')."
        )
    reader, variables = _Reader(order), {}
    try:
        for element in reader.elements(memoryview(data)[128:]):
            name, value = reader.matrix(reader.unpacked(element), depth=0)
            variables[name] = value
    except Refusal as refusal:
        raise InputError(f"{source}, variable {len(variables) + 1}: {refusal}.") from None
    return variables


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._tag = struct.Struct(order + "II")
        self._utf16 = "utf-16-le" if order == "<" else "utf-16-be"
        self._budget = Budget()
        self._bytes_left = MAX_UNPACKED_BYTES
        self._elements_left = MAX_ELEMENTS

    def elements(self, data: memoryview) -> Iterator[Element]:
        offset = 0
        while offset < len(data):
            self._elements_left -= 1
            if self._elements_left < 0:
                raise Refusal(f"the file has more than the limit of {MAX_ELEMENTS:,} elements")
            if offset + 8 > len(data):
                raise Refusal(_DAMAGED)
            kind, size = self._tag.unpack_from(data, offset)
            if kind >> 16:  # up to four bytes share the tag's eight
                kind, size, start, offset = kind & 0xFFFF, min(kind >> 16, 4), offset + 4, offset + 8
            else:
                start, offset = offset + 8, offset + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data):
                raise Refusal(_DAMAGED)
            yield kind, data[start : start + size]

    def unpacked(self, element: Element) -> Element:
        if element[0] != _COMPRESSED:
            return element
        stream = zlib.decompressobj()
        try:
            data = stream.decompress(element[1], self._bytes_left + 1)
        except zlib.error:
            raise Refusal(_DAMAGED) from None
        self._bytes_left -= len(data)
        if self._bytes_left < 0:
            raise Refusal(f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")
        if not stream.eof:
            raise Refusal(_DAMAGED)
        return _take(self.elements(memoryview(data)), 1)[0]

    def matrix(self, element: Element, depth: int) -> tuple[str, Any]:
        check_depth(depth)
        if element[0] != _MATRIX:
            raise Refusal(_DAMAGED)
        if not element[1]:
            return "", np.empty((0, 0))
        parts = self.elements(element[1])
        header, dimensions, label = _take(parts, 3)
        flags = self._integers(header)[0]
        kind, name = flags & 0xFF, bytes(label[1][:64]).decode("latin-1")
        if kind == _OPAQUE:  # it has a name in the place of its dimensions
            return bytes(dimensions[1][:64]).decode("latin-1"), Unread()
        shape = self._integers(dimensions)
        if len(shape) != 2 or flags & _IS_COMPLEX or kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return name, Unread()
        self._budget.spend(max(shape[0], 1) * max(shape[1], 1))
        if kind == _STRUCT:
            return name, self._struct(parts, depth) if shape == [1, 1] else Unread()
        if kind == _CELL:
            contents = [_cell_content(self.matrix(part, depth + 1)[1]) for part in islice(parts, prod(shape))]
            return name, _shaped(np.array(contents, dtype=object), shape)
        if kind == _CHAR:
            return name, self._text(_take(parts, 1)[0]) if shape[0] == 1 else "" if 0 in shape else Unread()
        return name, _shaped(self._numbers(_take(parts, 1)[0]), shape).astype(float)

    def _struct(self, parts: Iterator[Element], depth: int) -> dict[str, Any]:
        length, (_, names) = _take(parts, 2)
        step, fields = self._integers(length)[0], {}
        for start in range(0, len(names), max(step, 1)):
            name = bytes(names[start : start + min(step, 64)]).partition(b"\0")[0].decode("latin-1")
            fields[name] = self.matrix(_take(parts, 1)[0], depth + 1)[1]
        return fields

    def _text(self, element: Element) -> str:
        encoding = {4: self._utf16, 17: self._utf16, 18: self._utf16.replace("16", "32")}.get(element[0], "utf-8")
        return bytes(element[1]).decode(encoding, errors="replace")

    def _numbers(self, element: Element) -> np.ndarray:
        kind, data = element
        if kind not in _NUMBER_TYPES or len(data) % int(_NUMBER_TYPES[kind][1]):
            raise Refusal(_DAMAGED)
        return np.frombuffer(data, self._order + _NUMBER_TYPES[kind])

    def _integers(self, element: Element) -> list[int]:
        integers = self._numbers(element)[:8].tolist()
        if element[0] not in (5, 6) or not integers or min(integers) < 0:
            raise Refusal(_DAMAGED)
        return integers


def _take(parts: Iterator[Element], count: int) -> list[Element]:
    if len(taken := list(islice(parts, count))) < count:
        raise Refusal(_DAMAGED)
    return taken


def _shaped(entries: np.ndarray, shape: list[int]) -> np.ndarray:
    if entries.size != prod(shape):
        raise Refusal(_DAMAGED)
    return entries.reshape(shape, order="F")


def _cell_content(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    return value if isinstance(value, str) else ""

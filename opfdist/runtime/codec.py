"""Turns an operation's arguments and reply into a tree of plain data, and back. It cannot carry code.

A tree holds None, bool, int, float, text, arrays of numbers, lists, and dicts with text keys. The operation's declared
types say how to read it, so nothing in a tree chooses a class, and every value is checked in both directions.

| declared type                    | in the tree                                                              |
|----------------------------------|--------------------------------------------------------------------------|
| dataclass, NamedTuple            | a dict with exactly its fields                                           |
| list, tuple, Sequence, set       | a list                                                                   |
| dict, Mapping                    | a dict if its keys are text, and else a list of [key, value]             |
| X or None                        | None, or as X                                                            |
| any other union                  | [the position of the type in the union, the value]                       |
| sparse.csr_array                 | a dict of data, indices, indptr and shape                                |
| Any, which stands for plain data | itself, with {"tuple": [...]} for a tuple and {"dict": [[key, value]]}   |

Sizes, shapes and finiteness depend on the problem, and are for the receiver to check.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.runtime.operations import Operation

Tree = Any
Converter = Callable[[Any], Any]
MAX_DEPTH = 64  # of data whose type is Any
_SCALARS: dict[type, tuple[type, ...]] = {  # what may stand for each
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, int, np.floating, np.integer),
    str: (str,),
}


class BadMessage(ValueError):
    """A value does not have its declared type. The text says where and which type, but never shows a value."""


def encode_arguments(operation: Operation, arguments: Sequence[Any]) -> Tree:
    return _arguments(operation, list(arguments), is_reading=False)


def decode_arguments(operation: Operation, tree: Tree) -> tuple[Any, ...]:
    return tuple(_arguments(operation, tree, is_reading=True))


def encode_reply(operation: Operation, reply: Any) -> Tree:
    return _at(f"the reply of {operation.name}", converter(operation.reply_type, False), reply)


def decode_reply(operation: Operation, tree: Tree) -> Any:
    return _at(f"the reply of {operation.name}", converter(operation.reply_type, True), tree)


def _arguments(operation: Operation, values: Any, is_reading: bool) -> list[Any]:
    """Arguments go by position. Those with defaults may be left out at the end."""
    parameters = operation.parameters
    least = sum(parameter.default is parameter.empty for parameter in parameters)
    if not isinstance(values, list) or not least <= len(values) <= len(parameters):
        raise BadMessage(f"{operation.name}: expected a list of {least} to {len(parameters)} arguments")
    return [
        _at(f"{operation.name}: {parameter.name}", converter(parameter.annotation, is_reading), value)
        for parameter, value in zip(parameters, values, strict=False)
    ]


def converter(kind: Any, is_reading: bool) -> Converter:
    """Return the function from a tree to a value of this type, or the reverse. Raise TypeError if it is not data."""
    return _converter(kind, repr(kind), is_reading)  # unions in another order are equal, but have other positions


@cache
def _converter(kind: Any, _spelling: str, is_reading: bool) -> Converter:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return lambda value: _plain(value, is_reading, MAX_DEPTH)
    if kind is None or kind is NoneType:
        return lambda value: _expect(value, NoneType, "None")
    if kind in _SCALARS:
        return lambda value: _scalar(kind, value)
    if kind == Array or origin is np.ndarray:
        return _array
    if kind is sparse.csr_array:
        return _sparse_matrix(is_reading)
    if origin is Literal:
        return lambda value: _choice(value, arguments)
    if origin in (Union, UnionType):
        return _union(arguments, is_reading)
    if origin is tuple and arguments[-1:] != (...,):
        return _fixed_tuple(arguments, is_reading)
    if origin in (list, tuple, set, Sequence):
        return _collection(list if origin is Sequence else origin, arguments[0], is_reading)
    if origin in (dict, Mapping):
        return _mapping(arguments[0], arguments[1], is_reading)
    if isinstance(kind, type) and (is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))):
        return _record(kind, is_reading)
    raise TypeError(f"{kind!r} is not a type of plain data.")


def _at(place: str, convert: Converter, value: Any) -> Any:
    try:
        return convert(value)
    except BadMessage as error:
        raise BadMessage(f"{place}: {error}") from None


def _expect(value: Any, kinds: type | tuple[type, ...], expected: str) -> Any:
    if not isinstance(value, kinds):
        raise BadMessage(f"expected {expected}, not {type(value).__name__}")
    return value


def _scalar(kind: type, value: Any) -> Any:
    if kind is not bool and isinstance(value, bool):
        raise BadMessage(f"expected {kind.__name__}, not bool")
    try:
        return kind(_expect(value, _SCALARS[kind], kind.__name__))
    except OverflowError:
        raise BadMessage("the number is too large") from None


def _array(value: Any) -> Array:
    if type(value) is not np.ndarray or value.dtype.kind not in "biuf":
        raise BadMessage(f"expected an array of real numbers, not {type(value).__name__}")
    return value


def _choice(value: Any, choices: tuple[Any, ...]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise BadMessage(f"expected one of {choices}")
    return value


def _union(kinds: tuple[Any, ...], is_reading: bool) -> Converter:
    options = [converter(kind, is_reading) for kind in kinds if kind is not NoneType]

    def write(value: Any) -> Tree:
        for position, option in enumerate(options):
            with suppress(BadMessage):
                return [position, option(value)]
        raise BadMessage(f"expected one of {len(options)} types, not {type(value).__name__}")

    def read(tree: Tree) -> Any:
        position, value = _items(tree, 2, is_reading=True)
        return options[_choice(position, tuple(range(len(options))))](value)

    convert = options[0] if len(options) == 1 else read if is_reading else write
    return (lambda value: None if value is None else convert(value)) if NoneType in kinds else convert


def _items(value: Any, count: int, is_reading: bool) -> Any:
    if len(_expect(value, list if is_reading else (list, tuple), "a list")) != count:
        raise BadMessage(f"expected {count} items, not {len(value)}")
    return value


def _fixed_tuple(kinds: tuple[Any, ...], is_reading: bool) -> Converter:
    converters, make = [converter(kind, is_reading) for kind in kinds], tuple if is_reading else list
    return lambda value: make(
        convert(item) for convert, item in zip(converters, _items(value, len(kinds), is_reading), strict=True)
    )


def _collection(container: type, kind: Any, is_reading: bool) -> Converter:
    convert = converter(kind, is_reading)
    if is_reading:
        return lambda tree: _construct(container, [convert(item) for item in _expect(tree, list, "a list")])
    return lambda value: [convert(item) for item in _expect(value, (list, tuple, set, range, np.ndarray), "a list")]


def _mapping(key_kind: Any, value_kind: Any, is_reading: bool) -> Converter:
    if key_kind is str:
        convert = converter(value_kind, is_reading)
        return lambda value: {_scalar(str, k): convert(v) for k, v in _expect(value, Mapping, "a dict").items()}
    pairs = converter(list[tuple[key_kind, value_kind]], is_reading)
    if is_reading:
        return lambda tree: _construct(dict, pairs(tree))
    return lambda value: pairs(list(_expect(value, Mapping, "a dict").items()))


def _record(kind: Any, is_reading: bool) -> Converter:
    types = get_type_hints(kind)
    names = [field.name for field in fields(kind) if field.init] if is_dataclass(kind) else kind._fields
    converters = {name: converter(types[name], is_reading) for name in names}

    def write(value: Any) -> Tree:
        _expect(value, kind, kind.__name__)
        return {name: _at(name, convert, getattr(value, name)) for name, convert in converters.items()}

    def read(tree: Tree) -> Any:
        if _expect(tree, dict, "a dict").keys() != converters.keys():
            raise BadMessage(f"expected the fields {', '.join(names)}")
        return _construct(kind, **{name: _at(name, convert, tree[name]) for name, convert in converters.items()})

    return read if is_reading else write


def _construct(make: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a declared type's constructor, which may refuse values that have the right types."""
    try:
        return make(*arguments, **keywords)
    except (TypeError, ValueError, IndexError, OverflowError):
        raise BadMessage("the values do not fit together") from None


class _Csr(NamedTuple):
    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    def matrix(self) -> sparse.csr_array:
        """SciPy's compiled routines trust the indices, so all of them are checked."""
        if "f" in (self.indices.dtype.kind, self.indptr.dtype.kind) or (np.diff(self.indptr.astype(int)) < 0).any():
            raise ValueError
        matrix = sparse.csr_array((self.data, self.indices, self.indptr), self.shape)
        matrix.check_format(full_check=True)
        return matrix


def _sparse_matrix(is_reading: bool) -> Converter:
    convert = converter(_Csr, is_reading)

    def write(value: Any) -> Tree:
        _expect(value, sparse.csr_array, "a CSR matrix")
        return convert(_Csr(value.data, value.indices, value.indptr, value.shape))

    return (lambda tree: _construct(convert(tree).matrix)) if is_reading else write


def _plain(value: Any, is_reading: bool, depth: int) -> Any:
    """Convert data that says its own type, such as the index of a Pyomo variable."""

    def inner(item: Any) -> Any:
        return _plain(item, is_reading, depth - 1)

    if depth == 0:
        raise BadMessage(f"the data are nested more than {MAX_DEPTH} deep")
    if value is None:
        return None
    for kind, accepted in _SCALARS.items():
        if isinstance(value, accepted):
            return kind(value)
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, list):
        return list(map(inner, value))
    if not is_reading and type(value) is tuple:
        return {"tuple": list(map(inner, value))}
    _expect(value, dict, "plain data")
    if not is_reading:
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if value.keys() == {"tuple"}:
        return tuple(map(inner, _expect(value["tuple"], list, "a list")))
    if value.keys() != {"dict"}:
        raise BadMessage("expected a tuple or a dict")
    pairs = [inner(_items(pair, 2, is_reading)) for pair in _expect(value["dict"], list, "a list")]
    return _construct(dict, pairs)

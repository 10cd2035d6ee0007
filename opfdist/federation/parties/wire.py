"""The messages of protocol.proto, the limits on them, and the log in which an owner can read them.

A `Value` carries a tree of plain data, which runtime/codec.py then reads by an operation's declared types.
"""

import json
import math
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.federation.parties.messages import LARGEST
from opfdist.runtime.codec import BadMessage, Tree

PROTOCOL = 1
SERVICE, JOIN = "opfdist.federation.Federation", "Join"
MAX_BYTES = 64 << 20  # of a message
MAX_VALUES = 200_000  # in a message. An array counts as one
MAX_DEPTH = 24
MAX_TEXT = 2_000  # characters
IDLE_SECONDS = 5.0
CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_BYTES),
    ("grpc.keepalive_time_ms", 10_000),  # a connection that has died in silence is noticed after half a minute
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
)
_TYPES = (np.dtype("<f8"), np.dtype("<i8"), np.dtype("u1"))  # by Array.Type
_FLOAT, _INT, _BOOL = range(3)

SCHEMA = descriptor_pb2.FileDescriptorSet.FromString(files(__package__).joinpath("protocol.binpb").read_bytes())
_POOL = descriptor_pool.DescriptorPool()
_POOL.Add(SCHEMA.file[0])


def _message(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"opfdist.federation.{name}"))


FromParty, ToParty, Value = _message("FromParty"), _message("ToParty"), _message("Value")
FAULTS = {value.number: value.name for value in _POOL.FindEnumTypeByName("opfdist.federation.Fault").values}


def parse(kind: Any, data: bytes) -> Any:
    if len(data) > MAX_BYTES:
        raise BadMessage(f"it has more than {MAX_BYTES >> 20} MiB")
    try:
        return kind.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise BadMessage("it does not follow the schema") from None


def write(value: Any, tree: Tree) -> None:
    """Fill a Value. A number that has overflowed, as at a trial point, goes as the largest that may be sent."""
    value.SetInParent()
    if isinstance(tree, bool):
        value.flag = tree
    elif isinstance(tree, int):
        value.whole = tree
    elif isinstance(tree, float):
        value.real = tree if abs(tree) <= LARGEST else -LARGEST if tree < 0 else LARGEST
    elif isinstance(tree, str):
        value.text = tree[:MAX_TEXT]
    elif isinstance(tree, np.ndarray):
        kind = {"f": _FLOAT, "b": _BOOL}.get(tree.dtype.kind, _INT)
        if kind == _FLOAT and not _is_bounded(tree):
            tree = np.clip(np.nan_to_num(tree, nan=LARGEST), -LARGEST, LARGEST)
        value.array.type, value.array.data = kind, np.asarray(tree, _TYPES[kind]).tobytes()
        value.array.shape.extend(tree.shape)
    elif isinstance(tree, list):
        value.list.SetInParent()
        for item in tree:
            write(value.list.items.add(), item)
    elif tree is not None:
        value.record.SetInParent()
        value.record.names.extend(tree)
        for item in tree.values():
            write(value.record.values.add(), item)


def read(value: Any) -> Tree:
    """Return a Value's tree. Raise BadMessage unless it is within the limits, and all its numbers are finite."""
    left = MAX_VALUES

    def tree(value: Any, depth: int) -> Tree:
        nonlocal left
        if (left := left - 1) < 0 or depth > MAX_DEPTH:
            raise BadMessage(f"it has more than {MAX_VALUES:,} values, or is nested more than {MAX_DEPTH} deep")
        match kind := value.WhichOneof("kind"):
            case None:
                return None
            case "array":
                return _array(value.array)
            case "list":
                return [tree(item, depth + 1) for item in value.list.items]
            case "record":
                names, values = value.record.names, value.record.values
                if len(names) != len(values):
                    raise BadMessage("a record has not one value for each name")
                record = {_text(name): tree(item, depth + 1) for name, item in zip(names, values, strict=True)}
                if len(record) < len(names):
                    raise BadMessage("a record has a name twice")
                return record
            case "text":
                return _text(value.text)
            case "real" if not abs(value.real) <= LARGEST:
                raise BadMessage("a number is not finite")
        return getattr(value, kind)

    return tree(value, 1)


def _text(text: str) -> str:
    if len(text) > MAX_TEXT:
        raise BadMessage(f"a text has more than {MAX_TEXT:,} characters")
    return text


def _is_bounded(numbers: Array) -> bool:
    return bool(np.abs(numbers).max(initial=0) <= LARGEST)


def _array(array: Any) -> Array:
    if array.type not in (_FLOAT, _INT, _BOOL) or len(array.shape) > 2:
        raise BadMessage("an array has an unknown type, or more than two axes")
    kind, shape, data = _TYPES[array.type], tuple(array.shape), array.data
    if math.prod(shape) * kind.itemsize != len(data) or max(shape, default=0) > MAX_BYTES:
        raise BadMessage("an array's shape does not fit its data")
    numbers = np.frombuffer(data, kind).reshape(shape)
    if array.type == _FLOAT and not _is_bounded(numbers):
        raise BadMessage("a number is not finite")
    return numbers.astype(bool if array.type == _BOOL else kind.newbyteorder("="))


class Log:
    """Appends each message to a file, as one JSON object a line. What is sent is written before it leaves."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._append("")

    def add(self, direction: str, kind: Any, data: bytes) -> None:
        if self._path is None:
            return
        try:
            content = _plain(parse(kind, data))
        except BadMessage as error:
            content = {"malformed": str(error)}
        entry = {"time": datetime.now(UTC).isoformat(), "direction": direction, "bytes": len(data)} | content
        self._append(json.dumps(entry, default=np.ndarray.tolist) + "\n")

    def _append(self, line: str) -> None:
        if self._path is None:
            return
        try:
            with open(self._path, "a", encoding="utf-8") as file:
                file.write(line)
        except OSError as error:
            raise InputError(f"{self._path}: the log cannot be written ({error.strerror}).") from None


def _plain(message: Any) -> Any:
    if isinstance(message, Value):
        return read(message)
    return {
        field.name: _plain(entry) if field.message_type else FAULTS.get(entry) if field.enum_type else entry
        for field, entry in message.ListFields()
    }

"""Turns messages into bytes, and frames them on a pipe."""

import pickle
import sys
from collections.abc import Iterable
from typing import IO, Any

import cloudpickle

_HEADER = 8  # bytes that give a frame's length


def pack_data(message: Any) -> bytes:
    """Pickle a message whose types the other end can import. This is the fast path of the rounds."""
    try:
        return pickle.dumps(message, 5)
    except (pickle.PicklingError, AttributeError):  # a lambda or a local class
        return pack_code(message)


def pack_code(message: Any, by_value: Iterable[str] = ()) -> bytes:
    """Pickle a message that may hold the user's code: that of lambdas, `__main__` and the modules named goes along."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in by_value if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(message, 5))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def write_frame(stream: IO[bytes], data: bytes) -> None:
    stream.write(len(data).to_bytes(_HEADER, "little") + data)  # in one piece, so that the reader wakes once
    stream.flush()


def read_frame(stream: IO[bytes]) -> bytes:
    """Return the next frame, or raise EOFError."""
    header = stream.read(_HEADER)
    size = int.from_bytes(header, "little")
    data = stream.read(size)
    if len(header) + len(data) < _HEADER + size:
        raise EOFError
    return data

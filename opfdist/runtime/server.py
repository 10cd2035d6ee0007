"""A worker's half of the protocol: a request in bytes comes in, and a reply in bytes goes out.

A worker holds one Host for each group of agents: those of the problem, and any beside them.
A reply is the tuple (value, error, warnings).
"""

import pickle
import sys
import threading
import traceback
import warnings
from collections.abc import Iterable
from typing import IO, Any, NamedTuple

import cloudpickle
import numpy as np

from opfdist.collector import collector_paused
from opfdist.errors import CannotSend, InputError, LinkLost, MissingModule
from opfdist.runtime.host import Assignment, Host
from opfdist.runtime.operations import Call, On


class Request(NamedTuple):
    group: int
    call: Call | None
    assigned: Assignment | None = None  # the group's parts from now on, which are built before the call
    is_first: bool = False  # the worker is to hold nothing of the group but these


class Server:
    turn = threading.Lock()  # for servers that share a process. Pyomo, CasADi and MUMPS are not thread-safe

    def __init__(self) -> None:
        self._hosts: dict[int, Host] = {}

    def answer(self, data: bytes) -> bytes:
        try:
            with collector_paused():
                request = Request(*_unpack(data))
            if request.call is not None and request.call.action.on is On.SIDE:  # a round's call
                return pack_data((self._serve(request), None, ()))
            with warnings.catch_warnings(record=True) as caught, collector_paused():
                warnings.simplefilter("default")  # the coordinator's filters decide
                return pack_data((self._serve(request), None, [warning.message for warning in caught]))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return _pack_error(error)

    def _serve(self, request: Request) -> dict[int, Any]:
        if request.is_first:
            self._hosts[request.group] = Host()
        if (host := self._hosts.get(request.group)) is None:
            raise LinkLost("was restarted")
        if request.assigned is not None:
            host.assign(request.assigned)
            if not request.assigned:
                del self._hosts[request.group]
        with np.errstate(all="ignore"):  # trial points may overflow; the methods look for that
            return {} if request.call is None else host.deliver(request.call)


def _unpack(data: bytes) -> Any:
    try:
        return pickle.loads(data)
    except ModuleNotFoundError as error:
        raise MissingModule(error.name) from None
    except Exception as error:
        raise CannotSend(f"A worker cannot unpickle the problem ({error!r}). Run with workers=1.") from None


def _pack_error(error: BaseException) -> bytes:
    """Keep the error's type where it survives pickling, and the worker's traceback in any case."""
    where = "In a worker:\n" + "".join(traceback.format_exception(error)).rstrip()
    try:
        copy = pickle.loads(pack_code(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(copy, InputError):
        copy.add_note(where)
    return pack_code((None, copy, ()))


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

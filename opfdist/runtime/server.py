"""A worker's half of the protocol: a request in bytes comes in, and a reply in bytes goes out.

A request is a dict of parts to build, or the tuple (handler, messages, to_side) of a Call.
A reply is the tuple (value, error, warnings).
"""

import pickle
import threading
import traceback
import warnings
from typing import Any

import numpy as np

from opfdist.collector import collector_paused
from opfdist.errors import CannotSend, InputError, LinkLost, MissingModule
from opfdist.runtime.host import Call, Host
from opfdist.runtime.wire import pack_code, pack_data


class Server:
    turn = threading.Lock()  # for servers that share a process. Pyomo, CasADi and MUMPS are not thread-safe

    def __init__(self) -> None:
        self._host: Host | None = None

    def answer(self, data: bytes) -> bytes:
        try:
            with collector_paused():
                request = _unpack(data)
            if isinstance(request, tuple) and request[2]:  # a round's call
                return pack_data((self._deliver(request), None, ()))
            with warnings.catch_warnings(record=True) as caught, collector_paused():
                warnings.simplefilter("default")  # the coordinator's filters decide
                value = self._build(request) if isinstance(request, dict) else self._deliver(request)
                return pack_data((value, None, [warning.message for warning in caught]))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return _pack_error(error)

    def _build(self, parts: dict[int, Any]) -> dict[int, Any]:
        self._host = None  # frees the old models first
        self._host = Host(parts)
        return {}

    def _deliver(self, request: tuple[Any, ...]) -> dict[int, Any]:
        if self._host is None:
            raise LinkLost("was restarted")
        with np.errstate(all="ignore"):  # trial points may overflow; the methods look for that
            return self._host.deliver(Call(*request))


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

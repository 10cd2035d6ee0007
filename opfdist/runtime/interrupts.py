"""Defers Ctrl-C to the end of a round, where the agents hold a point that can be reported."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []
_DEFAULTS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


def interrupted() -> bool:
    """Return whether a signal is waiting for the run to end. Only the main thread's run is told."""
    return bool(_received) and threading.current_thread() is threading.main_thread()


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Note a first Ctrl-C for `interrupted`; a second raises KeyboardInterrupt.

    SIGTERM, with which batch systems end a job, is deferred too, and ends the process after the block. Handlers that
    the user has set are left alone, as are those of an enclosing block.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number, default in _DEFAULTS.items() if is_main and signal.getsignal(number) == default]
    for number in taken:
        signal.signal(number, _note)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
        if taken:
            terminate = signal.SIGTERM in _received
            _received.clear()
            if terminate:
                signal.raise_signal(signal.SIGTERM)


def _note(number: int, _frame: object) -> None:
    again = number in _received
    _received.append(number)
    if again and number == signal.SIGINT:
        raise KeyboardInterrupt

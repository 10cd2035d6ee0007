"""Defers Ctrl-C to the end of a round, where the agents hold a point that can be reported.

SIGTERM, with which batch systems end a job, acts like Ctrl-C, and ends the process once the answer is safe. Only the
main thread is concerned, and handlers that the user has set are left alone.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: set[int] = set()


def interrupted() -> bool:
    """Return whether a signal is waiting for the run to end. Only the main thread's run is told."""
    return bool(_received) and _is_main()


@contextmanager
def deferred_termination() -> Iterator[None]:
    """Let SIGTERM raise KeyboardInterrupt, and end the process only after the outermost such block."""
    if not _is_main() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if signal.SIGTERM in _received:
            _received.clear()
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Note SIGTERM and a first Ctrl-C for `interrupted`; a second Ctrl-C raises KeyboardInterrupt."""
    with deferred_termination():
        raising = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: _stop}
        taken = [number for number, handler in raising.items() if _is_main() and signal.getsignal(number) == handler]
        for number in taken:
            signal.signal(number, _note)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, raising[number])
            if signal.SIGINT in taken:
                _received.discard(signal.SIGINT)


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _stop(number: int, _frame: object) -> None:
    if number not in _received:
        _received.add(number)
        raise KeyboardInterrupt


def _note(number: int, _frame: object) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt
    _received.add(number)

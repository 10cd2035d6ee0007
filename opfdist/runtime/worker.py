"""The life of a local worker process: it answers requests from a pipe until that closes."""

import ctypes
import gc
import os
import select
import signal
import sys
import time
from contextlib import suppress
from typing import NoReturn

GREETING = b"opfdist worker ready\n"
_PR_SET_PDEATHSIG = 1
_NEW_OBJECTS = 2_000_000  # between two collections. Nearly all belong to models, which last


def serve(requests: int, replies: int, parent: int) -> NoReturn:
    """Serve on two file descriptors. Never return: a forked worker must not run its parent's clean-up."""
    status = 1
    try:
        _leave_the_terminal()
        _follow(parent)
        _answer_all(requests, replies)
    except (EOFError, BrokenPipeError):
        status = 0
    except BaseException as error:
        print(f"opfdist worker: {error!r}", file=sys.stderr)
    finally:
        os._exit(status)


def _answer_all(requests: int, replies: int) -> None:
    gc.disable()
    # Importing the models now, not with the first request, overlaps with the coordinator's reading of the case.
    import pyomo.core  # noqa: F401

    from opfdist.runtime.server import Server, read_frame, write_frame

    gc.freeze()  # a collection would also copy every page that a forked worker shares with its parent
    gc.set_threshold(_NEW_OBJECTS)
    gc.enable()
    server = Server()
    with open(requests, "rb") as source, open(replies, "wb") as sink:
        sink.write(b"\n" + GREETING)
        sink.flush()
        while True:
            write_frame(sink, server.answer(read_frame(source)))
            _stay_awake(requests)


def _stay_awake(requests: int) -> None:
    """Poll briefly for the next request, yielding to other work. A virtual core that sleeps can take long to wake."""
    if sys.platform != "linux":
        return
    poller, until = select.poll(), time.perf_counter() + 0.02
    poller.register(requests, select.POLLIN)
    while not poller.poll(0) and time.perf_counter() < until:
        os.sched_yield()


def _leave_the_terminal() -> None:
    """Ctrl-C is the coordinator's to handle, and standard output is kept for its JSON."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    try:
        os.dup2(2, 1)
    except OSError:
        os.dup2(nothing, 1)
    sys.stdout = sys.stderr = open(1, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115


def _follow(parent: int) -> None:
    """On Linux, die with the parent even in mid-call. Elsewhere, the closed pipe ends a worker after its call."""
    if sys.platform != "linux":
        return
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        raise EOFError
    with suppress(OSError):  # a batch process does not preempt the coordinator, which has other workers to wake
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

"""Local worker processes, reached through pipes.

Importing Pyomo, SciPy and CasADi takes a new interpreter about a second, so workers are forked where that is safe:
on Linux, from a process with one thread. Otherwise they are spawned, and never run the user's main script.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO

from opfdist.errors import CannotStart, LinkLost
from opfdist.problem.separable import Part
from opfdist.runtime.placement import share_out
from opfdist.runtime.remote import Connection
from opfdist.runtime.server import read_frame, write_frame
from opfdist.runtime.worker import GREETING, serve

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_BOOTSTRAP = (  # a spawned worker's pipes are its standard input and output
    "import json, os, sys; parent, sys.path[:] = json.loads(sys.argv[1]);"
    "from opfdist.runtime.worker import serve; serve(os.dup(0), os.dup(1), parent)"
)
_PIPE_BYTES = 1 << 20  # a round's message fits, so that its writer need not wait for the reader


class _Forked:
    """The part of Popen's interface that a link needs."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._status: int | None = None

    def kill(self) -> None:
        if self._status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        if self._status is None:
            try:
                self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            except ChildProcessError:  # the user's program reaps its children itself
                self._status = 0
        return self._status


class PipeConnection:
    def __init__(self, process: "_Forked | subprocess.Popen[bytes]", requests: IO[bytes], replies: IO[bytes]) -> None:
        self.process, self.streams = process, (requests, replies)
        self._greeted = False
        if sys.platform == "linux":
            import fcntl

            for stream in self.streams:
                with suppress(OSError):
                    fcntl.fcntl(stream, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def send(self, data: bytes) -> None:
        with suppress(OSError):  # `receive` reports a death
            write_frame(self.streams[0], data)

    def receive(self) -> bytes:
        replies = self.streams[1]
        try:
            while not self._greeted:  # whatever an interpreter prints as it starts is no part of a reply
                self._greeted = replies.readline() in (GREETING, b"")
            return read_frame(replies)
        except (EOFError, OSError):
            raise LinkLost(_describe_exit(self.close())) from None

    def close(self) -> int:
        """Kill the worker: it holds nothing to save, and freeing its models one by one would take seconds."""
        self.process.kill()
        for stream in self.streams:
            with suppress(OSError):
                stream.close()
        return self.process.wait()


def _describe_exit(status: int) -> str:
    if status >= 0:
        return f"ended with status {status}"
    hint = ", as happens when memory runs out" if -status == signal.SIGKILL else ""
    return f"was killed by signal {-status}{hint}"


class ProcessPool:
    def __init__(self) -> None:
        self._links: list[PipeConnection] = []

    def resize(self, size: int) -> None:
        while len(self._links) > size:
            self._links.pop().close()
        while len(self._links) < size:
            self._start()

    @property
    def size(self) -> int:
        return len(self._links)

    def place(self, parts: Sequence[Part], kept: Mapping[int, Connection], pins_apply: bool) -> list[Connection]:
        links: list[Connection] = list(self._links)
        fixed = {number: links.index(link) for number, link in kept.items()}
        shares = share_out([part.size for part in parts], len(links), fixed)
        homes = {number: link for link, share in zip(links, shares, strict=True) for number in share}
        return [homes[number] for number in range(len(parts))]

    def replace(self, link: Connection) -> Connection:
        self._links = [other for other in self._links if other is not link]
        return self._start()

    def close(self) -> None:
        self.release()

    def release(self) -> None:
        for link in self._links:
            link.process.kill()  # all first, so that they release their memory side by side
        while self._links:
            self._links.pop().close()

    def _start(self) -> PipeConnection:
        with _ctrl_c_blocked():
            try:
                self._links.append((_fork(self._links) if may_fork() else None) or _spawn())
            except OSError as error:
                raise CannotStart(f"A worker process cannot be started ({error}). Try fewer workers.") from None
        return self._links[-1]


def may_fork() -> bool:
    """A start method that the user has set for multiprocessing is honoured."""
    multiprocessing = sys.modules.get("multiprocessing")
    chosen = multiprocessing.get_start_method(allow_none=True) if multiprocessing else None
    return sys.platform == "linux" and threading.active_count() == 1 and chosen in (None, "fork")


def _fork(others: Sequence[PipeConnection]) -> PipeConnection | None:
    """Return None if a library had threads of its own: the child may then hold a lock that nobody will release."""
    (requests_out, requests_in), (replies_out, replies_in) = _pipe(), _pipe()
    inherited = [requests_in, replies_out, *(stream.fileno() for link in others for stream in link.streams)]
    parent = os.getpid()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Python's own warning about such threads
        pid = os.fork()
    if pid == 0:
        for descriptor in inherited:
            os.close(descriptor)
        os.environ.update(_ONE_THREAD)
        serve(requests_out, replies_in, parent)
    os.close(requests_out)
    os.close(replies_in)
    link = PipeConnection(_Forked(pid), open(requests_in, "wb"), open(replies_out, "rb"))  # noqa: SIM115
    with suppress(OSError):  # OpenBLAS stops its threads for a fork, so only now can the others be counted
        if len(os.listdir("/proc/self/task")) == 1:
            return link
    link.close()
    return None


def _pipe() -> list[int]:
    """Avoid the descriptors 0 to 2, which are free if a standard stream is closed: the worker resets them."""
    import fcntl

    ends = os.pipe()
    moved = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 3) for end in ends]
    for end in ends:
        os.close(end)
    return moved


def _spawn() -> PipeConnection:
    setup = json.dumps([os.getpid(), [entry for entry in sys.path if isinstance(entry, str)]])
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOTSTRAP, setup],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert process.stdin is not None and process.stdout is not None
    return PipeConnection(process, process.stdin, process.stdout)


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A child inherits the block, so no Ctrl-C reaches it before it can ignore one."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)

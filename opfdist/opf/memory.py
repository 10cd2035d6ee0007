"""Refuses a problem that cannot fit in this machine's memory, and explains it if the memory runs out even so."""

import ctypes
import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.runtime.placement import usable_cores

ASK_FOR_FEWER = "Ask for fewer, or use --cluster."

# How compiled libraries, and Python's threads and locks, say that they got no memory.
_NO_MEMORY = re.compile(
    r"bad_alloc|malloc|not enough memory|out of memory|can(?:'|no)t (?:allocate|start new thread)", re.I
)
_ELEMENTS_PER_COPY = 12  # a copy's own Pyomo block takes as much as this many elements
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(
    network: Network, bytes_an_element: int, copies: int, what: str, advice: str, processes: int | None = None
) -> None:
    """Refuse a problem that holds too many copies of a grid. `what` names them in the plural, such as "periods".

    The models are shared among `processes`, by default one for each core.
    """
    elements = len(network.buses) + len(network.branches) + len(network.gens) + _ELEMENTS_PER_COPY
    needed = copies * elements * bytes_an_element
    present = min(machine_bytes(), (processes or usable_cores()) * process_bytes())
    if needed > present:
        raise InputError(
            f"{copies:,} {what} at once need at least {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{present / 1e9:,.1f} GB for them. That holds at most {int(copies * present / needed):,}, and with some "
            f"methods only half as many. {advice}"
        )


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Raise MemoryError where a library has another error for it, as SuperLU and CasADi do."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if not _NO_MEMORY.search(str(error)):
            raise
        raise MemoryError(f"There is not enough memory for this problem ({str(error).strip()[:200]}).") from None


def machine_bytes() -> float:
    """Return the memory of the machine, or a container's lower limit. It is infinite where unknown."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own length in bytes, then the physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])
    else:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no container, or its limit is "max"
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


def process_bytes() -> float:
    """Return what `ulimit -v` leaves each process for its models. It is infinite without such a limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(limit - _bytes_of_program(), 0) if limit > 0 else math.inf


@cache
def _bytes_of_program() -> int:
    """Return the address space that Python and the libraries take, or 0 where it is unknown.

    It is measured once, before the first model is built, because a later solve uses an earlier one's space again.
    """
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text(encoding="ascii").split()[0]) * mmap.PAGESIZE
    return 0

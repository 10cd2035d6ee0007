"""Refuses a problem that cannot fit in this machine's memory, before anything is built."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from opfdist.errors import InputError
from opfdist.grid.network import Network

_ELEMENTS_PER_COPY = 12  # a copy's own Pyomo block takes as much as this many elements
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(network: Network, bytes_an_element: int, copies: int, what: str, advice: str) -> None:
    """Refuse a problem that holds too many copies of a grid. `what` names them in the plural, such as "periods"."""
    elements = len(network.buses) + len(network.branches) + len(network.gens) + _ELEMENTS_PER_COPY
    needed, present = copies * elements * bytes_an_element, machine_bytes()
    if needed > present:
        raise InputError(
            f"{copies:,} {what} at once need at least {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{present / 1e9:,.1f} GB, which holds at most {int(copies * present / needed):,}. {advice}"
        )


def machine_bytes() -> float:
    """Return the memory of the machine, or a container's or process's lower limit. It is infinite where unknown."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own length in bytes, then the physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])
    else:
        import resource

        limits += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no container, or its limit is "max"
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)

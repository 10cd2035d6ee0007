"""Where the agents live: the options, the number of local workers that pays, and the parts that each gets."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option
from opfdist.runtime.links import Links


@dataclass(frozen=True, kw_only=True)
class Placement(Links):
    section = "Where the agents run"
    workers: int | None = option(int, "N", "Local worker processes. By default, the cores are used when that pays.")
    cluster: Any = option(str, "ADDRESS", "Run the agents on this Dask scheduler's workers.")
    pin: Mapping[Any, str] | None = option(dict, "REGION=WORKER", "Keep a region on a named Dask worker.")

    def check_together(self) -> None:
        if self.workers is not None and self.cluster is not None:
            raise InputError("Give workers or cluster, not both.")
        if not isinstance(self.pin, Mapping | None):
            raise InputError(f"pin must be a dict of worker names by region, not {type(self.pin).__name__}.")
        if self.pin and self.cluster is None:
            raise InputError("pin names Dask workers, so it needs cluster.")


# The share of the work, in buses plus branches, from which a worker saves more than its start and its messages cost.
FORKED_SHARE = 1_500
SPAWNED_SHARE = 6_000


def share_out(sizes: Sequence[int], count: int, pinned: Mapping[int, int] | None = None) -> list[list[int]]:
    """Return each worker's part numbers. Pinned parts go first; then, largest first, each goes to the least loaded."""
    pinned = pinned or {}
    shares: list[list[int]] = [[] for _ in range(count)]
    loads = [0] * count
    for number in sorted(range(len(sizes)), key=lambda number: (number not in pinned, -sizes[number])):
        worker = pinned[number] if number in pinned else loads.index(min(loads))
        shares[worker].append(number)
        loads[worker] += max(sizes[number], 1)
    return [sorted(share) for share in shares]


def workers_that_pay(sizes: Sequence[int], forked: bool) -> int:
    """Return 1 for this process alone. No round is faster than its largest part, which caps the useful number."""
    worth_starting = sum(sizes) // (FORKED_SHARE if forked else SPAWNED_SHARE)
    kept_busy = math.ceil(sum(sizes) / max(*sizes, 1) - 0.25)  # the last worker gets at least a quarter of a share
    return max(1, min(worth_starting, kept_busy, usable_cores()))


def usable_cores() -> int:
    """Count the cores that this process may use, under CPU affinity and a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(1, int(quota) // int(period)))
    return cores

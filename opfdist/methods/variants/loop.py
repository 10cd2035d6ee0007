"""The loop of all four variants. A variant is a source of rounds: each a coupled step, then a local step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run


@dataclass(frozen=True)
class Report:
    """Where a round has left the agents. The prices are for the scaled cost."""

    cost: float
    mismatch: Array
    stationarity: float
    prices: Array
    phase: str
    final: bool = True  # whether the run may end on this round as optimal

    @property
    def error(self) -> float:
        return max(self.stationarity, float(np.abs(self.mismatch).max(initial=0)))


def run_variant(run: Run, rounds: Iterator[Report]) -> None:
    """Record rounds until the monitor has a verdict. A source that ends without giving one has stalled."""
    monitor, scale = run.monitor, run.agents.scaling.cost
    for now in rounds:
        if monitor.record(now.cost, now.mismatch, now.stationarity, now.prices / scale, now.phase, now.final):
            return
    if monitor.verdict is None:
        monitor.end("failed", "The rounds stalled short of the tolerance. Try the method aladin.")


def while_improving(rounds: Iterator[Report], patience: int) -> Iterator[Report]:
    """Pass rounds on until so many in a row have failed to lower the least error by a tenth."""
    best, idle = np.inf, 0
    for report in rounds:
        yield report
        best, idle = (report.error, 0) if report.error < 0.9 * best else (best, idle + 1)
        if idle >= patience:
            return

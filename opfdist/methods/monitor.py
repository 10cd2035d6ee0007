"""The history of a run, and all the tests that end one."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.units import SPREAD
from opfdist.runtime.agents import Traffic
from opfdist.words import counted

Status = Literal["optimal", "infeasible", "iteration_limit", "time_limit", "failed", "interrupted", "rescaled"]

CHECK_MARGIN = 10  # the independent check may exceed the tolerance by this factor
_GO_ON = "or go on from this result with warm_start."
_FINEST_TOL = 1e-10
_AGREED = 1e-4  # a consensus error below this share of the tolerance is not why a check has failed
_FIRST_REVIEW = 32  # a run that takes this many rounds has its scale reviewed, and again after twice as many


@dataclass(frozen=True)
class Round:
    """One row of the history. The times and the counts of floats and round trips are running totals."""

    iteration: int
    objective: float
    consensus: float
    consensus_l2: float
    stationarity: float
    seconds: float
    floats_sent: int
    floats_to_agents: int
    floats_from_agents: int
    round_trips: int
    phase: str
    simulated_seconds: float = 0.0


@dataclass(frozen=True)
class Verdict:
    status: Status
    message: str


def consensus_of(mismatch: Array, row_units: Array | float) -> float:
    """Return the largest scaled mismatch. A row whose unit is large counts in the model's own, up to a point."""
    return float(np.abs(mismatch * np.clip(row_units, 1, SPREAD)).max(initial=0))


class Monitor:
    """Methods report each round here, and stop when told to.

    `violation()` measures the agents' current solution independently, for the size of each place. No run is optimal
    until that is within ten times the tolerance, and until `is_misscaled(has_converged)` finds the scale fit for that
    solution; if it does not, the verdict `rescaled` tells the method's caller to start it again. `watch` sees each
    round and returns True to stop; `interrupted` says whether Ctrl-C came.
    """

    def __init__(
        self,
        tol: float,
        max_iter: int,
        time_limit: float | None,
        traffic: Traffic,
        violation: Callable[[], float],
        watch: Callable[[Round], object],
        interrupted: Callable[[], bool],
        is_misscaled: Callable[[bool], bool],
        sense: int = 1,
    ) -> None:
        self._sense = sense  # -1 where the user maximises; methods always report the minimised cost
        self.tol, self.max_iter, self._time_limit = tol, max_iter, time_limit
        self._traffic, self._violation, self._watch, self._interrupted = traffic, violation, watch, interrupted
        self.history: list[Round] = []
        self.verdict: Verdict | None = None
        self.prices: Array | None = None  # λ in the cost's own units, as of the last round
        self._started = time.perf_counter()
        self._checking = 0.0
        self._check_below = math.inf
        self._checked_at = 0
        self._is_misscaled, self._review_at = is_misscaled, _FIRST_REVIEW
        self.row_units: Array | float = 1.0  # of the mismatch that the method reports
        self.consensus = self.error = math.inf  # of the last round, as they are held against the tolerance

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started - self._checking

    def record(
        self, objective: float, mismatch: Array, stationarity: float, prices: Array, phase: str, final: bool = True
    ) -> bool:
        """Record a round and return whether the run is over. A round that is not `final` cannot end it as optimal."""
        traffic = self._traffic
        self.consensus = consensus_of(mismatch, self.row_units)
        self.error, mismatch = max(self.consensus, stationarity), mismatch * self.row_units
        row = Round(
            len(self.history) + 1,
            self._sense * objective,
            float(np.abs(mismatch).max(initial=0)),
            float(np.linalg.norm(mismatch)),
            stationarity,
            self.seconds,
            traffic.to_agents + traffic.from_agents,
            traffic.to_agents,
            traffic.from_agents,
            traffic.round_trips,
            phase,
            traffic.simulated_seconds,
        )
        self.history.append(row)
        self.prices = prices / self.row_units
        answer = self._watch(row)
        asked_to_stop = isinstance(answer, bool | np.bool_) and answer
        is_finite = math.isfinite(objective + row.consensus)
        is_close = is_finite and final and self.error <= self.tol
        has_converged = is_close and self._verified(row)
        is_due = is_finite and final and row.iteration >= self._review_at
        is_misscaled = (has_converged or is_due or self._checked_at == row.iteration) and self._review(is_close)
        if not is_finite:
            self.end("failed", "The iterates are no longer finite.")
        elif has_converged and not is_misscaled:
            self.end("optimal", f"Converged in {counted(row.iteration, 'round')}.")
        elif self._interrupted() or asked_to_stop:
            self.end("interrupted", "Stopped by the callback." if asked_to_stop else "Interrupted.")
        elif self._time_limit is not None and row.seconds >= self._time_limit:
            self.end(
                "time_limit",
                f"Not converged within the time limit of {self._time_limit:g} s. Raise time_limit, {_GO_ON}",
            )
        elif row.iteration >= self.max_iter:
            advice = "Loosen tol: rounding errors exceed it." if self.tol < _FINEST_TOL else f"Raise max_iter, {_GO_ON}"
            self.end(
                "iteration_limit",
                f"Not converged in {counted(row.iteration, 'round')}: consensus {row.consensus:.1e} and "
                f"stationarity {stationarity:.1e}, against a tolerance of {self.tol:g}. {advice}",
            )
        elif is_misscaled:
            self.end("rescaled", "")
        return self.verdict is not None

    def review_scale(self, only_if_due: bool = False) -> None:
        """A method that is stuck, or slow in rounds that are not final, may ask whether its scale is the cause."""
        is_due = not only_if_due or len(self.history) >= self._review_at
        if self.verdict is None and is_due and self._review(has_converged=False):
            self.end("rescaled", "")

    def _review(self, has_converged: bool) -> bool:
        self._review_at = max(self._review_at, 2 * len(self.history))
        with self._traffic.counting("checks"):
            return self._is_misscaled(has_converged)

    def end(self, status: Status, message: str) -> None:
        self.verdict = Verdict(status, message)

    def _verified(self, row: Round) -> bool:
        """The check fetches whole solutions, so after a failure it waits until it has a chance of passing."""
        if self.consensus > self._check_below and row.iteration < min(1.05 * self._checked_at, self.max_iter):
            return False
        before = time.perf_counter()
        with self._traffic.counting("checks"):
            violation = self._violation()
        self._checking += time.perf_counter() - before
        if violation <= CHECK_MARGIN * self.tol:
            return True
        self._check_below = self.tol * max(self.consensus * CHECK_MARGIN / violation, _AGREED)
        self._checked_at = row.iteration
        return False

"""The rounds of the barrier methods, and their way back from a point where Newton steps get nowhere."""

from collections import deque
from collections.abc import Callable

from opfdist.methods.base import Run
from opfdist.methods.newton.coordinator import Coordinator

_PATIENCE = 20  # rounds without progress before the restoration phase
_ATTEMPTS = 4


class Progress:
    """Notices when the error has not fallen by a tenth for many rounds, or eight steps in a row have been tiny."""

    def __init__(self) -> None:
        self._best, self._idle = float("inf"), 0
        self._lengths = deque([1.0], 8)

    def has_stalled(self, error: float, length: float) -> bool:
        self._lengths.append(length)
        self._best, self._idle = (error, 0) if error < 0.9 * self._best else (self._best, self._idle + 1)
        return self._idle >= _PATIENCE or sum(self._lengths) < 0.3


def run_rounds(run: Run, newton: Coordinator, local_step: Callable[[], str]) -> None:
    """`local_step` follows each coupled step, and returns the name of the round's phase."""
    if not newton.standing.is_finite:
        return run.monitor.end("failed", "A cost or a constraint is not finite at the start. Give a better start.")
    for attempt in range(_ATTEMPTS):
        _optimise(run, newton, local_step)
        run.monitor.review_scale()
        if run.monitor.verdict is None and attempt == 0 and _is_crawling(newton):
            newton.start(0 * newton.standing.prices, 0.1, 1e-3, warm=False)
        elif run.monitor.verdict is None:
            restore(run, newton)
            run.monitor.review_scale()
        if run.monitor.verdict is not None:
            return None
    return run.monitor.end(
        "failed", "The rounds stalled repeatedly. The method central may tell whether there is a solution."
    )


def _is_crawling(newton: Coordinator) -> bool:
    """Nearly feasible, with a small τ and modest multipliers: the point only needs to be centred again."""
    now = newton.standing
    return now.violation < 0.1 and now.gap_mean < 1e-4 and now.mean_multiplier < 100


def _record(run: Run, newton: Coordinator, phase: str) -> bool:
    now, final = newton.standing, not newton.softness
    return run.monitor.record(now.cost, now.mismatch, newton.stationarity(), now.prices / newton.scale, phase, final)


def _optimise(run: Run, newton: Coordinator, local_step: Callable[[], str]) -> None:
    progress = Progress()
    while newton.step():
        if _record(run, newton, local_step()):
            return
        now = newton.standing
        if progress.has_stalled(now.violation_sum + now.gap_sum, newton.length) or now.mean_multiplier > 1e8:
            return


def restore(run: Run, newton: Coordinator) -> None:
    """Minimise the sum of squared violations. If that stays above zero, the problem is locally infeasible."""
    tol, zeros = run.monitor.tol, 0 * newton.standing.prices
    enough, progress = max(10 * tol, 1e-3 * min(newton.standing.violation, 1.0)), Progress()
    newton.start(zeros, 0.1, 0.01, warm=False)
    newton.soften(max(newton.standing.violation, tol))
    while newton.standing.violation > enough and newton.step():
        if _record(run, newton, "restoration"):
            return
        now = newton.standing
        force = now.violation / newton.softness
        # Σ gap·z bounds how far the penalty can still fall.
        lag = abs(now.mismatch / newton.softness - now.prices).max(initial=0)
        if max(now.dual_error, lag) < 1e-3 * force and now.gap_sum < 0.01 * now.violation_squares / newton.softness:
            message = f"The constraints cannot be met near this point: the least violation is {now.violation:.2g}."
            run.monitor.end("infeasible", message)
            return
        if progress.has_stalled(now.violation_sum + now.gap_sum, 1.0):
            break
        if force < 0.1:
            newton.soften(now.violation)
    newton.soften(0.0)
    newton.start(zeros, 0.1, 1e-3, warm=False)

"""The rounds of every barrier method, and the restoration phase for a point where Newton steps get nowhere."""

from collections import deque
from collections.abc import Callable

from opfdist.methods.newton import constants as c
from opfdist.methods.newton.coordinator import Coordinator


class StallDetector:
    """Notices when the error has not fallen for many rounds, or many steps in a row have been tiny."""

    def __init__(self, patience: int = c.PATIENCE) -> None:
        self._patience, self._best, self._idle = patience, float("inf"), 0
        self._lengths = deque([1.0], c.TINY_STEPS)

    def has_stalled(self, error: float, length: float = 1.0) -> bool:
        self._lengths.append(length)
        self._best, self._idle = (error, 0) if error < c.PROGRESS * self._best else (self._best, self._idle + 1)
        return self._idle >= self._patience or sum(self._lengths) < c.TINY_TOTAL


def run_rounds(newton: Coordinator, finish_round: Callable[[], object], patience: int = c.PATIENCE) -> None:
    """Run until the monitor has a verdict. `finish_round` follows each coupled step, and must record the round."""
    monitor = newton.monitor
    if not newton.residuals.is_finite:
        return monitor.end("failed", "A cost or a constraint is not finite at the start. Give a better start.")
    for attempt in range(c.ATTEMPTS):
        _optimise(newton, finish_round, StallDetector(patience))
        monitor.review_scale()
        if monitor.verdict is None and attempt == 0 and _is_off_centre(newton):
            newton.start(*c.RESTART)
        elif monitor.verdict is None:
            _restore(newton)
            monitor.review_scale()
        if monitor.verdict is not None:
            return None
    advice = "The method central may tell whether there is a solution."
    return monitor.end("failed", f"The rounds stalled repeatedly. {advice}")


def _is_off_centre(newton: Coordinator) -> bool:
    """Nearly feasible, with a small τ and modest multipliers: the point only needs to be centred again."""
    now, (violation, complementarity) = newton.residuals, c.OFF_CENTRE
    return now.violation < violation and now.mean_complementarity < complementarity and now.mean_multiplier < c.S_MAX


def _optimise(newton: Coordinator, finish_round: Callable[[], object], progress: StallDetector) -> None:
    while newton.step():
        finish_round()
        now = newton.residuals
        has_stalled = progress.has_stalled(now.violation_sum + now.complementarity, newton.length)
        if newton.monitor.verdict is not None or has_stalled or now.mean_multiplier > c.DIVERGING_MULTIPLIER:
            return


def _restore(newton: Coordinator) -> None:
    """Minimise the sum of squared violations. If that stays above zero, the problem is locally infeasible."""
    enough = max(c.NEAR_TOL * newton.tol, c.REQUIRED_REDUCTION * min(newton.residuals.violation, 1.0))
    progress, settling = StallDetector(), StallDetector()  # at the least violation, only the dual error can still fall
    newton.start(*c.RESTORATION_START)
    newton.relax(max(newton.residuals.violation, newton.tol))
    while newton.residuals.violation > enough and newton.step():
        if newton.record("restoration", final=False):
            return
        now, delta_c = newton.residuals, newton.delta_c
        slope, price_error = now.violation / delta_c, abs(now.mismatch / delta_c - now.prices).max(initial=0)
        # The complementarity bounds how far the penalty can still fall.
        is_settled = now.complementarity < c.SETTLED * now.violation_squares / delta_c
        if is_settled and max(now.dual_error, price_error) < c.STATIONARY * slope:
            message = f"The constraints cannot be met near this point: the least violation is {now.violation:.2g}."
            newton.monitor.end("infeasible", message)
            return
        if progress.has_stalled(now.violation_sum + now.complementarity) & settling.has_stalled(now.dual_error):
            break
        if slope < c.WEAK_PENALTY:
            newton.relax(now.violation)
    newton.relax(0.0)
    newton.start(*c.RESTART)

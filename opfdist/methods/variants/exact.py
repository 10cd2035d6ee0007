"""ALADIN as Houska, Frasch and Diehl (2016) state it: exact local solves, a coupled QP, and an ℓ1 merit safeguard.

It converges fast near a solution and can stall far from one. Then barrier rounds take over until they have come closer.
"""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton.constants import VARIANT_RHO
from opfdist.methods.newton.local_step import LocalSteps
from opfdist.methods.newton.loop import StallDetector, run_rounds
from opfdist.methods.newton.schur import Shifts
from opfdist.methods.variants.exact_side import ExactSide, MeritTerms
from opfdist.methods.variants.safeguard import Safeguard

_HANDOVER, _CLOSER = 0.1, 10  # the error at which barrier rounds give way, and how much closer they come the next time
_PATIENCE = 5  # rounds without progress
_STANDSTILLS = 2  # rounds in a row that change only the prices
_SMALL_COST = 0.1  # a scaled cost below this is judged by its absolute error
_PRICE_JUMP = 300.0  # a price step beyond this multiple of the multipliers shows that the model is useless here
_GROWTH = 10.0  # an error that has grown by this factor shows divergence
_MU, _LEAST_ERROR = 1e3, 1e-9  # μ is divided by the error, so that the slack does not slow the final convergence


class ExactRounds:
    """A subclass supplies the coupled step."""

    phase: str
    side: type[ExactSide]

    def __init__(self, run: Run) -> None:
        self._run, self._agents, self._monitor = run, run.agents, run.monitor
        self._newton, self._handover, self._shifts = LocalSteps(run, self.side), _HANDOVER, Shifts()
        self._rho = run.settings.rho or VARIANT_RHO
        self._mu = max(_MU, float(run.agents.scaling.weights.max(initial=0)) ** 2)

    def solve(self, prices: Array, mismatch: Array, mu: float, error: float) -> Array | None:
        """Minimise Σ(½ΔyᵀHΔy + gᵀΔy) + λᵀs + (μ/2)‖s‖² subject to ΣAΔy + mismatch = s and each agent's limits.

        Leave Δy with each agent and return λ_QP − λ, or None on failure. `error` is the last round's, and at most 1.
        """
        raise NotImplementedError

    def run(self) -> None:
        if self._newton.residuals.is_finite and self._run.warm:  # a cold start has no active set to go by
            self._play(self._run.start_prices(), None)
        if self._monitor.verdict is None:
            run_rounds(self._newton, self._finish_barrier_round)

    def _finish_barrier_round(self) -> None:
        """A barrier round never ends the run as optimal. One that comes close enough hands over to exact rounds."""
        newton, monitor = self._newton, self._monitor
        error = max(newton.stationarity(), np.abs(newton.residuals.mismatch).max(initial=0))
        if newton.record("barrier", final=False) or error > max(self._handover, monitor.tol):
            return
        self._play(newton.residuals.prices, error)
        self._handover = error / _CLOSER
        if monitor.verdict is None and error <= monitor.tol:
            cause = self._failure or "The problem may be degenerate at its solution."
            stall = f"The {self.phase} rounds do not converge even from a solution."
            monitor.end("failed", f"{stall} {cause} Try the method aladin.")

    def _play(self, prices: Array, error: float | None) -> None:
        """Take exact rounds while they improve: from a barrier round with this error, or else from the run's start."""
        self._y = self._summed(self._agents.ask(ExactSide.enter, error is not None))
        self._safeguard = Safeguard(self._y, self._agents.scaling.cost, self._newton.longest)
        self._proximal, self._multiplier = 0.0, 1.0
        self._failure: str | None = None  # of the last local step
        progress, standstills = StallDetector(_PATIENCE), 0
        if error is None:
            progress.has_stalled(error := self._local_step(prices, "local-only"))
        ceiling = _GROWTH * max(error, 1.0)
        while not (self._monitor.verdict or self._failure) and standstills < _STANDSTILLS and error <= ceiling:
            if (price_step := self._coupled_step(prices, error)) is None:
                break
            prices, phase = self._update(prices, price_step)
            standstills = standstills + 1 if phase == "prices-only" else 0
            if progress.has_stalled(error := self._local_step(prices, phase)):
                break
        if self._monitor.verdict is None:
            self._agents.ask(ExactSide.leave)

    def _coupled_step(self, prices: Array, error: float) -> Array | None:
        """Limits that contradict each other across a coupling row make its price jump. A softer slack gives way."""
        error, chosen = float(np.clip(error, _LEAST_ERROR, 1.0)), self._run.settings.mu
        largest = _PRICE_JUMP * np.abs(prices).max(initial=max(self._multiplier, 1.0))
        for mu in [chosen] if chosen else [self._mu / error, 1 / error]:
            price_step = self.solve(prices, self._y.share, mu, error)
            if price_step is not None and np.abs(price_step).max(initial=0) <= largest:
                return price_step
        return None

    def _update(self, prices: Array, price_step: Array) -> tuple[Array, str]:
        """Move x, and return the new λ and the round's phase."""
        multiplier = float(np.abs(prices + price_step).max(initial=self._multiplier))
        blend, name = self._safeguard.choose(
            self._y, self._proximal, multiplier, lambda blend: self._summed(self._agents.ask(ExactSide.probe, blend))
        )
        self._agents.ask(ExactSide.move, blend)
        if blend.local:
            return prices + blend.coupled * price_step, name or self.phase
        # The mismatch is the dual function's gradient, and its curvature is about 1/ρ. A longer step would overshoot.
        reach = self._rho * np.linalg.norm(self._y.share) / (np.linalg.norm(price_step) or 1.0)
        return prices + min(self._newton.longest, float(reach)) * price_step, "prices-only"

    def _summed(self, terms: Sequence[MeritTerms]) -> MeritTerms:
        mismatch = self._agents.total([own.share for own in terms]) - self._agents.scaling.rhs
        violation = sum(own.violation for own in terms) + float(np.abs(mismatch).sum())
        return MeritTerms(mismatch, sum(own.cost for own in terms), violation)

    def _local_step(self, prices: Array, phase: str) -> float:
        """Take the local step, record the round that it ends, and return its error."""
        agents, scale = self._agents, self._agents.scaling.cost
        replies = agents.ask_each(ExactSide.solve_exactly, agents.spread(prices), self._rho)
        self._y = y = self._summed([reply.terms for reply in replies])
        self._proximal = sum(reply.proximal for reply in replies)
        self._multiplier = max(reply.multiplier for reply in replies)
        # To first order, closing the mismatch changes the cost by λᵀ·mismatch. That share must be small too.
        cost_error = abs(prices @ y.share) / max(scale * abs(y.cost), _SMALL_COST)
        stationarity = max(2 * float(cost_error), *(reply.stationarity for reply in replies))
        for part, reply in zip(agents.problem.parts, replies, strict=True):
            if reply.failure and not self._failure:
                self._failure, stationarity, phase = f"In {part.name}, {reply.failure}.", np.inf, "local-failure"
        self._monitor.record(y.cost, y.share, stationarity, prices / scale, phase, final=not self._failure)
        return max(stationarity, float(np.abs(y.share).max(initial=0)))

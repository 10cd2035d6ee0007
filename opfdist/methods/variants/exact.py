"""ALADIN as Houska, Frasch and Diehl (2016) state it: exact local solves, a coupled QP, and an ℓ1 merit safeguard.

It converges fast near a solution and can stall far from one. Then barrier rounds take over until they have come closer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.variants.barrier import RHO, barrier_rounds
from opfdist.methods.variants.exact_side import Blend, ExactSide, LocalStep
from opfdist.methods.variants.loop import Report, while_improving
from opfdist.methods.variants.safeguard import Point, Safeguard

_PATIENCE = 5  # rounds without progress
_STANDSTILLS = 2  # rounds in a row that change only the prices
_SMALL_COST = 0.1  # a scaled cost below this is judged by its absolute error
_PRICE_JUMP = 300.0  # a price step beyond this multiple of the multipliers shows that the model is useless here
_GROWTH = 10.0  # an error that has grown by this factor shows divergence
_MU = 1e3  # divided by the error, so that the slack does not slow the final convergence


@dataclass(frozen=True)
class Coupled:
    """Minimise Σ(½ΔyᵀHΔy + gᵀΔy) + λᵀs + (μ/2)‖s‖² subject to ΣAΔy + mismatch = s and each agent's limits."""

    prices: Array
    mismatch: Array
    mu: float
    error: float  # of the last round, and at most 1


class CoupledStep(Protocol):
    """Step 4, which is where the variants differ."""

    phase: str
    handover: float  # the error at which barrier rounds give way
    needs_opening: bool

    @property
    def side(self) -> type[ExactSide]: ...

    def solve(self, problem: Coupled) -> Array | None:
        """Leave Δy with each agent and return λ_QP − λ, or None if no solution was found."""


class ExactRounds:
    def __init__(self, run: Run, coupled: CoupledStep) -> None:
        self._run, self._agents, self._coupled = run, run.agents, coupled
        self._rho, self._longest = run.settings.rho or RHO, min(run.settings.step_size or 1.0, 1.0)
        self._mu = max(_MU, float(run.agents.scaling.weights.max(initial=0)) ** 2)
        self.failure: str | None = None  # of the last local step

    def rounds(self, opening: Report | None) -> Iterator[Report]:
        """Go on from a barrier round, or else begin with a local step from the run's start."""
        self._y = Point.of(self._agents, self._agents.ask(ExactSide.enter, opening is not None))
        self._safeguard = Safeguard(self._y, self._agents.scaling.cost, self._longest)
        self._proximal, self._multiplier, self.failure = 0.0, 1.0, None
        now = opening or self._local_step(self._run.start_prices(), "local-only")
        if opening is None:
            yield now
        standstills, ceiling = 0, _GROWTH * max(now.error, 1.0)
        while self.failure is None and standstills < _STANDSTILLS and now.error <= ceiling:
            price_step = self._coupled_step(now)
            if price_step is None:
                return
            now = self._local_step(*self._update(now.prices, price_step))
            standstills = standstills + 1 if now.phase == "prices-only" else 0
            yield now

    def _coupled_step(self, now: Report) -> Array | None:
        """Limits that contradict each other across a coupling row make its price jump. A softer slack gives way."""
        error, chosen = float(np.clip(now.error, 1e-9, 1.0)), self._run.settings.mu
        largest = _PRICE_JUMP * np.abs(now.prices).max(initial=max(self._multiplier, 1.0))
        for mu in [chosen] if chosen else [self._mu / error, 1 / error]:
            price_step = self._coupled.solve(Coupled(now.prices, self._y.mismatch, mu, error))
            if price_step is not None and np.abs(price_step).max(initial=0) <= largest:
                return price_step
        return None

    def _update(self, prices: Array, price_step: Array) -> tuple[Array, str]:
        """Move x, and return the new λ and the round's phase."""
        multiplier = float(np.abs(prices + price_step).max(initial=self._multiplier))
        blend, name = self._safeguard.choose(self._y, self._proximal, multiplier, self._probe)
        self._agents.ask(ExactSide.move, blend)
        if blend.local:
            return prices + blend.coupled * price_step, name or self._coupled.phase
        # The mismatch is the dual function's gradient, and its curvature is about 1/ρ. A longer step would overshoot.
        reach = self._rho * np.linalg.norm(self._y.mismatch) / (np.linalg.norm(price_step) or 1.0)
        return prices + min(self._longest, float(reach)) * price_step, "prices-only"

    def _probe(self, blend: Blend) -> Point:
        return Point.of(self._agents, self._agents.ask(ExactSide.probe, blend))

    def _local_step(self, prices: Array, phase: str) -> Report:
        agents = self._agents
        replies = agents.ask_each(ExactSide.solve_exactly, [LocalStep(own, self._rho) for own in agents.spread(prices)])
        self._y = Point.of(agents, [reply.position for reply in replies])
        self._proximal = sum(reply.proximal for reply in replies)
        self._multiplier = max(reply.multiplier for reply in replies)
        # To first order, closing the mismatch changes the cost by λᵀ·mismatch. That share must be small too.
        cost_error = abs(prices @ self._y.mismatch) / max(agents.scaling.cost * abs(self._y.cost), _SMALL_COST)
        stationarity = max(2 * float(cost_error), *(reply.stationarity for reply in replies))
        report = Report(self._y.cost, self._y.mismatch, stationarity, prices, phase)
        for part, reply in zip(agents.problem.parts, replies, strict=True):
            if reply.failure:
                self.failure = f"In {part.name}, {reply.failure}."
                return replace(report, stationarity=np.inf, phase="local-failure", final=False)
        return report


def exact_rounds(run: Run, coupled: CoupledStep) -> Iterator[Report]:
    """Barrier rounds never end the run as optimal. Each time they are called back, they come ten times closer."""
    newton, exact = Coordinator(run, coupled.side), ExactRounds(run, coupled)
    tol, handover = run.monitor.tol, coupled.handover
    if newton.standing.is_finite and (run.warm or not coupled.needs_opening):
        yield from while_improving(exact.rounds(None), _PATIENCE)
        run.agents.ask(ExactSide.leave, None)
    for report in barrier_rounds(run, newton, "barrier"):
        yield replace(report, phase="barrier", final=False)
        if report.error <= max(handover, tol):
            yield from while_improving(exact.rounds(report), _PATIENCE)
            if report.error <= tol:
                cause = exact.failure or "The problem may be degenerate at its solution."
                message = (
                    f"The {coupled.phase} rounds do not converge even from a solution. {cause} Try the method aladin."
                )
                run.monitor.end("failed", message)
                return
            run.agents.ask(ExactSide.leave, None)
            handover = report.error / 10

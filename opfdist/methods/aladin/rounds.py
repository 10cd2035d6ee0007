"""The coordinator's side of ALADIN: the rounds, the barrier parameter, the safeguard and the last resort."""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import constants as c
from opfdist.methods.aladin.coupled import CoupledProblem, CoupledStep, CouplingRows
from opfdist.methods.aladin.side import AladinSide, Move, Solved, Terms
from opfdist.methods.base import Run
from opfdist.methods.interior_point import run_interior_point
from opfdist.methods.newton import constants as newton
from opfdist.methods.newton.messages import Residuals
from opfdist.runtime.teams import Teams
from opfdist.words import counted


class GivenUp(Exception):
    """ALADIN's rounds cannot go on. The text says why."""


@dataclass(frozen=True)
class Solutions:
    """What the agents found in one round, at these prices and this τ."""

    replies: list[Solved]
    prices: Array
    tau: float
    residuals: Residuals  # at the prices that fit the solutions best
    disagreement: float  # the most by which an agent's own price for a row differs from that
    distance: float  # the largest proximal term R·(b − z)²

    @property
    def consensus(self) -> float:
        return float(np.abs(self.residuals.mismatch).max(initial=0))


class Progress:
    """Counts the rounds since any of some errors last fell to a share of its least value."""

    def __init__(self) -> None:
        self._least: Array | float = np.inf
        self.idle = 0

    def note(self, *errors: float) -> None:
        has_fallen = np.array(errors) < c.PROGRESS * self._least
        self._least, self.idle = np.where(has_fallen, errors, self._least), 0 if has_fallen.any() else self.idle + 1


class Rounds:
    """The variants that solve locally in the same way are subclasses."""

    phase, side = "aladin", AladinSide
    tau_factor, solved, patience = c.TAU_FACTOR, c.SOLVED, c.PATIENCE
    last_resort = staticmethod(run_interior_point)

    @classmethod
    def run(cls, run: Run) -> None:
        """As a last resort the interior-point method starts afresh. It also tells whether the problem is infeasible.

        A run that has come to that stays there, even when it starts again on a better scale.
        """
        monitor, reason = run.monitor, "ALADIN's rounds did not get there"
        try:
            if any(row.phase != cls.phase for row in monitor.history):
                raise GivenUp(reason)
            cls(run).play()
        except GivenUp as error:
            reason = str(error)
            cls.last_resort(run)
        count = sum(row.phase != cls.phase for row in monitor.history)
        if monitor.verdict is not None and count:
            note = f"It took {counted(count, 'interior-point round')}, because {reason}."
            monitor.end(monitor.verdict.status, f"{monitor.verdict.message} {note}")

    def __init__(self, run: Run) -> None:
        self._run, self._monitor, self._scale = run, run.monitor, run.agents.scaling.cost
        run.begin(self.side)
        # A user's Ipopt solves one agent's problem at a time.
        may_join = self.side.may_join and run.settings.nlp_solver == "casadi"
        self._agents = agents = Teams(run.agents, may_join)
        self._members = np.maximum(agents.total([np.ones(len(rows)) for rows in agents.rows]), 1)
        self._sizes = agents.scaling.shares * agents.scaling.weights  # the power that a unit of each row drives
        self._longest, self._retries = min(run.settings.step_size or 1.0, 1.0), c.RETRIES

    def play(self) -> None:
        """Take rounds until the monitor has a verdict, or raise GivenUp."""
        run, monitor, progress, agreement = self._run, self._monitor, Progress(), Progress()
        prices, tau = run.start_prices(), c.WARM_TAU * monitor.tol if run.warm else c.FIRST_TAU
        now = self._gather(
            self._agents.ask_each(AladinSide.open, self._terms(prices, tau), bool(run.warm)), prices, tau
        )
        if now is None:
            raise GivenUp("an agent found no solution of its own problem")
        rows = CouplingRows(self._agents, [reply.model for reply in now.replies], np.sqrt(self._sizes))
        while not self._record(now):
            progress.note(now.distance + now.tau, monitor.error)
            agreement.note(now.consensus)
            is_deadlocked = (
                agreement.idle * self._longest >= c.DEADLOCK and self._price_level(now.prices) > c.HIGH_PRICE
            )
            if is_deadlocked or progress.idle * self._longest >= self.patience:
                raise GivenUp("ALADIN's rounds made no progress")
            tau = self._next_tau(now)
            now = self._follow(now, self._coupled_step(rows, now, tau), tau)

    def _price_level(self, prices: Array) -> float:
        """Return the typical price of power, or 1 if that is more. About half of the rows have next to none."""
        return max(1.0, float(np.sqrt(2 * np.sum((prices / self._sizes) ** 2) / max(len(prices), 1))))

    def _weights(self, prices: Array) -> Array:
        """Return R."""
        level = self._price_level(prices) if prices.any() or self._run.warm else c.FIRST_RHO_SHARE
        return (self._run.settings.rho or c.RHO) * level * self._sizes

    def _terms(self, prices: Array, tau: float) -> list[Terms]:
        weights = self._weights(prices)
        return [Terms(prices[rows], weights[rows], tau) for rows in self._agents.rows]

    def _gather(self, replies: list[Solved | None], prices: Array, tau: float) -> Solutions | None:
        """Each agent's point is stationary at the prices plus its own pulls, so their mean fits all of them best."""
        agents, solved = self._agents, [reply for reply in replies if reply is not None]
        if len(solved) < len(replies):
            return None
        mean = agents.total([reply.pulls for reply in solved]) / self._members
        residuals = Residuals(agents, [reply.report for reply in solved], prices + mean)
        rows, pulls = np.concatenate(agents.rows), np.concatenate([reply.pulls for reply in solved])
        # A force moves a stiff row less: what it is worth goes with its square over the row's weight.
        disagreements = np.abs(pulls - mean[rows]) / np.sqrt(np.maximum(agents.scaling.weights[rows], 1))
        distances = pulls**2 / self._weights(prices)[rows]
        return Solutions(solved, prices, tau, residuals, disagreements.max(initial=0), distances.max(initial=0))

    def _record(self, now: Solutions) -> bool:
        residuals = now.residuals
        dual_error = residuals.dual_error + now.disagreement / residuals.dual_scale
        stationarity = max(float(dual_error), residuals.stationarity(self._monitor.tol, self._scale))
        prices = residuals.prices / self._scale
        return self._monitor.record(residuals.cost, residuals.mismatch, stationarity, prices, self.phase)

    def _next_tau(self, now: Solutions) -> float:
        """τ falls once the agents are near their targets. With nothing to agree on, it falls all the way."""
        tau, least = now.tau, now.residuals.least_tau(self._monitor.tol, self._scale)
        if now.distance <= self.solved * tau:
            tau = min(self.tau_factor * tau, tau**c.TAU_POWER)
        elif now.distance > c.LOST * tau:
            tau = max(tau, min(c.TAU_RISE * tau, c.HIGHEST_RISE))
        return tau if len(now.prices) and tau > newton.TAU_MIN_ACCEPTED * least else least

    def _coupled_step(self, rows: CouplingRows, now: Solutions, tau: float) -> CoupledStep:
        error = min(now.consensus, 1.0)
        damping, mu = max(c.DAMPING * error, c.LEAST_DAMPING), self._run.settings.mu or c.MU / max(error, c.MU_ERROR)
        problem = CoupledProblem(rows, [reply.model for reply in now.replies], now.residuals.mismatch, now.tau)
        if (step := problem.solve(tau, damping, mu)) is None:
            raise GivenUp("the coupled problem had no minimum")
        return step

    def _follow(self, now: Solutions, step: CoupledStep, tau: float) -> Solutions:
        """Let the agents solve at the end of the step, or at a shorter one if any of them fails.

        A target falls short by the share δ. The proximal term then pulls as the coupled problem's damping did, and the
        agent's solution lies where that problem expects it.
        """
        length, is_retry = self._longest, False
        while True:
            prices, reached = now.prices + length * step.prices, now.tau + length * (tau - now.tau)
            moves = [
                Move(reply.report[0] + length * (1 - step.damping) * movement, forces, length, tau, is_retry)
                for reply, movement, forces in zip(now.replies, step.movements, step.forces, strict=True)
            ]
            messages = dict(enumerate(zip(self._terms(prices, reached), moves, strict=True)))
            if solutions := self._gather(self._agents.trip(AladinSide.solve, messages), prices, reached):
                return solutions
            if not self._retries:
                raise GivenUp("an agent found no solution of its own problem")
            length, is_retry, self._retries = c.RETRY_SHARE * length, True, self._retries - 1

"""One round of a first-order method, as the coordinator sees it: send aims, average the answers, and report.

Vectors here have an entry for each pair of an agent and a row that it enters, agent after agent. A quantity that
belongs to a row, such as its penalty or price, is repeated for each agent in it.
"""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.first_order.side import Offer, PenaltySide, Task

_FIRST_BARRIER = 1e-3
_LAST_BARRIER = 1e-3  # times the tolerance
_LOWEST_LEVEL = 1e-3
_STIFF_WEIGHT = 4.0
_FAILURES_IN_A_ROW = 3
_REACH = 10.0  # infeasibility is shown for all values up to this many times the present ones


@dataclass(frozen=True)
class Response:
    """The agents' answers. Each pair of a value and an own price lies on the agent's supply curve, whatever ρ was."""

    values: Array  # Aᵢyᵢ
    own_prices: Array  # ρ·(value − aim): the prices at which the agent would choose these values freely
    gaps: Array  # the agent's equal share of the row's mismatch
    prices: Array  # the row's mean of the own prices
    barrier: float

    @property
    def disagreements(self) -> Array:
        return self.own_prices - self.prices

    def aims(self, penalties: Array) -> Array:
        """Return the aims that draw these answers under any penalties."""
        return self.values - self.own_prices / penalties

    def step(self, penalties: Array) -> Array:
        """Return ADMM's change of the aims. Its two parts, for the targets and for the prices, are orthogonal."""
        return self.disagreements / penalties - self.gaps


def length(vector: Array, penalties: Array) -> float:
    """The norm √(Σ ρ·v²), in which ADMM's step never grows on a convex problem."""
    return float(np.sqrt(penalties @ vector**2))


class Coordinator:
    """With `smooth`, the agents' barrier starts wide and follows the residual down, which rounds off their kinks."""

    def __init__(self, run: Run, phase: str, smooth: bool) -> None:
        self._run, self._agents, self._monitor, self._phase = run, run.agents, run.monitor, phase
        self._rows = np.concatenate(run.agents.rows)
        self._ends = np.cumsum([len(own) for own in run.agents.rows])[:-1]
        self._owners = np.repeat(np.arange(len(run.agents)), [len(own) for own in run.agents.rows])
        self._members = np.bincount(self._rows)[self._rows]
        self._weights = run.agents.scaling.weights[self._rows]
        self._shares = run.agents.scaling.shares[self._rows]
        self._scale = run.agents.scaling.cost
        self._variables = max(sum(outline.variables for outline in run.agents.outlines), 1)
        self._barrier = max(_FIRST_BARRIER if smooth and not run.warm else 0.0, _LAST_BARRIER * run.monitor.tol)
        self._price_level = self._cost_size = 1.0
        self._sent: Array | None = None
        self._failures = 0
        self._has_solved = np.zeros(len(run.agents), bool)
        self._probe_above = 0.0
        self._has_guessed_units = any(outline.measures.largest_value is not None for outline in run.agents.outlines)
        run.begin(PenaltySide)

    @property
    def running(self) -> bool:
        return self._monitor.verdict is None

    def penalties(self, rho: float) -> Array:
        """Return ρ times a factor for the row's weight w: 1 at w = 1, like w² below, and like w far above.

        By its units a row would need w². But behind a short tie, with its large w, lies a grid that is far less stiff.
        """
        return rho * self._shares * self._weights**2 * (_STIFF_WEIGHT + 1) / (_STIFF_WEIGHT + self._weights)

    def first_aims(self, penalties: Array) -> Array:
        values = np.concatenate(self._agents.ask(PenaltySide.start_values, None))
        return values - self._gaps(values) - self._run.start_prices()[self._rows] / penalties

    def mean(self, entries: Array) -> Array:
        """Return the mean over the agents of each entry's row."""
        return self._total(entries)[self._rows] / self._members

    def by_agent(self, entries: Array) -> Array:
        """Return each agent's sum."""
        return np.bincount(self._owners, entries, len(self._agents))

    def level(self, response: Response) -> float:
        """Return the mean size of the prices, but no less than the mean marginal cost, which is 1.

        Where the units that run are nearly free, the whole cost is less than that, and takes its place.
        """
        prices = float(np.abs(response.prices / self._weights / self._shares).sum()) / max(len(self._rows), 1)
        return max(prices, min(self._cost_size, 1.0), _LOWEST_LEVEL)

    def play(self, aims: Array, penalties: Array) -> Response | None:
        """Run and record one round. Return None if a local solve failed; the method should then try safer aims."""
        is_same = self._sent is not None and np.array_equal(self._sent, penalties)
        tasks = self._tasks(aims, None if is_same else penalties, self._barrier * self._price_level)
        offers, self._sent = self._agents.ask_each(PenaltySide.solve, tasks), penalties
        response = self._respond(np.concatenate([offer.values for offer in offers]), aims, penalties)
        costs = np.array([offer.cost for offer in offers])
        solved = np.array([offer.failure is None for offer in offers])
        self._has_solved |= solved
        self._cost_size = self._scale * float(np.abs(costs).sum())
        self._record(response, float(costs.sum()), self._phase, all(solved) and self._is_settled(response))
        if not solved.all():
            self._note_failure(offers)
            return None
        self._failures = 0
        self._tighten(response, penalties)
        seems_infeasible = self.running and self._seems_infeasible(response)
        if self._has_guessed_units:  # otherwise a new start would only lose the prices that have been found
            self._monitor.review_scale(only_if_due=not seems_infeasible)
        if seems_infeasible and self.running:
            self._probe(response, penalties, float(costs.sum()))
        return response

    def _total(self, entries: Array) -> Array:
        return self._agents.total([entries])

    def _gaps(self, values: Array) -> Array:
        return (self._total(values) - self._agents.scaling.rhs)[self._rows] / self._members

    def _tasks(self, aims: Array, penalties: Array | None, barrier: float) -> list[Task]:
        shares = [None] * len(self._agents) if penalties is None else np.split(penalties, self._ends)
        return [Task(own, share, barrier) for own, share in zip(np.split(aims, self._ends), shares, strict=True)]

    def _respond(self, values: Array, aims: Array, penalties: Array) -> Response:
        own_prices = penalties * (values - aims)
        return Response(values, own_prices, self._gaps(values), self.mean(own_prices), self._barrier)

    def _record(self, response: Response, cost: float, phase: str, final: bool) -> None:
        mismatch = self._total(response.values) - self._agents.scaling.rhs
        disagreements = np.abs(response.disagreements / self._weights / self._shares)
        stationarity = float(disagreements.max(initial=0)) / self.level(response)
        prices = self._total(response.prices / self._members) / self._scale
        self._monitor.record(cost, mismatch, stationarity, prices, phase, final)

    def _is_settled(self, response: Response) -> bool:
        """Whether the cost is accurate too. The mismatch is worth λᵀ·mismatch, which matters on a small grid."""
        tol = self._monitor.tol
        is_sharp = self._barrier <= 2 * self._last_barrier()
        return is_sharp and abs(float(response.prices @ response.gaps)) <= tol * (self._cost_size + tol)

    def _last_barrier(self) -> float:
        """Each bound can add τ to the cost, which matters where the units that run are nearly free."""
        tol = self._monitor.tol
        return max(min(_LAST_BARRIER * tol, tol * self._cost_size / self._variables), min(_LAST_BARRIER * tol, 1e-10))

    def _tighten(self, response: Response, penalties: Array) -> None:
        """Lower τ in few, large steps, because each one shifts the supply curves that the method has learnt."""
        self._price_level = max(1.0, self.level(response) / 100)
        wanted = 0.1 * length(response.step(penalties), penalties) ** 2 / max(len(self._agents.scaling.rhs), 1)
        least = self._last_barrier()
        if wanted <= least or self._monitor.error <= self._monitor.tol:
            self._barrier = least if self._barrier > 2 * least else self._barrier
        elif wanted < self._barrier / 5:
            self._barrier = wanted

    def _note_failure(self, offers: list[Offer]) -> None:
        """An agent's constraints never change. So it is infeasible from the first round, or not at all."""
        self._failures += 1
        for part, offer, has_solved in zip(self._agents.problem.parts, offers, self._has_solved, strict=True):
            if offer.failure is None:
                continue
            if offer.failure.infeasible and not has_solved:
                message = f"The constraints of {part.name} cannot be met, whatever the others do"
                self._monitor.end("infeasible", f"{message}: {offer.failure.message}.")
                return
            if self._failures >= _FAILURES_IN_A_ROW:
                self._monitor.review_scale()
            if self.running and self._failures >= _FAILURES_IN_A_ROW:
                self._monitor.end("failed", f"The local solves of {part.name} keep failing: {offer.failure.message}.")

    def _separates(self, response: Response) -> bool:
        """Whether Σ own_pricesᵀ(values − z) > 0 for every z within reach that meets the coupling rows."""
        radius = _REACH * (np.abs(response.values) + np.abs(response.gaps) + np.maximum(1, 1 / self._weights))
        return bool(response.prices @ response.gaps > np.abs(response.disagreements) @ radius)

    def _seems_infeasible(self, response: Response) -> bool:
        """On an infeasible problem the mismatch stays, and the prices grow along it until it outweighs the cost."""
        worth = float(response.prices @ response.gaps)
        is_apart = self._monitor.consensus > self._monitor.tol
        if not (is_apart and worth > max(self._cost_size, self._probe_above) and self._separates(response)):
            return False
        self._probe_above = 4 * worth
        return True

    def _probe(self, response: Response, penalties: Array, cost: float) -> None:
        """Spend a round without the costs, to tell an infeasible problem from a dear one.

        Then each agent's values minimise own_pricesᵀAᵢy over its constraints (locally, if these are not convex). So if
        the prices separate, no point that the agents can reach meets the coupling rows.
        """
        level, aims = self.level(response), response.aims(penalties)
        replies = self._agents.ask_each(PenaltySide.approach, self._tasks(aims, penalties / level, 1e-8))
        reached = [values for values in replies if values is not None]
        self._record(response, cost, "feasibility", final=False)
        if len(reached) < len(replies):
            return
        probe = self._respond(np.concatenate(reached), aims, penalties)
        # Where only the costs held the agents back, they now reach their aims, and their prices are mere noise.
        if probe.prices @ probe.gaps > response.prices @ response.gaps / 2 and self._separates(probe):
            remaining = self._monitor.history[-1].consensus
            self._monitor.end("infeasible", f"The agents agree at no price: a mismatch of {remaining:.1e} remains.")

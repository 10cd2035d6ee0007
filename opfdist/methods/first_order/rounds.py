"""One round of a first-order method: send aims, average the answers, and report.

Vectors are those of a `DecomposedProblem`, and all that joins the agents goes through its sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.side import Offer, PenaltySide, Task, offer_of

_FIRST_BARRIER = 1e-3
_LAST_BARRIER = 1e-3  # times the tolerance
_LOWEST_LEVEL = 1e-3
_FAILURES_IN_A_ROW = 3
_SHIFT = 0.1  # in its row's unit: how far agents that disagree on a price might move together, as angles do in radians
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


@dataclass(frozen=True)
class Tally:
    """What all agents learn of a round, with one pass of sums and maxima."""

    cost_size: float
    price_size: float
    worth: float  # λᵀ·mismatch
    step_square: float  # of ADMM's step
    gap_square: float  # the mismatch's part of that
    # The rest are maxima.
    consensus: float
    disagreement: float  # over its row's weight
    unweighted_disagreement: float
    model_error: float
    has_failed: float
    is_stale: float
    left_model: float


def square(vector: Array, penalties: Array) -> float:
    """The square of the norm √(Σ ρ·v²), in which ADMM's step never grows on a convex problem."""
    return float(penalties @ vector**2)


class Rounds:
    """With `smooth`, the agents' barrier starts wide and follows the residual down, which rounds off their kinks.

    With `stale`, a round goes on with the last answer of an agent that is not heard. That still lies on its curve.
    """

    last: Tally

    def __init__(self, problem: DecomposedProblem, phase: str, smooth: bool, stale: bool = False) -> None:
        self.problem, self._known, self._phase = problem, problem.coupling_data, phase
        known = problem.coupling_data
        self._owners = np.repeat(np.arange(len(known.names)), known.counts)
        self._barrier = max(_FIRST_BARRIER if smooth and not known.is_warm else 0.0, _LAST_BARRIER * problem.tol)
        self._price_level = self._cost_size = self.level = 1.0
        self._goes_on = stale and known.is_lossy
        self._sent: Array | None = None
        self._offers: list[Offer] = []
        self._own_prices = np.zeros(len(problem.rows))
        self._failures, self._probe_above = 0, 0.0
        self._has_solved = np.zeros(len(known.names), bool)
        self.error = np.inf  # the larger of the last round's consensus and stationarity

    def penalties(self, rho: float) -> Array:
        return rho * self.problem.weights

    def first_aims(self, penalties: Array) -> Array:
        problem = self.problem
        values = np.concatenate(problem.each(PenaltySide.values))
        return values - (problem.row_sum(values) - problem.b) / problem.members - problem.start_prices / penalties

    def mean(self, entries: Array) -> Array:
        """Return the mean over the agents of each entry's row."""
        return self.problem.row_sum(entries) / self.problem.members

    def by_agent(self, entries: Array) -> Array:
        """Return each agent's sum."""
        return np.bincount(self._owners, entries, len(self._known.names))

    def lengths(self, penalties: Array, *vectors: Array) -> Array:
        """Return the norm √(Σ ρ·v²) of each vector, over all agents."""
        return np.sqrt(self.problem.sum([square(vector, penalties) for vector in vectors]))

    @property
    def step_length(self) -> float:
        """That of ADMM's step from the last round."""
        return float(np.sqrt(self.last.step_square))

    def play(self, aims: Array, penalties: Array, renew: bool | None = None) -> Response | None:
        """Run and record one round. Return None if a local solve failed; the method should then try safer aims."""
        problem, known, missed = self.problem, self._known, self.problem.missed
        waits = not self._goes_on or not self._offers or self.error <= problem.tol  # the last round hears everyone
        values, own_prices = self._ask(aims, penalties, waits, renew)
        response, mismatch = self._respond(values, own_prices, waits)
        self._has_solved |= [offer.failure is None for offer in self._offers]
        tally = self.last = self._tally(response, mismatch, penalties, problem.missed > missed)
        self._cost_size = known.cost_scale * tally.cost_size
        # The mean size of the prices, but no less than the mean marginal cost, which is 1. Where the units that run
        # are nearly free, the whole cost is less than that, and takes its place.
        self.level = max(tally.price_size / max(known.entry_count, 1), min(self._cost_size, 1.0), _LOWEST_LEVEL)
        stationarity = max(tally.disagreement / self.level, tally.model_error / max(self.level, 1.0))
        # A short tie's large weight hides a disagreement on its angle, though its ends can shift as far as any other's.
        stationarity = max(stationarity, _SHIFT * tally.unweighted_disagreement / max(self._cost_size, self.level))
        cost, self.error = float(np.sum([offer.cost for offer in self._offers])), max(tally.consensus, stationarity)
        record = partial(problem.record, cost, mismatch, response.prices, tally.consensus, stationarity)
        phase = "local-nlp" if tally.left_model else self._phase
        record(phase, not tally.has_failed and not tally.is_stale and self._is_settled(tally.worth))
        if tally.has_failed:
            self._note_failure()
            return None
        self._failures = 0
        self._tighten()
        seems_infeasible = problem.running and self._seems_infeasible(response, tally.worth)
        if known.has_guessed_units:  # otherwise a new start would only lose the prices that have been found
            problem.review_scale(only_if_due=not seems_infeasible)
        if seems_infeasible and problem.running:
            self._probe(response, penalties, tally.worth, record)
        return response

    def _tally(self, response: Response, mismatch: Array, penalties: Array, is_stale: bool) -> Tally:
        offers, known = self._offers, self._known
        prices, disagreements = np.abs([response.prices, response.disagreements]) / known.weights / known.shares
        sums = [np.abs([offer.cost for offer in offers]).sum(), prices.sum(), response.prices @ response.gaps]
        sums += [square(response.step(penalties), penalties), square(response.gaps, penalties)]
        maxima = [self.problem.consensus_of(mismatch), disagreements.max(initial=0)]
        maxima += [np.abs(response.disagreements).max(initial=0)]
        maxima += [max(offer.model_error or 0.0 for offer in offers), any(offer.failure for offer in offers), is_stale]
        maxima += [any(offer.left_model for offer in offers)]
        return Tally(*np.concatenate(self.problem.agree(sums, maxima)).tolist())

    def _ask(self, aims: Array, penalties: Array, waits: bool, renew: bool | None) -> tuple[Array, Array]:
        """Return the agents' values and own prices."""
        is_same = not self._goes_on and self._sent is not None and np.array_equal(self._sent, penalties)
        tasks = self._tasks(aims, None if is_same else penalties, self._barrier * self._price_level)
        tasks = [replace(task, renew=True) for task in tasks] if renew else tasks
        heard = (self.problem.each if waits else self.problem.try_each)(offer_of, tasks)
        self._offers, self._sent = [offer or self._offers[at] for at, offer in enumerate(heard)], penalties
        values = np.concatenate([offer.values for offer in self._offers])
        is_heard = np.array([offer is not None for offer in heard])[self._owners]
        self._own_prices = np.where(is_heard, penalties * (values - aims), self._own_prices)
        return values, self._own_prices

    def _tasks(self, aims: Array, penalties: Array | None, barrier: float) -> list[Task]:
        shares = [None] * len(self._known.names) if penalties is None else self.problem.split(penalties)
        return [Task(aim, share, barrier) for aim, share in zip(self.problem.split(aims), shares, strict=True)]

    def _respond(self, values: Array, own_prices: Array, waits: bool | None = None) -> tuple[Response, Array]:
        """Also return the mismatch."""
        problem = self.problem
        totals, price_sums = problem.row_sum(np.array([values, own_prices]), waits)
        gaps, prices = (totals - problem.b) / problem.members, price_sums / problem.members
        return Response(values, own_prices, gaps, prices, self._barrier), totals - problem.b

    def _is_settled(self, worth: float) -> bool:
        """Whether the cost is accurate too. The mismatch is `worth` λᵀ·mismatch, which matters on a small grid."""
        tol = self.problem.tol
        return bool(self._barrier <= 2 * self._last_barrier() and abs(worth) <= tol * (self._cost_size + tol))

    def _last_barrier(self) -> float:
        """Each bound can add τ to the cost, which matters where the units that run are nearly free."""
        tol, variables = self.problem.tol, max(self._known.variable_count, 1)
        return max(min(_LAST_BARRIER * tol, tol * self._cost_size / variables), min(_LAST_BARRIER * tol, 1e-10))

    def _tighten(self) -> None:
        """Lower τ in few, large steps, because each one shifts the supply curves that the method has learnt."""
        self._price_level = max(1.0, self.level / 100)
        wanted, least = 0.1 * self.step_length**2 / max(self._known.row_count, 1), self._last_barrier()
        if wanted <= least or self.error <= self.problem.tol:
            self._barrier = least if self._barrier > 2 * least else self._barrier
        elif wanted < self._barrier / 5:
            self._barrier = wanted

    def _note_failure(self) -> None:
        """End the run if local solves keep failing. Constraints never change, so one solve proves an agent feasible."""
        problem, self._failures = self.problem, self._failures + 1
        agents = zip(problem.names, self._offers, self._has_solved, strict=True)
        failed = [(name, offer.failure, has_solved) for name, offer, has_solved in agents if offer.failure]
        causes = [
            f"The constraints of {name} cannot be met, whatever the others do: {failure.message}."
            for name, failure, has_solved in failed
            if failure.infeasible and not has_solved
        ]
        if cause := problem.first(causes):
            problem.end("infeasible", cause)
        elif self._failures >= _FAILURES_IN_A_ROW:
            problem.review_scale()
            causes = [f"The local solves of {name} keep failing: {failure.message}." for name, failure, _ in failed]
            if problem.running:
                problem.end("failed", str(problem.first(causes)))

    def _separation(self, response: Response) -> tuple[float, bool]:
        """Return λᵀ·mismatch, and whether Σ own_pricesᵀ(values − z) > 0 for each z in reach that meets the rows."""
        radius = _REACH * (np.abs(response.values) + np.abs(response.gaps) + np.maximum(1, 1 / self._known.weights))
        worth, doubt = self.problem.sum([response.prices @ response.gaps, np.abs(response.disagreements) @ radius])
        return worth, bool(worth > doubt)

    def _seems_infeasible(self, response: Response, worth: float) -> bool:
        """On an infeasible problem the mismatch stays, and the prices grow along it until it outweighs the cost."""
        # A model's steps can lead far astray, to where the local verdict of a probe would mean nothing.
        is_apart = self.last.consensus > self.problem.tol > self.last.model_error and not self.last.left_model
        if not (is_apart and worth > max(self._cost_size, self._probe_above) and self._separation(response)[1]):
            return False
        self._probe_above = 4 * worth
        return True

    def _probe(self, response: Response, penalties: Array, worth: float, record: Callable[[str, bool], None]) -> None:
        """Spend a round without the costs, to tell an infeasible problem from a dear one.

        Then each agent's values minimise own_pricesᵀAᵢy over its constraints (locally, if these are not convex). So if
        the prices separate, no point that the agents can reach meets the coupling rows.
        """
        problem, aims = self.problem, response.aims(penalties)
        replies = problem.each(PenaltySide.approach, self._tasks(aims, penalties / self.level, 1e-8))
        reached = [values for values in replies if values is not None]
        record("feasibility", False)
        if problem.max(float(len(reached) < len(replies))):
            return
        values = np.concatenate(reached)
        probe_worth, separates = self._separation(self._respond(values, penalties * (values - aims))[0])
        # Where only the costs held the agents back, they now reach their aims, and their prices are mere noise.
        if probe_worth > worth / 2 and separates:
            remaining = problem.max(np.abs(response.gaps * problem.members * self._known.row_units).max(initial=0))
            problem.end("infeasible", f"The agents agree at no price: a mismatch of {remaining:.1e} remains.")

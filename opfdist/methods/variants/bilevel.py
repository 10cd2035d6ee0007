"""The coupled step with no matrix at the coordinator. Each agent keeps its Wᵢ, and an inner solver finds Δλ.

The runtime's links form a star, so the coordinator carries the neighbours' vectors: it adds them up row by row and
hands each agent the rows that it enters.
"""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import AladinSide
from opfdist.methods.base import Run
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.variants.inner import INNER_SOLVERS, Post

_PENALTY = 30.0  # R, for a row of weight 1
_FORCING = 3e-3  # the residual that an inner solve may leave, relative to the outer error


@dataclass(frozen=True)
class Neighbourhood:
    members: Array  # the number of agents in each row
    penalties: Array


@dataclass(frozen=True)
class Project:
    shift: float  # on the Hessian
    slack: float  # 1/μ, on W's diagonal


@dataclass(frozen=True)
class Projected:
    excess: int | None  # below zero if the agent's model is not convex by itself; None if it is singular
    response: Array


@dataclass(frozen=True)
class Solve:
    rhs: Array
    accuracy: float
    limit: int


class BilevelSide(AladinSide):
    def meet(self, message: Neighbourhood) -> None:
        self._neighbourhood = message

    def project(self, message: Project) -> Projected:
        condensed, around = self.factorise(message.shift), self._neighbourhood
        if condensed.excess is None or not np.isfinite(condensed.matrix).all():
            return Projected(None, np.empty(0))
        self._row_slack = message.slack / around.members
        (rows, columns, _), matrix = self.entries, np.zeros((len(around.members),) * 2)
        matrix[rows, columns] = matrix[columns, rows] = condensed.matrix
        matrix += np.diag(self._row_slack)
        try:
            self._inner = INNER_SOLVERS[self.setup.settings.inner_solver](matrix, around.members, around.penalties)
        except np.linalg.LinAlgError:
            return Projected(None, np.empty(0))
        return Projected(condensed.excess, condensed.response)

    def begin_solve(self, message: Solve) -> Post:
        self._solving = self._inner.solve(message.rhs, message.accuracy, message.limit)
        return next(self._solving)

    def resume(self, totals: tuple[Array, Array]) -> Post:
        try:
            return self._solving.send(totals)
        except StopIteration as end:
            return Post(end.value, done=True)

    def aim_along_constraints(self, _: None) -> Array:
        """Return the response for the part of the Newton step that leaves all linearised constraints as they are."""
        self._descent = self.barrier.right_side(0.0)[: self.barrier.n]
        return self.local.coupling.times(self._tangent(self._descent))

    def curvature(self, price_step: Array) -> float:
        """Return dᵀHd for that part d, with the barrier's terms. It is rᵀd, since Hd + Jᵀv = r and Jd = 0."""
        force = self._descent - self.local.coupling.transposed_times(price_step)
        return float(force @ self._tangent(force) + self._row_slack @ price_step**2)

    def _tangent(self, force: Array) -> Array:
        return self.barrier.kkt.solve(np.append(force, np.zeros(len(self.barrier.y))))[: len(force)]


class BilevelCoordinator(Coordinator):
    """Takes the place of its own Schur complement: `solve` asks the agents."""

    def __init__(self, run: Run) -> None:
        super().__init__(run, BilevelSide)
        agents = self.agents
        members = agents.spread(agents.total([np.ones(len(rows)) for rows in agents.rows]))
        penalties = agents.spread(_PENALTY / agents.scaling.weights**2)
        agents.ask_each(BilevelSide.meet, list(map(Neighbourhood, members, penalties)))

    def make_schur(self) -> "BilevelCoordinator":
        return self

    def factorise(self) -> list[Array] | None:
        """No one knows W's inertia. So where an agent is not convex, H is shifted until the step itself curves up."""
        for shift in self.untried:
            self.shift = shift
            replies = self.agents.ask(BilevelSide.project, Project(shift, self.row_shift))
            if any(reply.excess is None for reply in replies):
                continue
            if not any(reply.excess for reply in replies) or self._curves_up():
                return [reply.response for reply in replies]
        return None

    def _curves_up(self) -> bool:
        """Whether dᵀHd ≥ 0 for the step along the constraints, which makes it a direction of descent."""
        agents = self.agents
        rhs = agents.total(agents.ask(BilevelSide.aim_along_constraints, None))
        price_step = self._solve_to(rhs, min(self._inner_accuracy(), 1e-6 * float(np.linalg.norm(rhs))))
        return sum(agents.ask_each(BilevelSide.curvature, agents.spread(price_step))) >= 0

    def solve(self, rhs: Array) -> Array:
        return self._solve_to(rhs, self._inner_accuracy())

    def _inner_accuracy(self) -> float:
        now = self.standing
        return _FORCING * float(np.clip(max(now.violation, now.gap_mean), self.tol, 1.0))

    def _solve_to(self, rhs: Array, accuracy: float) -> Array:
        """Each exchange is a round trip. In exact arithmetic neither solver needs more steps than there are shares."""
        agents, nothing = self.agents, np.empty(0)
        limit = sum(map(len, agents.rows))
        posts = agents.ask_each(BilevelSide.begin_solve, [Solve(own, accuracy, limit) for own in agents.spread(rhs)])
        while True:
            shares = [post.rows for post in posts if post.rows is not None]
            if posts[0].done:
                return agents.total(shares)
            rows = agents.spread(agents.total(shares)) if shares else [nothing] * len(posts)
            sums = np.sum([nothing if post.sums is None else post.sums for post in posts], axis=0)
            posts = agents.ask_each(BilevelSide.resume, [(own, sums) for own in rows])

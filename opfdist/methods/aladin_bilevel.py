"""Bilevel ALADIN, with no matrix at the coordinator. Each agent keeps its Wᵢ, and an inner solver finds Δλ.

The runtime's links form a star, so the coordinator carries the neighbours' vectors: it adds them up row by row and
hands each agent the rows that it enters.
"""

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run, begins
from opfdist.methods.newton.local_step import LocalSteps, LocalStepSide
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import Condensed
from opfdist.methods.newton.schur import row_shift
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.inner import INNER_SOLVERS, Post
from opfdist.runtime.operations import operation

_PENALTY = 30.0  # R, a typical entry of W's diagonal, for a row of weight 1
_FORCING = 3e-3  # the residual that an inner solve may leave, relative to the outer error
_CURVATURE_ACCURACY = 1e-6  # relative; the sign of dᵀHd needs a more exact solve than a step does


@begins("bilevel.begin")
class BilevelSide(LocalStepSide):
    may_join = False  # each agent runs its own inner solver

    @operation("bilevel.meet")
    def meet(self, neighbourhood: tuple[Array, Array]) -> None:
        """Learn the number of agents in each row, and its penalty R."""
        self._members, self._penalties = neighbourhood

    def factorise(self, shift: float) -> Condensed:
        """Keep W, with its share of the slack 1/μ on the diagonal."""
        condensed, members = super().factorise(shift), self._members
        if condensed.excess is None or not np.isfinite(condensed.matrix).all():
            return Condensed()
        self._row_slack = row_shift(self.barrier.delta_c, self.setup.settings.mu) / members
        (rows, columns, _), matrix = self.entries, np.zeros((len(members),) * 2)
        matrix[rows, columns] = matrix[columns, rows] = condensed.matrix
        matrix += np.diag(self._row_slack)
        try:
            self._inner = INNER_SOLVERS[self.setup.settings.inner_solver](matrix, members, self._penalties)
        except np.linalg.LinAlgError:
            return Condensed()
        return Condensed(condensed.excess, response=condensed.response)

    @operation("bilevel.begin_solve")
    def begin_solve(self, rhs: Array, accuracy: float, limit: int) -> Post:
        self._solving = self._inner.solve(rhs, accuracy, limit)
        return next(self._solving)

    @operation("bilevel.resume")
    def resume(self, rows: Array, sums: Array) -> Post:
        try:
            return self._solving.send((rows, sums))
        except StopIteration as end:
            return Post(end.value, done=True)

    @operation("bilevel.aim_along_constraints")
    def aim_along_constraints(self) -> Array:
        """Return the response for the part of the Newton step that leaves all linearised constraints as they are."""
        self._descent = self.barrier.right_side(0.0)[: self.barrier.n]
        return self.local.coupling.times(self._tangent(self._descent))

    @operation("bilevel.curvature")
    def curvature(self, price_step: Array) -> float:
        """Return dᵀHd for that part d, with the barrier's terms. It is rᵀd, since Hd + Jᵀv = r and Jd = 0."""
        force = self._descent - self.local.coupling.transposed_times(price_step)
        return float(force @ self._tangent(force) + self._row_slack @ price_step**2)

    def _tangent(self, force: Array) -> Array:
        return self.barrier.kkt.solve(np.append(force, np.zeros(len(self.barrier.y))))[: len(force)]


class BilevelCoordinator(LocalSteps):
    def connect(self) -> None:
        agents = self.agents
        members = agents.spread(agents.total([np.ones(len(rows)) for rows in agents.rows]))
        penalties = agents.spread(_PENALTY / agents.scaling.weights**2)
        agents.ask_each(BilevelSide.meet, list(zip(members, penalties, strict=True)))

    def accepts(self, factors: list[Condensed]) -> bool:
        """No one knows W's inertia. So where an agent is not convex, the shift must make the step itself curve up."""
        excesses = [own.excess for own in factors]
        return None not in excesses and (not any(excesses) or self._curves_up())

    def _curves_up(self) -> bool:
        """Whether dᵀHd ≥ 0 for the step along the constraints, which makes it a direction of descent."""
        agents = self.agents
        rhs = agents.total(agents.ask(BilevelSide.aim_along_constraints))
        price_step = self._solve_to(rhs, min(self._inner_accuracy(), _CURVATURE_ACCURACY * float(np.linalg.norm(rhs))))
        return sum(agents.ask_each(BilevelSide.curvature, agents.spread(price_step))) >= 0

    def solve(self, rhs: Array) -> Array:
        return self._solve_to(rhs, self._inner_accuracy())

    def _inner_accuracy(self) -> float:
        now = self.residuals
        return _FORCING * float(np.clip(max(now.violation, now.mean_complementarity), self.tol, 1.0))

    def _solve_to(self, rhs: Array, accuracy: float) -> Array:
        """Each exchange is a round trip. In exact arithmetic neither solver needs more steps than there are shares."""
        agents, nothing = self.agents, np.empty(0)
        limit = sum(map(len, agents.rows))
        posts = agents.ask_each(BilevelSide.begin_solve, agents.spread(rhs), accuracy, limit)
        while True:
            shares = [post.rows for post in posts if post.rows is not None]
            if posts[0].done:
                return agents.total(shares)
            rows = agents.spread(agents.total(shares)) if shares else [nothing] * len(posts)
            sums = np.sum([nothing if post.sums is None else post.sums for post in posts], axis=0)
            posts = agents.ask_each(BilevelSide.resume, rows, sums)


def run_bilevel(run: Run) -> None:
    newton = BilevelCoordinator(run, BilevelSide)
    run_rounds(newton, lambda: newton.record("bilevel" if newton.has_moved else "coupled-only"))


METHOD = Method(run_bilevel, options=(*ALADIN, "inner_solver"), has_own_local_steps=True)

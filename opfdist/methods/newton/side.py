"""An agent's side of the Newton step: a handler for each message, whose arguments are all that it is sent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Side, begins
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.messages import (
    Advance,
    Aim,
    Arrival,
    Condensed,
    Direction,
    Layout,
    OwnResiduals,
    Predicted,
    Report,
)
from opfdist.methods.newton.schur import lower_entries, split_rows
from opfdist.methods.newton.team import Team
from opfdist.problem.barrier import Step
from opfdist.problem.kkt import Kkt
from opfdist.problem.local import Iterate, Solution
from opfdist.runtime.operations import operation

_HELD = 1e-3  # at an optimum, a scaled multiplier above this belongs to a bound that binds
_FOLLOWED = 0.3  # units. A bound that has moved further may well bind no longer


@begins("newton.begin")
class NewtonSide(Side):
    """Only the first member of a team gets messages, and it answers for all."""

    may_join = True  # whether small agents may form teams
    _team: Team
    _place: int
    _step: Step
    _price_step: Array
    _half: Array  # what is left of the right side, solved half way
    _pull: Array | None
    _pull_half: Array
    _kept: tuple[Step, Array] | None  # the step and the price step without Gondzio's corrector
    _star: Kkt | None = None
    _named: tuple[Iterate, Solution] | None = None

    def lead(self, members: Sequence[Self]) -> None:
        team = Team(members)
        for place, member in enumerate(members):
            member._team, member._place = team, place
        self.barrier, self._coupling = team.barrier, team.coupling
        self._sent = np.arange(len(team.coupling.rows))  # the rows of W
        self._first: Iterate | None = team.start

    def iterate(self) -> Iterate:
        return self._team.iterate(self._place)

    def solution(self) -> Solution:
        """The check, the review of the scale, the limits and the result all ask for that of the last point."""
        point = self.iterate()
        if self._named is None or self._named[0] is not point:
            self._named = point, self.local.solution(point)
        return self._named[1]

    @operation("newton.follow_bounds")
    def follow_bounds(self) -> None:
        """Before the start, put each variable that a bound was holding on that bound, which an edit may have moved."""
        point, nlp = self._first, self.barrier.functions.nlp
        assert point is not None
        x = np.where((point.z_lower > _HELD) & np.isfinite(nlp.lower), nlp.lower, point.x)
        x = np.where((point.z_upper > _HELD) & np.isfinite(nlp.upper), nlp.upper, x)
        self._first = replace(point, x=np.where(np.abs(x - point.x) <= _FOLLOWED, x, point.x))

    @operation("newton.start")
    def start(self, prices: Array, tau: float, push: float, warm: bool) -> Report:
        """Move `push` inside the bounds, and set the multipliers for barrier τ unless `warm`."""
        barrier = self.barrier
        point, self._first = self._first or barrier.iterate(), None
        if not warm:
            point = Iterate.primal(point.x, len(point.y))
        barrier.start(point, tau, push, warm)
        barrier.price = self._coupling.transposed_times(prices)
        barrier.linearise()
        return self.report()

    @operation("newton.error_sum")
    def error_sum(self) -> float:
        """Return the sum of the primal and dual errors."""
        return float(np.abs(self.barrier.point.residual).sum() + self.barrier.dual_errors().sum())

    @operation("newton.relax")
    def relax(self, prices: Array, delta_c: float) -> Report:
        barrier = self.barrier
        barrier.delta_c, barrier.scale = delta_c, 0.0 if delta_c else self.setup.scale
        barrier.y = barrier.point.residual / (delta_c or np.inf)
        barrier.price = self._coupling.transposed_times(prices)
        barrier.linearise()
        return self.report()

    def report(self) -> Report:
        barrier, point = self.barrier, self.barrier.point
        violation, products = np.abs(point.residual), point.gap * barrier.z
        return self._coupling.times(barrier.x), OwnResiduals(
            cost=point.objective,
            barrier_term=barrier.logarithms(point),
            violation_sum=float(violation.sum()),
            violation_squares=float(violation @ violation),
            violation_max=float(violation.max(initial=0)),
            lagrangian_term=float(barrier.y @ point.residual),
            dual_error=max(barrier.dual_error(), self._penalty_error()),
            multiplier_sum=float(np.abs(barrier.y).sum() + barrier.z.sum()),
            multiplier_count=len(barrier.y) + len(barrier.z),
            complementarity=float(products.sum()),
            complementarity_max=float(products.max(initial=0)),
            bound_count=len(products),
        )

    def _penalty_error(self) -> float:
        """How far the multipliers of relaxed constraints are from the penalty's slope."""
        barrier = self.barrier
        return float(np.abs(barrier.mismatch()).max(initial=0)) / barrier.delta_c if barrier.delta_c else 0.0

    @operation("newton.refactorise")
    def refactorise(self, shift: float) -> Condensed:
        """Factorise at another shift than the one that came with the step, by the subclass's own method."""
        return self.factorise(shift)

    def factorise(self, shift: float) -> Condensed:
        barrier = self.barrier
        self._positive = barrier.factorise(shift)
        if self._positive < 0:
            return Condensed()
        (self._half,) = barrier.kkt.factor.forward(barrier.right_side(0.0))
        return Condensed(self._positive - barrier.n, self.coupling_matrix(), self._response(self._half))

    @operation("newton.layout")
    def layout(self) -> Layout:
        coefficients = self._coupling.coefficients
        _, firsts, variables = np.unique(self._coupling.columns, return_index=True, return_inverse=True)
        if len(firsts) == len(coefficients):
            return Layout(self._team.blocks, firsts[:0], coefficients[:0])
        return Layout(self._team.blocks, firsts[variables], coefficients / coefficients[firsts[variables]])

    @operation("newton.leave_out_repeats")
    def leave_out_repeats(self) -> None:
        """From now on, send W only on the first row of each variable; see `repeats`."""
        self._sent = np.unique(self.layout().firsts)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        coefficients = self._coupling.coefficients
        rows, columns = lower_entries(split_rows(self._sent, self._team.blocks[self._sent]))
        return rows, columns, coefficients[rows] * coefficients[columns]

    def coupling_matrix(self) -> Array:
        """Return W = A·K⁻¹·Aᵀ, packed as in `schur`. A hub keeps its own to itself."""
        if self._star:
            return np.empty(0)
        rows, columns, weights = self.entries
        return weights * self.barrier.kkt.border.inverse_entries(rows, columns)

    @operation("newton.predict")
    def predict(self, price_step: Array) -> Predicted:
        barrier = self.barrier
        step = barrier.step(self._solve(price_step))
        self._second_order = step.gap * step.z
        sums = step.gap @ barrier.z, barrier.point.gap @ step.z, self._second_order.sum()
        responses = [np.empty(0)] * 2
        if len(price_step):
            pulls = barrier.pulled(1.0, damping=1.0), barrier.pulled(-self._second_order)
            responses = list(map(self._response, barrier.kkt.factor.forward(*pulls)))
        return Predicted(responses[0], responses[1], *barrier.longest(step), *map(float, sums))

    @operation("newton.direct")
    def direct(self, price_step: Array, aim: Aim) -> Direction:
        """Find the step that aims at gap·z = τ, less a share of the predicted step's second-order term."""
        self._aim, self._origin = aim, self.barrier.save()
        self._correction = -aim.correction * self._second_order if aim.correction else 0.0
        self._rhs = self.barrier.right_side(aim.tau, self._correction)
        (self._half,) = self.barrier.kkt.factor.forward(self._rhs)
        self._solution, self._price_step = np.zeros(len(self._rhs)), np.zeros(len(price_step))
        self._kept = None
        return self.refine(price_step)

    @operation("newton.recentre")
    def recentre(self, price_step: Array) -> Direction:
        """Add Gondzio's corrector, whose response went with the last direction."""
        self._kept = self._step, self._price_step
        if self._pull is not None:
            self._half = self._half + self._pull_half
            self._rhs = self.barrier.right_side(self._aim.tau, self._correction + self._pull)
        return self.refine(price_step)

    @operation("newton.refine")
    def refine(self, price_step: Array) -> Direction:
        """Solve for what is left of the right side."""
        barrier = self.barrier
        self._solution = self._solution + self._solve(price_step)
        self._price_step = self._price_step + price_step
        left = self._rhs - barrier.kkt.times(self._solution)
        np.subtract.at(left, self._coupling.columns, self._coupling.coefficients * self._price_step)
        residual = float(np.abs(left).max(initial=0))
        self._step = barrier.step(self._solution)
        primal, dual = barrier.longest_each(self._step)
        self._pull = None if self._kept else self._gondzio(primal, dual)
        is_rough = residual > self._aim.accuracy
        sides = ([left] if is_rough else []) + ([] if self._pull is None else [barrier.pulled(self._pull)])
        halves, nothing = barrier.kkt.factor.forward(*sides), np.zeros(len(price_step))
        self._half, response = (halves[0], self._response(halves[0])) if is_rough else (np.zeros(len(left)), nothing)
        recentring = nothing
        if self._pull is not None:
            self._pull_half, recentring = halves[-1], self._response(halves[-1])
        movement = self._coupling.times(self._solution)
        return Direction(movement, residual, response, recentring, float(primal.min()), float(dual.min()))

    def _gondzio(self, primal: Array, dual: Array) -> Array | None:
        """An agent whose own step is short pulls in the products gap·z that would lie far from τ after a longer one."""
        barrier, step, tau, spread = self.barrier, self._step, self._aim.tau, self.barrier.of_z.spread
        is_short = np.minimum(primal, dual) <= c.LONG_STEP
        if not is_short.any():
            return None
        primal, dual = (
            spread(np.minimum(1.0, c.TRIAL_FACTOR * length + c.TRIAL_INCREASE)) for length in (primal, dual)
        )
        products = (barrier.point.gap + primal * step.gap) * (barrier.z + dual * step.z)
        pull = np.clip(products, c.BETA_MIN * tau, c.BETA_MAX * tau) - products
        return np.maximum(pull, -c.BETA_MAX * tau) * spread(is_short)

    @operation("newton.advance")
    def advance(self, order: Advance) -> Arrival:
        """Move along the direction, from the point where it was computed, and factorise there for the next round."""
        self._take_step(order)
        return Arrival(self.report(), self.factorise(order.shift))

    def _take_step(self, order: Advance) -> None:
        barrier = self.barrier
        step, price_step = self._kept if self._kept and not order.is_recentred else (self._step, self._price_step)
        barrier.restore(self._origin)
        barrier.kkt.least_dual_shift = order.least_dual_shift
        barrier.move(barrier.trial(step, order.length), step, order.length, order.dual_length, self._aim.tau)
        barrier.price = barrier.price + self._coupling.transposed_times(order.length * price_step)
        barrier.linearise()

    @operation("newton.retreat")
    def retreat(self, shift: float) -> Condensed:
        """Undo the last coupled step, and factorise again."""
        self.barrier.restore(self._origin)
        return self.factorise(shift)

    @operation("newton.become_hub")
    def become_hub(self, rows: Array, columns: Array) -> None:
        """Take on the coupling system; see `hub`. The entries are those of the other agents' blocks."""
        kkt, count = self.barrier.kkt, len(self._coupling.rows)
        border = (kkt.size + np.arange(count), self._coupling.columns), (kkt.size + rows, kkt.size + columns)
        self._star = Kkt([*kkt.pieces, *border], kkt.size + count, self.barrier.n, np.empty(0, int))

    @operation("newton.factorise_star")
    def factorise_star(self, others: Array, diagonal: float) -> int | None:
        assert self._star
        kkt, coefficients = self.barrier.kkt, self._coupling.coefficients
        diagonals = np.append(kkt.diagonal, np.full(len(coefficients), -diagonal))
        multipliers = np.append(self.barrier.y, np.ones(len(coefficients)))
        self._star.least_dual_shift = kkt.least_dual_shift
        positive = self._star.factorise([*kkt.values, coefficients, -others], diagonals, multipliers)
        return None if positive < 0 else positive - self._positive

    @operation("newton.solve_star")
    def solve_star(self, rhs: Array) -> Array:
        assert self._star
        return self._star.solve(np.append(np.zeros(self.barrier.kkt.size), -rhs))[self.barrier.kkt.size :]

    def _response(self, half: Array) -> Array:
        """Return how the coupling rows move under a right side that has been solved half way."""
        return self._coupling.coefficients * self.barrier.kkt.border.read(half)

    def _solve(self, price_step: Array) -> Array:
        """Finish the solve for what is left of the right side, less the forces of a step in the prices."""
        kkt = self.barrier.kkt
        return kkt.factor.backward(kkt.border.added(self._half, -self._coupling.coefficients * price_step))

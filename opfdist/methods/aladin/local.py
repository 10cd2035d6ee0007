"""Solves an agent's barrier problem to convergence, by Mehrotra's steps through its own factorisation.

The members of a team take their steps together, each with its own barrier parameter, shift and step lengths.
"""

from collections import deque

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import constants as c
from opfdist.methods.newton import constants as newton
from opfdist.problem.barrier import Barrier, Evaluation, Step

_ROUNDING = 1e-15  # of a gap, relative to its bound
_REFINEMENTS, _FORCING_TERM = 3, 1e-4  # a direction may leave this share of the violation
_DUAL_ERROR = 0.1  # times τ. A smaller dual error is lost in the barrier's own pull


def centred(gap: Array, z: Array, product: Array | float) -> Array:
    """Return the positive gap that keeps gap − z as it is, and has this product with its multiplier."""
    half = (gap - z) / 2
    larger = np.abs(half) + np.sqrt(half**2 + product)
    return np.where(half > 0, larger, product / larger)


class BarrierSolver:
    def __init__(self, barrier: Barrier, tol: float) -> None:
        self._barrier, self._tol = barrier, tol
        self._gap_counts = np.maximum(barrier.of_z.total(np.ones(len(barrier.sign))), 1)
        self._multiplier_counts = self._gap_counts + barrier.of_y.total(np.ones(len(barrier.row_scale)))
        # A variable with steep rows, such as a voltage, must not be moved far to make room at its limit.
        self._stiffness = barrier.column_sizes[barrier.bounded]
        self._last_shift = np.zeros(barrier.of_x.count)

    def mean(self, per_gap: Array) -> Array:
        """Return each member's mean."""
        return self._barrier.of_z.total(per_gap) / self._gap_counts

    def enter(self, w: Array, y: Array, z: Array, products: Array) -> None:
        """Move near a point that may lie outside its limits, at which each member's gap·z are its `products`."""
        barrier = self._barrier
        products, z = barrier.of_z.spread(products), z / self._stiffness
        gap, half = barrier.gaps(w), (barrier.upper - barrier.lower)[barrier.bounded] / 2
        least = np.minimum(centred(gap, z, products / self._stiffness), half)
        moves = (gap <= half) & ((gap < least) | (gap < z))
        w = w.copy()
        w[barrier.bounded[moves]] = (barrier.bound + barrier.sign * least)[moves]
        point = barrier.evaluate(w)
        barrier.point = barrier.followed(point, point.gap < z)
        barrier.y, barrier.z = y, products / barrier.point.gap
        barrier.linearise()

    def solve(self, tau: float, limit: int) -> bool:
        """Take up to `limit` steps, and return whether every member has reached a minimum."""
        barrier = self._barrier
        self._recent = deque([barrier.point], newton.MEMORY)
        floors = np.zeros(barrier.of_x.count)  # under the aims of members whose steps have jammed
        before, was_short = np.inf, np.zeros(barrier.of_x.count, bool)
        for count in range(limit):
            errors = self._errors(tau)
            error = errors.max()
            if count and (error <= c.LOCAL_ACCURACY or before / 2 < error <= 1):
                return True
            if not np.isfinite(error) or not self._factorise():
                return False
            before, (step, aims) = error, self._direction(tau, floors)
            fraction = np.maximum(newton.FRACTION_TO_BOUNDARY, 1 - aims)
            primal, dual = (
                np.minimum(1.0, np.where(length < c.SHORT, c.SHORT_FRACTION, fraction) * length)
                for length in barrier.longest_each(step)
            )
            share = self._search(step, primal, dual, aims)
            is_short = (share * np.minimum(primal, dual) < c.JAM) & (errors > 1)
            means = self.mean(barrier.point.gap * barrier.z)
            is_jammed = is_short & was_short & (c.LOCAL_LIFT * means < c.HIGHEST_LIFT)
            was_short = is_short & ~is_jammed
            floors = np.where(is_jammed, c.LOCAL_LIFT * means, floors * is_short)
            if not share and not is_jammed.any():
                return bool(error <= 1)
            if (count + 1) % c.CYCLE == 0:
                self._break_cycle((count + 1) // c.CYCLE)
        return False

    def _break_cycle(self, number: int) -> None:
        """A slow solve may circle between its recent points, or take rounding errors for negative curvature."""
        barrier, shifts = self._barrier, newton.DUAL_SHIFTS
        self._recent = deque([barrier.point], 1 if number % 2 else newton.MEMORY)
        if self._is_shifted and np.abs(barrier.point.residual).max(initial=0) < newton.SUSPECT_VIOLATION:
            barrier.kkt.least_dual_shift = max(barrier.kkt.least_dual_shift, shifts[min(number, len(shifts) - 1)])

    def _errors(self, tau: float) -> Array:
        """Return each member's KKT error, in multiples of the most that may stay."""
        barrier = self._barrier
        primal = barrier.of_y.largest(np.abs(barrier.point.residual))
        multipliers = (barrier.of_y.total(np.abs(barrier.y)) + barrier.of_z.total(barrier.z)) / self._multiplier_counts
        dual = barrier.of_w.largest(barrier.dual_errors()) / np.maximum(1, multipliers / newton.S_MAX)
        rounding = _ROUNDING * barrier.z * (1 + np.abs(barrier.bound))
        off_centre = barrier.of_z.largest(np.abs(barrier.point.gap * barrier.z - tau) - rounding) / tau
        errors = primal / self._tol, dual / max(self._tol, _DUAL_ERROR * tau), off_centre * c.LOCAL_ACCURACY / c.CENTRED
        return np.max(errors, axis=0)

    def _factorise(self) -> bool:
        """Shift the Hessian of each member that does not have the inertia of a minimum."""
        barrier, shift = self._barrier, np.zeros(len(self._last_shift))
        while shift.max() < newton.MAX_SHIFT:
            positive = barrier.factorise(barrier.of_w.spread(shift))
            if positive == barrier.n:
                self._is_shifted, self._last_shift = shift.any(), np.where(shift > 0, shift, self._last_shift)
                return True
            is_convex = barrier.are_convex() if len(shift) > 1 and positive >= 0 else False
            again = np.maximum(self._last_shift / newton.SHIFT_DECREASE, newton.MIN_SHIFT)
            first = np.where(self._last_shift > 0, again, newton.FIRST_SHIFT)
            shift = np.where(is_convex, shift, np.where(shift > 0, newton.SHIFT_INCREASE * shift, first))
        return False

    def _direction(self, tau: float, floors: Array) -> tuple[Step, Array]:
        """Return the corrected step, and the product gap·z at which each member aims."""
        barrier, spread = self._barrier, self._barrier.of_z.spread
        gap, z, violations = barrier.point.gap, barrier.z, np.abs(barrier.point.residual)
        step = barrier.step(barrier.kkt.solve(barrier.right_side(tau)))
        primal, dual = (np.minimum(1.0, length) for length in barrier.longest_each(step))
        means, length = self.mean(gap * z), np.minimum(primal, dual)
        left = self.mean((gap + spread(primal) * step.gap) * (z + spread(dual) * step.z)) / np.maximum(means, tau)
        unmet = newton.PRIMAL_LAG * barrier.of_y.total(violations) / self._gap_counts * (length < newton.FULL_STEP)
        aims = np.maximum(means * np.minimum(left, 1) ** newton.SIGMA_POWER, np.minimum(unmet, means))
        aims = np.maximum(np.where(aims < 2 * tau, tau, aims), floors)
        corrector = primal * dual * ((length > c.SHORT) | (means > 2 * tau))
        rhs = barrier.right_side(tau, spread(aims) - tau - spread(corrector) * step.gap * step.z)
        accuracy = max(c.LOCAL_ACCURACY**2 * self._tol, _FORCING_TERM * violations.max(initial=0))
        return barrier.step(self._refined(rhs, accuracy)), aims

    def _refined(self, rhs: Array, accuracy: float) -> Array:
        kkt, before = self._barrier.kkt, np.inf
        solution = kkt.solve(rhs)
        for _ in range(_REFINEMENTS):
            residual = rhs - kkt.times(solution)
            size = np.abs(residual).max(initial=0)
            if not accuracy < size < newton.REFINEMENT_GAIN * before:
                break
            solution, before = solution + kkt.solve(residual), size
        return solution

    def _search(self, step: Step, primal: Array, dual: Array, aims: Array) -> float:
        """Halve the step until it lowers the violation or the barrier cost. Return the share that was taken."""
        barrier, aims = self._barrier, self._barrier.of_z.spread(aims)
        worst_violation = max(self._tol, *(np.abs(old.residual).sum() for old in self._recent))
        for halvings in range(newton.HALVINGS):
            lengths = primal / 2**halvings
            point = barrier.trial(step, barrier.of_w.spread(lengths))
            violation = np.abs(point.residual).sum()
            if not (np.isfinite(point.objective) and violation <= max(newton.THETA_MAX_FACTOR * worst_violation, 1.0)):
                continue
            if (point.gap < np.minimum(_ROUNDING * np.abs(barrier.bound), barrier.point.gap)).any():
                continue  # a gap that is lost in rounding could never open again
            if violation > worst_violation:
                worst = max(self._cost(old, aims) for old in self._recent)
                if self._cost(point, aims) > worst + newton.ROUNDING * abs(worst):
                    continue
            barrier.move(point, step, barrier.of_y.spread(lengths), barrier.of_z.spread(dual), aims)
            barrier.z = np.maximum(barrier.z, c.LEAST_PRODUCT * aims / point.gap)
            barrier.linearise()
            self._recent.append(point)
            return 0.5**halvings
        return 0.0

    def _cost(self, point: Evaluation, aims: Array) -> float:
        barrier = self._barrier
        x = point.w[: barrier.n]
        terms = barrier.price @ x + np.sum(barrier.curvature * (x - barrier.centre) ** 2) / 2
        return float(barrier.scale * point.objective + terms - (aims * np.log(point.gap)).sum())

"""Solves a batch of QPs again and again, by reusing each one's active set.

For a guessed active set, a QP is a linear system. All members' systems are solved at once, and the optimality
conditions checked. A guess that fails is corrected a few times; the members that still fail go to the QP solver.
"""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.batch import banded
from opfdist.problem.batch.form import Programmes
from opfdist.problem.batch.joint import Piqp, by_member, join

# Active rows are held by a penalty and a multiplier, so they may depend on each other, as they do while a battery
# rests empty. Each refinement divides their error by about this factor.
_STIFFNESS = 1e8
_FEASIBLE = 1e-12  # relative to the size of x, as is the next
_WRONG_SIGN = 1e-7
_PASSES = 12


@dataclass
class PrimalDual:
    x: Array
    multipliers: Array  # of (x, Jx)
    active: Array  # for each of (x, Jx): 1 at its upper limit, -1 at its lower limit, else 0

    def take(self, members: Array) -> "PrimalDual":
        return PrimalDual(*(part.take(members, axis=1) for part in vars(self).values()))

    def put(self, members: Array, point: "PrimalDual") -> None:
        for name, part in vars(point).items():
            getattr(self, name)[:, members] = part


@dataclass(frozen=True)
class _Face:
    """The minimum on a guessed active set."""

    x: Array
    values: Array  # (x, Jx)
    multipliers: Array
    error: Array  # of the active rows, for each member
    stalled: Array  # whether that stopped falling, as it does when the rows cannot all hold


class ActiveSets:
    """Holds the members' last solutions, which are the guesses for the next."""

    def __init__(self, qps: Programmes) -> None:
        self._assembler = banded.Assembler(qps.hessian.pattern, qps.jacobian.pattern)
        equations = (qps.lower == qps.upper).astype(np.int8)
        self.point = PrimalDual(np.zeros(qps.gradient.shape), np.zeros(equations.shape), equations)

    def solve(self, qps: Programmes) -> Array:
        """Return the members' solutions. That of a member which not even the QP solver can solve is NaN."""
        everyone = np.arange(qps.gradient.shape[1])
        left = self._correct(qps, everyone)
        if left.size:
            self._call_solver(qps.take(left), left)
        return self.point.x.copy()

    def shift(self, later: Array) -> None:
        """Move the guesses one time step on."""
        point = self.point
        self.point = PrimalDual(point.x[later[: len(point.x)]], point.multipliers[later], point.active[later])

    def factorise(self, qps: Programmes, give: float) -> Array:
        """Return the factor of H + Σⱼ μⱼdⱼdⱼᵀ over the active rows dⱼ of the last solutions.

        Equations are held firmly. An inequality with the multiplier κⱼ has μⱼ = κⱼ / `give`, so it yields by that
        distance under the force that would release it.
        """
        weights = np.abs(self.point.active) * (_STIFFNESS * qps.curvatures())
        if give > 0:
            soft = np.minimum(weights, np.abs(self.point.multipliers) / give)
            weights = np.where(qps.lower < qps.upper, soft, weights)
        return banded.factorise(self._assembler.bands(qps.hessian, qps.jacobian, weights))

    def _correct(self, qps: Programmes, members: Array) -> Array:
        """Bring these members to their solutions, from their present guesses. Return those that did not get there."""
        point = self.point.take(members)
        for _ in range(_PASSES):
            solved = self._pass(qps, point)
            done, left = np.flatnonzero(solved), np.flatnonzero(~solved)
            self.point.put(members[done], point.take(done))
            members = members[left]
            if not left.size:
                break
            if done.size:
                qps, point = qps.take(left), point.take(left)
        return members

    def _pass(self, qps: Programmes, point: PrimalDual) -> Array:
        """Solve for the point's active set, then correct that. Return which members are optimal."""
        active, before = point.active, point.multipliers
        face = self._solve_on_face(qps, point)
        size = 1 + np.abs(face.x).max(axis=0)
        inexact = face.error > _FEASIBLE * size
        released = (face.multipliers * active < -_WRONG_SIGN * size * qps.curvatures()) & (qps.lower < qps.upper)
        added = _newly_broken(qps, face.values, active == 0, _FEASIBLE * size)
        clash = np.flatnonzero(inexact & face.stalled)
        if clash.size:
            released[:, clash], face.multipliers[:, clash] = _ratio_test(
                before[:, clash], face.multipliers[:, clash], released[:, clash]
            )
            added[:, clash] = 0
        point.x, point.multipliers, point.active = face.x, face.multipliers * ~released, active * ~released + added
        return np.asarray(~inexact & (point.active == active).all(axis=0) & np.isfinite(size))

    def _solve_on_face(self, qps: Programmes, point: PrimalDual) -> _Face:
        """Take two steps of the method of multipliers, with the active rows as equations."""
        is_held, stiffness = point.active != 0, _STIFFNESS * qps.curvatures()
        held = np.where(point.active > 0, qps.upper, np.where(is_held, qps.lower, 0))
        weights = is_held * stiffness
        factor = banded.factorise(self._assembler.bands(qps.hessian, qps.jacobian, weights))
        x, multipliers, errors = point.x, point.multipliers * is_held, []
        pull = weights * (qps.limited(x) - held)
        for _ in range(2):
            x = x - banded.solve(factor, qps.lagrangian_gradient(x, multipliers + pull))
            values = qps.limited(x)
            pull = weights * (values - held)
            multipliers += pull
            errors.append(np.abs(pull).max(axis=0) / stiffness)
        return _Face(x, values, multipliers, errors[1], errors[1] > errors[0] / 10)

    def _call_solver(self, qps: Programmes, members: Array) -> None:
        """Solve by PIQP, then sharpen its interior point to the exact one, with the active set that it shows."""
        answer = Piqp(join(qps), 1e-9).solve()
        x, multipliers = by_member(answer, qps)
        values, reach = qps.limited(x), multipliers / qps.curvatures()
        at_upper = (reach > qps.upper - values) | (qps.lower == qps.upper)
        active = np.where(at_upper, 1, np.where(reach < qps.lower - values, -1, 0)).astype(np.int8)
        self.point.put(members, PrimalDual(x, multipliers * (active != 0), active))
        left = self._correct(qps, members)
        if not answer.solved:
            self.point.x[:, left] = np.nan


def _newly_broken(qps: Programmes, values: Array, is_free: Array, tolerance: Array) -> Array:
    """Return 1 above a limit and -1 below one, for the worst rows. Mending those often mends the rest."""
    above = values - qps.upper
    excess = np.maximum(above, qps.lower - values)
    excess *= is_free
    broken = excess > np.maximum(excess.max(axis=0) / 2, tolerance)
    return np.asarray(broken * (2 * (above > 0).astype(np.int8) - 1))


def _ratio_test(before: Array, after: Array, wrong: Array) -> tuple[Array, Array]:
    """Return the rows whose multipliers reach zero first on the way, and all multipliers at that point.

    Rows that clash drive many multipliers to the wrong sign, but releasing one of them is enough.
    """
    shares = np.divide(np.abs(before), np.abs(before) + np.abs(after), out=np.ones(before.shape), where=wrong)
    first = shares.min(axis=0)
    return wrong & (shares <= first), before + first * (after - before)

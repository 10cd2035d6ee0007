"""Proves a lower bound on a conic programme, or that it is infeasible. Clarabel proposes, and this module checks.

Any multipliers z in the dual cone give a bound: the least of the Lagrangian over the variables' box. So the bound holds
however far the solver got, and what its z lacks of dual feasibility is paid for at the worst corner of the box.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.conic import Conic

_OPEN = 1e5  # a bound of more units than this stands for none
# Where a variable has no bound, z must be dual feasible by the solver's own test, and its residual is paid for over
# this many times the variable's value or unit.
_REACH = 1e3
_ROUNDING = 1e-15  # of each term of a sum
_CLOSE = 5e-6  # a bound within this share of the solver's own cost is the programme's optimum
_ITERATIONS = 300
_TO_NORM = np.array(
    [(0.5, 0.5, 0, 0), (0.5, -0.5, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)]
)  # ‖((u − v)/2, a, b)‖ ≤ (u + v)/2
# The largest coefficient of a row, the median price as the solver sees it, and whether it refines its steps, which
# doubles their time. The later attempts are made only if the earlier ones stall.
_ATTEMPTS = (
    (np.inf, 1.0, False),
    (100.0, 1.0, False),
    (np.inf, 10.0, True),
    (np.inf, 0.1, True),
    (np.inf, 100.0, False),
)


@dataclass(frozen=True)
class Certificate:
    status: str  # the solver's
    bound: float  # infinity if no point is feasible, and minus infinity if nothing was proven
    x: Array | None = None
    is_tight: bool = False  # whether x is an optimum, and the bound its cost


def certify(conic: Conic, should_stop: Callable[[], bool]) -> Certificate:
    if conic.extraction.contradictions:
        return Certificate("not run, for some bounds contradict each other", -math.inf)
    found = []
    for steepest, price, refines in _ATTEMPTS:
        stacked = _Stacked(conic.tempered(steepest))
        found.append(own := _checked(conic, stacked, *stacked.solve(price, refines, should_stop)))
        if own.is_tight or own.bound == math.inf or should_stop():
            break
    best = max(found, key=lambda own: own.bound)
    return replace(own, bound=best.bound) if own.is_tight else best


def _checked(conic: Conic, stacked: "_Stacked", status: str, x: Array, z: Array) -> Certificate:
    if not np.isfinite(z).all():
        return Certificate(status, -math.inf)
    if "PrimalInfeasible" in status:
        origin = np.zeros(len(x))
        is_proven = stacked.least(origin, 0.0, z, (origin - _OPEN, origin + _OPEN)) > 0
        return Certificate(status, math.inf if is_proven else -math.inf)
    if not np.isfinite(x).all():
        return Certificate(status, -math.inf)
    curvature = conic.hessian @ x  # the cost lies above its tangent at x
    tangent = conic.slopes + curvature, conic.constant - curvature @ x / 2
    reach = _REACH * np.maximum(np.abs(x), 1.0) if "Solved" in status else np.inf
    bound, cost = stacked.least(*tangent, z, (x - reach, x + reach)), tangent[0] @ x + tangent[1]
    return Certificate(status, bound, x, "Solved" in status and bool(abs(cost - bound) <= _CLOSE * (abs(cost) or 1.0)))


class _Stacked:
    """The programme as Clarabel takes it: b − A·x is zero, then not negative, then in the cones."""

    def __init__(self, conic: Conic) -> None:
        self._conic, rows, lower, upper = conic, conic.rows, conic.row_lower, conic.row_upper
        is_equal = lower == upper
        below, above = (np.isfinite(bound) & ~is_equal for bound in (upper, lower))
        turn = sparse.kron(sparse.eye_array(len(conic.cone_offsets) // 4), _TO_NORM).tocsr()
        self._matrix = sparse.vstack([rows[is_equal], rows[below], -rows[above], -turn @ conic.cones], "csr")
        self._sides = np.concatenate([upper[is_equal], upper[below], -lower[above], turn @ conic.cone_offsets])
        self._equations, self._linear = int(is_equal.sum()), len(self._sides) - len(conic.cone_offsets)

    def solve(self, price: float, refines: bool, should_stop: Callable[[], bool]) -> tuple[str, Array, Array]:
        """Return the status, x, and the multipliers of all but the box."""
        import clarabel

        conic, identity = self._conic, sparse.eye_array(len(self._conic.slopes), format="csr")
        has_upper, has_lower = conic.upper < _OPEN, conic.lower > -_OPEN
        matrix = sparse.vstack([self._matrix, identity[has_upper], -identity[has_lower]], "csc")
        sides = np.concatenate([self._sides, conic.upper[has_upper], -conic.lower[has_lower]])
        cones = [clarabel.ZeroConeT(self._equations), clarabel.NonnegativeConeT(self._linear - self._equations)]
        cones += [clarabel.SecondOrderConeT(4)] * (len(conic.cone_offsets) // 4)
        cones.append(clarabel.NonnegativeConeT(len(sides) - len(self._sides)))
        prices = np.abs(conic.slopes) + conic.hessian.diagonal()
        scale = price / np.median(prices[prices > 0]) if prices.any() else 1.0
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, _ITERATIONS
        settings.iterative_refinement_enable = refines
        hessian = sparse.csc_matrix(sparse.triu(scale * conic.hessian))
        problem = hessian, scale * conic.slopes, sparse.csc_matrix(matrix), sides, cones
        solver = clarabel.DefaultSolver(*problem, settings)
        solver.set_termination_callback(lambda _: should_stop())
        found = solver.solve()
        return str(found.status), np.array(found.x), np.array(found.z)[: len(self._sides)] / scale

    def least(self, slopes: Array, constant: float, z: Array, span: tuple[Array, Array]) -> float:
        """Return a lower bound on slopes·x + constant. `span` stands in for the bounds that variables lack."""
        z = z.copy()
        z[self._equations : self._linear] = np.maximum(z[self._equations : self._linear], 0.0)
        cones = z[self._linear :].reshape(-1, 4)
        cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
        lower, upper = self._conic.lower, self._conic.upper
        lower = np.where(lower > -_OPEN, lower, np.maximum(lower, span[0]))
        upper = np.where(upper < _OPEN, upper, np.minimum(upper, span[1]))
        residual = slopes + self._matrix.T @ z
        corner = np.where(residual > 0, lower, np.where(residual < 0, upper, 0.0))
        if not np.isfinite(corner).all():
            return -math.inf
        terms = np.abs(self._sides) @ np.abs(z) + (np.abs(slopes) + abs(self._matrix).T @ np.abs(z)) @ np.abs(corner)
        return math.fsum([constant, *(residual * corner), *(-self._sides * z), -_ROUNDING * terms])

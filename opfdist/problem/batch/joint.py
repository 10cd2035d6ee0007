"""Hands the QPs of many members to PIQP, as one sparse QP."""

from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.batch.form import Programmes


@dataclass(frozen=True)
class SparseQp:
    """Minimise ½xᵀHx + gᵀx subject to lower ≤ (x, Jx) ≤ upper."""

    hessian: sparse.csc_array
    gradient: Array
    jacobian: sparse.csc_array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Answer:
    x: Array
    multipliers: Array  # of (x, Jx): positive at an upper limit, negative at a lower one
    solved: bool
    status: str
    iterations: int
    error: float  # of stationarity, relative to the size of its terms
    residual: float  # the larger of the primal and the dual one


def join(programmes: Programmes) -> SparseQp:
    """Return the sum of the members' programmes, one member after another."""
    size = len(programmes.gradient)
    lower, upper = (np.append(limits[:size].T, limits[size:].T) for limits in (programmes.lower, programmes.upper))
    return SparseQp(
        programmes.hessian.joined(), programmes.gradient.T.ravel(), programmes.jacobian.joined(), lower, upper
    )


class Piqp:
    """PIQP's sparse interior-point solver. It keeps its symbolic factorisation while only the limits change."""

    def __init__(self, qp: SparseQp, tol: float, **overrides: float) -> None:
        self._size = size = len(qp.gradient)
        self._equal = qp.lower[size:] == qp.upper[size:]
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol / 1000
        for name, value in overrides.items():
            setattr(settings, name, value)
        rows = qp.jacobian.tocsr()
        equations, others = rows[self._equal].tocsc(), rows[~self._equal].tocsc()
        self._solver.setup(P=qp.hessian, c=qp.gradient, A=equations, G=others, **self._limits(qp.lower, qp.upper))

    def _limits(self, lower: Array, upper: Array) -> dict[str, Array]:
        (x_l, low), (x_u, high) = np.split(lower, [self._size]), np.split(upper, [self._size])
        return {"b": low[self._equal], "h_l": low[~self._equal], "h_u": high[~self._equal], "x_l": x_l, "x_u": x_u}

    def set_limits(self, lower: Array, upper: Array) -> None:
        self._solver.update(**self._limits(lower, upper))

    def solve(self) -> Answer:
        status = self._solver.solve()
        result, rows = self._solver.result, np.empty(len(self._equal))
        rows[self._equal], rows[~self._equal] = result.y, result.z_u - result.z_l
        return Answer(
            np.array(result.x),
            np.append(result.z_bu - result.z_bl, rows),
            status == piqp.PIQP_SOLVED,
            status.name.removeprefix("PIQP_").replace("_", " ").lower(),
            result.info.iter,
            min(result.info.dual_res, result.info.dual_res_rel),
            max(result.info.primal_res, result.info.dual_res),
        )


def by_member(answer: Answer, programmes: Programmes) -> tuple[Array, Array]:
    """Return x and the multipliers of (x, Jx) as entries × members, without whatever was added after `join`."""
    (size, members), rows = programmes.gradient.shape, programmes.jacobian.pattern.shape[0]
    x, on_x = (values[: size * members].reshape(members, size).T for values in (answer.x, answer.multipliers))
    on_rows = answer.multipliers[len(answer.x) :][: rows * members].reshape(members, rows).T
    return np.ascontiguousarray(x), np.vstack([on_x, on_rows])

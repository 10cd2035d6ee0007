"""Solves a linear programme by HiGHS's dual simplex method, with only the limits that turn out to be needed.

A *pass* solves with the rows that HiGHS has so far, and evaluates every row at that point. The worst of the broken
ones join for the next pass, which goes on from the last basis. A point that breaks no row is the optimum of the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.linear import Lp, Reduced, ranks
from opfdist.problem.local import Iterate

_JOINING = 10  # dense rows of each block in a pass, or half as many as it has. One row often relieves its neighbours
_HELD = 1e-6  # in a warm start, a scaled multiplier above this belongs to a limit that binds
# Where hundreds of limits bind, the dense rows outgrow the programme. Beyond both of these, Ipopt is the quicker.
_DENSEST, _FEW_ENTRIES = 10, 1_000_000  # times the programme's entries, and entries
_FINEST = 1e-10  # HiGHS takes no smaller tolerance
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",  # a pass starts from a basis
    "simplex_scale_strategy": 0,  # the programme comes scaled
    "small_matrix_value": 1e-12,  # it drops smaller entries, and a dense row has thousands that would add up
}


@dataclass(frozen=True)
class Pass:
    """`open` means that rows are still broken, or that the pass was stopped. `undecided` is for another solver."""

    verdict: Literal["open", "optimal", "infeasible", "undecided"]
    point: Iterate
    error: float  # the largest in the optimality conditions of the whole programme


def passes(lp: Lp, start: Iterate, tol: float, is_warm: bool, must_stop: Callable[[], bool]) -> Iterator[Pass]:
    """Yield each pass, until one has a verdict. `must_stop` is asked between the pivots, and cuts a pass short."""
    simplex = _Simplex(lp, tol, must_stop)
    simplex.begin(start, is_warm)
    last = Pass("open", Iterate.primal(start.x, len(start.y)), float(lp.excesses(start.x).max(initial=0)))
    while last.verdict == "open":
        yield (last := simplex.next_pass(last))


class _Simplex:
    """HiGHS's rows are the balances, followed by the programme's rows `_joined`."""

    def __init__(self, lp: Lp, tol: float, must_stop: Callable[[], bool]) -> None:
        import highspy  # only a linear problem waits for it to load

        self._highspy, self._highs, self._lp, self._tol = highspy, highspy.Highs(), lp, tol
        try:
            self._reduced = Reduced(lp)
        except RuntimeError:
            self._reduced = Reduced(lp, eliminates=False)
        self._joined, self._is_waiting = np.empty(0, int), self._reduced.is_open.copy()
        for name, setting in _OPTIONS.items():
            self._highs.setOptionValue(name, setting)
        self._highs.setOptionValue("dual_feasibility_tolerance", max(tol / 1000, _FINEST))
        self._allow(tol / 100)
        self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(must_stop()))

    def _allow(self, excess: float) -> None:
        self._excess = max(excess, _FINEST)
        self._highs.setOptionValue("primal_feasibility_tolerance", self._excess)

    def begin(self, start: Iterate, is_warm: bool) -> None:
        """State the equations, the rows that keep the cost bounded, and those that bind at a warm start."""
        lp, reduced, none = self._lp, self._reduced, np.empty(0, np.int32)
        lower, upper = lp.lower[reduced.kept], lp.upper[reduced.kept]
        self._highs.addCols(len(lower), reduced.cost, lower, upper, 0, none, none, np.empty(0))
        balances, rhs = reduced.balances()
        self._balances = len(rhs)
        self._add(balances, rhs, rhs)
        runs_away = np.zeros(len(lp.cost))  # as the level above a piecewise linear cost would
        runs_away[reduced.kept] = np.where(reduced.cost > 0, np.isinf(lower), np.isinf(upper) & (reduced.cost < 0))
        is_needed = (lp.row_lower == lp.row_upper) | ((abs(lp.matrix) @ runs_away > 0) & (reduced.blocks < 0))
        self._join(np.flatnonzero(self._is_waiting & (is_needed | (is_warm & (np.abs(start.y) > _HELD)))))
        if is_warm:
            self._set_basis(start)

    def _set_basis(self, start: Iterate) -> None:
        """What a bound was holding stays on it, and the rest is basic. HiGHS mends a basis that does not add up."""
        lp, kept, kind, basis = self._lp, self._reduced.kept, self._highspy.HighsBasisStatus, self._highspy.HighsBasis()

        def statuses(is_low: Array, is_high: Array, lower: Array, upper: Array) -> list[Any]:
            codes = np.select([is_low & np.isfinite(lower), is_high & np.isfinite(upper)], [0, 1], 2)
            return list(map((kind.kLower, kind.kUpper, kind.kBasic).__getitem__, codes.tolist()))

        is_high = (start.z_upper > _HELD) | (start.x >= lp.upper)
        is_low = (start.z_lower > _HELD) | ((start.x <= lp.lower) & ~is_high)
        basis.col_status = statuses(is_low[kept], is_high[kept], lp.lower[kept], lp.upper[kept])
        y, lower, upper = start.y[self._joined], lp.row_lower[self._joined], lp.row_upper[self._joined]
        rows = statuses((y < -_HELD) | (lower == upper), y > _HELD, lower, upper)
        basis.row_status, basis.alien = [kind.kLower] * self._balances + rows, True
        self._highs.setBasis(basis)

    def _add(self, rows: sparse.csr_array, lower: Array, upper: Array) -> None:
        pattern = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._highs.addRows(len(lower), lower, upper, rows.nnz, *pattern, rows.data)

    def _join(self, rows: Array) -> None:
        if len(rows):
            self._add(*self._reduced.rows(rows))
            self._joined, self._is_waiting[rows] = np.append(self._joined, rows), False

    def _run(self) -> Any:
        """A problem is infeasible only if it is so at the user's tolerance, which is looser than that of the pivots."""
        self._highs.run()
        if self._highs.getModelStatus() == self._highspy.HighsModelStatus.kInfeasible and self._excess < self._tol:
            self._allow(self._tol)
            self._highs.run()
        return self._highs.getModelStatus()

    def next_pass(self, last: Pass) -> Pass:
        """A pass that finds no point keeps that of the `last`."""
        lp, reduced, kind = self._lp, self._reduced, self._highspy.HighsModelStatus
        is_whole = self._highs.getNumRow() == self._balances + len(self._joined)  # HiGHS refuses huge entries
        is_dense = self._highs.getNumNz() > max(_DENSEST * lp.matrix.nnz, _FEW_ENTRIES)
        status = self._run() if is_whole and not is_dense else None
        if status == kind.kInterrupt:
            return last
        if status != kind.kOptimal:
            is_proved = status == kind.kInfeasible and self._has_proof()
            return Pass("infeasible" if is_proved else "undecided", last.point, last.error)
        solution = self._highs.getSolution()
        x = reduced.whole_x(np.array(solution.col_value))
        point, error = lp.point(x, self._multipliers(solution.row_dual, lp.cost), self._tol)
        if not len(broken := self._worst(lp.excesses(x))):
            return Pass("optimal" if error <= self._tol else "undecided", point, error)
        self._join(broken)
        return Pass("open", point, error)

    def _multipliers(self, duals: Any, cost: Array | float) -> Array:
        """HiGHS's duals have the opposite sign."""
        on_balances, on_rows = np.split(-np.array(duals), [self._balances])
        return self._reduced.whole_y(on_balances, self._joined, on_rows, cost)

    def _has_proof(self) -> bool:
        """Return whether HiGHS's reason for infeasibility holds in the programme's own rows."""
        _, has_ray, ray = self._highs.getDualRay()  # type: ignore[attr-defined]
        return has_ray and self._lp.is_refuted_by(self._multipliers(ray, 0.0))

    def _worst(self, excesses: Array) -> Array:
        """Return the broken rows that are to join: all the sparse ones, and the worst dense ones of each block."""
        blocks, broken = self._reduced.blocks, np.flatnonzero(self._is_waiting & (excesses > self._excess))
        broken = broken[np.argsort(-excesses[broken], kind="stable")]
        present = np.bincount(blocks[self._joined] + 1, minlength=blocks.max(initial=-1) + 2)[blocks[broken] + 1]
        return broken[(blocks[broken] < 0) | (ranks(blocks[broken]) < np.maximum(_JOINING, present // 2))]

"""Looks for set-points that meet the limits after an outage. Like the power flow, it only proposes a state.

Primal-dual Newton steps head for the middle of the limits, and end at the first power flow within them.
"""

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.dimensions.outages.freedom import Freedom
from opfdist.models.component import State
from opfdist.problem.kkt import Kkt

_STEPS = 30
_PATIENCE, _PROGRESS = 8, 0.7  # it gives up after so many steps that leave more than this share of the least error
_PUSH = 0.05  # the start's distance from each limit, in its unit
_DAMPING = 0.01  # on a step's length, against a barrier of 1
_FRACTION_TO_BOUNDARY, _KEPT_GAP = 0.95, 0.1
_LARGEST_SLOPE = 30.0  # rows are scaled down to this, or rounding errors spoil a factor without pivoting
_SETTLED = 1e-7  # times a bus's size


class SetPoints:
    """For the outages of one intact cell, whose linear systems all have one pattern."""

    def __init__(self, holds_voltages: bool) -> None:
        self._holds_voltages = holds_voltages
        self._kkt: Kkt | None = None

    def proposed_state(self, cell: Cell, intact: State) -> State | None:
        """Return None if the steps find no such power flow."""
        freedom = Freedom(cell, intact, self._holds_voltages)
        lower, upper, loadings = freedom.lower, freedom.upper, freedom.loadings
        push = np.minimum(_PUSH, (upper - lower) / 4)
        x = np.clip(freedom.start, lower + push, upper - push)
        bounds = np.where(freedom.is_free, [lower, upper], np.inf)
        side, at = np.nonzero(np.isfinite(bounds))
        sign, bound = 1 - 2 * side, bounds[side, at]
        multipliers, least, idle, length = None, np.inf, 0, 0.0
        for _ in range(_STEPS):
            state, lacking, actual, jacobian = freedom.at(x)
            error = max(np.abs(lacking).max(), (actual - upper[loadings]).max(initial=0))
            least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
            if error < _SETTLED:
                return state
            if idle >= _PATIENCE or not np.isfinite(error):
                break
            follows = upper[loadings] - actual >= _KEPT_GAP * (upper - x)[loadings]
            x[loadings] = np.where(follows, actual, x[loadings])
            gaps = sign * (x[at] - bound)
            multipliers = 1 / gaps if multipliers is None else multipliers
            centring = float(length < 1)  # after a full step, only the power flow is left to settle
            stiffness, force = (np.bincount(at, own / gaps, len(x)) for own in (multipliers, centring * sign))
            step = self._step(jacobian, _DAMPING + stiffness, force, np.append(lacking, actual - x[loadings]))
            gap_step = sign * step[at]
            dual_step = centring * (1 / gaps - multipliers) - multipliers * gap_step / gaps
            length = _length(gaps, gap_step)
            x, multipliers = x + length * step, multipliers + _length(multipliers, dual_step) * dual_step
        return None

    def _step(self, jacobian: list[Array], stiffness: Array, force: Array, residual: Array) -> Array:
        """Minimise ½·stiffness·step² − force·step, subject to jacobian·step = −residual."""
        (rows, columns, values), count, size = jacobian, len(force), len(force) + len(residual)
        if self._kkt is None:
            entries, self._slots = np.unique((count + rows) * size + columns, return_inverse=True)
            self._kkt = Kkt([np.divmod(entries, size)], size, count, np.empty(0, int))
        scale = np.ones(len(residual))
        np.maximum.at(scale, rows, np.abs(values) / _LARGEST_SLOPE)
        diagonal, rhs = np.append(stiffness, np.zeros(len(residual))), np.append(force, -residual / scale)
        if self._kkt.factorise([np.bincount(self._slots, values / scale[rows])], diagonal) < 0:
            return np.full(count, np.nan)
        solution = self._kkt.solve(rhs)
        return (solution + self._kkt.solve(rhs - self._kkt.times(solution)))[:count]


def _length(values: Array, step: Array) -> float:
    return float(_FRACTION_TO_BOUNDARY / np.max(-step / values, initial=_FRACTION_TO_BOUNDARY))

"""An agent's functions, with the Hessian of its Lagrangian replaced by damped BFGS matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.problem.functions import Functions

_FIRST_CURVATURE = 10.0  # of a block, in units of Σ
_DAMPING = 0.2  # Powell's: one update leaves at least this share of the curvature along the step
_SHORTEST_STEP = 1e-10  # below it, a difference of gradients is rounding error


def curved_blocks(functions: Functions) -> list[Array]:
    """Return the groups of two or more variables that share nonlinear terms. The Hessian is zero between groups."""
    size, pattern = functions.nlp.size, functions.hessian_pattern
    graph = sparse.coo_array((np.ones(len(pattern[0])), pattern), shape=(size, size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


class SecantFunctions(Functions):
    """Stands in for `Functions`. Each call of `second` updates the matrix from the gradients here and at the last call.

    Every block of `curved_blocks` has a dense matrix, and every other variable a single number. In an AC region the
    voltages are one block, and each generator's cost is learnt apart from them, in one step.
    """

    def __init__(self, exact: Functions, weights: Array) -> None:
        super().__init__(exact.nlp, exact.plan)
        self._blocks = curved_blocks(exact)
        self._singles = np.setdiff1d(np.arange(self.nlp.size), np.concatenate([np.empty(0, int), *self._blocks]))
        self._triangles = [np.tril_indices(len(block)) for block in self._blocks]
        entries = [block[np.array(triangle)] for block, triangle in zip(self._blocks, self._triangles, strict=True)]
        rows, columns = np.hstack([np.tile(self._singles, (2, 1)), *entries])
        self.hessian_pattern, diagonal = (rows, columns), np.flatnonzero(rows == columns)
        self.hessian_diagonal = diagonal[np.argsort(rows[diagonal])]
        self._sigma = weights
        self._objective_weight: float | None = None

    def _forget(self) -> None:
        self._curvatures = self._sigma[self._singles]
        self._matrices = [np.diag(_FIRST_CURVATURE * self._sigma[block]) for block in self._blocks]
        self._last: tuple[Array, Array, Array] | None = None

    def second(self, x: Array, multipliers: Array, objective_weight: float) -> tuple[Array, Array, Array]:
        gradient, jacobian = self.first(x)
        if objective_weight != self._objective_weight:  # a restoration phase begins or ends, with another Lagrangian
            self._objective_weight = objective_weight
            self._forget()
        if self._last is not None:
            (rows, columns), (x_before, gradient_before, jacobian_before) = self.jacobian_pattern, self._last
            of_rows = np.bincount(columns, multipliers[rows] * (jacobian - jacobian_before), len(x))
            self._learn(x - x_before, objective_weight * (gradient - gradient_before) + of_rows)
        self._last = x.copy(), gradient, jacobian
        entries = [matrix[triangle] for matrix, triangle in zip(self._matrices, self._triangles, strict=True)]
        return gradient, jacobian, np.concatenate([self._curvatures, *entries])

    def _learn(self, step: Array, change: Array) -> None:
        if not np.isfinite(step + change).all():
            return
        moved = np.abs(step[self._singles]) > _SHORTEST_STEP
        slopes = change[self._singles][moved] / step[self._singles][moved]
        self._curvatures[moved] = np.maximum(slopes, _DAMPING * self._curvatures[moved])
        for block, matrix in zip(self._blocks, self._matrices, strict=True):
            if np.abs(step[block]).max() > _SHORTEST_STEP:
                update_damped(matrix, step[block], change[block])


def update_damped(matrix: Array, step: Array, change: Array) -> None:
    """B ← B − BssᵀB / sᵀBs + rrᵀ / sᵀr, with r the change in the gradient, mixed with Bs so that sᵀr ≥ 0.2·sᵀBs."""
    predicted = matrix @ step
    believed, measured = step @ predicted, step @ change
    if not believed > 0:
        return
    if measured < _DAMPING * believed:
        share = (1 - _DAMPING) * believed / (believed - measured)
        change = share * change + (1 - share) * predicted
    matrix += np.outer(change, change / (step @ change)) - np.outer(predicted, predicted / believed)

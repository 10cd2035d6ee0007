"""Anderson acceleration of a fixed-point iteration u ← u + g(u)."""

import numpy as np

from opfdist.arrays import Array

_REGULARISATION = 1e-7  # on each point's weight, times its squared distance; it bounds the step where g is flat


def extrapolate(points: Array, residuals: Array, relaxation: float) -> Array:
    """Return the next u from the past ones and their g, one a row, the current one last.

    This is type II: find the affine combination of the points whose combined g is least, and step from there. Where g
    is affine, as it is for quadratic costs once the active constraints have settled, it behaves like GMRES.
    """
    moves, changes = points[-1] - points[:-1], residuals[-1] - residuals[:-1]
    gram = changes @ changes.T
    distances = (moves**2).sum(axis=1) + np.diag(gram)
    weights = np.linalg.solve(gram + np.diag(_REGULARISATION * distances + 1e-200), changes @ residuals[-1])
    return points[-1] + relaxation * residuals[-1] - weights @ (moves + relaxation * changes)

"""Anderson acceleration of a fixed-point iteration u ← u + g(u)."""

import numpy as np

from opfdist.arrays import Array

_REGULARISATION = 1e-7  # on each point's weight, times its squared distance; it bounds the step where g is flat


def extrapolate(points: Array, residuals: Array, relaxation: float) -> Array:
    """Return the next u from the past ones and their g, one a row, the current one last.

    This is type II: find the affine combination of the points whose combined g is least, and step from there. Where g
    is affine, as it is for quadratic costs once the active constraints have settled, it behaves like GMRES.

    A small g also draws it to saddle points and plateaus. So a move against g gives way to the plain step.
    """
    moves, changes = points[-1] - points[:-1], residuals[-1] - residuals[:-1]
    gram = changes @ changes.T
    distances = (moves**2).sum(axis=1) + np.diag(gram)
    weights = np.linalg.solve(gram + np.diag(_REGULARISATION * distances + 1e-200), changes @ residuals[-1])
    plain = relaxation * residuals[-1]
    move = plain - weights @ (moves + relaxation * changes)
    return points[-1] + (plain if move @ plain < 0 else move)

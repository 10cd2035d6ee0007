"""Anderson acceleration of a fixed-point iteration u ← u + g(u)."""

from collections import deque

import numpy as np

from opfdist.arrays import Array


class Anderson:
    """Type II: combine the last points so that the combined residual g is least, and step from there."""

    def __init__(self, memory: int, regularisation: float = 1e-8) -> None:
        self._points: deque[Array] = deque(maxlen=memory + 1)
        self._residuals: deque[Array] = deque(maxlen=memory + 1)
        self._regularisation = regularisation

    def forget(self) -> None:
        self._points.clear()
        self._residuals.clear()

    def advance(self, point: Array, residual: Array) -> Array:
        self._points.append(point)
        self._residuals.append(residual)
        moves, changes = np.diff(self._points, axis=0), np.diff(self._residuals, axis=0)
        if not changes.any():
            return point + residual
        sizes = (moves**2).sum(axis=1) + (changes**2).sum(axis=1) + 1e-300
        gram = changes @ changes.T + np.diag(self._regularisation * sizes)
        return point + residual - np.linalg.solve(gram, changes @ residual) @ (moves + changes)

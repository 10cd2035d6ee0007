"""The coordinator's matrix W = Σ Wᵢ over the coupling rows: its factorisation, inertia and solves."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from opfdist.arrays import Array


class Schur:
    def __init__(self, rows: Sequence[Array], size: int) -> None:
        self._places, self._size = [np.ix_(own, own) for own in rows], size

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        """Return the number of negative eigenvalues, or None if the matrix is singular."""
        if not self._size:
            return 0
        whole = np.diag(np.full(self._size, diagonal))
        for place, matrix in zip(self._places, matrices, strict=True):
            whole[place] += matrix
        self._factor, self._pivots, info = lapack.dsytrf(whole.T, lower=1, lwork=64 * self._size, overwrite_a=1)
        pivots = self._factor.diagonal()
        if info or not np.isfinite(pivots).all():
            return None
        single = self._pivots > 0  # each 2×2 pivot has one negative eigenvalue
        return int(np.count_nonzero(pivots[single] < 0) + np.count_nonzero(~single) // 2)

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factor, self._pivots, rhs, lower=1)[0] if self._size else rhs

"""The inertia of a sparse symmetric matrix that is used once."""

import numpy as np
from scipy import sparse

from opfdist.problem.kkt import Kkt


def positive_eigenvalues(matrix: sparse.sparray, primal: int) -> int | None:
    """Return their number, or None if the matrix is singular. Rows after the first `primal` are constraints."""
    lower, size = sparse.tril(matrix, format="coo"), matrix.shape[0]
    kkt = Kkt([(lower.row.astype(int), lower.col.astype(int))], size, primal, np.empty(0, int))
    positive = kkt.factorise([lower.data], np.zeros(size))
    return None if positive < 0 else positive

"""ALADIN's coupled QP, condensed onto the coupling rows. Its size does not depend on the number of members."""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.sharing.members import Members
from opfdist.problem.batch import banded


def condense(members: Members, factor: Array) -> Array:
    """Return the lower triangle of W = Σ AᵢHᵢ⁻¹Aᵢᵀ, given the factors of the Hᵢ."""
    matrix = banded.summed_inverse(factor, members.qps.coupling.scaled(np.sqrt(members.counts)))
    return matrix[np.tril_indices(len(matrix))]


def coupled_step(triangles: Sequence[Array], penalty: float, mismatch: Array) -> Array:
    """Return the Δλ that solves (ΣW + I/μ)Δλ = mismatch."""
    lower = np.zeros((len(mismatch),) * 2)
    lower[np.tril_indices(len(lower))] = np.sum(triangles, axis=0)
    return np.linalg.solve(lower + np.tril(lower, -1).T + np.eye(len(lower)) / penalty, mismatch)

"""Looks for evidence that an agent's problem is not convex."""

import numpy as np
import qdldl
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.local import LocalProblem

_SAMPLES = 4


def nonconvex_part(local: LocalProblem) -> str | None:
    """Name the objective or a constraint that curves the wrong way at one of a few points, if any does.

    Sampling can refute convexity but not prove it. It is exact for a quadratic cost with linear constraints.
    """
    nlp, functions, random = local.nlp, local.functions, np.random.default_rng(0)
    reach = 1 + np.abs(nlp.start)
    low = np.where(np.isfinite(nlp.lower), nlp.lower, nlp.start - reach)
    high = np.where(np.isfinite(nlp.upper), nlp.upper, nlp.start + reach)
    for _ in range(_SAMPLES):
        x = low + (high - low) * random.random(nlp.size)
        if not _curves_up(functions, x, np.zeros(nlp.row_count), 1.0):
            return "the objective"
        for bound, sign in ((nlp.row_upper, 1), (nlp.row_lower, -1)):
            weights = sign * np.isfinite(bound) * np.exp(3 * random.normal(size=nlp.row_count))
            if not _curves_up(functions, x, weights, 0.0):
                return local.row_name(_culprit(functions, x, weights))
    return None


def _culprit(functions: Functions, x: Array, weights: Array) -> int:
    """Bisect. If a sum of rows is not convex, then neither is one of its halves."""
    rows = np.arange(len(weights))
    while len(rows) > 1:
        first, second = np.array_split(rows, 2)
        chosen = np.zeros(len(weights))
        chosen[first] = weights[first]
        rows = second if _curves_up(functions, x, chosen, 0.0) else first
    return int(rows[0])


def _curves_up(functions: Functions, x: Array, weights: Array, objective_weight: float) -> bool:
    """Whether the weighted sum's Hessian is positive semidefinite. A point outside the domain is no evidence."""
    entries = functions.second(x, weights, objective_weight)[2]
    if not entries.any() or not np.isfinite(entries).all():
        return True
    entries[functions.hessian_diagonal] += 1e-10 * np.abs(entries).max()
    upper = sparse.csc_matrix((entries, functions.hessian_pattern[::-1]), shape=(len(x), len(x)))
    try:
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):  # a zero pivot
        return False

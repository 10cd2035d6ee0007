"""Anderson acceleration of a fixed-point iteration u ← u + g(u)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.first_order.rounds import Response, Rounds

_MEMORY = 50
_RELAXATION = 1.5
_REGULARISATION = 1e-7  # on each point's weight, times its squared distance; it bounds the step where g is flat


def extrapolate(
    points: Array, residuals: Array, relaxation: float, total: Callable[[Array], Array] = np.asarray
) -> Array:
    """Return the next u from the past ones and their g, one a row, the current one last.

    This is type II: find the affine combination of the points whose combined g is least, and step from there. Where g
    is affine, as it is for quadratic costs once the active constraints have settled, it behaves like GMRES.

    A small g also draws it to saddle points and plateaus. So a move against g gives way to the plain step. `total` adds
    the products up over agents that hold the other entries.
    """
    moves, changes = points[-1] - points[:-1], residuals[-1] - residuals[:-1]
    sums = total(np.vstack([changes @ changes.T, (moves**2).sum(axis=1), changes @ residuals[-1]]))
    gram, distances, overlaps = sums[:-2], sums[-2] + np.diag(sums[:-2]), sums[-1]
    weights = np.linalg.solve(gram + np.diag(_REGULARISATION * distances + 1e-200), overlaps)
    plain = relaxation * residuals[-1]
    move = plain - weights @ (moves + relaxation * changes)
    return points[-1] + (plain if total(move @ plain) < 0 else move)


class Acceleration:
    """Extrapolates from the last responses. They hold under any penalties, so the memory outlives a change of ρ.

    The safeguard: an extrapolated round counts only if it shortens ADMM's step, as a plain round is sure to on a convex
    problem. Otherwise the memory is dropped, and a plain step is taken from the last round that counted.
    """

    def __init__(self, rounds: Rounds, plain: bool) -> None:
        self._rounds, memory = rounds, 0 if plain else _MEMORY
        self._responses: deque[Response] = deque(maxlen=memory + 1)
        self._relaxation = _RELAXATION if memory else 1.0
        self._has_failed = False

    def accepts(self, response: Response | None, penalties: Array) -> bool:
        known, self._has_failed = self._responses, response is None
        if response is not None:
            is_plain = len(known) <= 1
            if is_plain or self._rounds.step_length <= self._rounds.lengths(penalties, known[-1].step(penalties))[0]:
                known.append(response)
                return True
        while len(known) > 1:
            known.popleft()
        return False

    def next_aims(self, aims: Array, penalties: Array) -> Array:
        known, root = self._responses, np.sqrt(penalties)
        if self._has_failed:  # go half way back to where the agents last succeeded
            return (aims + known[-1].aims(penalties)) / 2 if known else aims
        points = root * np.array([response.aims(penalties) for response in known])
        steps = root * np.array([response.step(penalties) for response in known])
        if len(known) == 1:  # which needs no sums
            return (points[0] + self._relaxation * steps[0]) / root
        return extrapolate(points, steps, self._relaxation, self._rounds.problem.sum) / root

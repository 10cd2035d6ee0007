"""The search for a shift δ of the Hessian that gives a Newton system the inertia of a minimum."""

from collections.abc import Iterator, Sequence

from opfdist.methods.newton.constants import (
    FIRST_SHIFT,
    MAX_SHIFT,
    MIN_SHIFT,
    ROW_SHIFT,
    SHIFT_DECREASE,
    SHIFT_INCREASE,
)
from opfdist.methods.newton.messages import Condensed
from opfdist.methods.newton.schur import CouplingSystem


class Shifts:
    """Yields `least`, then a share of the last shift that was needed, then a larger one each time."""

    def __init__(self) -> None:
        self.least = self._last = 0.0

    def __iter__(self) -> Iterator[float]:
        yield self.least
        shift = max(self._last / SHIFT_DECREASE, MIN_SHIFT) if self._last else FIRST_SHIFT
        shift = max(shift, SHIFT_INCREASE * self.least)
        while shift < MAX_SHIFT:
            self._last = shift
            yield shift
            shift *= SHIFT_INCREASE


def row_shift(delta_c: float, mu: float | None) -> float:
    """Return what W's diagonal gains from the slack on the coupling rows."""
    return delta_c + (1 / mu if mu else 0.0) + ROW_SHIFT


def factorise_if_minimum(system: CouplingSystem, replies: Sequence[Condensed], diagonal: float) -> bool:
    """Factorise W, and return whether Σ n₊(Kᵢ) + n₋(W) is the number of variables. No agent need be convex alone."""
    if any(reply.excess is None for reply in replies):
        return False
    negative = system.factorise([reply.matrix for reply in replies], diagonal)
    return negative is not None and negative + sum(reply.excess or 0 for reply in replies) >= 0

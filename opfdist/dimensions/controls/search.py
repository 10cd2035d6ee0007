"""Looks for the best whole positions, given a function that solves with each position between two bounds.

It rounds all at once; rounds a share at a time, so that the others can make up for it; tries each one's other
neighbouring step; and branches on what is left. It stops as soon as it is as good as the continuous optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, inf
from typing import Any

import numpy as np

from opfdist.arrays import Array

_ON_A_STEP = 0.02  # a position this near to a whole one is held with the next share at no loss
_SHARE = 1 / 3  # of the free positions, which a dive holds at a time
_JUMP = 1e-3  # of the cost; a share that adds more, and more than all before it, hides a position rounded the wrong way
_CAREFUL = 80  # solves, after which a dive no longer looks for such a position
_NEIGHBOURS = 30  # solves that try another step of one position
_PATIENCE = 12  # of those in a row that gain nothing
_BRANCHES = 60  # solves of the branch and bound
_FEW = 8  # positions; for more, so short a tree seldom improves on a point that is known


@dataclass(frozen=True)
class Trial:
    """An optimum within bounds."""

    lower: Array
    upper: Array
    positions: Array
    cost: float
    result: Any

    @property
    def is_whole(self) -> bool:
        return bool((self.lower == self.upper).all())

    def holding(self, chosen: Any, at: Array) -> tuple[Array, Array]:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[chosen] = upper[chosen] = at[chosen]
        return lower, upper


Solver = Callable[[Array, Array, Trial], Trial | None]  # from a trial's point; None if it finds no optimum


class Search:
    def __init__(self, solve: Solver, relaxed: Trial, gap: float) -> None:
        """A point within `gap` of a bound on the cost is as good as that bound."""
        self._solve, self._relaxed, self._gap = solve, relaxed, gap
        self.best: Trial | None = relaxed if relaxed.is_whole else None
        self.is_complete = False  # whether it has ruled out all other positions
        self._tried: dict[bytes, Trial | None] = {}

    def run(self) -> None:
        for stage in (self._round, self._dive, self._try_neighbours, self._branch):
            if not self._can_improve(self._relaxed):
                return
            stage()

    def _can_improve(self, bound: Trial) -> bool:
        return bound.cost < (self.best.cost if self.best else inf) - self._gap

    def _try(self, bounds: tuple[Array, Array], start: Trial) -> Trial | None:
        if (key := _key(bounds)) not in self._tried:
            self._tried[key] = trial = self._solve(*bounds, start)
            if trial and trial.is_whole and (self.best is None or trial.cost < self.best.cost):
                self.best = trial
        return self._tried[key]

    def _round(self) -> None:
        self._try((np.round(self._relaxed.positions),) * 2, self._relaxed)

    def _dive(self) -> None:
        trial: Trial | None = self._relaxed
        while trial and not trial.is_whole and self._can_improve(trial):
            trial = self._hold_more(trial)

    def _hold_more(self, trial: Trial) -> Trial | None:
        """Hold those that are nearest to a step. If that fails or costs much, hold fewer, and at last round away."""
        nearest, free = np.round(trial.positions), np.flatnonzero(trial.lower < trial.upper)
        distance = np.abs(trial.positions - nearest)
        order, settled = free[np.argsort(distance[free], kind="stable")], int((distance[free] <= _ON_A_STEP).sum())
        count = settled + ceil(_SHARE * (len(free) - settled))
        usual = max(_JUMP * abs(self._relaxed.cost), trial.cost - self._relaxed.cost)
        while count:
            found = self._try(trial.holding(order[:count], nearest), trial)
            if found and (found.cost - trial.cost <= usual or len(self._tried) > _CAREFUL):
                return found
            count //= 2
        other = self._try(trial.holding(order[0], _beyond(trial, nearest)), trial)
        return min(filter(None, (found, other)), key=lambda own: own.cost, default=None)

    def _try_neighbours(self) -> None:
        """Move one position by a step towards its continuous optimum. They take turns, the furthest from it first."""
        idle, turns = 0, np.zeros(len(self._relaxed.positions))
        for _ in range(_NEIGHBOURS):
            if (best := self.best) is None or idle >= _PATIENCE or not self._can_improve(self._relaxed):
                return
            distance, moved = np.abs(self._relaxed.positions - best.positions), _beyond(self._relaxed, best.positions)
            order = (k for k in np.lexsort((-distance, turns)) if distance[k] > _ON_A_STEP)
            if (k := next((k for k in order if _key(best.holding(k, moved)) not in self._tried), None)) is None:
                return
            trial = self._try(best.holding(k, moved), best)
            idle = 0 if trial and trial.cost < best.cost - self._gap else idle + 1
            turns[k] += 1

    def _branch(self) -> None:
        """Depth first until there is a whole point, and then from the lowest bound."""
        if self.best and np.count_nonzero(self._relaxed.lower < self._relaxed.upper) > _FEW:
            return
        pending, most = [self._relaxed], len(self._tried) + _BRANCHES
        while pending := [trial for trial in pending if self._can_improve(trial) and not trial.is_whole]:
            if len(self._tried) >= most:
                return
            trial = pending.pop(int(np.argmin([own.cost for own in pending])) if self.best else -1)
            children = filter(None, (self._try(bounds, trial) for bounds in _halves(trial)))
            pending += sorted(children, key=lambda child: -child.cost)
        self.is_complete = True


def _key(bounds: tuple[Array, Array]) -> bytes:
    return bytes((np.array(bounds) + 0.0).tobytes())


def _beyond(trial: Trial, whole: Array) -> Array:
    """Return the steps next to these, on the side of a trial's positions."""
    moved = whole + np.where(trial.positions > whole, 1, -1)
    return np.where((moved < trial.lower) | (moved > trial.upper), 2 * whole - moved, moved)


def _halves(trial: Trial) -> list[tuple[Array, Array]]:
    """Divide the range of the position that is furthest from a step."""
    k = np.argmax(np.where(trial.lower < trial.upper, np.abs(trial.positions - np.round(trial.positions)), -1))
    below, above = trial.upper.copy(), trial.lower.copy()
    below[k] = np.clip(np.floor(trial.positions[k]), trial.lower[k], trial.upper[k] - 1)
    above[k] = below[k] + 1
    return [(trial.lower, below), (above, trial.upper)]

"""Puts the controls on whole steps, by further solves with each position between two bounds.

The search rounds all at once. It then rounds a share at a time, so that the others can make up for it, tries each
one's other neighbouring step, and branches on what is left. It stops once it is as good as the continuous optimum.

The coordinator learns the positions and their ranges, and sends bounds on them. The models stay with the agents.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.drivers.task import Solver, Task
from opfdist.engine.engine import Engine
from opfdist.engine.solve import Outcome
from opfdist.methods.monitor import Status
from opfdist.region_agent import edits

_GAP = 1e-5  # of the objective: a smaller gain is not worth a solve
# A trial that takes this many times the continuous solve's rounds, and at least so many, counts as having no optimum.
_SLOWER, _ROUNDS = 3, 60
_ON_A_STEP = 0.02  # a position this near to a whole one is held with the next share at no loss
_SHARE = 1 / 3  # of the free positions, which a dive holds at a time
_JUMP = 1e-3  # of the cost; a share that adds more, and more than all before it, hides a position rounded the wrong way
_CAREFUL = 80  # solves, after which a dive no longer looks for such a position
_NEIGHBOURS = 30  # solves that try another step of one position
_PATIENCE = 12  # of those in a row that gain nothing
_BRANCHES = 60  # solves of the branch and bound
_FEW = 8  # positions; for more, so short a tree seldom improves on a point that is known


def with_whole_steps(solve: Solver, engine: Engine) -> Solver:
    """The solver that this returns gives the best optimum on whole steps that the search finds."""

    def solve_on_steps(task: Task) -> Outcome:
        before, first = engine.totals, solve(task)
        if not first.is_optimal:
            return first
        trials = _Trials(solve, engine, task, first)
        if not len(trials.relaxed.positions):
            return first.adding("There is no control to put on a step.")
        search = Search(trials.solve, trials.relaxed, max(_GAP, first.tol) * abs(first.objective))
        try:
            search.run()
            status, message = _verdict(search, trials.are_all_settled, engine.totals.since(before).in_words())
        except _Stopped as stop:
            status, message = stop.args
            message += " The tables show the best whole steps so far." if search.best else " No whole steps were found."
        trials.hold(trials.relaxed.lower, trials.relaxed.upper)  # the next solve starts free
        shown = replace(search.best.result if search.best else first, status=status, message=message)
        return shown.adding(continuous_objective=first.objective, discrete_solves=trials.count)

    return solve_on_steps


class _Stopped(Exception):
    """Its arguments are a status and a message."""


def _verdict(search: "Search", are_all_settled: bool, effort: str) -> tuple[Status, str]:
    if search.best:
        return "optimal", f"Converged on whole steps, in {effort}."
    return "infeasible" if search.is_complete and are_all_settled else "failed", (
        f"No whole steps were found that meet every limit, in {effort}. The tables show the continuous optimum. "
        "Soft limits, such as --voltage-cost, would let the nearest steps pass."
    )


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


class _Trials:
    """Solves one task again, within other bounds on the positions."""

    def __init__(self, solve: Solver, engine: Engine, task: Task, first: Outcome) -> None:
        self._solve, self._engine, self._task = solve, engine, task
        self._rounds = max(_SLOWER * len(first.history), _ROUNDS)
        self.count, self.are_all_settled = 0, True  # whether each has ended optimal or infeasible
        ranges = engine.agents.manage(edits.position_ranges)
        self._splits = np.cumsum([reply.shape[1] for reply in ranges])[:-1]
        lower, upper = np.hstack(ranges)
        self.relaxed = self._trial(lower, upper, first)

    def _trial(self, lower: Array, upper: Array, outcome: Outcome) -> Trial:
        positions = np.concatenate(self._engine.agents.manage(edits.positions))
        return Trial(lower, upper, np.clip(positions, lower, upper), outcome.cost, outcome)

    def hold(self, lower: Array, upper: Array) -> None:
        self._engine.agents.update(edits.bound_positions, np.split(np.array([lower, upper]), self._splits, axis=1))

    def solve(self, lower: Array, upper: Array, start: Trial) -> Trial | None:
        if stop := self._engine.stop():
            raise _Stopped(stop.status, stop.message)
        self.hold(lower, upper)
        outcome = self._solve(self._task.trial(start.result.state, self._rounds))
        self.count += 1
        self.are_all_settled &= outcome.status in ("optimal", "infeasible")
        if outcome.status == "interrupted":
            raise _Stopped("interrupted", outcome.message)
        return self._trial(lower, upper, outcome) if outcome.is_optimal else None


SolveWithin = Callable[[Array, Array, Trial], Trial | None]  # from a trial's point; None if it finds no optimum


class Search:
    def __init__(self, solve: SolveWithin, relaxed: Trial, gap: float) -> None:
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
        return min(filter(None, (found, other)), key=lambda tried: tried.cost, default=None)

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
            trial = pending.pop(int(np.argmin([waiting.cost for waiting in pending])) if self.best else -1)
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

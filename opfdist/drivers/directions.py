"""Gives each two-way DC line and each storage unit one direction, where an optimum runs it both ways at once.

Such an optimum wastes power in the losses, which pays where a price is negative and costs nothing where it is zero.
It is no real operating point, but its cost is a lower bound. So a branch and bound follows, by further solves of the
same agents under the same method. The coordinator learns each one's waste and the sign of its net flow.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.drivers.task import Solver, Task
from opfdist.engine.engine import Engine, Totals
from opfdist.engine.solve import Outcome
from opfdist.errors import warn
from opfdist.methods.monitor import CHECK_MARGIN
from opfdist.opf.case import Case
from opfdist.region_agent import edits

_GAP = 1e-5  # of the objective: a smaller gain is not worth a solve
_SOLVES, _SOLVES_WITHOUT_ANSWER = 12, 30  # after which the search ends
_SLOWER, _ROUNDS = 5, 100  # a further solve may take this many times the first one's rounds, and at least so many


class _Words(NamedTuple):
    """What the messages say of the elements that waste power."""

    things: str
    fault: str
    remedy: str

    @property
    def both_ways(self) -> str:
        return f"{self.fault} at once, which wastes power and is no real operating point"


_LINES = _Words("the DC lines", "a DC line runs both ways", "each DC line running one way")
_STORAGE = _Words("the storage", "storage runs both ways", "no storage charging and discharging at once")
_BOTH = _Words("the DC lines and the storage", "DC lines or storage run both ways", "each running one way")


class _Choice(NamedTuple):
    directions: Array  # of each line and unit in each cell: 1, −1, or 0 where it is open
    bound: float  # on the cost, from the solve that led to it


def with_one_direction(solve: Solver, engine: Engine) -> Solver:
    """The solver that this returns gives the best optimum in which nothing runs both ways."""

    def solve_one_way(task: Task) -> Outcome:
        case = task.problem.stated  # None for a split folder, whose owners must be asked
        before, first = engine.totals, solve(task)
        if not first.is_optimal or (case is not None and not _may_waste(case)):
            return first
        again = task.trial(first.state, max(_SLOWER * len(first.history), _ROUNDS))
        search = _Search(first, engine, lambda: solve(again), before)
        if not search.open:
            return first
        if case is not None and case.form.is_relaxed:  # to hold a direction could lift its cost above the true optimum
            return _noted(first, f"In this relaxation {search.words.both_ways}. The cost is still a lower bound.")
        return search.run(task.is_one_of_many)

    return solve_one_way


def _may_waste(case: Case) -> bool:
    return bool(case.network.dclines.is_two_way.any() or len(case.grid.storage))


def _noted(outcome: Outcome, note: str) -> Outcome:
    warn(note)
    return outcome.adding(note)


class _Search:
    """A depth-first search, which tries the directions of the net flows first."""

    def __init__(self, first: Outcome, engine: Engine, solve_again: Callable[[], Outcome], before: Totals) -> None:
        self._first, self._engine, self._solve_again, self._before = first, engine, solve_again, before
        self._gap = max(_GAP, first.tol) * abs(first.objective)
        replies = engine.agents.manage(edits.dcline_waste)
        self._splits = np.cumsum([reply.shape[1] for reply in replies])[:-1]
        self._free = np.zeros(sum(reply.shape[1] for reply in replies))
        self._wasting: set[bool] = set()  # True once storage has wasted power, and False once a DC line has
        self.open = self._branches(self._free, first, np.hstack(replies))
        self._unsettled: list[float] = []  # the bounds of the choices whose solves gave no verdict

    @property
    def words(self) -> _Words:
        return _BOTH if len(self._wasting) > 1 else _STORAGE if True in self._wasting else _LINES

    def run(self, takes_first: bool) -> Outcome:
        best, directions, cost, last = None, self._free, math.inf, self._first
        while self.open and not last.is_stopped and not (takes_first and best):
            if self._effort().solves >= (_SOLVES_WITHOUT_ANSWER if best is None else _SOLVES):
                break
            choice = self.open.pop()
            last = self._solve(choice.directions)
            if last.status == "optimal":
                flows = np.hstack(self._engine.agents.manage(edits.dcline_waste))
                branches = self._branches(choice.directions, last, flows)
                if not branches and last.cost < cost:
                    best, directions, cost = last, choice.directions, last.cost
                self.open = [other for other in self.open + branches if other.bound < cost - self._gap]
            elif last.status != "infeasible":
                self._unsettled.append(choice.bound)
        if best is not None and best is not last and not last.is_stopped:
            best = last = self._solve(directions)  # whoever goes on from here reads the agents' last point
        self._hold(self._free)  # the next solve starts free
        return self._verdict(best, last, takes_first)

    def _branches(self, held: Array, outcome: Outcome, flows: Array) -> list[_Choice]:
        """Divide a choice at the elements that waste power. The last branch has them all follow their net flows.

        Each other branch turns one of them round, and holds only those before it, so no two branches overlap.
        """
        waste, signs, is_storage = flows
        wasting = np.flatnonzero((waste > CHECK_MARGIN * self._first.tol) & (held == 0))
        self._wasting.update((is_storage[wasting] > 0).tolist())
        directions, bound, branches = held.copy(), outcome.cost, []
        for line in wasting[np.argsort(waste[wasting], kind="stable")]:
            directions[line] = -signs[line]
            branches.append(_Choice(directions.copy(), bound))
            directions[line] = signs[line]
        return [*branches, _Choice(directions, bound)] if branches else []

    def _hold(self, directions: Array) -> None:
        self._engine.agents.update(edits.set_directions, np.split(directions, self._splits))

    def _solve(self, directions: Array) -> Outcome:
        self._hold(directions)
        return self._solve_again()

    def _effort(self) -> Totals:
        return self._engine.totals.since(self._before)

    def _verdict(self, best: Outcome | None, last: Outcome, takes_first: bool) -> Outcome:
        effort, words = self._effort().in_words(), self.words
        bounds = [*self._unsettled, *(choice.bound for choice in self.open)]
        relaxed = f"In the tables {words.both_ways}."
        if last.is_stopped:
            shown = relaxed if best is None else f"The tables show the best directions of {words.things} so far."
            return replace(best or self._first, status=last.status, message=f"{last.message} {shown}")
        if best is None:
            message = f"No directions of {words.things} were found that meet every limit, in {effort}. {relaxed}"
            return replace(self._first, status="failed" if bounds else "infeasible", message=message)
        if best.status != "optimal":
            return best
        added = max(best.cost - self._first.cost, 0.0)
        added = added if added > self._gap else 0.0
        price = f"That costs {added:.6g} more than running both ways." if added else "That costs nothing."
        best = replace(best, message=f"Converged with {words.remedy}, in {effort}. {price}").adding(one_way_cost=added)
        if True in self._wasting:
            best = best.adding("Storage would have charged and discharged at once. Further solves have removed that.")
        gain = best.cost - min(bounds, default=math.inf)
        if gain <= self._gap:
            return best
        if takes_first:
            return best.adding(f"The first directions of {words.things} that would do were kept. Others may cost less.")
        return _noted(
            best,
            f"Not all directions of {words.things} were tried. Others may improve the objective by up to {gain:.4g}.",
        )

"""Gives each two-way DC line one direction of flow, where an optimum runs it both ways at once.

Such an optimum wastes power in the line's losses, which pays where a price is negative and costs nothing where it is
zero. It is no real operating point, but its cost is a lower bound. So a branch and bound follows, by further solves of
the same agents under the same method. The coordinator learns each line's waste and the sign of its net flow.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.check import group_of
from opfdist.cells.state import own_states
from opfdist.engine.closed_loop import total_of
from opfdist.errors import warn
from opfdist.methods.base import own_solution
from opfdist.methods.monitor import CHECK_MARGIN
from opfdist.models.components.dclines import hold_directions, wasted_power
from opfdist.problem.units import bounded_size
from opfdist.report.result import Result
from opfdist.results.result import ADDED_COUNTS
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.words import counted

_GAP = 1e-5  # of the objective: a smaller gain is not worth a solve
_SOLVES, _SOLVES_WITHOUT_ANSWER = 12, 30  # after which the search ends
_COUNTS = ("iterations", "floats_sent", *ADDED_COUNTS, "simulated_seconds")
_STOPS = ("interrupted", "time_limit")
_BOTH_WAYS = "a DC line runs both ways at once, which wastes power and is no real operating point"


class _Choice(NamedTuple):
    directions: Array  # of each two-way line in each cell: 1, −1, or 0 where it is open
    bound: float  # on the cost, from the solve that led to it


def with_one_direction(
    first: Result, agents: Agents, solve_again: Callable[[Result], Result], is_relaxation: bool
) -> Result:
    """Return the best optimum in which no line runs both ways, with the rounds and messages of all solves."""
    if first.status != "optimal":
        return first
    search = _Search(first, agents, solve_again)
    if not search.open:
        return first
    if is_relaxation:  # to hold a direction could lift its cost above the true optimum
        return _noted(first, f"In this relaxation {_BOTH_WAYS}. The cost is still a lower bound.")
    shown = search.run()
    total = total_of(search.results)
    return replace(
        shown,
        **{name: getattr(total, name) for name in _COUNTS},
        options=first.options,
        tables=shown.tables | {"history": total.history},
    )


def _noted(result: Result, note: str) -> Result:
    warn(note)
    return replace(result, notes=(*result.notes, note))


class _Search:
    """A depth-first search, which tries the directions of the net flows first."""

    def __init__(self, first: Result, agents: Agents, solve_again: Callable[[Result], Result]) -> None:
        self._first, self._agents, self._solve_again = first, agents, solve_again
        self._sense, self.results = min(outline.sense for outline in agents.outlines), [first]
        self._gap = max(_GAP, first.options["tol"]) * abs(first.objective)
        replies = agents.manage(_flows, [None] * len(agents))
        self._splits = np.cumsum([reply.shape[1] for reply in replies])[:-1]
        self._free = np.zeros(sum(reply.shape[1] for reply in replies))
        self.open = self._branches(self._free, first, np.hstack(replies))
        self._unsettled: list[float] = []  # the bounds of the choices whose solves gave no verdict

    def run(self) -> Result:
        best, directions, cost, last = None, self._free, math.inf, self._first
        while self.open and last.status not in _STOPS:
            if len(self.results) >= (_SOLVES_WITHOUT_ANSWER if best is None else _SOLVES):
                break
            choice = self.open.pop()
            last = self._solve(choice.directions)
            if last.status == "optimal":
                flows = np.hstack(self._agents.manage(_flows, [None] * len(self._agents)))
                branches = self._branches(choice.directions, last, flows)
                if not branches and self._sense * last.objective < cost:
                    best, directions, cost = last, choice.directions, self._sense * last.objective
                self.open = [other for other in self.open + branches if other.bound < cost - self._gap]
            elif last.status != "infeasible":
                self._unsettled.append(choice.bound)
        if best is not None and best is not last and last.status not in _STOPS:
            best = last = self._solve(directions)  # whoever goes on from here reads the agents' last point
        self._hold(self._free)  # a horizon's next step starts free
        return self._verdict(best, last)

    def _branches(self, held: Array, result: Result, flows: Array) -> list[_Choice]:
        """Divide a choice at the lines that waste power. The last branch has them all follow their net flows.

        Each other branch turns one line round, and holds only those before it, so no two branches overlap.
        """
        waste, signs = flows
        wasting = np.flatnonzero((waste > CHECK_MARGIN * self._first.options["tol"]) & (held == 0))
        directions, bound, branches = held.copy(), self._sense * result.objective, []
        for line in wasting[np.argsort(waste[wasting], kind="stable")]:
            directions[line] = -signs[line]
            branches.append(_Choice(directions.copy(), bound))
            directions[line] = signs[line]
        return [*branches, _Choice(directions, bound)] if branches else []

    def _hold(self, directions: Array) -> None:
        self._agents.update(_set_directions, np.split(directions, self._splits))

    def _solve(self, directions: Array) -> Result:
        self._hold(directions)
        result = self._solve_again(self._first)
        self.results.append(replace(result, state=None, tables={"history": result.history}))
        return result

    def _verdict(self, best: Result | None, last: Result) -> Result:
        rounds = sum(result.iterations for result in self.results)
        effort = f"{counted(len(self.results), 'solve')} of {rounds} rounds in all"
        bounds = [*self._unsettled, *(choice.bound for choice in self.open)]
        relaxed = f"In the tables {_BOTH_WAYS}."
        if last.status in _STOPS:
            shown = relaxed if best is None else "The tables show the best directions of the DC lines so far."
            return replace(best or self._first, status=last.status, message=f"{last.message} {shown}")
        if best is None:
            message = f"No directions of the DC lines were found that meet every limit, in {effort}. {relaxed}"
            return replace(self._first, status="failed" if bounds else "infeasible", message=message)
        if best.status != "optimal":
            return best
        best = replace(best, message=f"Converged with each DC line running one way, in {effort}.")
        gain = self._sense * best.objective - min(bounds, default=math.inf)
        if gain <= self._gap:
            return best
        return _noted(
            best,
            f"Not all directions of the DC lines were tried. Others may improve the objective by up to {gain:.4g}.",
        )


def _flows(agent: Agent, _: None) -> Array:
    """Return the waste of each two-way line in each cell, as a share of its size, and the sign of its net flow."""
    cells = group_of(agent).cells
    found = [np.empty((2, 0))]
    if not any(cell.network.dclines.is_two_way.any() for cell in cells):
        return found[0]
    states = own_states(cells, own_solution(agent))
    for cell in cells:
        lines, state = cell.network.dclines, states[cell.key]
        waste = wasted_power(lines, state) / bounded_size(cell.network.sizes("dcline"))
        found.append(np.array([waste, np.where(state.p_dcline < lines.turning_point, -1, 1)])[:, lines.is_two_way])
    return np.hstack(found)


def _set_directions(group: GroupProblem, directions: Array) -> None:
    for cell in group.cells:
        ids = cell.network.dclines.id[cell.network.dclines.is_two_way]
        if len(ids):
            hold_directions(group.built.block(cell.key), ids, directions[: len(ids)])
            directions = directions[len(ids) :]

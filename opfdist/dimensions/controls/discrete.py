"""Puts the controls on whole steps, by further solves of the same agents under the same method.

The coordinator learns the positions and their ranges, and sends bounds on them. The models stay with the agents.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import prefix
from opfdist.cells.check import group_of
from opfdist.dimensions.controls.search import Search, Trial
from opfdist.engine.closed_loop import total_of
from opfdist.engine.execute import Clock, Solve
from opfdist.engine.formulation import Formulation, Undiagnosed
from opfdist.engine.keeper import Keeper
from opfdist.engine.request import Request
from opfdist.grid.changers import KINDS
from opfdist.methods.base import own_solution
from opfdist.models.blocks import set_bounds
from opfdist.report.result import Result
from opfdist.results.result import ADDED_COUNTS
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.interrupts import interrupted
from opfdist.words import counted

_GAP = 1e-5  # of the objective: a smaller gain is not worth a solve
# A trial that takes this many times the continuous solve's rounds, and at least so many, counts as having no optimum.
_SLOWER, _ROUNDS = 3, 60


class _Stopped(Exception):
    """Its arguments are a status and a message."""


def on_whole_steps(first: Result, formulation: Formulation, agents: Agents, request: Request, clock: Clock) -> Result:
    """Return the best optimum on whole steps, with the rounds and messages of all solves."""
    if first.status != "optimal":
        return first
    trials = _Trials(first, formulation, agents, request, clock)
    if not len(trials.relaxed.positions):
        return replace(first, notes=(*first.notes, "There is no control to put on a step."))
    search = Search(trials.solve, trials.relaxed, max(_GAP, first.options["tol"]) * abs(first.objective))
    try:
        search.run()
        trials.hold(trials.relaxed.lower, trials.relaxed.upper)  # a horizon's next step starts free
        status, message = _verdict(search, trials.results)
    except _Stopped as stop:
        status, message = stop.args
        message += " The tables show the best whole steps so far." if search.best else " No whole steps were found."
    shown, total = search.best.result if search.best else first, total_of(trials.results)
    counts = ("iterations", "floats_sent", *ADDED_COUNTS)
    return replace(
        shown,
        status=status,
        message=message,
        **{name: getattr(total, name) for name in counts},
        options=first.options,
        extras=shown.extras | {"continuous_objective": first.objective, "discrete_solves": len(trials.results) - 1},
        tables=shown.tables | {"history": total.history},
        seconds=clock.seconds(),
    )


def _verdict(search: Search, results: list[Result]) -> tuple[str, str]:
    effort = f"{counted(len(results), 'solve')} of {sum(result.iterations for result in results)} rounds in all"
    if search.best:
        return "optimal", f"Converged on whole steps, in {effort}."
    is_proven = search.is_complete and all(result.status in ("optimal", "infeasible") for result in results)
    return "infeasible" if is_proven else "failed", (
        f"No whole steps were found that meet every limit, in {effort}. The tables show the continuous optimum. "
        "Soft limits, such as --voltage-cost, would let the nearest steps pass."
    )


class _Trials:
    def __init__(self, first: Result, formulation: Formulation, agents: Agents, request: Request, clock: Clock) -> None:
        self._formulation, self._agents, self._request, self._clock = formulation, agents, request, clock
        self._sense, self.results = min(outline.sense for outline in agents.outlines), [first]
        self._rounds = min(first.options["max_iter"], max(_SLOWER * first.iterations, _ROUNDS))
        limit = request.settings.time_limit
        self._deadline = limit and clock.stages["solve"] + limit - (first.history["seconds"].max() or 0.0)
        ranges = agents.manage(_ranges, [None] * len(agents))
        self._splits = np.cumsum([own.shape[1] for own in ranges])[:-1]
        lower, upper = np.hstack(ranges)
        self.relaxed = self._trial(lower, upper, first)

    def _trial(self, lower: Array, upper: Array, result: Result) -> Trial:
        positions = np.concatenate(self._agents.manage(_positions, [None] * len(self._agents)))
        return Trial(lower, upper, np.clip(positions, lower, upper), self._sense * result.objective, result)

    def hold(self, lower: Array, upper: Array) -> None:
        self._agents.update(_set_ranges, np.split(np.array([lower, upper]), self._splits, axis=1))

    def solve(self, lower: Array, upper: Array, start: Trial) -> Trial | None:
        seconds = self._deadline and self._deadline - self._clock.stages["solve"]
        if interrupted():
            raise _Stopped("interrupted", "Interrupted.")
        if seconds is not None and seconds <= 0:
            raise _Stopped("time_limit", f"The time limit of {self._request.settings.time_limit:g} s ran out.")
        self.hold(lower, upper)
        self._clock.lap("build")
        settings = replace(self._request.settings, time_limit=seconds, max_iter=self._rounds)
        formulation = Undiagnosed(self._formulation, wants_findings=bool((lower == upper).all()))
        solve = Solve(formulation, self._agents, replace(self._request, settings=settings), Keeper(), self._clock)
        result = solve.run(start.result.state)
        self.results.append(replace(result, state=None, tables={"history": result.history}))
        if result.status == "interrupted":
            raise _Stopped("interrupted", result.message)
        return self._trial(lower, upper, result) if result.status == "optimal" else None


def _variables(group: GroupProblem) -> Iterator[tuple[str, Any]]:
    """Yield each of an agent's variables of positions, with its name in a solution."""
    for cell in group.cells:
        for kind in KINDS.values():
            if (variable := group.built.block(cell.key).component(kind.variable)) is not None:
                yield prefix(cell.key) + kind.variable, variable


def _entries(group: GroupProblem) -> list[Any]:
    return [entry for _, variable in _variables(group) for entry in variable.values()]


def _ranges(agent: Agent, _: None) -> Array:
    """A user's `customize` may have narrowed a range, or fixed a position."""
    ranges = [
        (entry.value,) * 2 if entry.fixed else (np.ceil(entry.lb), np.floor(entry.ub))
        for entry in _entries(group_of(agent))
    ]
    return np.reshape(ranges, (-1, 2)).T


def _positions(agent: Agent, _: None) -> Array:
    solved = own_solution(agent).variables
    return np.concatenate([np.empty(0), *(solved[name].values for name, _ in _variables(group_of(agent)))])


def _set_ranges(group: GroupProblem, ranges: Array) -> None:
    for entry, lower, upper in zip(_entries(group), *ranges, strict=True):
        set_bounds(entry, lower, upper)

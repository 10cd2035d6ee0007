"""After a solve: the further starts, and then the bound."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from opfdist.cells.whole import WholeCase
from opfdist.dimensions.optimality.relaxation import Relaxation, relax
from opfdist.dimensions.optimality.starts import move_to, start_points
from opfdist.dimensions.optimality.verdict import GLOBAL_GAP, with_bound
from opfdist.dimensions.options import Statement
from opfdist.engine.closed_loop import total_of
from opfdist.engine.execute import Clock, Solve
from opfdist.engine.formulation import Formulation, Undiagnosed
from opfdist.engine.keeper import Keeper
from opfdist.engine.request import Request
from opfdist.errors import InputError
from opfdist.report.result import Result
from opfdist.results.result import ADDED_COUNTS
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.words import counted

_SPLIT = "The relaxation needs the whole grid in one place, and a split folder keeps each region with its owner."


def with_optimality(request: Request, statement: Statement, is_folder: bool) -> Request:
    """Return the request with what `bound` and `starts` ask for."""
    for name in (name for name in ("bound", "starts") if getattr(statement, name)):
        if statement.model != "ac":
            raise InputError(f"{name} is for the AC model, whose optima are local, and not for {statement.model}.")
        if statement.horizon is not None:
            raise InputError(f"{name} is for one optimisation, and a receding horizon is a series of them.")
    if statement.starts and (is_folder or statement.discrete):
        raise InputError(f"starts does not go with {'a split folder' if is_folder else 'discrete'}.")
    is_asked = statement.bound or statement.starts
    return replace(request, follow_up=_FollowUp(statement, request.follow_up)) if is_asked else request


@dataclass(frozen=True)
class _FollowUp:
    statement: Statement
    earlier: Callable[..., Result] | None

    def __call__(self, result: Result, problem: Formulation, agents: Agents, request: Request, clock: Clock) -> Result:
        began = time.monotonic() - (result.history["seconds"].max() if len(result.history) else 0.0)
        deadline = began + (request.settings.time_limit or math.inf)
        if self.earlier:
            result = self.earlier(result, problem, agents, request, clock)
        clock.lap("solve")
        if not isinstance(problem, WholeCase):
            return with_bound(result, Relaxation(lack=_SPLIT))
        if result.status == "interrupted" or time.monotonic() >= deadline:
            relaxation = Relaxation(lack="The run was stopped before the relaxation was solved.")
        else:
            relaxation = relax(problem.stated, self.statement, deadline)
        clock.stages.setdefault("bound", 0.0)
        clock.lap("bound")
        if self.statement.starts:
            further = _Starts(problem, agents, request, clock, deadline)
            result = further.best(result, relaxation, self.statement.starts)
        result = with_bound(result, relaxation) if self.statement.bound else result
        clock.lap("bound")
        return replace(result, seconds=clock.seconds())


@dataclass(frozen=True)
class _Starts:
    problem: WholeCase
    agents: Agents
    request: Request
    clock: Clock
    deadline: float

    def best(self, first: Result, relaxation: Relaxation, count: int) -> Result:
        """Return the cheapest optimum, with the rounds and messages of all solves. A global one ends the search."""
        best, results, cells = first, [first], self.problem.stated.cells()
        sense = min(outline.sense for outline in self.agents.outlines)
        for values in islice(start_points(cells, relaxation, self.request.placement.seed or 0), count):
            seconds = self.deadline - time.monotonic()
            if interrupted() or results[-1].status == "interrupted" or seconds <= 0 or _is_settled(best, relaxation):
                break
            move_to(self.problem, self.agents, cells, values)
            self.clock.lap("build")
            settings = replace(self.request.settings, time_limit=seconds if seconds < math.inf else None)
            request = replace(self.request, settings=settings)
            result = Solve(Undiagnosed(self.problem), self.agents, request, Keeper(), self.clock).run(None)
            results.append(replace(result, state=None, tables={"history": result.history}))
            gain = sense * (best.objective - result.objective)
            if result.status == "optimal" and (best.status != "optimal" or gain > _noise(best)):
                best = result
        total, costs = total_of(results), [own.objective if own.status == "optimal" else None for own in results]
        tried = f" This is the best of {counted(len(results), 'start')}." if best.status == "optimal" else ""
        return replace(
            best,
            message=best.message + (tried if len(results) > 1 else ""),
            **{name: getattr(total, name) for name in ("iterations", "floats_sent", *ADDED_COUNTS)},
            options=first.options,
            extras=best.extras | {"start_objectives": costs},
            tables=best.tables | {"history": total.history},
        )


def _noise(result: Result) -> float:
    return float(result.options["tol"] * abs(result.objective))


def _is_settled(best: Result, relaxation: Relaxation) -> bool:
    if best.status != "optimal":
        return relaxation.bound == math.inf
    return best.objective - relaxation.bound <= GLOBAL_GAP * abs(best.objective)

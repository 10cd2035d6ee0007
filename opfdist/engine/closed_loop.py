"""Model predictive control: plan over a horizon, apply the first move, shift by one step, and plan again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import pandas as pd

from opfdist.engine.execute import Clock, Solve, as_result, open_agents
from opfdist.engine.formulation import Formulation
from opfdist.engine.keeper import Keeper
from opfdist.engine.request import Request
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Verdict
from opfdist.report.result import Result
from opfdist.results.result import ADDED_COUNTS
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted

_RUNNING_TOTALS = (
    *("iteration", "seconds", "simulated_seconds"),
    *("floats_sent", "floats_to_agents", "floats_from_agents", "round_trips"),
)


class ClosedLoop(Protocol):
    """What a problem adds to the loop. Its agents are built once, and serve every step."""

    formulation: Formulation  # that of the current step
    step_count: int

    def apply(self, step: Result) -> Verdict | None:
        """Apply the move that a step has planned. If the plan cannot be applied, say why; that ends the loop."""

    def advance(self, agents: Agents) -> None:
        """Move the formulation and its agents on by one step, from the state that the applied move has left."""

    def shift(self, state: WarmStart) -> WarmStart | None:
        """After `advance`, make the previous step's solution the start of the new one. None starts it cold."""

    def summarise(self, agents: Agents, steps: Sequence[Result], total: Result, stop: Verdict | None) -> Result:
        """Add the problem's own verdict, cost and tables to the steps' `total`. `stop` says why they ended early."""


def run_closed_loop(formulate: Callable[[Clock], ClosedLoop], request: Request) -> Result:
    """Do for a series of steps what `execute` does for one. The time limit is for all of them together."""
    clock, controls = Clock(), request.controls
    if controls.checkpoint is not None or controls.resume is not None:
        raise InputError("checkpoint and resume apply to a single solve, not to a series of them.")
    start = as_result(controls.warm_start)
    with open_agents(request) as build_agents:
        loop = formulate(clock)
        agents = build_agents(loop.formulation.problem)
        warm = None if start is None else loop.formulation.warm_start(start)
        steps, stop = _run_steps(loop, agents, request, clock, warm)
        result = replace(loop.summarise(agents, steps, total_of(steps), stop), seconds=clock.seconds())
        if controls.out is not None:
            result.save(controls.out)
    return result


def _run_steps(
    loop: ClosedLoop, agents: Agents, request: Request, clock: Clock, warm: WarmStart | None
) -> tuple[list[Result], Verdict | None]:
    steps: list[Result] = []
    limit = request.settings.time_limit
    while True:
        clock.lap("build")
        settings = replace(request.settings, time_limit=limit and limit - clock.stages["solve"])
        step = Solve(loop.formulation, agents, replace(request, settings=settings), Keeper(), clock).run(warm)
        steps.append(replace(step, state=None) if steps else step)  # only the first plan can start another run
        goes_on = len(steps) < loop.step_count
        stop = loop.apply(step)
        if step.status == "interrupted" or (stop is None and goes_on and interrupted()):
            stop = Verdict("interrupted", "Interrupted.")
        elif step.status == "time_limit" or (stop is None and goes_on and limit and clock.stages["solve"] >= limit):
            stop = Verdict("time_limit", f"The time limit of {limit:g} s ran out.")
        if stop is not None or not goes_on:
            return steps, stop
        loop.advance(agents)
        warm = None if step.state is None else loop.shift(step.state)


def total_of(steps: Sequence[Result]) -> Result:
    """Return the last step's result, with the rounds and messages of all, and the options and state of the first."""
    first, last = steps[0], steps[-1]
    counted = [key for key in ("floats_sent", *ADDED_COUNTS) if getattr(last, key) is not None]
    counts: dict[str, Any] = {key: sum(getattr(step, key) for step in steps) for key in counted}
    return replace(
        last,
        iterations=sum(step.iterations for step in steps),
        consensus=max((step.consensus for step in steps if step.iterations), default=last.consensus),
        **counts,
        options=first.options,
        tables=last.tables | {"history": _joined_history(steps)},
        state=first.state,
    )


def _joined_history(steps: Sequence[Result]) -> pd.DataFrame:
    """Return all rounds, with their `step` counted from 1, and totals that run on from one step to the next."""
    tables: list[pd.DataFrame] = []
    totals = dict.fromkeys(_RUNNING_TOTALS, 0)
    for number, step in enumerate(steps, 1):
        if step.iterations or not tables:
            table = step.history.assign(**{name: step.history[name] + total for name, total in totals.items()})
            tables.append(table.assign(step=number))
            totals = {name: table[name].max() for name in totals}
    return pd.concat(tables, ignore_index=True)

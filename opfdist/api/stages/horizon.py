"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.api.execute import Clock, Request, as_result, open_loop, run_method
from opfdist.api.formulation import Findings
from opfdist.api.layout import Layout
from opfdist.api.stages.decomposition import decompose
from opfdist.api.stages.periods import Periods
from opfdist.api.stages.shift import most_alike, shifted
from opfdist.api.stages.staged import MultiStage
from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.periods.case import TimedCase
from opfdist.models.time_block import reschedule
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.results.history import joined_history
from opfdist.results.trajectory import Stage, worst_over_periods
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted


class Window(MultiStage):
    """The periods that one step plans. `applied` holds those before them."""

    def __init__(self, whole: TimedCase, layout: Layout, periods: Periods, method: str) -> None:
        self.whole, self.length = whole, periods.horizon or 0
        if self.length > len(whole.times):
            raise InputError(f"The horizon of {self.length} periods is longer than the profile of {len(whole.times)}.")
        first = self._from(0)
        super().__init__(first, decompose(first, layout, periods, method), layout.customize)
        self.applied: list[Stage] = []

    def _from(self, start: int) -> TimedCase:
        stop = start + self.length
        return replace(self.whole.between(start, stop), schedule=self.whole.schedule.window(start, stop))

    def findings(self, agents: Agents, prices: Array) -> Findings:
        self.stages = self.gather(agents)
        return Findings(worst_over_periods(self.timed.network, self.timed.schedule, self.stages, self.model), {})

    def apply(self) -> bool:
        """Apply the plan's first period, and return whether another step follows. The last plan is applied whole."""
        is_last = len(self.applied) + self.length == len(self.whole.times)
        self.applied += self.stages if is_last else self.stages[:1]
        return not is_last

    def advance(self, agents: Agents) -> None:
        """Move the agents' models to the next window, which starts from the last period that was applied."""
        timed, last, units = self._from(len(self.applied)), self.applied[-1], self.whole.schedule.storage
        energy = np.clip(last.energy, units.e_min, units.e_max)
        self.timed = replace(timed, schedule=timed.schedule.starting_from(last.state.pg, last.state.qg, energy))
        shares = [part.share(timed.network, self.timed.schedule) for part in self.parts]
        agents.update(reschedule, shares, complete=True)


def recede(read: Callable[[], TimedCase], layout: Layout, periods: Periods, request: Request) -> Result:
    clock = Clock()
    with open_loop(request) as build_agents:
        whole = read()
        clock.lap("read")
        window = Window(whole, layout, periods, request.method)
        window.method(request.method)  # imported now, so that forked workers inherit it
        agents = build_agents(window.problem)
        steps = list(_steps(window, agents, request, clock, periods.cold_start))
        result = replace(
            _summary(window, steps), options=steps[0].options, state=steps[0].state, seconds=clock.seconds()
        )
        if request.controls.out is not None:
            result.save(request.controls.out)
    return result


def _steps(window: Window, agents: Agents, request: Request, clock: Clock, cold: bool) -> Iterator[Result]:
    """Yield each step's result, until the profile ends or a step is not solved. The time limit is for all of them."""
    start, limit = as_result(request.controls.warm_start), request.settings.time_limit
    warm = None if start is None else window.warm_start(start)
    while True:
        clock.lap("build")
        if limit is not None:
            left = max(limit - clock.stages["solve"], 1e-9)
            request = replace(request, settings=replace(request.settings, time_limit=left))
        step = run_method(window, agents, request, clock, warm)
        state = step.state
        if window.applied:  # only the first plan is kept, as the start of another run
            step.state = None
        if step.status == "time_limit":
            step.message = f"Not finished within the time limit of {limit:g} s."
        if step.status != "optimal" or not window.apply():
            yield step
            return
        if interrupted():
            yield replace(step, status="interrupted", message="Interrupted.")
            return
        yield step
        old = window.timed.schedule
        window.advance(agents)
        warm = None if cold or state is None else shifted(state, window.parts, most_alike(old, window.timed.schedule))


def _summary(window: Window, steps: list[Result]) -> Result:
    """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
    last, whole = steps[-1], window.whole
    stages, rounds = window.applied or window.stages, sum(step.iterations for step in steps)
    if last.status == "optimal":
        message = f"Solved every step of the horizon of {window.length}, in {rounds} rounds in all."
    else:
        message = f"Stopped at step {len(steps)}, with {len(window.applied)} of the periods applied. {last.message}"
    findings = window.report(whole.between(0, len(stages)), stages) if stages else Findings(Violation(), {})
    costs = findings.tables["period"][["cost", "ramp_cost"]].to_numpy().sum() if window.applied else math.nan
    return replace(
        last,
        message=message,
        iterations=rounds,
        objective=float(costs),
        consensus=max((step.consensus for step in steps if step.iterations), default=math.nan),
        violation=findings.violation.absolute,
        relative_violation=findings.violation.relative,
        floats_sent=sum(step.floats_sent for step in steps),
        notes=tuple(dict.fromkeys([*last.notes, *window.notes])),
        extras=findings.extras | {"horizon": window.length, "steps": len(steps)},
        tables=findings.tables | last.tables | {"history": joined_history(steps), "step": _step_table(whole, steps)},
    )


def _step_table(whole: TimedCase, steps: list[Result]) -> pd.DataFrame:
    names = ("status", "iterations", "objective", "consensus", "violation", "floats_sent")
    columns = {name: [getattr(step, name) for step in steps] for name in names}
    seconds = np.diff([0.0, *(step.seconds["solve"] for step in steps)])
    numbers = range(1, len(steps) + 1)
    return pd.DataFrame({"step": numbers, "time": whole.times[: len(steps)], **columns, "seconds": seconds})

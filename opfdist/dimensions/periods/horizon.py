"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from opfdist.cells.case import Case
from opfdist.cells.problem import CellProblem, Change, Shares
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.shift import most_alike, shifted
from opfdist.dimensions.periods.timeline import timeline_of
from opfdist.engine.formulation import Findings, Formulation
from opfdist.errors import WorkerError
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Status, Verdict
from opfdist.models.component import State
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents


def first_window(statement: Statement) -> Change | None:
    return None if statement.horizon is None else partial(_window, 0, statement.horizon)


def _window(start: int, length: int, case: Case, last: State | None) -> Case:
    """Return the periods that one step plans, from the state that the period before them has left."""
    timeline = timeline_of(case)
    whole, schedule = timeline.timed, timeline.timed.schedule.window(start, start + length)
    if last is not None:
        units = whole.schedule.storage
        energy = np.clip(last.energy[whole.schedule.converters()], units.e_min, units.e_max)
        schedule = schedule.starting_from(last.pg, last.qg, energy)
        case = replace(case, dimensions=tuple(own.following(case, start, last) for own in case.dimensions))
    return timeline.changed(case, replace(whole.between(start, start + length), schedule=schedule))


def _beginning(count: int, case: Case, _: State | None) -> Case:
    timeline = timeline_of(case)
    return timeline.changed(case, timeline.timed.between(0, count))


class Horizon:
    """`formulation` plans one window. `_applied` holds the periods before it."""

    def __init__(self, problem: CellProblem, times: pd.DatetimeIndex, is_cold: bool) -> None:
        self.formulation: Formulation = problem
        self._problem, self._length, self._is_cold = problem, len(problem.keys), is_cold
        self._times = times
        self.step_count, problem.wants_tables = len(self._times) - self._length + 1, False
        self._applied: list[Shares] = []
        self._plan: list[Shares] = []
        self._limits: list[pd.DataFrame] = []  # those of the periods that were applied

    def apply(self, step: Result) -> Verdict | None:
        """Apply the first period of an optimal plan. The last plan is applied whole."""
        self._plan = self._problem.shares(step.state.solutions) if step.state else []
        if step.status != "optimal":
            return Verdict(cast(Status, step.status), step.message)
        is_last, limits = len(self._applied) + 1 == self.step_count, step.tables["limits"]
        self._limits.append(limits if is_last else limits[limits["time"] == self._times[len(self._applied)]])
        self._applied += self._plan if is_last else self._plan[:1]
        return None

    def advance(self, agents: Agents) -> None:
        self._previous = self._problem.stated
        self._problem.restate(agents, partial(_window, len(self._applied), self._length), self._applied[-1])

    def shift(self, state: WarmStart) -> WarmStart | None:
        """Where only the owners know the periods' data, the new period starts from the one before it."""
        windows = [timeline_of(case).timed.schedule for case in (self._previous, self._problem.stated) if case]
        return None if self._is_cold else shifted(self._problem, state, most_alike(*windows) if windows else -1)

    def summarise(self, agents: Agents, steps: Sequence[Result], total: Result, stop: Verdict | None) -> Result:
        """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
        applied, findings = self._applied, Findings(Violation(), {})
        if stop is None:
            message = f"Solved every step of the horizon of {self._length}, in {total.iterations} rounds in all."
        else:
            message = f"Stopped at step {len(steps)}, with {len(applied)} of the periods applied. {stop.message}"
        if shown := applied or self._plan:
            with suppress(*[WorkerError] * (stop is not None)):  # a lost owner takes its tables along
                findings = self._problem.report(agents, shown, partial(_beginning, len(shown)))
        periods = findings.tables.get("period") if applied else None
        limits = {"limits": pd.concat(self._limits, ignore_index=True)} if applied else {}
        return replace(
            total,
            status=stop.status if stop else "optimal",
            message=message,
            objective=math.nan if periods is None else float(periods["objective"].sum()),
            violation=findings.violation.absolute,
            relative_violation=findings.violation.relative,
            notes=tuple(dict.fromkeys([*total.notes, *findings.notes])),
            extras=findings.extras | {"horizon": self._length, "steps": len(steps)},
            tables=findings.tables | total.tables | limits | {"step": self._step_table(steps)},
        )

    def _step_table(self, steps: Sequence[Result]) -> pd.DataFrame:
        names = ("status", "iterations", "objective", "consensus", "violation", "floats_sent")
        columns = {name: [getattr(step, name) for step in steps] for name in names}
        seconds = np.diff([0.0, *(step.seconds["solve"] for step in steps)])
        numbers = range(1, len(steps) + 1)
        return pd.DataFrame({"step": numbers, "time": self._times[: len(steps)], **columns, "seconds": seconds})

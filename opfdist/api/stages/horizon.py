"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from opfdist.api.layout import Layout
from opfdist.api.stages.decomposition import decompose
from opfdist.api.stages.periods import Periods
from opfdist.api.stages.shift import most_alike, shifted
from opfdist.api.stages.staged import MultiStage
from opfdist.arrays import Array
from opfdist.engine.formulation import Findings, Formulation
from opfdist.errors import InputError
from opfdist.grid.periods.case import TimedCase
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Status, Verdict
from opfdist.models.time_block import reschedule
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.results.trajectory import Stage, worst_over_periods
from opfdist.runtime.agents import Agents


class Window(MultiStage):
    """The periods that one step plans. `applied` holds those before them."""

    def __init__(self, whole: TimedCase, layout: Layout, periods: Periods, method: str) -> None:
        self.whole, self.length = whole, periods.horizon or 0
        if self.length > len(whole.times):
            raise InputError(f"The horizon of {self.length} periods is longer than the profile of {len(whole.times)}.")
        first = self._from(0)
        super().__init__(first, decompose(first, layout, periods, method), layout.customize)
        self.formulation: Formulation = self
        self.step_count, self._cold = len(whole.times) - self.length + 1, periods.cold_start
        self.applied: list[Stage] = []

    def _from(self, start: int) -> TimedCase:
        stop = start + self.length
        return replace(self.whole.between(start, stop), schedule=self.whole.schedule.window(start, stop))

    def findings(self, agents: Agents, prices: Array) -> Findings:
        self.stages = self.gather(agents)
        return Findings(worst_over_periods(self.timed.network, self.timed.schedule, self.stages, self.model), {})

    def apply(self, step: Result) -> Verdict | None:
        """Apply the first period of an optimal plan. The last plan is applied whole."""
        if step.status != "optimal":
            return Verdict(cast(Status, step.status), step.message)
        self.applied += self.stages if len(self.applied) + 1 == self.step_count else self.stages[:1]
        return None

    def advance(self, agents: Agents) -> None:
        """Move the agents' models to the next window, which starts from the last period that was applied."""
        timed, last, units = self._from(len(self.applied)), self.applied[-1], self.whole.schedule.storage
        self._previous = self.timed.schedule
        energy = np.clip(last.energy, units.e_min, units.e_max)
        self.timed = replace(timed, schedule=timed.schedule.starting_from(last.state.pg, last.state.qg, energy))
        shares = [part.share(timed.network, self.timed.schedule) for part in self.parts]
        agents.update(reschedule, shares, complete=True)

    def shift(self, state: WarmStart) -> WarmStart | None:
        return None if self._cold else shifted(state, self.parts, most_alike(self._previous, self.timed.schedule))

    def summarise(self, steps: Sequence[Result], total: Result, stop: Verdict | None) -> Result:
        """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
        stages = self.applied or self.stages
        if stop is None:
            message = f"Solved every step of the horizon of {self.length}, in {total.iterations} rounds in all."
        else:
            message = f"Stopped at step {len(steps)}, with {len(self.applied)} of the periods applied. {stop.message}"
        findings = self.report(self.whole.between(0, len(stages)), stages) if stages else Findings(Violation(), {})
        costs = findings.tables["period"][["cost", "ramp_cost"]].to_numpy().sum() if self.applied else math.nan
        return replace(
            total,
            status=stop.status if stop else "optimal",
            message=message,
            objective=float(costs),
            violation=findings.violation.absolute,
            relative_violation=findings.violation.relative,
            notes=tuple(dict.fromkeys([*total.notes, *self.notes])),
            extras=findings.extras | {"horizon": self.length, "steps": len(steps)},
            tables=findings.tables | total.tables | {"step": _step_table(self.whole, steps)},
        )


def _step_table(whole: TimedCase, steps: Sequence[Result]) -> pd.DataFrame:
    names = ("status", "iterations", "objective", "consensus", "violation", "floats_sent")
    columns = {name: [getattr(step, name) for step in steps] for name in names}
    seconds = np.diff([0.0, *(step.seconds["solve"] for step in steps)])
    numbers = range(1, len(steps) + 1)
    return pd.DataFrame({"step": numbers, "time": whole.times[: len(steps)], **columns, "seconds": seconds})

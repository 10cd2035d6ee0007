"""The OPF of several periods, as one coupled problem."""

from collections.abc import Sequence

from opfdist.api.stages.decomposition import Decomposition
from opfdist.api.stages.diagnosis import diagnose_periods, period_obstacle
from opfdist.api.starts.warm import staged_warm_start
from opfdist.arrays import Array
from opfdist.engine.formulation import Diagnosis, Findings, Formulation
from opfdist.grid.periods.case import TimedCase
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.models.region import Customize
from opfdist.models.time_block import separable_periods
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.results.period_tables import charging_at_once, period_tables
from opfdist.results.trajectory import Stage, gather_stages, worst_over_periods
from opfdist.runtime.agents import Agents

_SETTLED = 1e-3  # a point that is further from feasible says nothing of how storage would be run


class MultiStage(Formulation):
    def __init__(self, timed: TimedCase, decomposition: Decomposition, customize: Customize | None) -> None:
        self.timed, self.decomposition, self.customize = timed, decomposition, customize
        self.case, self.model, self.notes = timed.grid.name, timed.model, timed.grid.notes
        self.regions = len(decomposition.cut.regions)
        self.parts, self.problem = separable_periods(
            timed.network, timed.schedule, decomposition.cut, decomposition.blocks, timed.model, customize
        )
        self.stages: list[Stage] = []  # as of the last findings

    def gather(self, agents: Agents) -> list[Stage]:
        return gather_stages(self.timed.network, self.timed.schedule, self.parts, fetch_solutions(agents))

    def violation(self, agents: Agents) -> Violation:
        return worst_over_periods(self.timed.network, self.timed.schedule, self.gather(agents), self.model)

    def findings(self, agents: Agents, prices: Array) -> Findings:
        self.stages = self.gather(agents)
        return self.report(self.timed, self.stages)

    def report(self, timed: TimedCase, stages: Sequence[Stage]) -> Findings:
        tables = period_tables(timed, stages, self.decomposition.partition)
        extras = {
            "periods": len(stages),
            "step_hours": timed.schedule.hours,
            "time_blocks": len(self.decomposition.blocks),
            "coupling_rows": len(self.problem.rhs),
        }
        violation = worst_over_periods(timed.network, timed.schedule, stages, self.model)
        if violation.relative <= _SETTLED:
            self.notes = (*timed.grid.notes, *charging_at_once(timed, stages))
        return Findings(violation, tables, extras)

    def warm_start(self, result: Result) -> WarmStart:
        return staged_warm_start(self.timed.network, self.decomposition.cut, self.parts, len(self.problem.rhs), result)

    def obstacle(self, deadline: float) -> Diagnosis | None:
        # A customised model may hold sources that the grid's tables do not show.
        return None if self.customize else period_obstacle(self.timed, deadline)

    def diagnose(self, deadline: float) -> Diagnosis | None:
        return diagnose_periods(self.timed, self.customize, deadline)

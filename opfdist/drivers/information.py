"""What a perfect forecast would save (EVPI), and what the stochastic plan saves over that for the mean (VSS)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.dimensions.periods.timeline import Timeline
from opfdist.dimensions.scenarios.dimension import Planned, Scenarios
from opfdist.dimensions.scenarios.reader import mean_schedule
from opfdist.drivers.task import Solver, Task
from opfdist.engine.solve import Outcome
from opfdist.grid.network import Network
from opfdist.opf.case import Case, Change

_MEAN = "mean"


def with_value_of_information(solve: Solver) -> Solver:
    """The solver that this returns adds `evpi` and `vss` to an optimum, by three more solves."""

    def solve_and_value(task: Task) -> Outcome:
        outcome, case = solve(task), task.problem.stated
        if not outcome.is_optimal:
            return outcome
        assert case is not None
        optimum = outcome.objective - outcome.answer.findings().tie_break
        foreseen, mean = solve(task.changed(Foresight())), solve(task.changed(MeanScenario()))
        runs = {"With a perfect forecast": foreseen, "In the mean scenario": mean}
        evpi, vss = optimum - foreseen.objective if foreseen.is_optimal else np.nan, np.nan
        if mean.is_optimal:
            gen, signs = mean.answer.findings().tables["gen"], case.grid.gen["sign"].loc[case.network.gens.id]
            dispatch = gen["p_mw"][gen["in_service"]].to_numpy().reshape(-1, len(signs)) * signs.to_numpy()
            naive = solve(task.changed(FixedPlan(dispatch / case.network.base_mva)))
            runs["Under the mean scenario's dispatch as the plan"] = naive
            vss = naive.objective - optimum if naive.is_optimal else np.nan
        notes = [
            f"{what}, the run ended {run.status}. {run.message}" for what, run in runs.items() if not run.is_optimal
        ]
        return outcome.adding(*notes, evpi=evpi, vss=vss)

    return solve_and_value


@dataclass(frozen=True)
class Foresight(Change):
    """Frees each scenario of the plan, and minimises the mean cost."""

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        planned = case.dimension(Planned)
        return case.with_dimensions(replace(planned, risk_weight=0.0, room=np.full(len(planned.room), np.inf)))


@dataclass(frozen=True)
class FixedPlan(Change):
    """Holds the plan, and minimises the mean cost."""

    plan: Array  # by period and generator

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        return case.with_dimensions(replace(case.dimension(Planned), risk_weight=0.0, lower=self.plan, upper=self.plan))


@dataclass(frozen=True)
class MeanScenario(Change):
    """Puts one scenario, with the mean of all their data, in their place."""

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        free = Foresight().applied(case, regions).dimension(Planned)
        scenarios, probabilities = free.scenarios, list(free.scenarios.probabilities.values())
        one, timelines = Scenarios(scenarios.network, {_MEAN: 1.0}, None), []
        if scenarios.schedules is not None:
            one = replace(one, schedules={_MEAN: mean_schedule(list(scenarios.schedules.values()), probabilities)})
        for timeline in (part for part in case.dimensions if isinstance(part, Timeline)):
            schedule = mean_schedule([timed.schedule for timed in timeline.by_scenario.values()], probabilities)
            timelines.append(replace(timeline, by_scenario={_MEAN: replace(timeline.timed, schedule=schedule)}))
        return case.with_dimensions(one, *timelines, replace(free, scenarios=one))

"""What a perfect forecast would save (EVPI), and what the stochastic plan saves over that for the mean (VSS)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opfdist.cells.case import Case, Dimension
from opfdist.dimensions.periods.timeline import Timeline
from opfdist.dimensions.scenarios.dimension import Planned, Scenarios
from opfdist.dimensions.scenarios.reader import mean_schedule
from opfdist.report.result import Result

_MEAN = "mean"


def with_value_of_information(case: Case, solve: Callable[[Case], Result]) -> Result:
    result = solve(case)
    if result.status != "optimal":
        return result
    planned = next(own for own in case.dimensions if isinstance(own, Planned))
    neutral = replace(planned, risk_weight=0.0)
    free = replace(neutral, room=np.full(len(planned.room), np.inf))
    foreseen, mean = solve(_with(case, free)), solve(_mean_case(case, free))
    runs, extras = {"With a perfect forecast": foreseen, "In the mean scenario": mean}, {"evpi": np.nan, "vss": np.nan}
    if foreseen.status == "optimal":
        extras["evpi"] = result.objective - foreseen.objective
    if mean.status == "optimal":
        gen = mean.gen[mean.gen["in_service"]]
        dispatch = (
            gen["p_mw"].to_numpy().reshape(len(planned.lower), -1)
            * case.grid.gen["sign"].loc[case.network.gens.id].to_numpy()
        )
        plan = dispatch / case.network.base_mva
        runs["Under the mean scenario's dispatch as the plan"] = naive = solve(
            _with(case, replace(neutral, lower=plan, upper=plan))
        )
        extras["vss"] = naive.objective - result.objective if naive.status == "optimal" else np.nan
    notes = [
        f"{what}, the run ended {own.status}. {own.message}" for what, own in runs.items() if own.status != "optimal"
    ]
    return replace(result, extras=result.extras | extras, notes=(*result.notes, *notes))


def _with(case: Case, *changed: Dimension) -> Case:
    by_kind = {type(own): own for own in changed}
    return replace(case, dimensions=tuple(by_kind.get(type(own), own) for own in case.dimensions))


def _mean_case(case: Case, free: Planned) -> Case:
    scenarios, probabilities = free.scenarios, list(free.scenarios.probabilities.values())
    one, timelines = Scenarios(scenarios.network, {_MEAN: 1.0}, None), []
    if scenarios.schedules is not None:
        one = replace(one, schedules={_MEAN: mean_schedule(list(scenarios.schedules.values()), probabilities)})
    for timeline in (own for own in case.dimensions if isinstance(own, Timeline)):
        schedule = mean_schedule([own.schedule for own in timeline.by_scenario.values()], probabilities)
        timelines.append(replace(timeline, by_scenario={_MEAN: replace(timeline.timed, schedule=schedule)}))
    return _with(case, one, *timelines, replace(free, scenarios=one))

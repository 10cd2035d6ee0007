"""Solves a case's OPF, or hands over its model."""

import os
from typing import Any

from opfdist.api.arguments import ModelArguments, SolveArguments
from opfdist.api.layout import Layout
from opfdist.api.regions import require_reactances
from opfdist.api.single import SinglePeriod
from opfdist.api.stages.periods import Periods
from opfdist.engine.execute import Clock, execute
from opfdist.engine.formulation import Formulation
from opfdist.engine.request import Request
from opfdist.formats.load import load
from opfdist.formats.split.folder import is_split
from opfdist.grid.per_unit import to_network
from opfdist.models.region import build_opf
from opfdist.options import Arguments, takes
from opfdist.problem.rows import expand_all
from opfdist.report.result import Result


@takes(SolveArguments)
def solve(arguments: SolveArguments) -> Result:
    """Solve a case's optimal power flow.

    A run that does not converge returns a Result that says so. Bad input raises InputError.
    """
    return solve_case(arguments.case, arguments.method, arguments)


def solve_case(case: Any, method: str, arguments: Arguments) -> Result:
    """Do what `solve` does, for any function whose arguments hold some of its groups."""
    layout, periods = arguments.group(Layout), arguments.group(Periods)
    request = Request.of(method, arguments, layout, periods)
    if isinstance(case, str | os.PathLike) and is_split(case):
        from opfdist.api.operators.split import solve_split

        return solve_split(case, layout, periods, request)
    if periods.given:
        from opfdist.api.stages.multistage import solve_multistage

        return solve_multistage(case, layout, periods, request)

    def formulate(clock: Clock) -> Formulation:
        grid = load(case)
        clock.lap("read")
        return SinglePeriod(grid, layout, method)

    return execute(formulate, request)


@takes(ModelArguments)
def build_model(arguments: ModelArguments) -> Any:
    """Return the Pyomo model of the whole grid's OPF, for any Pyomo solver. It is in per unit and radians.

    With the keywords of a multi-stage run, such as `profile` and `ramp`, it has a block `period[t]` for each period.
    """
    case, model, layout, periods = arguments.case, arguments.model, arguments.group(Layout), arguments.group(Periods)
    if periods.given:
        from opfdist.api.stages.multistage import multistage_model

        pyomo_model = multistage_model(case, layout, periods)
    else:
        grid = load(case)
        network = to_network(grid)
        require_reactances(network, model, grid.name)
        pyomo_model = build_opf(network, model)
    expand_all(pyomo_model)
    return pyomo_model

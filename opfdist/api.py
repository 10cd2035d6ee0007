"""Solves a case's OPF, hands over its model, or splits it among its owners."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from opfdist.applications.arguments import ModelArguments, SolveArguments, SplitArguments
from opfdist.applications.prepared import Prepared, solve_case
from opfdist.cells.ends import add_pooled, limiting_pools
from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case, statement_for
from opfdist.formats.inputs import protecting_inputs
from opfdist.options import Arguments, as_path, takes
from opfdist.problem.rows import expand_all
from opfdist.report.result import Result


@takes(SolveArguments)
@protecting_inputs()
def solve(arguments: SolveArguments) -> Result:
    """Solve a case's optimal power flow.

    A run that does not converge returns a Result that says so. Bad input raises InputError.
    """
    return solve_case(arguments.case, arguments.method, arguments)


@takes(SolveArguments)
def prepare(arguments: SolveArguments) -> Prepared:
    """Read a case, and return a problem that can be solved many times. It takes the arguments of `solve`.

    Its first `solve()` builds the models and starts the workers. Later ones use them again, after any edit of its
    `grid` or with a new `profile`, and start from the last optimum.
    """
    return Prepared(arguments.case, arguments.method, arguments)


@takes(ModelArguments)
def build_model(arguments: ModelArguments) -> Any:
    """Return the Pyomo model of the whole grid's OPF, for any Pyomo solver. It is in per unit and radians.

    With the keywords of a multi-stage run, such as `profile` and `ramp`, it has a block `period[t]` for each period.
    """
    case = read_case(arguments.case, _statement(arguments.case, arguments))
    case.require_memory(processes=1)
    cells = case.cells()
    add_pooled(built := CellModel(cells), limiting_pools(cells))
    expand_all(built.model)
    return built.model


@takes(SplitArguments)
@protecting_inputs()
def split(arguments: SplitArguments) -> dict[int | str, Path]:
    """Write a file for each region, and manifest.json with the coupling alone. Return the files by region.

    `solve(out)` lets each agent read its own file. Beside it lies the owner's share of any profile or scenarios.
    """
    from opfdist.federation.write import write_split

    any_schedule = replace(arguments.group(Statement), objective="redispatch")
    statement = _statement(arguments.case, any_schedule)
    return write_split(arguments.case, as_path("out", arguments.out), statement, arguments.keep_results)


def _statement(case: Any, arguments: Arguments) -> Statement:
    statement = statement_for(case, arguments)
    statement.groups()
    return statement

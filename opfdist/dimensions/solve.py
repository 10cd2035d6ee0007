"""Solves any OPF: a case or a split folder, at once or by a receding horizon."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.cells.case import Case
from opfdist.cells.findings import LEFT_ITS_ANGLE
from opfdist.cells.whole import WholeCase
from opfdist.dimensions.controls.discrete import on_whole_steps
from opfdist.dimensions.optimality.follow_up import with_optimality
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.screening import solve_securely
from opfdist.dimensions.owners.folder import SplitFolder
from opfdist.dimensions.periods.horizon import Horizon, first_window
from opfdist.dimensions.periods.tables import AT_ONCE
from opfdist.dimensions.periods.timeline import timeline_of
from opfdist.dimensions.read import DIMENSIONS, read_case, statement_for
from opfdist.dimensions.scenarios.value import with_value_of_information
from opfdist.dimensions.series import Series
from opfdist.engine.closed_loop import run_closed_loop
from opfdist.engine.execute import Clock, execute
from opfdist.engine.memory import plain_memory_errors
from opfdist.engine.request import Request
from opfdist.errors import InputError, warn
from opfdist.formats.partition import read_partition
from opfdist.formats.split.folder import is_split, own_times
from opfdist.methods.registry import MethodChoice
from opfdist.options import Arguments, Reading
from opfdist.partition.cut import Partition
from opfdist.report.result import Result


@plain_memory_errors()
def solve_case(source: Any, method: MethodChoice, arguments: Arguments) -> Result:
    """Do what `solve` does, for any function whose arguments hold some of its groups."""
    statement = statement_for(source, arguments)
    is_folder = isinstance(source, str | os.PathLike) and is_split(source)
    if is_folder and statement.profile is None:
        statement = replace(statement, profile=own_times(source))
    if is_folder and statement.step is not None:
        raise InputError("A split folder keeps the periods that it was split with. Give the step to split.")
    if is_folder and (given := list(statement.group(Reading).changed())):
        raise InputError(f"{given[0]} is for reading a case. A split folder keeps what `opfdist split` was given.")
    request = Request.of(method, arguments, *statement.groups())
    request = replace(request, follow_up=on_whole_steps) if statement.discrete else request
    request = with_optimality(request, statement, is_folder)

    def formulate(clock: Clock) -> WholeCase | SplitFolder:
        if is_folder:
            return SplitFolder(source, statement, request.method, clock)
        return whole_case(source, statement, request, clock)

    def recede(clock: Clock) -> Horizon:
        problem = formulate(clock)
        times = timeline_of(problem.read).timed.times if isinstance(problem, WholeCase) else problem.times
        return Horizon(problem, times, statement.cold_start)

    if statement.outages is not None or statement.scenarios is not None:
        result = _in_series(source, statement, request, is_folder)
    else:
        result = execute(formulate, request) if statement.horizon is None else run_closed_loop(recede, request)
    for note in result.notes:
        if AT_ONCE in note or (LEFT_ITS_ANGLE in note and result.status == "optimal"):
            warn(note)
    return result


def _in_series(source: Any, statement: Statement, request: Request, is_folder: bool) -> Result:
    """Screening and the value of information take several solves."""
    for what, is_given in (
        ("a split folder", is_folder),
        ("a horizon", statement.horizon),
        ("discrete", statement.discrete),
        ("bound", statement.bound),
    ):
        if is_given:
            raise InputError(f"{'scenarios' if statement.outages is None else 'outages'} do not go with {what}.")
    is_single = not statement.value_of_information and (statement.outages is None or statement.no_screening)
    series = Series(request, lambda case: formulated(case, statement, request), is_single)
    case = read_case(source, statement, ("scenarios.room", *DIMENSIONS) if _is_local(request) else DIMENSIONS)
    series.clock.lap("read")

    def solve(case: Case) -> Result:
        return series.solve(case)[1] if statement.outages is None else solve_securely(case, series)

    return series.run(lambda: with_value_of_information(case, solve) if statement.value_of_information else solve(case))


def whole_case(source: Any, statement: Statement, request: Request, clock: Clock) -> WholeCase:
    case = read_case(source, statement)
    clock.lap("read")
    return formulated(case, statement, request)


def _is_local(request: Request) -> bool:
    """Return whether the models must fit in this machine."""
    return request.method.is_central or request.placement.cluster is None


def formulated(case: Case, statement: Statement, request: Request) -> WholeCase:
    is_central = request.method.is_central
    if _is_local(request):
        case.require_memory(processes=1 if is_central else request.placement.workers)
    is_given = statement.regions is not None or statement.partition is not None
    if case.is_left_whole or (is_central and not is_given and not case.grid.is_study):
        partition = Partition(np.zeros(len(case.network.buses), int), [1])
    else:
        partition = read_partition(case.grid, case.network, statement.regions, statement.partition)
    return WholeCase(case, partition, is_central, statement.customize, first_window(statement))

"""An OPF that is built once and solved many times. A plain `solve` is one that is solved once."""

import os
import weakref
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from opfdist.applications.checkpoints.identity import problem_marks
from opfdist.applications.running import run
from opfdist.cells.renewal import same
from opfdist.collector import collector_paused
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.tables import AT_ONCE
from opfdist.dimensions.read import DIMENSIONS, CaseReader, statement_for
from opfdist.drivers.chain import chain
from opfdist.drivers.record import Keeping, with_verdicts
from opfdist.drivers.task import Task
from opfdist.engine.controls import Output
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Answer, Findings
from opfdist.engine.request import Request
from opfdist.engine.solve import Outcome
from opfdist.engine.tables import only
from opfdist.errors import InputError, warn
from opfdist.federation.folder import folder_statement, open_folder
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.load import read_grid
from opfdist.formats.partition import read_partition
from opfdist.formats.split.folder import is_split
from opfdist.grid.grid import Grid
from opfdist.methods.base import LastOptimum, WarmStart
from opfdist.methods.registry import MethodChoice
from opfdist.opf.case import Case
from opfdist.opf.findings import LEFT_ITS_ANGLE
from opfdist.opf.problem import CellProblem
from opfdist.opf.whole import WholeCase
from opfdist.options import Arguments, Reading, Table
from opfdist.partition.cut import Partition
from opfdist.region_agent.fingerprint import mark
from opfdist.report.result import Result


def solve_case(source: Any, method: MethodChoice, arguments: Arguments) -> Result:
    """Do what `solve` does, for any function whose arguments hold some of its groups."""
    solver = CaseSolver(source, method, arguments)
    with solver.engine:
        return solver.solve(source)


class Prepared:
    """An optimal power flow that keeps its models and its workers from one solve to the next.

    `opfdist.prepare` makes one. Edit its `grid`, or give it another, and call `solve` again. Close it, or use it in a
    `with` block, to end its workers.
    """

    def __init__(self, source: Any, method: MethodChoice, arguments: Arguments) -> None:
        self._folder: Any = source if _is_folder(source) else None
        self._grid: Any = None if self._folder else read_grid(source, arguments.group(Reading))
        is_grid = self._folder is None
        self._solver = CaseSolver(self._folder or self._grid, method, arguments, is_edited=is_grid, is_read=is_grid)
        self._finalizer = weakref.finalize(self, self._solver.engine.close)

    @property
    def grid(self) -> Grid:
        """The grid as the next solve will find it."""
        if self._folder is not None:
            raise InputError(f"{self._folder} is a split folder, so its owners hold the grid. Edit their files.")
        return self._grid

    @grid.setter
    def grid(self, grid: Grid) -> None:
        if not isinstance(self.grid, Grid) or not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, such as `opfdist.load` returns, not a {type(grid).__name__}.")
        self._grid = grid

    @protecting_inputs()
    def solve(self, profile: Table = None) -> Result:
        """Solve the grid as it is now, starting from the last optimum. A `profile` replaces the last one from now on.

        The result makes its tables when they are first read. Later edits and solves do not change them.
        """
        if not self._finalizer.alive:
            raise InputError("This prepared problem has been closed. Prepare another.")
        return self._solver.solve(self._folder or self._grid, profile, is_lazy=self._folder is None)

    def close(self) -> None:
        """End the workers, and free the models. Results stay readable."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Prepared {self._folder or self._grid.name}: {self._solver.engine.request.method.name}>"


class CaseSolver:
    """Solves one case, or edited versions of it, with one set of options on one engine."""

    def __init__(
        self, source: Any, method: MethodChoice, arguments: Arguments, is_edited: bool = False, is_read: bool = False
    ) -> None:
        """With `is_edited`, each source is a version of one Grid. With `is_read`, the ratings have been chosen."""
        statement = statement_for(source, arguments)
        if _is_folder(source):
            statement = folder_statement(source, statement)
        self.engine = Engine(Request.of(method, arguments, *statement.groups()))
        self._statement = replace(statement, limit_set=None) if is_read else statement
        self._tables = arguments.group(Output).table_names()
        self._solve_task = chain(self.engine, statement, Keeping(self._marks, self._tables))
        self._reader, self._runs = CaseReader(is_edited), 0
        self._problem: CellProblem | None = None  # of the last run
        self._optimum: Outcome | None = None  # the last one

    def solve(self, source: Any, profile: Table = None, is_lazy: bool = False, may_go_apart: bool = True) -> Result:
        """Unless it `may_go_apart`, all periods are one problem, so that the `optimum` is one point."""
        statement = self._statement if profile is None else replace(self._statement, profile=profile)

        def answer(given_start: Result | None) -> Result:
            with collector_paused():
                problem = self.formulate(source, statement)
            self._statement, self._problem, self._runs = statement, problem, self._runs + 1
            if given_start is not None and given_start.state is None and "chunks" in given_start.extras:
                warn("warm_start has no effect: the result of a long run holds no solver state.")
                given_start = None
            if given_start is not None:
                task = Task(problem, lambda first: first.warm_start(given_start))
            else:
                task = Task(problem, partial(_start_from, self._optimum) if self._optimum else None, is_guess=True)
            outcome = self._solve_task(replace(task, may_go_apart=may_go_apart))
            self._optimum = outcome if outcome.is_optimal else self._optimum
            outcome = replace(outcome, answer=ShownAnswer(outcome))
            result = self.engine.result(outcome, Result, is_lazy and not statement.risk_weight, _warn_of)
            if self._tables is not None:
                result.tables = only(result.tables, self._tables)
            result.options["tables"] = self._tables and ",".join(self._tables)
            result.options |= {} if profile is None else {"profile": statement.recorded()["profile"]}
            return result

        self.engine.request = replace(self.engine.request, stated=statement.changed())
        return run(self.engine, answer, is_first=not self._runs)

    @property
    def optimum(self) -> Outcome | None:
        """The last one that `solve` has found."""
        return self._optimum

    def _marks(self, sample: CellProblem) -> dict[str, float]:
        """Return the marks of a run in chunks. Its checkpoint holds finished results, so every option counts."""
        stated, statement = self.engine.request.stated, self._statement
        marks = problem_marks(sample, self.engine.agents_for(sample), stated)
        marks["options"] += mark([statement.discrete, statement.starts], "searches")
        return marks | {"tables": mark(dict.fromkeys(self._tables or (), 1))}

    def formulate(self, source: Any, statement: Statement) -> CellProblem:
        request, clock = self.engine.request, self.engine.clock
        if _is_folder(source):
            folder = open_folder(source, statement, self.engine, self._runs)
            clock.lap("read")
            return folder
        is_central = request.method.is_central
        is_local = is_central or request.placement.cluster is None  # then the models must fit in this machine
        case = self._reader.read(source, statement, ("scenarios.room", *DIMENSIONS) if is_local else DIMENSIONS)
        clock.lap("read")

        def require_memory(stated: Case) -> None:
            if is_local:
                stated.require_memory(processes=1 if is_central else request.placement.workers)

        if not case.may_go_in_chunks():  # otherwise each part is checked when it is solved
            require_memory(case)
        partition = self._partition(case, statement)
        return WholeCase(case, partition, is_central, statement.customize, require_memory, self._runs)

    def _partition(self, case: Case, statement: Statement) -> Partition:
        is_given = statement.regions is not None or statement.partition is not None
        if case.is_left_whole or (self.engine.request.method.is_central and not is_given and not case.grid.is_study):
            return Partition(np.zeros(len(case.network.buses), int), [1])
        last = self._problem
        if isinstance(last, WholeCase) and statement.partition is None and _are_cut_alike(last.stated, case):
            return last.partition
        return read_partition(case.grid, case.network, statement.regions, statement.partition)


class ShownAnswer(Answer):
    """An answer in which each period has a verdict. Periods that were solved together share it."""

    def __init__(self, outcome: Outcome) -> None:
        self._answer = outcome.answer
        self._status = "optimal" if outcome.extras.get("periods_solved") else outcome.status

    def findings(self) -> Findings:
        found = self._answer.findings()
        return found if "periods_solved" in found.extras else with_verdicts(found, self._status)


def _are_cut_alike(one: Case, other: Case) -> bool:
    """Return whether the automatic partition of one case suits the other."""

    def layout(case: Case) -> list[Any]:
        network = case.network
        ends = network.branches.from_bus, network.branches.to_bus
        return [case.is_left_whole, network.buses.id, *ends, network.is_coupler, case.grid.bus["operator"].to_numpy()]

    return same(layout(one), layout(other))


def _start_from(optimum: Outcome, problem: CellProblem) -> WarmStart | None:
    """An earlier optimum serves a problem with the same agents and coupling rows."""
    state, earlier, parts = optimum.state, optimum.formulation.problem.parts, problem.problem.parts
    if state is None or len(state.prices) != len(problem.problem.rhs) or len(state.solutions) != len(parts):
        return None
    is_alike = [part.name for part in earlier] == [part.name for part in parts]
    return LastOptimum(state.solutions, state.prices) if is_alike else None


def _warn_of(note: str, is_optimal: bool) -> None:
    if AT_ONCE in note or (LEFT_ITS_ANGLE in note and is_optimal):
        warn(note)


def _is_folder(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and is_split(source)

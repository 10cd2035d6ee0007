"""What the questions share: a case that is first solved as it is, the buses that are asked about, and the result."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import LimitPrices, Neighbours, before_outages, cell_solver
from opfdist.applications.arguments import SolveArguments
from opfdist.applications.prepared import CaseSolver, ShownAnswer
from opfdist.applications.running import run
from opfdist.applications.schemes.judge import Point, broken_limits
from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Pool
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import statement_for
from opfdist.drivers.chain import for_one_problem
from opfdist.drivers.task import Solver, Task
from opfdist.engine.engine import Engine
from opfdist.engine.plain import to_plain
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError, suggest, warn
from opfdist.formats.split.folder import is_split
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.methods.settings import Settings
from opfdist.models.components.connections import Connections
from opfdist.models.forms import find_form
from opfdist.opf.case import Case, Change, Dimension
from opfdist.opf.findings import LEFT_ITS_ANGLE
from opfdist.opf.limits import limits_table
from opfdist.opf.whole import WholeCase
from opfdist.options import declarations
from opfdist.partition.cut import Partition
from opfdist.region_agent.answers import BindingLimit
from opfdist.report.answer.listing import circumstances, element_names
from opfdist.report.result import Result
from opfdist.words import counted

SAFE = 1 - 1e-5  # the factor on each answer, so that the solver's tolerance cannot leave it beyond a limit
UNLIMITED = 0.99  # times the ceiling
UNSOLVED = "unsolved"  # in the column `limit`
_CEILING = 1e3  # times the largest size or rating in the grid
_EASING = {"pu": 0.05, "degrees": 10.0, "steps": 1.0}  # of a limit in these units, like doubling a limit on a power
_NAMED = 5  # broken limits in a message
_KINDS = dict.fromkeys(("agreed_p", "agreed_q"), "beyond the agreement") | {"angle": "beyond the limit on the angle"}
_SHEDDING = "; --shed-cost allows that"
_ADVICE = re.compile(r"\s*[A-Z][^.]*--[a-z]+-cost[^.]*\.")
_KEPT_TABLES = ("bus", "gen", "branch", "load", "dcline", "internal_bus", "controls", "storage")
_KEPT_FIGURES = ("periods", "step_hours", "outages", "outages_skipped")


@dataclass(frozen=True)
class _Replacement(Change):
    """Another case with the same network, which need not be cut again."""

    case: Case

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        return self.case


class Question:
    """A case that holds its limits as it is, and the solver for its variants. It lasts for one run of the engine."""

    def __init__(self, engine: Engine, solve: Solver, problem: WholeCase, optimum: Outcome, before: Result) -> None:
        self.engine, self.solve = engine, solve
        self.problem, self.case, self.optimum = problem, problem.stated, optimum
        self.before = before  # the result of that first solve
        self.violation = 0.0  # the largest that the check has found in an answer

    def variant(self, case: Case) -> WholeCase:
        """Return the problem of another case on the same grid, in the same regions."""
        if case.network is self.case.network:
            return self.problem.after(_Replacement(case))
        return self.problem.of(case)

    def answer(self, task: Task) -> Outcome:
        """Solve, and keep the figure of the check."""
        outcome = self.solve(task)
        self.violation = max(self.violation, outcome.violation.absolute if outcome.is_optimal else 0.0)
        return outcome

    def limit_columns(self, case: Case, limits: Sequence[BindingLimit | None]) -> pd.DataFrame:
        """Return a row for each of these limits, which is empty for None. `place` names the element in words."""
        table = limits_table(case, [limit for limit in limits if limit is not None])
        places = _places(self.before, table)
        labels = [name for name in ("time", "outage") if name in table]
        table = table.assign(place=places)[["limit", "element", "id", *labels, "bound", "unit", "place"]]
        table.index = pd.Index([number for number, limit in enumerate(limits) if limit is not None], int)
        ids = pd.to_numeric(table["id"], errors="coerce").astype("Int64")  # a user's own constraint has none
        table = table.assign(id=ids).reindex(range(len(limits)))
        texts = [name for name in table if name not in ("id", "time", "bound")]
        return table.assign(**{name: table[name].astype(object).where(table[name].notna(), "") for name in texts})

    def result(
        self,
        status: str,
        message: str,
        tables: dict[str, pd.DataFrame],
        extras: dict[str, Any],
        notes: Sequence[str] = (),
    ) -> Result:
        """Return the answer, followed by the tables of the grid before anything is added."""
        before, totals = self.before, self.engine.totals
        self.engine.clock.lap("build")
        return replace(
            before,
            status=status,
            message=message,
            objective=np.nan,
            iterations=totals.iterations,
            floats_sent=totals.floats_sent,
            round_trips=totals.round_trips,
            simulated_seconds=None if before.simulated_seconds is None else totals.simulated_seconds,
            violation=max(self.violation, before.violation),
            seconds=self.engine.clock.seconds(),
            extras={key: before.extras[key] for key in _KEPT_FIGURES if key in before.extras}
            | extras
            | {"solves": totals.solves},
            tables=tables | {name: before.tables[name] for name in _KEPT_TABLES if name in before.tables},
            notes=(*before.notes, *notes),
            state=None,
        )


def ask(name: str, arguments: Any, prepare: Callable[[Case], Callable[[Question], Result]]) -> Result:
    """Solve the case as it is, and then answer the question. `prepare` checks the input, and returns what answers."""
    source = arguments.case
    if isinstance(source, str | os.PathLike) and is_split(source):
        raise InputError(f"{name} needs the whole grid, and {source} is a split folder. Give its study or its case.")
    if find_form(arguments.model).is_relaxed:
        raise InputError(f"{name} needs a power flow, which the model {arguments.model} only relaxes. Use ac or dc.")
    solver, statement = CaseSolver(source, arguments.method, arguments), statement_for(source, arguments)

    def answer(_: Result | None) -> Result:
        problem = solver.formulate(source, statement)
        assert isinstance(problem, WholeCase)
        respond, is_cut = prepare(problem.stated), arguments.regions or arguments.partition is not None
        if not is_cut and not problem.stated.grid.is_study:  # many small solves are quickest on the uncut grid
            problem = problem.of(problem.stated, Partition(0 * problem.partition.assignment, [1]))
        solve = for_one_problem(statement, solver.engine)
        optimum = solve(Task(problem))
        before = solver.engine.result(replace(optimum, answer=ShownAnswer(optimum)), Result)
        before.options |= _own_options(arguments)
        if optimum.is_optimal:
            for note in (note for note in before.notes if LEFT_ITS_ANGLE in note):
                warn(note)
            return respond(Question(solver.engine, solve, problem, optimum, before))
        if optimum.status != "infeasible":
            return replace(before, message=f"The grid has not been solved before anything is added. {before.message}")
        return _told_where(before, problem.stated, solver.engine.request.settings, statement)

    with solver.engine:
        return run(solver.engine, answer)


def _told_where(result: Result, case: Case, settings: Settings, statement: Statement) -> Result:
    """Name the limits that stay broken when all that can move has done its best, with the source's voltage held.

    If that finds none, as when power is short, the solve's own diagnosis stays, without its advice on soft limits.
    """
    opening, prices = "The grid breaks its limits before anything is added.", LimitPrices.default(case.cells())
    with cell_solver(settings, replace(statement, discrete=False)) as solver:
        nearest = solver.solve_soft(before_outages(case, Neighbours()), prices)
    broken = pd.DataFrame() if nearest is None else broken_limits(Point.of(nearest.outcome), prices)
    if broken.empty:
        return replace(result, message=f"{opening} {_ADVICE.sub('', result.message.replace(_SHEDDING, ''))}")
    broken = broken.sort_values("penalty", ascending=False, kind="stable", ignore_index=True).drop(columns="penalty")
    worst = broken.drop_duplicates(["element", "id", "kind"])
    places = zip(_places(result, worst), circumstances(result, worst), worst.itertuples(), strict=True)
    items = [
        f"{row.amount:.3g} {row.unit} {_KINDS.get(row.kind, row.kind)} at {place}{when and f' ({when})'}"
        for place, when, row in islice(places, _NAMED)
    ]
    items += [f"and {len(worst) - _NAMED:,} more, which the table broken lists"] if len(worst) > _NAMED else []
    message = f"{opening} It cannot keep {counted(len(worst), 'limit')}: {'; '.join(items)}."
    tables = {name: rows for name, rows in result.tables.items() if name != "relaxed"}
    return replace(result, message=message, tables={"broken": broken} | tables)


def _places(result: Result, rows: pd.DataFrame) -> list[str]:
    """Name the element of each row in words."""
    names = element_names(result, rows)
    if "operator" not in rows:
        return names
    return [f"{name} of {operator}" for name, operator in zip(names, rows["operator"], strict=True)]


def _own_options(arguments: Any) -> dict[str, Any]:
    """Return the options that a plain solve does not have."""
    recorded = arguments.recorded() | {"buses": to_plain(arguments.buses)}
    return {name: value for name, value in recorded.items() if name not in declarations(SolveArguments)}


def chosen_buses(case: Case, given: Any, is_eligible: Array | bool = True) -> Array:
    """Return the numbers of the buses that the user names, or else of the eligible ones that have a load."""
    grid, live = case.grid, case.network.buses.id
    if given is None:
        load, gen = grid.load, grid.gen
        is_flexible = (gen["p_min_mw"] < 0) & (gen["p_max_mw"] <= 0) & gen["in_service"]
        loaded = np.append(load["bus"][load["is_demand"] & load["in_service"]], gen["bus"][is_flexible])
        if not (is_chosen := np.isin(live, loaded) & is_eligible).any():
            raise InputError(f"buses must be given, because no bus of {grid.name} has a load to go by.")
        return np.sort(live[is_chosen])
    words = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    numbers = list(dict.fromkeys(_bus_number(grid, word) for word in words))
    if not numbers:
        raise InputError("buses must be one or more numbers of buses, such as 5,7.")
    for number in (number for number in numbers if number not in live):
        raise InputError(f"buses names bus {number}, which is out of service or has no path to a source.")
    return np.array(numbers)


def _bus_number(grid: Grid, word: Any) -> int:
    """A bus is its number, or in a study OPERATOR:NUMBER by that operator's own case."""
    operator, _, digits = str(word).strip().rpartition(":")
    if not digits.strip().isdecimal():
        raise InputError(f"buses must be numbers of buses, such as 5,7, or in a study north:18, not {word!r}.")
    bus, number = grid.bus[~grid.bus["is_internal"]], int(digits)
    if not operator:
        number = grid.fused.get(number, number)
        if number not in bus.index:
            raise InputError(f"buses names bus {number}, which {grid.name} does not have.")
        return number
    if operator not in grid.operators:
        raise InputError(f"buses names {operator!r}, which is not an operator.{suggest(operator, grid.operators)}")
    found = bus.index[(bus["operator"] == operator) & (bus["own_id"] == number)]
    if found.empty:
        raise InputError(f"buses names bus {number} of {operator}, which has no such bus.")
    return int(found[0])


def bus_columns(grid: Grid, buses: Array) -> dict[str, Array]:
    """Return the columns that tell the user which buses these are."""
    names = {"name": "name", "file_id": "file_id"}
    if grid.is_study:
        names |= {"operator": "operator", "own_bus": "own_id"}
    return {name: grid.bus.loc[buses, column].to_numpy() for name, column in names.items()}


def ceiling_of(network: Network) -> float:
    """Return a power that no answer reaches unless nothing limits it."""
    ratings = network.branches.rate_from
    return _CEILING * float(np.append(network.buses.size, ratings[np.isfinite(ratings)]).max())


def hardest_limit(limits: Sequence[BindingLimit], power_mw: float) -> BindingLimit | None:
    """Return the limit whose easing would gain most. The grid's own limits come before those of units and controls."""

    def rank(limit: BindingLimit) -> tuple[bool, float]:
        easing = _EASING.get(limit.unit, max(abs(limit.bound), power_mw))
        return limit.element in ("bus", "branch") and limit.unit != "steps", abs(limit.price) * easing

    return max(limits, key=rank, default=None)


def without_a_limit(power: float) -> str:
    """Return what the column `limit` says of an answer at which no limit binds."""
    return UNSOLVED if np.isnan(power) else "none" if np.isinf(power) else "voltage_collapse"


@dataclass(frozen=True)
class OnlyTheGoal(Dimension):
    """It makes no further cells. No cost counts in them, and all regions agree on a common `p_connected`."""

    adds_rows = False

    def expand(self, cell: Cell) -> list[Cell]:
        added, pools = cell.component(Connections), cell.pools
        if cell.is_shown and added.is_common and len(added.buses):
            pools += (Pool(("connected", cell.key), "p_connected", int(added.buses[0]), is_common=True),)
        return [replace(cell, emphasis=0.0, pools=pools)]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

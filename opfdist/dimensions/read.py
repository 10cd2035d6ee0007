"""Reads a case with all its dimensions and components."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from opfdist.dimensions.controls.reader import require_control
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.errors import warn
from opfdist.formats.costs import warn_of_no_costs, with_costs
from opfdist.formats.load import EditedGrid, read_grid
from opfdist.formats.periods.own import OWN, has_own_profiles
from opfdist.formats.periods.scenarios import scenario_times
from opfdist.grid.grid import Grid
from opfdist.grid.per_unit import Converter
from opfdist.grid.stored_state import AT_STORED_STATE
from opfdist.models.components import COMPONENTS
from opfdist.opf.case import Case
from opfdist.options import Arguments, Reading
from opfdist.partition.operators import with_operators

# The modules whose `extend(case, statement)` is offered every case, the outermost dimension first. One
# that reads a file for a component may add just that.
DIMENSIONS = ("scenarios.reader", "periods.reader", "controls.reader", "operation", "sums", "outages.reader")


def read_case(source: Any, statement: Statement, dimensions: Sequence[str] = DIMENSIONS) -> Case:
    """`source` is whatever `load` takes."""
    return CaseReader().read(source, statement, dimensions)


class CaseReader:
    """Reads versions of one case in turn. If `is_edited`, each is a Grid, and only its edits cost time."""

    def __init__(self, is_edited: bool = False) -> None:
        self._read_grid = EditedGrid().read if is_edited else read_grid
        self._converter = Converter() if is_edited else None

    def read(self, source: Any, statement: Statement, dimensions: Sequence[str]) -> Case:
        require_control(statement)
        grid = self._read_grid(source, statement.group(Reading))
        warn_of_stored_mismatch(grid)
        return case_of(with_operators(grid, statement.partition), statement, dimensions, self._converter)


def warn_of_stored_mismatch(grid: Grid) -> None:
    """Repeat as a warning the reader's note that a case, or one of a study's cases, does not balance."""
    for note in grid.notes:
        if AT_STORED_STATE in note:
            warn(f"{grid.name}: {note}")


def statement_for(source: Any, arguments: Arguments) -> Statement:
    """Return the options that state a case's OPF. A study that names profiles is solved over their periods."""
    statement = arguments.group(Statement)
    if statement.profile is None and has_own_profiles(source):
        return replace(statement, profile=OWN)
    if statement.profile is None and statement.scenarios is not None:
        return replace(statement, profile=scenario_times(statement.scenarios))
    return statement


def case_of(
    grid: Grid, statement: Statement, dimensions: Sequence[str] = DIMENSIONS, converter: Converter | None = None
) -> Case:
    grid = _priced(grid, statement)
    case = Case(grid, (converter or Converter()).network(grid), form_of(statement))
    case.form.require(case.network, grid.name)
    for name in dimensions:
        case = import_module(f"opfdist.dimensions.{name}").extend(case, statement)
    kinds = (import_module(f"opfdist.models.components.{name}").COMPONENT for name in COMPONENTS)
    usual = filter(None, (kind.of(case.grid, statement) for kind in kinds))
    return replace(case, components=(*usual, *case.components))


def _priced(grid: Grid, statement: Statement) -> Grid:
    if statement.costs is not None:
        return with_costs(grid, statement.costs)
    if statement.objective == "cost":
        warn_of_no_costs(grid)
    return grid

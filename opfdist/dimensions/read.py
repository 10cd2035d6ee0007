"""Reads a case with all its dimensions and components."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from opfdist.cells.case import Case
from opfdist.dimensions.options import Statement
from opfdist.formats.load import load
from opfdist.formats.periods.simbench import asks_for_simbench, simbench_net
from opfdist.grid.grid import Grid
from opfdist.grid.per_unit import to_network
from opfdist.models.components import COMPONENTS
from opfdist.models.forms import find_form

# The modules whose `extend(case, statement)` is offered every case, the outermost dimension first. One
# that reads a file for a component may add just that.
DIMENSIONS = ("periods.reader", "controls.reader")


def read_case(source: Any, statement: Statement, dimensions: Sequence[str] = DIMENSIONS) -> Case:
    """`source` is whatever `load` takes."""
    net = simbench_net(source) if asks_for_simbench(statement.profile) else None
    grid = load(source if net is None or isinstance(source, Grid) else net)
    if net is not None and isinstance(source, str):
        grid = replace(grid, name=source)
    return case_of(grid, statement, dimensions, net)


def case_of(grid: Grid, statement: Statement, dimensions: Sequence[str] = DIMENSIONS, net: Any = None) -> Case:
    case = Case(grid, to_network(grid), find_form(statement.model), net=net)
    case.form.require(case.network, grid.name)
    for name in dimensions:
        case = import_module(f"opfdist.dimensions.{name}").extend(case, statement)
    kinds = (import_module(f"opfdist.models.components.{name}").COMPONENT for name in COMPONENTS)
    usual = filter(None, (kind.of(case.grid, statement) for kind in kinds))
    return replace(case, components=(*usual, *case.components))

"""A case's tables and its check, from the states of its cells."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from opfdist.cells.case import Case, Solved
from opfdist.cells.cell import Cell
from opfdist.cells.check import excesses, worst
from opfdist.engine.formulation import Findings
from opfdist.models.component import State
from opfdist.partition.cut import Partition
from opfdist.results.stack import Stack, stack
from opfdist.results.tables import stacked_tables


def case_findings(
    case: Case,
    states: Sequence[State],
    partition: Partition,
    own_buses: int | None = None,
    complete: Callable[[Stack], None] | None = None,
) -> Findings:
    """An owner says how many of the buses are its own, and completes the flows with its neighbours' readings."""
    cells = case.cells()
    by_key = {cell.key: state for cell, state in zip(cells, states, strict=True)}
    found = [excesses(cell, by_key, own_buses) for cell in cells]
    violation = worst(excess for own in found for excess in own.values())
    points = stack([cell.settled(by_key[cell.key]) for cell in cells], states, case.form)
    if complete:
        complete(points)
    tables = stacked_tables(case.grid, points, partition, own_buses)
    _add_declared_columns(case, cells, states, tables)
    labels = pd.DataFrame([case.labels(cell) for cell in cells])
    findings = Findings(violation, tables)
    for dimension in case.dimensions:
        own = dimension.findings(case, Solved(cells, states, found, violation, findings.tables))
        findings = Findings(
            violation, findings.tables | own.tables, findings.extras | own.extras, findings.notes + own.notes
        )
    for table in findings.tables.values():  # each has the same number of rows for every cell
        for name in labels.columns.difference(table.columns, sort=False):
            table[name] = labels[name].repeat(len(table) // len(cells)).array
    return findings


def _add_declared_columns(
    case: Case, cells: Sequence[Cell], states: Sequence[State], tables: dict[str, pd.DataFrame]
) -> None:
    declared = {own.column: own for cell in cells for own in cell.quantities.values() if own.column}
    for column, quantity in declared.items():
        table, ids = tables[quantity.element], case.network.table(quantity.element).id
        at = pd.Index(ids).get_indexer(table[quantity.element][: len(table) // len(cells)])
        values = np.array([getattr(state, quantity.name, np.full(len(ids), np.nan)) for state in states])
        table[column] = np.where(at >= 0, values[:, at], np.nan).ravel() * quantity.scale(case.network.base_mva)

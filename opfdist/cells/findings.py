"""A case's tables, totals and check, from the states of its cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.cells.bought import shed_table, totals
from opfdist.cells.case import Case, Solved
from opfdist.cells.cell import Cell
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.engine.formulation import Findings
from opfdist.models.component import Snapshot, State, unit_scale
from opfdist.partition.cut import Partition
from opfdist.results.instructions import instruction_table
from opfdist.results.operators import settlement_table
from opfdist.results.price_parts import PriceParts
from opfdist.results.stack import Stack, stack
from opfdist.results.tables import stacked_tables


def case_findings(
    case: Case,
    states: Sequence[State],
    partition: Partition,
    own_buses: int | None = None,
    complete: Callable[[Stack], None] = lambda points: PriceParts(points).settle(),
) -> Findings:
    """An owner says how many of the buses are its own, and completes the flows and prices with its neighbours'."""
    cells = case.cells()
    by_key = {cell.key: state for cell, state in zip(cells, states, strict=True)}
    seen = [snapshot(cell, by_key, own_buses) for cell in cells]
    found = list(map(excesses, cells, seen))
    violation = worst(excess for own in found for excess in own.values())
    points = stack([own.network for own in seen], states, case.form)
    complete(points)
    seen = [replace(own, flows=points.flows[:, number]) for number, own in enumerate(seen)]
    tables = stacked_tables(case.grid, points, partition, own_buses)
    _add_components_columns(case, cells, seen, tables)
    shed = shed_table(case, cells, seen)
    cost = float(np.array([cell.weight for cell in cells]) @ points.costs.sum(axis=1))
    findings = Findings(violation, tables, totals(case, cells, seen, shed) | {"generation_cost": cost})
    for dimension in case.dimensions:
        pairs = zip(cells, seen, strict=True)
        objectives = [cell.weight * sum(part.value(own) for part in cell.components) for cell, own in pairs]
        own = dimension.findings(case, Solved(cells, states, found, objectives, violation, findings.tables))
        findings = Findings(
            violation, findings.tables | own.tables, own.extras | findings.extras, findings.notes + own.notes
        )
    labels = pd.DataFrame([case.labels(cell) for cell in cells])
    for table in findings.tables.values():  # each has the same number of rows for every cell
        for name in labels.columns.difference(table.columns, sort=False):
            table[name] = labels[name].repeat(len(table) // len(cells)).array
    if case.grid.is_study:
        hours, buses = np.array([cell.weight for cell in cells]), own_buses or len(case.network.buses)
        findings.tables["settlement"] = settlement_table(case.grid, points, buses, hours, shed)
        findings.tables["instructions"] = instruction_table(findings.tables, list(labels.columns))
    return (
        findings if shed is None else replace(findings, tables=findings.tables | {"shed": shed.drop(columns="hours")})
    )


def _add_components_columns(
    case: Case, cells: Sequence[Cell], seen: Sequence[Snapshot], tables: dict[str, pd.DataFrame]
) -> None:
    columns = {}
    for number, (cell, own) in enumerate(zip(cells, seen, strict=True)):
        for quantity, values in (column for component in cell.components for column in component.columns(own)):
            if quantity not in columns:
                columns[quantity] = np.full((len(cells), len(values) + 1), np.nan)  # the last is for idle elements
            columns[quantity][number, :-1] = values
    for quantity, values in columns.items():
        table = tables[quantity.element]
        numbers = table[quantity.element][: len(table) // len(cells)]
        scale = unit_scale(quantity.unit, case.network.base_mva)
        signs = case.grid.gen["sign"].loc[numbers].to_numpy() if quantity.is_signed else 1
        at = pd.Index(case.network.table(quantity.element).id).get_indexer(numbers)
        table[quantity.column] = (values[:, at] * scale * signs + 0.0).ravel()

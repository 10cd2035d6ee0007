"""A case's tables, totals and check, from the states of its cells."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.cells.ends import limiting_pools
from opfdist.engine.formulation import Findings
from opfdist.grid.islands import free_sources
from opfdist.grid.periods.names import labels as element_labels
from opfdist.models.component import Snapshot, State, unit_scale
from opfdist.models.components.outage import Lost
from opfdist.opf.case import Case, Solved
from opfdist.opf.shed import shed_table, totals
from opfdist.partition.cut import Partition
from opfdist.problem.violation import Violation
from opfdist.results.instructions import instruction_table
from opfdist.results.operators import settlement_table
from opfdist.results.price_parts import PriceParts
from opfdist.results.stack import Stack, stack
from opfdist.results.tables import stacked_tables
from opfdist.words import listed

LEFT_ITS_ANGLE = "has left its angle"  # marks a note that a solve repeats as a warning
_SAME_DEGREES = 0.01
_AT_NAMEPLATE = 1.001  # times a unit's sn_mva; up to here, the excess is a method's tolerance


def case_findings(
    case: Case,
    states: Sequence[State],
    partition: Partition,
    binding: Collection[Key] = (),
    own_buses: int | None = None,
    complete: Callable[[Stack], None] = lambda points: PriceParts(points).settle(),
) -> Findings:
    """An owner says how many of the buses are its own, and completes the flows and prices with its neighbours'."""
    every = case.cells()
    by_key = {cell.key: state for cell, state in zip(every, states, strict=True)}
    snapshots = {cell.key: snapshot(cell, by_key, own_buses) for cell in every}
    found = {cell.key: excesses(cell, snapshots[cell.key]) for cell in every}
    violation = worst(excess for own in found.values() for excess in own.values())
    if own_buses is None and (pools := limiting_pools(every)):
        violation = Violation.worst([violation, worst(pool.excess(by_key) for pool in pools)])
    cells = [cell for cell in every if cell.is_shown]
    shown = with_hidden_prices(every, by_key)
    points = stack([snapshots[cell.key].network for cell in cells], shown, case.form)
    complete(points)
    seen = [replace(snapshots[cell.key], flows=points.flows[:, number]) for number, cell in enumerate(cells)]
    snapshots |= {cell.key: own for cell, own in zip(cells, seen, strict=True)}

    tables = stacked_tables(case.grid, points, partition, own_buses)
    _add_components_columns(case, cells, seen, tables)
    shed, hours = (
        shed_table(case, every, list(snapshots.values())),
        np.array([own.weight * own.probability for own in cells]),
    )
    extras = totals(case, hours, seen, shed, "period" in dict(cells[0].key))
    extras["generation_cost"] = float(hours @ points.costs.sum(axis=1))
    tie_break = 0.0
    notes = _left_angles(case, shown) + _passed_nameplates(case, shown)
    summaries: dict[str, pd.DataFrame] = {}
    objectives = _objectives(every, snapshots) if case.dimensions else []
    headlines, of_shown = list[str](), [found[cell.key] for cell in cells]
    for dimension in case.dimensions:
        own = dimension.findings(case, Solved(cells, shown, of_shown, objectives, violation, tables, by_key, binding))
        violation, headlines = Violation.worst([violation, own.violation]), [*headlines, own.headline]
        tables, extras, summaries = tables | own.tables, own.extras | extras, summaries | own.summaries
        notes += own.notes
        tie_break += own.tie_break
    rowed = [dimension for dimension in case.dimensions if dimension.adds_rows]
    labels = pd.DataFrame([replace(case, dimensions=tuple(rowed)).labels(cell) for cell in cells])
    for table in tables.values():  # each has the same number of rows for every cell
        for name in labels.columns.difference(table.columns, sort=False):
            table[name] = labels[name].repeat(len(table) // len(cells)).array
    if case.grid.is_study:
        expected = shed if shed is None else shed.assign(cost=shed["cost"] * shed["share"])
        tables["settlement"] = settlement_table(
            case.grid, points, own_buses or len(case.network.buses), hours, expected
        )
        tables["instructions"] = instruction_table(tables, list(labels.columns))
    summaries |= {} if shed is None else {"shed": shed.drop(columns=["hours", "share"])}
    headline = " ".join(filter(None, headlines))
    return Findings(violation, tables | summaries, extras, tuple(dict.fromkeys(notes)), {}, tie_break, headline)


def _left_angles(case: Case, states: Sequence[State]) -> list[str]:
    """A power flow holds every external grid's angle, so it would not reproduce an answer that moves one."""
    given = case.grid.bus["va_degree"][free_sources(case.grid)]
    if given.empty or case.form.is_relaxed:
        return []
    at = pd.Index(case.network.buses.id).get_indexer(given.index)
    turned = np.degrees([state.va[at] for state in states]) - given.to_numpy()
    has_left = (np.abs((turned + 180) % 360 - 180) > _SAME_DEGREES).any(axis=0) & (at >= 0)
    if not has_left.any():
        return []
    return [
        f"The external grid at bus {listed(given.index[has_left])} {LEFT_ITS_ANGLE}, so a power flow that holds it "
        "will find other flows. With hold_angles, every external grid keeps its angle."
    ]


def _passed_nameplates(case: Case, states: Sequence[State]) -> list[str]:
    """As in pandapower, a net's `sn_mva` is no limit unless the user asks for that."""
    gen, ids = case.grid.gen, case.network.gens.id
    rated_mva = gen["sn_mva"].to_numpy()[gen.index.get_indexer(ids)]
    if np.isinf(rated_mva).all():
        return []
    loading = np.max([np.hypot(state.pg, state.qg) for state in states], axis=0) * case.network.base_mva / rated_mva
    if not (is_over := loading > _AT_NAMEPLATE).any():
        return []
    return [
        f"The dispatch passes the sn_mva of {listed(element_labels(case.grid, gen.loc[ids[is_over]]))}, by up to "
        f"{loading[is_over].max() - 1:.1%}. With inverter_limits, each unit keeps within it."
    ]


def with_hidden_prices(cells: Sequence[Cell], states: Mapping[Key, State]) -> list[State]:
    """Return the shown cells' states. A bus's price counts every outage after which its load is still supplied."""
    shown = {cell.key: State(**vars(states[cell.key])) for cell in cells if cell.is_shown}
    for cell in (cell for cell in cells if not cell.is_shown):
        shown_state, other = shown[cell.key[:-1]], states[cell.key]
        is_live = cell.component(Lost).is_live(cell.network)
        shown_state.lam_p, shown_state.lam_q = (
            shown_state.lam_p + other.lam_p * is_live,
            shown_state.lam_q + other.lam_q * is_live,
        )
    return list(shown.values())


def _objectives(cells: Sequence[Cell], seen: Mapping[Key, Snapshot]) -> list[float]:
    values = {cell.key: 0.0 for cell in cells if cell.is_shown}
    for cell in cells:
        value = sum(part.value(seen[cell.key]) for part in cell.components)
        values[cell.key if cell.is_shown else cell.key[:-1]] += cell.weight * value
    return list(values.values())


def _add_components_columns(
    case: Case, cells: Sequence[Cell], seen: Sequence[Snapshot], tables: dict[str, pd.DataFrame]
) -> None:
    columns = {}
    for number, (cell, cell_snapshot) in enumerate(zip(cells, seen, strict=True)):
        for quantity, values in (
            column for component in cell.components for column in component.columns(cell_snapshot)
        ):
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

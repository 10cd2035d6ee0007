"""The limits that bind, and their shadow prices. Each agent reads its own from its multipliers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.case import Case
from opfdist.cells.cell import Cell, Key, links_of, prefix
from opfdist.cells.check import group_of
from opfdist.cells.state import home, own_states
from opfdist.methods.base import own_solution
from opfdist.models.component import Limit, State, unit_scale
from opfdist.problem.binding import binding_entries
from opfdist.problem.programme import entry_name
from opfdist.results.tables import with_identity
from opfdist.runtime.host import Agent

COLUMNS = ("element", "id", "limit", "value", "bound", "price", "unit")
_USERS = "constraint"  # the element of a limit that `customize` added
_OPPOSITE = {"p_min": "p_max", "q_min": "q_max", "ramp_down": "ramp_up"}
_OPPOSITE |= {upper: lower for lower, upper in _OPPOSITE.items()}

Row = tuple[Key, str, Any, str, float, float, float, str]  # a cell's key, and the COLUMNS


def own_limits(agent: Agent, _: None) -> list[Row]:
    """A price is what the objective falls by in an hour, for each unit by which the limit is eased."""
    if agent.side is None:
        return []
    cells = {prefix(cell.key): cell for cell in group_of(agent).cells}
    states = own_states(list(cells.values()), own_solution(agent))
    copies = {link.name for _, link in links_of(list(cells.values()))}

    def placed(component: str) -> tuple[Cell, str, bool]:
        start = home(component, cells)
        return cells.get(start) or next(iter(cells.values())), component[len(start) :], start in cells

    def is_listed(component: str) -> bool:
        cell, name, is_inside = placed(component)
        if name in cell.quantities and is_inside:
            return bool(cell.quantities[name].limits)
        return not {"pooled", *copies} & set(name.split(".")) and not name.endswith("_held")

    side, rows = agent.side, list[Row]()
    for component, entries in binding_entries(side.local, side.iterate(), side.setup.scale, is_listed):
        cell, name, is_inside = placed(component)
        if name in cell.quantities and is_inside:
            rows += _declared(cell, states[cell.key], name, entries)
            continue
        hours = cell.weight if is_inside else 1.0
        for key, end, value, bound, price in entries:
            limit = ("fixed", "max", "min")[end]
            rows.append((cell.key, _USERS, entry_name(name, key), limit, value, bound, price / hours, ""))
    return rows


def _declared(cell: Cell, state: State, name: str, entries: Sequence[tuple[Any, ...]]) -> Iterator[Row]:
    quantity, network = cell.quantities[name], cell.actual
    owner = next(part for part in (cell.form, *cell.components) if quantity in part.quantities)
    entries = [
        entry for entry in entries if entry[1] and not isinstance(entry[0], str)
    ]  # no equation, no auxiliary node
    places = network.find(quantity.element, np.array([entry[0] for entry in entries], int))
    for (key, side, value, bound, price), at in zip(entries, places, strict=True):
        found = Limit(quantity.limits[side > 0], quantity.unit, value, bound, price)
        found = owner.shown_limit(name, at, found, network, state)
        scale = unit_scale(found.unit, network.base_mva, cell.weight)
        per_hour = found.price / scale / (1.0 if found.unit == "MWh" else cell.weight)
        yield (
            cell.key,
            quantity.element,
            key,
            found.name,
            found.value * scale,
            found.bound * scale,
            per_hour,
            found.unit,
        )


def limits_table(case: Case, rows: Sequence[Row]) -> pd.DataFrame:
    """Return the rows in the user's signs, with each element's name and each cell's labels."""
    cells = case.cells()
    numbers = {cell.key: number for number, cell in enumerate(cells)}
    table = pd.DataFrame([row[1:] for row in rows], columns=list(COLUMNS)).astype(dict.fromkeys(COLUMNS[3:6], float))
    gen = case.grid.gen
    draws: Array = (table["element"] == "gen") & table["id"].isin(gen.index[gen["sign"] < 0])
    if (draws := draws & table["limit"].isin(_OPPOSITE)).any():
        table.loc[draws, ["value", "bound"]] = 0.0 - table.loc[draws, ["value", "bound"]]
        table.loc[draws, "limit"] = table["limit"][draws].map(_OPPOSITE)
    return case.labelled(with_identity(case.grid, table), [cells[numbers[row[0]]] for row in rows])


def merged_limits(table: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    """A limit that several rows of the models state, as a rating at both ends, has the sum of their prices."""
    table = table.sort_values("price", ascending=False, kind="stable")
    is_users = table["element"] == _USERS
    order = table.assign(id=table["id"].mask(is_users, pd.Series(table.index, table.index)).astype(int))
    groups = order.groupby([*labels, "element", "id", "limit"]).ngroup().to_numpy()
    _, first = np.unique(groups, return_index=True)
    return table.iloc[first].assign(price=np.bincount(groups, table["price"])).reset_index(drop=True)

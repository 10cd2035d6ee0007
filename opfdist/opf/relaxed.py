"""The limits that an elastic solve has relaxed, in the user's units and ids: as a table, and in words."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from opfdist.cells.cell import Cell, prefix
from opfdist.cells.state import home, own_states
from opfdist.engine.formulation import Diagnosis
from opfdist.grid.grid import Grid
from opfdist.models.component import Quantity, State, unit_scale
from opfdist.models.forms.base import LOADING, UNSERVED, Form
from opfdist.opf.case import Case
from opfdist.problem.elastic import Relaxation
from opfdist.problem.local import Solution
from opfdist.problem.programme import entry_name
from opfdist.words import counted, listed

COLUMNS = ("element", "id", "quantity", "kind", "limit", "needed", "excess", "unit")
WORKING_COLUMNS = ("cost", "cell", "place")  # for sorting and for the message
_LIMITS_SHOWN = 5


def relaxed_limits(
    case: Case, cells: Sequence[Cell], solution: Solution, relaxations: Sequence[Relaxation]
) -> pd.DataFrame:
    """Return a row for each relaxed limit. Those outside all cells count with the first."""
    numbers, states = {prefix(cell.key): number for number, cell in enumerate(cells)}, own_states(cells, solution)
    rows = []
    for relaxation in relaxations:
        start = home(relaxation.component, numbers)
        cell = cells[numbers.get(start, 0)]
        row = _row(case.grid, cell, states[cell.key], relaxation, relaxation.component[len(start) :])
        more = dict(zip(WORKING_COLUMNS, (relaxation.cost, numbers.get(start, 0), case.place(cell)), strict=True))
        rows.append(dict(zip(COLUMNS, row, strict=True)) | case.labels(cell) | more)
        rows[-1]["file_id"] = _file_id(case.grid, cell, relaxation.component[len(start) :], relaxation.key)
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=[*COLUMNS, *WORKING_COLUMNS, "file_id"])


def relaxed_diagnosis(table: pd.DataFrame, form: Form) -> Diagnosis:
    shown = [_in_words(row) for row in table.head(_LIMITS_SHOWN).to_dict("records")]
    if len(table) > len(shown):
        shown.append(f"and {len(table) - len(shown)} more, which the table relaxed lists")
    places = [place for place in table.sort_values("cell")["place"].unique() if place]
    opening = f"The limits cannot be met in {listed(places, most=3)}. " if places else ""
    verdict = "No dispatch meets every limit" if form.is_linear else "No dispatch was found that meets every limit"
    message = f"{opening}{verdict}. The nearest breaks {counted(len(table), 'limit')}: {'; '.join(shown)}."
    return Diagnosis(message, {"relaxed": table.drop(columns=list(WORKING_COLUMNS))})


def _in_words(row: Mapping[str, Any]) -> str:
    unit = f" {row['unit']}".rstrip()
    place = f"{row['element']} {row['id']}" + (f" at {row['time']}" if "time" in row else "")
    if np.isnan(row["excess"]):
        return f"a limit on {row['quantity']} in {place}, which lists it beside its own file"
    if row["quantity"] == UNSERVED:
        return f"{place} {'lacks' if row['needed'] > 0 else 'cannot get rid of'} {row['excess']:.4g}{unit}"
    digits = int(np.clip(np.log10(max(abs(row["limit"]) / max(row["excess"], 1e-12), 1)) + 3, 4, 9))
    side = {"max": "above its limit of", "min": "below its limit of", "fixed": "not"}[row["kind"]]
    needed, limit = (f"{row[name]:.{digits}g}{unit}" for name in ("needed", "limit"))
    return f"the {row['quantity']} of {place} is {needed}, {side} {limit}"


def _declared(cell: Cell, name: str) -> Quantity | None:
    """Return the quantity behind a Pyomo component, if its entries are elements of the grid."""
    block, _, local_name = name.rpartition(".")
    quantity = cell.quantities.get(local_name) if block in ("", *(link.name for link in cell.links)) else None
    return quantity if quantity and quantity.element else None


def _file_id(grid: Grid, cell: Cell, name: str, key: Any) -> str:
    quantity = _declared(cell, name)
    return "" if quantity is None else str(getattr(grid, quantity.element).at[key, "file_id"])


def _row(grid: Grid, cell: Cell, state: State, relaxation: Relaxation, name: str) -> tuple[Any, ...]:
    key, limit, needed = relaxation.key, relaxation.limit, relaxation.needed
    if (quantity := _declared(cell, name)) is None:
        origin, words, unit = ("model component", entry_name(name, key)), "value", ""
    else:
        origin, words, unit = _origin(grid, quantity.element, key), quantity.words, quantity.unit
        words = f"initial {words}" if "." in name else words
        if unit == LOADING:
            words, unit, limit, needed = _flow(grid, cell, state, quantity, key, needed)
        else:
            scale = unit_scale(quantity.unit, grid.base_mva, cell.weight) * (
                grid.gen.at[key, "sign"] if quantity.is_signed else 1
            )
            limit, needed = limit * scale, needed * scale
            if quantity.is_power and not quantity.is_variable and not quantity.price:  # a row's constant means nothing
                limit, needed = 0.0, abs(needed - limit)
    kind = "fixed" if relaxation.is_equality else "max" if needed > limit else "min"
    return *origin, words, kind, limit + 0.0, needed, abs(needed - limit), unit


def _origin(grid: Grid, table: str, key: Any) -> tuple[str, Any]:
    """Return the table and id under which the user knows a row of the Grid. In a study, its operator comes first."""
    row = getattr(grid, table).loc[key]
    owner, own_id = (f"{row['operator']} ", int(row["own_id"])) if row.get("operator") else ("", key)
    if table == "bus" and row["is_internal"]:
        return f"{owner}internal bus", row["name"] or own_id
    if table != "bus" and row["table"]:
        return owner + row["table"], int(row["index"])
    return ("interface", row["operator"]) if owner and own_id < 0 else (owner + table, own_id)


def _flow(
    grid: Grid, cell: Cell, state: State, quantity: Quantity, branch: int, value: float
) -> tuple[str, str, float, float]:
    """Return a rating and the flow that its row's value stands for, in kA where the rating bounds the current."""
    network, has_q = cell.network, "q" in cell.form.powers
    (at,) = network.find("branch", np.array([branch]))
    bus, rate, loading, _ = cell.form.rated_end(network, at, state, quantity.name, value)
    kv = grid.bus.at[network.buses.id[bus], "base_kv"] if network.branches.limits_current[at] and has_q else 0.0
    rate *= network.base_mva / (sqrt(3) * kv if kv > 0 else 1.0)
    return "current" if kv > 0 else "flow", "kA" if kv > 0 else "MVA" if has_q else "MW", rate, rate * loading

"""The limits that an elastic solve has relaxed, in the user's units and ids: as a table, and in words."""

from collections.abc import Mapping
from math import degrees, sqrt
from typing import Any

import numpy as np
import pandas as pd

from opfdist.engine.formulation import Diagnosis
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.problem.elastic import Elastic, Relaxation
from opfdist.problem.extract import entry_name
from opfdist.results.check import branch_flows, branch_limits
from opfdist.results.state import State, uncut_state

COLUMNS = ("element", "id", "quantity", "kind", "limit", "needed", "excess", "unit")
_LIMITS_SHOWN = 5
_UNSERVED = "unserved load"

# The model's components that hold a power: the Grid's table, the quantity and its unit.
_POWERS = {
    "pg": ("gen", "P", "MW"),
    "qg": ("gen", "Q", "Mvar"),
    "p_dcline": ("dcline", "P sent", "MW"),
    "q_dcline_from": ("dcline", "Q at the sending end", "Mvar"),
    "q_dcline_to": ("dcline", "Q at the receiving end", "Mvar"),
    "p_balance": ("bus", _UNSERVED, "MW"),
    "q_balance": ("bus", _UNSERVED, "Mvar"),
}
_CURVES = {
    "power_factor": "Q beyond the power factor",
    "capability_lower": "Q below the capability curve",
    "capability_upper": "Q above the capability curve",
}
_FLOWS = ("flow_limit", "flow_limit_from", "flow_limit_to")


def relaxed_limits(grid: Grid, network: Network, model: str, elastic: Elastic, prefix: str = "") -> pd.DataFrame:
    """Return a row for each relaxed limit, the weightiest first. `prefix` picks one block, as in "period[3]."."""
    flows = _flows(grid, network, uncut_state(network, elastic.solution, prefix), model)
    rows = [
        _row(grid, flows, relaxation, relaxation.component.removeprefix(prefix))
        for relaxation in elastic.relaxations
        if relaxation.component.startswith(prefix)
    ]
    return pd.DataFrame(rows, columns=list(COLUMNS)).drop_duplicates(ignore_index=True)


def relaxed_diagnosis(table: pd.DataFrame, model: str) -> Diagnosis:
    """Put a table of relaxed limits into words. It may have a `time` column."""
    shown = [_in_words(row) for row in table.head(_LIMITS_SHOWN).to_dict("records")]
    if len(table) > len(shown):
        shown.append(f"and {len(table) - len(shown)} more, which the table relaxed lists")
    verdict = "No dispatch meets every limit" if model == "dc" else "No dispatch was found that meets every limit"
    count = "1 limit" if len(table) == 1 else f"{len(table)} limits"
    return Diagnosis(f"{verdict}. The nearest breaks {count}: {'; '.join(shown)}.", {"relaxed": table})


def _in_words(row: Mapping[str, Any]) -> str:
    unit = f" {row['unit']}".rstrip()
    place = f"{row['element']} {row['id']}" + (f" at {row['time']}" if "time" in row else "")
    if row["quantity"] == _UNSERVED:
        return f"{place} {'lacks' if row['needed'] > 0 else 'cannot get rid of'} {row['excess']:.4g}{unit}"
    digits = int(np.clip(np.log10(max(abs(row["limit"]) / max(row["excess"], 1e-12), 1)) + 3, 4, 9))
    side = {"max": "above its limit of", "min": "below its limit of", "fixed": "not"}[row["kind"]]
    needed, limit = (f"{row[name]:.{digits}g}{unit}" for name in ("needed", "limit"))
    return f"the {row['quantity']} of {place} is {needed}, {side} {limit}"


def _row(grid: Grid, flows: pd.DataFrame, relaxation: Relaxation, name: str) -> tuple[Any, ...]:
    key, limit, needed = relaxation.key, relaxation.limit, relaxation.needed
    if name in _POWERS:
        table, quantity, unit = _POWERS[name]
        scale = grid.base_mva * (grid.gen.at[key, "sign"] if table == "gen" else 1)
        limit, needed = limit * scale, needed * scale
    elif name in _CURVES:
        table, quantity, unit = "gen", _CURVES[name], "Mvar"
        limit, needed = 0.0, abs(needed - limit) * grid.base_mva
    elif name in _FLOWS:
        table, (quantity, unit, limit, needed) = "branch", flows.loc[key]
    elif name == "angle_limit":
        table, quantity, unit, limit, needed = "branch", "angle difference", "degrees", degrees(limit), degrees(needed)
    elif name == "vm":
        table, quantity, unit = "bus", "voltage", "pu"
    else:
        table, quantity, unit, key = "model", "value", "", entry_name(name, key)
    kind = "fixed" if relaxation.is_equality else "max" if needed > limit else "min"
    return *_origin(grid, table, key), quantity, kind, limit + 0.0, needed, abs(needed - limit), unit


def _origin(grid: Grid, table: str, key: Any) -> tuple[str, Any]:
    """Return the table and id under which the user knows a row of the Grid. In a study, its operator comes first."""
    if table == "model":
        return "model component", key
    row = getattr(grid, table).loc[key]
    owner, own_id = (f"{row['operator']} ", int(row["own_id"])) if row.get("operator") else ("", key)
    if table == "bus" and row["is_internal"]:
        return f"{owner}internal bus", row["name"] or own_id
    if table != "bus" and row["table"]:
        return owner + row["table"], int(row["index"])
    return ("interface", row["operator"]) if owner and own_id < 0 else (owner + table, own_id)


def _flows(grid: Grid, network: Network, state: State, model: str) -> pd.DataFrame:
    """Return each branch's rating and flow at its more loaded end, in kA where the rating bounds the current."""
    branches, every = network.branches, np.arange(len(network.branches))
    loading = np.abs(branch_flows(network, state, model)) / np.array(branch_limits(network, state))
    end = loading.argmax(axis=0)
    rate = np.array([branches.rate_from, branches.rate_to])[end, every] * network.base_mva
    kv = (
        grid.bus["base_kv"].loc[network.buses.id[np.array([branches.from_bus, branches.to_bus])[end, every]]].to_numpy()
    )
    in_ka = branches.limits_current & (kv > 0) & (model == "ac")
    rate = rate / np.where(in_ka, sqrt(3) * kv, 1.0)
    with np.errstate(invalid="ignore"):  # a branch without a rating
        needed = rate * loading[end, every]
    units = np.where(in_ka, "kA", "MVA" if model == "ac" else "MW")
    columns = {"quantity": np.where(in_ka, "current", "flow"), "unit": units, "limit": rate, "needed": needed}
    return pd.DataFrame(columns, branches.id)

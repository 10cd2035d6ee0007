"""What each outage comes to: the tables `outages` and `actions`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.case import Case
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.engine.formulation import Findings
from opfdist.models.component import State, unit_scale
from opfdist.models.components.outage import INTACT, Lost, Response
from opfdist.models.forms.base import branch_limits
from opfdist.results.check import Violation

_NOISE = 1e-5  # MW
_FIGURES = ("max_loading_percent", "vm_min_pu", "vm_max_pu", "redispatch_mw", "shed_mw", "overload_mva", "cost")


@dataclass(frozen=True)
class Assessment:
    """An outage's state, as the check finds it."""

    key: Key
    violation: Violation
    figures: dict[str, float]
    passed: tuple[str, ...]  # the kinds of soft limit that it needs
    set_points: Array | None  # P, Q and vm of each generator, unless the grid settles by itself


def assess(cell: Cell, states: Mapping[Key, State], is_acted_on: bool) -> Assessment:
    seen = snapshot(cell, states)
    network, state, base = seen.network, seen.state, seen.network.base_mva
    amounts: dict[str, float] = {}
    cost = 0.0
    for bought in (own for part in cell.components for own in part.bought(seen)):
        if amount := float(bought.amounts[bought.is_real(network)].sum()) * unit_scale(bought.unit, base):
            amounts[bought.kind], cost = (
                amounts.get(bought.kind, 0.0) + amount,
                cost + cell.weight * bought.price * amount,
            )
    limits = branch_limits(network, state)
    loading = np.abs(seen.flows)[np.isfinite(limits)] / limits[np.isfinite(limits)]
    lost, response = cell.component(Lost), cell.component(Response)
    moved = np.abs(state.pg - seen.linked[INTACT].pg)[~np.isin(network.gens.id, lost.gens)].sum() * base
    figures = [100 * loading.max() if len(loading) else np.nan, state.vm.min(), state.vm.max()]
    figures += (moved if response.shares is None else 0.0, amounts.get("shed", 0.0), amounts.get("overload", 0.0), cost)
    set_points = np.array([state.pg * base, state.qg * base, state.vm[network.gens.bus]]) if is_acted_on else None
    violation = worst(excesses(cell, seen).values())
    return Assessment(
        cell.key, violation, dict(zip(_FIGURES, map(float, figures), strict=True)), tuple(amounts), set_points
    )


def outage_findings(
    case: Case, names: Sequence[str], skipped: Mapping[str, str], found: Sequence[Assessment], binding: set[Key]
) -> Findings:
    """`names` are those that were to be checked. One without an assessment is `unchecked`."""
    intact, by_key = [cell for cell in case.cells() if cell.is_shown], {own.key: own for own in found}
    rows: list[dict[str, Any]] = []
    homes, actions = [], []
    for cell in intact:
        for name in (*names, *skipped):
            own = by_key.get((*cell.key, ("outage", name)))
            if own is None:
                rows.append(
                    {
                        "outage": name,
                        "status": "skipped" if name in skipped else "unchecked",
                        "action": skipped.get(name, ""),
                    }
                )
            else:
                status = "insecure" if own.passed else "binding" if own.key in binding else "secure"
                rows.append({"outage": name, "status": status, "action": _action(own), **own.figures})
                actions += [] if own.set_points is None else [(cell, name, own.set_points)]
            homes.append(cell)
    table = pd.DataFrame(rows, columns=["outage", "status", "action", *_FIGURES]).astype(dict.fromkeys(_FIGURES, float))
    table = case.labelled(table, homes).assign(outage=table["outage"])
    insecure = table["outage"][table["status"] == "insecure"].nunique()
    tables = {"outages": table, "actions": _action_table(case, actions)}
    return Findings(
        Violation.worst(own.violation for own in found), tables, {"outages": len(names), "insecure": insecure}
    )


def _action(own: Assessment) -> str:
    if own.set_points is None:
        return "redispatch" if own.figures["redispatch_mw"] > _NOISE else "none"
    return ", ".join(["set-points", *own.passed])


def _action_table(case: Case, actions: Sequence[tuple[Cell, str, Array]]) -> pd.DataFrame:
    ids = case.network.gens.id
    sign = np.tile(case.grid.gen["sign"].loc[ids].to_numpy(), len(actions))
    p, q, vm = np.hstack([np.empty((3, 0)), *(set_points for *_, set_points in actions)])
    names = np.repeat(np.array([name for _, name, _ in actions], str), len(ids))
    table = pd.DataFrame(
        {"outage": names, "gen": np.tile(ids, len(actions)), "p_mw": p * sign, "q_mvar": q * sign, "vm_pu": vm}
    )
    return case.labelled(table, [cell for cell, *_ in actions for _ in ids]).assign(outage=table["outage"])

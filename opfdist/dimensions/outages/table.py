"""What each outage comes to: the tables `outages` and `actions`."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.dimensions.outages.contingency import SPLITS
from opfdist.engine.formulation import Findings
from opfdist.models.component import Snapshot, State, unit_scale
from opfdist.models.components.dclines import dcline_flows
from opfdist.models.components.outage import INTACT, Lost, Response
from opfdist.models.forms.base import branch_limits
from opfdist.opf.case import Case
from opfdist.problem.violation import Violation
from opfdist.words import counted

_NOISE = 1e-5  # MW
_UNMOVED = 1e-5  # times the size of its place: a smaller change in a set-point is the solver's tolerance
_FIGURES: tuple[str, ...] = (
    "max_loading_percent",
    "vm_min_pu",
    "vm_max_pu",
    "redispatch_mw",
    "shed_mw",
    "overload_mva",
    "cost",
)
_FIGURES += ("lost_load_mw",)


class OutageList(Protocol):
    """The outages that were asked for, by name."""

    @property
    def listed(self) -> Collection[str]: ...
    @property
    def skipped(self) -> Mapping[str, str]: ...
    @property
    def file_ids(self) -> Mapping[str, str]: ...


@dataclass(frozen=True)
class Assessment:
    """An outage's state, as the check finds it."""

    key: Key
    violation: Violation
    figures: dict[str, float]
    passed: tuple[str, ...]  # the kinds of soft limit that it needs
    action: str
    set_points: Array | None  # P, Q and vm of each generator, unless the grid settles by itself
    dcline_points: Mapping[int, Array]  # of each DC line that moves: what it injects, and vm, by end


def assess(cell: Cell, states: Mapping[Key, State], is_acted_on: bool) -> Assessment:
    """`is_acted_on` says that the state is no plain power flow, but has set-points that were chosen for it."""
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
    is_left, intact = ~np.isin(network.gens.id, lost.gens), seen.linked[INTACT]
    redispatch = np.abs(state.pg - intact.pg)[is_left].sum() * base if response.shares is None else 0.0
    vm = state.vm[lost.is_live(network)]
    figures = [100 * loading.max() if len(loading) else np.nan, vm.min(), vm.max(), redispatch]
    figures += (amounts.get("shed", 0.0), amounts.get("overload", 0.0), cost)
    figures.append((lost.demand.clip(min=0).sum() - intact.pg[~is_left].clip(max=0).sum()) * base)

    if is_acted_on or _has_other_set_points(seen, response, is_left):
        action = ", ".join(["set-points", *amounts])
    else:
        action = "redispatch" if redispatch > _NOISE else "none"
    set_points = np.array(
        [state.pg * base, state.qg * base, np.where(lost.is_live(network), state.vm, np.nan)[network.gens.bus]]
    )
    return Assessment(
        cell.key,
        worst(excesses(cell, seen).values()),
        dict(zip(_FIGURES, map(float, figures), strict=True)),
        tuple(amounts),
        action,
        None if action == "none" else set_points,
        _moved_dclines(seen, lost),
    )


def _has_other_set_points(seen: Snapshot, response: Response, is_left: Array) -> bool:
    """Return whether a unit has changed a power that it would keep by itself."""
    gens, state, intact = seen.network.gens, seen.state, seen.linked[INTACT]
    p_change = np.where(np.isin(gens.id, response.ids), 0.0, state.pg - intact.pg)
    q_change = np.where(np.isin(gens.id, response.keeping_q), state.qg - intact.qg, 0.0)
    return bool((np.hypot(p_change, q_change) > _UNMOVED * seen.network.sizes("gen"))[is_left].any())


def _moved_dclines(seen: Snapshot, lost: Lost) -> dict[int, Array]:
    network, lines = seen.network, seen.network.dclines
    before, after = (-dcline_flows(network, state) for state in (seen.linked[INTACT], seen.state))
    has_moved = (np.abs(after - before) > _UNMOVED * network.sizes("dcline")).any(axis=0)
    after, vm = after * network.base_mva, seen.state.vm[[lines.from_bus, lines.to_bus]]
    return {
        int(lines.id[at]): np.array([after[:, at].real, after[:, at].imag, vm[:, at]])
        for at in np.flatnonzero(has_moved & ~np.isin(lines.id, lost.dclines))
    }


def outage_findings(case: Case, outages: OutageList, found: Sequence[Assessment], binding: Collection[Key]) -> Findings:
    """An outage that was to be checked and has no assessment is `unchecked`."""
    intact, by_key = [cell for cell in case.cells() if cell.is_shown], {own.key: own for own in found}
    rows: list[dict[str, Any]] = []
    homes, actions = [], []
    for cell in intact:
        for name in (*outages.listed, *outages.skipped):
            row = {"outage": name, "file_id": outages.file_ids[name]}
            if assessed := by_key.get((*cell.key, ("outage", name))):
                status = "insecure" if assessed.passed else "binding" if assessed.key in binding else "secure"
                rows.append(row | {"status": status, "action": assessed.action, **assessed.figures})
                actions += [] if assessed.set_points is None else [(cell, name, assessed)]
            else:
                status = "skipped" if name in outages.skipped else "unchecked"
                rows.append(row | {"status": status, "action": outages.skipped.get(name, "")})
            homes.append(cell)
    table = pd.DataFrame(rows, columns=["outage", "status", "action", *_FIGURES, "file_id"])
    table = case.labelled(table.astype(dict.fromkeys(_FIGURES, float)), homes).assign(outage=table["outage"])
    insecure = table["outage"][table["status"] == "insecure"].nunique()
    counts = {"outages": len(outages.listed), "insecure": insecure, "outages_skipped": len(outages.skipped)}
    tables = {"outages": table, "actions": _action_table(case, actions)}
    return Findings(Violation.worst(own.violation for own in found), tables, counts)


def headline(outages: OutageList, table: pd.DataFrame) -> str:
    """Say what was checked, with what outcome, and what was not."""
    checked, skipped = len(outages.listed), len(outages.skipped)
    insecure = table["outage"][table["status"] == "insecure"].nunique()
    verdict = f"{insecure:,} insecure" if insecure else f"{checked:,} secure" if skipped else "all secure"
    scope = f"{checked:,} of {counted(checked + skipped, 'outage')}" if skipped else counted(checked, "outage")
    sentences = [f"Checked {scope}: {verdict}." if checked else f"Checked {scope}."]
    if losing := table["outage"][table["lost_load_mw"] > _NOISE].nunique():
        sentences.append(f"Load is lost in {losing:,} of them, up to {table['lost_load_mw'].max():,.6g} MW.")
    for reason, count in Counter(outages.skipped.values()).items():
        hint = "; --islanding checks the part that remains" if reason == SPLITS else ""
        sentences.append(f"Skipped {count:,} because {reason.replace('it', 'each', 1) if count > 1 else reason}{hint}.")
    return " ".join(sentences)


def _action_table(case: Case, actions: Sequence[tuple[Cell, str, Assessment]]) -> pd.DataFrame:
    """Each outage has a row for each generator, and then one for each end of a DC line that moves."""
    gen, dcline = case.grid.gen.loc[case.network.gens.id], case.grid.dcline
    signs = np.array([gen["sign"], gen["sign"], np.ones(len(gen))])
    gens = {"element": ["gen"] * len(gen), "id": gen.index.tolist()} | {
        name: gen[name].tolist() for name in ("bus", "file_id")
    }
    named: dict[str, list[Any]] = {name: [] for name in ("outage", *gens)}
    points, homes = [np.empty((3, 0))], list[Cell]()
    for cell, outage, assessed in actions:
        parts = [(gens, assessed.set_points * signs)]
        for number, ends in assessed.dcline_points.items():
            line = {"element": ["dcline"] * 2, "id": [number] * 2, "file_id": [dcline.at[number, "file_id"]] * 2}
            parts.append((line | {"bus": dcline.loc[number, ["from_bus", "to_bus"]].tolist()}, ends))
        for columns, values in parts:
            for name, column in (columns | {"outage": [outage] * values.shape[1]}).items():
                named[name] += column
            points.append(values)
            homes += [cell] * values.shape[1]
    table = pd.DataFrame(named).astype({"outage": str, "element": str, "id": int, "bus": int, "file_id": str})
    is_gen = table["element"] == "gen"
    table.insert(1, "gen", table["id"] if is_gen.all() else table["id"].astype("Int64").where(is_gen))
    for place, (name, values) in enumerate(zip(("p_mw", "q_mvar", "vm_pu"), np.hstack(points), strict=True), 2):
        table.insert(place, name, values)
    return case.labelled(table, homes).assign(outage=table["outage"])

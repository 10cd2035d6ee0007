"""Why a problem has no solution.

An island that cannot balance its active power is found without a solve. Otherwise the agents' models are solved again
in their elastic form, in which every limit has a slack at a price. That gives the limits that have to be relaxed, in
the user's units and ids, and the load that would have to be shed. The models stay elastic afterwards.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from opfdist.cells.assembler import Group
from opfdist.cells.cell import Cell, Key, prefix
from opfdist.cells.ends import limiting_pools
from opfdist.cells.model import Customize
from opfdist.cells.state import home, own_states
from opfdist.engine.formulation import Diagnosis
from opfdist.engine.solve import solve_aside
from opfdist.grid.capacity import Balances, balances
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.methods.base import fetch_solutions
from opfdist.models.component import Quantity, State, unit_scale
from opfdist.models.forms.base import LOADING, UNSERVED, Form
from opfdist.opf.case import Case
from opfdist.problem.elastic import RelaxedLimit
from opfdist.problem.local import Solution
from opfdist.problem.programme import entry_name
from opfdist.problem.separable import SeparableProblem
from opfdist.region_agent import edits
from opfdist.runtime.agents import Agents, InProcess
from opfdist.words import counted, listed

_GAP = 1e-6  # times the largest bus's size; a smaller gap is left to the solver and its tolerance
_ISLANDS_SHOWN = 3

SECONDS = 60.0
PLAUSIBLE_VM = 0.3  # per unit beyond a voltage limit
_ONE_LIMIT = ["cell", "element", "id", "quantity", "unit"]  # so a branch counts once, by its worse end
_FLAGS = {"flow": "--overload-cost", "current": "--overload-cost", "voltage": "--voltage-cost"}

COLUMNS = ("element", "id", "quantity", "kind", "limit", "needed", "excess", "unit")
WORKING_COLUMNS = ("cost", "cell", "place")  # for sorting and for the message
_LIMITS_SHOWN = 5


def smallest_gap(network: Network) -> float:
    return _GAP * float(network.buses.size.max())


def capacity_shortage(network: Network, form: Form) -> Diagnosis | None:
    """Return a diagnosis if some island cannot balance its active power. None does not mean that all can."""
    for across_dclines in (False, True) if len(network.dclines) else (False,):
        sums = balances(network, form.is_linear, across_dclines)
        gaps = np.maximum(sums.shortage, sums.surplus)
        rows = [
            _gap(network, sums, group) for group in np.argsort(-gaps)[: np.count_nonzero(gaps > smallest_gap(network))]
        ]
        if rows:
            place = "the island of bus {bus}" + (" and those that DC lines join to it" if across_dclines else "")
            opening = "The" if len(gaps) == 1 else f"In {place}, the"
            sentences = [f"{opening.format(**row)} {_gap_in_words(row)}." for row in rows[:_ISLANDS_SHOWN]]
            if len(rows) > _ISLANDS_SHOWN:
                sentences.append(f"The table capacity lists all {len(rows)} islands that cannot balance.")
            return Diagnosis(" ".join(sentences), {"capacity": pd.DataFrame(rows)})
    return None


def _gap(network: Network, sums: Balances, group: int) -> dict[str, Any]:
    """One group's balance in MW, with each term at the end of its range that helps most."""
    is_short, members = bool(sums.shortage[group] > 0), network.buses.id[sums.group == group]
    powers = {
        "load_mw": sums.load,
        "losses_mw": sums.losses[int(not is_short)],
        "generation_mw": sums.generation[int(is_short)],
        "import_mw": sums.imports[int(is_short)],
        "gap_mw": sums.shortage if is_short else sums.surplus,
    }
    row = {"bus": members.min(), "buses": len(members), "cause": "shortage" if is_short else "surplus"}
    return row | {name: power[group] * network.base_mva for name, power in powers.items()}


def _gap_in_words(row: dict[str, Any]) -> str:
    is_short = row["cause"] == "shortage"
    taken, given = ("least", "most") if is_short else ("most", "least")
    words = f"load is {row['load_mw']:.7g} MW"
    if row["losses_mw"]:
        words += f" and shunts and branches take at {taken} {row['losses_mw']:.4g} MW"
    words += f", but the generators {'can' if is_short else 'must'} supply at {given} {row['generation_mw']:.7g} MW"
    if row["import_mw"]:
        words += f" and DC lines bring at {given} {row['import_mw']:.7g} MW"
    return f"{words}: {row['gap_mw']:.6g} MW {'short' if is_short else 'too much'}"


def diagnose_case(case: Case, customize: Customize | None = None, deadline: float = np.inf) -> Diagnosis | None:
    """Diagnose the uncut grid, in this process. None if it is feasible, or the elastic solve fails."""
    if time.monotonic() >= deadline:
        return None
    agents = whole_agents(case, customize)

    def tabulate() -> list[pd.DataFrame]:
        return [relaxed_limits(case, case.cells(), fetch_solutions(agents)[0], agents.manage(edits.relaxations)[0])]

    return diagnose(agents, case.form, tabulate, deadline)


def whole_agents(case: Case, customize: Customize | None) -> Agents:
    cells = case.cells()
    whole = Group("the elastic problem", 1, cells, list(limiting_pools(cells)), customize)
    return Agents(SeparableProblem([whole], np.empty(0), np.empty(0)), InProcess())


def diagnose(
    agents: Agents, form: Form, tabulate: Callable[[], list[pd.DataFrame]], deadline: float
) -> Diagnosis | None:
    """Solve with every limit relaxed at a price, and report the limits that give.

    If that leaves load unserved, solve again with the power balances held. The second answer is taken unless it needs
    implausible voltages.
    """
    deadline = min(deadline, time.monotonic() + SECONDS)

    def attempt(change: Callable[..., None]) -> pd.DataFrame | None:
        agents.update(change)
        if not solve_aside(agents, 1 / min(agents.manage(edits.least_slack_price)), deadline):
            return None
        tables = tabulate()
        table = pd.concat([part for part in tables if len(part)] or tables[:1])
        dearest_first = table.sort_values("cost", ascending=False, kind="stable")
        return dearest_first.drop_duplicates(_ONE_LIMIT, ignore_index=True)

    table = attempt(edits.soften)
    if table is not None and (table["quantity"] == UNSERVED).any():
        served = attempt(edits.hold_balances)
        if served is not None and not (served["excess"][served["unit"] == "pu"] > PLAUSIBLE_VM).any():
            table = served
    return None if table is None or table.empty else relaxed_diagnosis(table, form)


def advised(found: Diagnosis, agents: Agents, keys: Sequence[Key], deadline: float) -> Diagnosis:
    """Add how much load would have to go, and which flags give an answer."""
    sentences = []
    if time.monotonic() < deadline:
        agents.update(edits.shed_least)
        scale = 1 / max(agents.manage(edits.shedding_price))
        is_solved = solve_aside(agents, scale, min(deadline, time.monotonic() + SECONDS))
        if is_solved and (amount := sum(agents.manage(edits.shed_energy))):
            kinds = {kind for key in keys for kind, _ in key}  # states that exclude each other have no common total
            how_much = "some" if kinds - {"period"} else f"{amount:.4g} {'MWh' if kinds else 'MW'} of"
            sentences.append(f"Shedding {how_much} load would meet every limit; --shed-cost allows that.")
    relaxed, capacity = (found.tables.get(name) for name in ("relaxed", "capacity"))
    flags = [] if relaxed is None else [_FLAGS[kind] for kind in relaxed["quantity"] if kind in _FLAGS]
    if flags:
        sentences.append(f"To pass limits at a price, give {' and '.join(dict.fromkeys(flags))}.")
    if capacity is not None and (capacity["cause"] == "surplus").any():
        sentences.append("If some of that generation is fixed, --curtailment-cost lets it be cut.")
    return replace(found, message=" ".join([found.message, *sentences]))


def relaxed_limits(
    case: Case, cells: Sequence[Cell], solution: Solution, relaxations: Sequence[RelaxedLimit]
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
    return "" if quantity is None or quantity.is_overall else str(getattr(grid, quantity.element).at[key, "file_id"])


def _row(grid: Grid, cell: Cell, state: State, relaxation: RelaxedLimit, name: str) -> tuple[Any, ...]:
    key, limit, needed = relaxation.key, relaxation.limit, relaxation.needed
    if (quantity := _declared(cell, name)) is None:
        origin, words, unit = ("model component", entry_name(name, key)), "value", ""
    else:
        origin, words, unit = origin_of(grid, quantity.element, key), quantity.words, quantity.unit
        origin = ("grid", grid.name) if quantity.is_overall else origin
        words = f"initial {words}" if "." in name else words
        if unit == LOADING:
            words, unit, limit, needed = _flow(grid, cell, state, quantity, key, needed)
        else:
            scale = unit_scale(quantity.unit, grid.base_mva, cell.weight) * (
                grid.gen.at[key, "sign"] if quantity.is_signed else 1
            )
            restated = _restated(cell, state, quantity, key)
            limit, needed = (value * scale for value in restated or (limit, needed))
            if not restated and quantity.is_power and not quantity.is_variable and not quantity.price:
                limit, needed = 0.0, abs(needed - limit)  # a row's constant means nothing
    kind = "fixed" if relaxation.is_equality else "max" if needed > limit else "min"
    return *origin, words, kind, limit + 0.0, needed, abs(needed - limit), unit


def _restated(cell: Cell, state: State, quantity: Quantity, key: Any) -> tuple[float, float] | None:
    owner = next(part for part in (cell.form, *cell.components) if quantity in part.quantities)
    (at,) = cell.network.find(quantity.element, np.array([key]))
    return owner.broken_limit(quantity.name, at, cell.actual, state)


def origin_of(grid: Grid, table: str, key: Any) -> tuple[str, Any]:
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

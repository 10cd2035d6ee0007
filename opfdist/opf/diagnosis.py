"""Why a problem has no solution: the limits that have to give, and how much load would have to go.

Both are found by further solves of the agents' models, in their elastic form. That changes the models for good.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.agent import edits
from opfdist.cells.assembler import Group
from opfdist.cells.cell import Key
from opfdist.cells.model import Customize
from opfdist.engine.formulation import Diagnosis
from opfdist.engine.solve import solve_aside
from opfdist.methods.base import fetch_solutions
from opfdist.models.forms.base import UNSERVED, Form
from opfdist.opf.case import Case
from opfdist.opf.relaxed import relaxed_diagnosis, relaxed_limits
from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents, InProcess

SECONDS = 60.0
_PLAUSIBLE_VM = 0.3  # per unit beyond a voltage limit
_ONE_LIMIT = ["cell", "element", "id", "quantity", "unit"]  # so a branch counts once, by its worse end
_FLAGS = {"flow": "--overload-cost", "current": "--overload-cost", "voltage": "--voltage-cost"}


def diagnose_case(case: Case, customize: Customize | None = None, deadline: float = np.inf) -> Diagnosis | None:
    """Diagnose the uncut grid, in this process. None if it is feasible, or the elastic solve fails."""
    if time.monotonic() >= deadline:
        return None
    agents = whole_agents(case, customize)

    def tabulate() -> list[pd.DataFrame]:
        return [relaxed_limits(case, case.cells(), fetch_solutions(agents)[0], agents.manage(edits.relaxations)[0])]

    return diagnose(agents, case.form, tabulate, deadline)


def whole_agents(case: Case, customize: Customize | None) -> Agents:
    whole = Group("the elastic problem", 1, case.cells(), [], customize)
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
        if served is not None and not (served["excess"][served["unit"] == "pu"] > _PLAUSIBLE_VM).any():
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

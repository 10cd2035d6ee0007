"""Finds the limits that have to give, by solving the agents' models in their elastic form."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.assembler import Group
from opfdist.cells.case import Case
from opfdist.cells.cell import Cell
from opfdist.cells.check import group_of
from opfdist.cells.model import Customize
from opfdist.cells.relaxed import relaxed_diagnosis, relaxed_limits
from opfdist.engine.formulation import Diagnosis
from opfdist.engine.side_solve import solve_aside
from opfdist.methods.base import own_solution
from opfdist.models.forms.base import UNSERVED, Form
from opfdist.problem.elastic import Elastic, Prices
from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.host import Agent

SECONDS = 60.0
_PLAUSIBLE_VM = 0.3  # per unit beyond a voltage limit
_ONE_LIMIT = ["cell", "element", "id", "quantity", "unit"]  # so a branch counts once, by its worse end
_USERS_FIRMNESS = 0.1  # so that a user's own limits give first


def diagnose_case(case: Case, customize: Customize | None = None, deadline: float = np.inf) -> Diagnosis | None:
    """Diagnose the uncut grid, in this process. None if it is feasible, or the elastic solve fails."""
    if time.monotonic() >= deadline:
        return None
    return diagnose(
        whole_agents(case, customize), case.form, lambda agent, _: own_relaxed_limits(agent, case), deadline
    )


def whole_agents(case: Case, customize: Customize | None) -> Agents:
    whole = Group("the elastic problem", 1, case.cells(), [], customize)
    return Agents(SeparableProblem([whole], np.empty(0), np.empty(0)), InProcess())


def diagnose(
    agents: Agents, form: Form, tabulate: Callable[[Agent, None], pd.DataFrame], deadline: float
) -> Diagnosis | None:
    """Load goes unserved only if no plausible voltages can carry it. The agents' models are spent afterwards."""
    deadline, nothing = min(deadline, time.monotonic() + SECONDS), [None] * len(agents)

    def attempt(change: Callable[[Any, None], None]) -> pd.DataFrame | None:
        agents.update(change, nothing)
        if not solve_aside(agents, 1 / min(agents.manage(_least_price, nothing)), deadline):
            return None
        tables = agents.manage(tabulate, nothing)
        table = pd.concat([own for own in tables if len(own)] or tables[:1])
        dearest_first = table.sort_values("cost", ascending=False, kind="stable")
        return dearest_first.drop_duplicates(_ONE_LIMIT, ignore_index=True)

    table = attempt(_soften)
    if table is not None and (table["quantity"] == UNSERVED).any():
        served = attempt(_hold_balances)
        if served is not None and not (served["excess"][served["unit"] == "pu"] > _PLAUSIBLE_VM).any():
            table = served
    return None if table is None or table.empty else relaxed_diagnosis(table, form)


def own_relaxed_limits(agent: Agent, case: Case) -> pd.DataFrame:
    group, solution = group_of(agent), own_solution(agent)
    return relaxed_limits(case, group.cells, solution, group.kept["elastic"].relaxations(solution))


def slack_prices(cells: Sequence[Cell]) -> Prices:
    """Return each limit's firmness, over a generator's mean share of the load if it is a power.

    These count alike: 0.01 pu of voltage, 10 % of a branch's rating, 3° across a branch, and 10 % of that share.
    """
    network = cells[0].network
    share = np.abs(network.demand()).sum() / max(len(network.gens), 1) or 1.0
    declared = {name: own for cell in cells for name, own in cell.quantities.items()}

    def prices(component: Any, keys: Sequence[Any]) -> Array:
        if (quantity := declared.get(component.local_name)) is None:
            return np.full(len(keys), _USERS_FIRMNESS / max(share, network.buses.size.max()))
        is_auxiliary = [quantity.element == "bus" and isinstance(key, str) for key in keys]
        return np.where(is_auxiliary, np.inf, quantity.firmness / (share if quantity.is_power else 1.0))

    return prices


def _soften(group: Any, _: None) -> None:
    cells = group.cells
    group.kept["elastic"] = Elastic(group.model, slack_prices(cells), min(cells[0].network.buses.size.max(), 1.0))
    group.kept["elastic"].minimise_alone()


def _hold_balances(group: Any, _: None) -> None:
    group.kept["elastic"].hold(("p_balance", "q_balance"))


def _least_price(agent: Agent, _: None) -> float:
    return float(group_of(agent).kept["elastic"].least_price)

"""Tests outages at a given dispatch, the cheap way first. Each worker has a tester, with a share of the list."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective, Var

from opfdist.arrays import Array
from opfdist.cells.assembler import Group, GroupProblem
from opfdist.cells.cell import Cell, Key
from opfdist.cells.diagnosis import SECONDS, slack_prices
from opfdist.cells.state import own_states
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.power_flow import proposed_state, with_voltages_in_band
from opfdist.dimensions.outages.table import Assessment, assess
from opfdist.engine.side_solve import solve_aside
from opfdist.methods.base import fetch_solutions
from opfdist.models.component import State
from opfdist.models.components.outage import INTACT, Response
from opfdist.problem.elastic import Elastic
from opfdist.problem.separable import SeparableProblem, Subproblem
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.host import Agent
from opfdist.runtime.interrupts import interrupted

Pair = tuple[Key, str]  # an intact cell, and an outage


@dataclass(frozen=True)
class Task:
    states: dict[Key, State]  # of the intact cells
    pairs: Sequence[Pair]
    tolerance: float  # on the relative violation


@dataclass(frozen=True)
class Tester:
    """A part with nothing to solve, so that workers and clusters carry the tests as they do agents."""

    name: str
    size: int
    outages: Outages
    intact: dict[Key, Cell]

    def build(self) -> Subproblem:
        model = ConcreteModel()
        model.nothing = Var(bounds=(0, 1))
        model.objective = Objective(expr=model.nothing)
        return Subproblem(model, {})

    def cell(self, pair: Pair) -> Cell:
        return self.outages.after(self.intact[pair[0]], pair[1])


def by_power_flow(agent: Agent, task: Task) -> list[Assessment | float]:
    """Return an assessment of each outage that a power flow shows to be secure, and for any other its violation."""
    with np.errstate(all="ignore"):
        return [_settled(_tester(agent), pair, task) for pair in task.pairs]


def _settled(tester: Tester, pair: Pair, task: Task) -> Assessment | float:
    cell, intact, holds_voltages = tester.cell(pair), task.states[pair[0]], tester.outages.rules.hold_voltages
    state, least = proposed_state(cell, intact, holds_voltages), np.inf
    for is_acted_on in (False, True):
        if state is None:
            break
        found = assess(cell, task.states | {cell.key: state}, is_acted_on)
        if found.violation.relative <= task.tolerance:
            return found
        least = min(least, found.violation.relative)
        state = None if holds_voltages or is_acted_on else with_voltages_in_band(cell, state, intact)
    return least


def by_optimisation(agent: Agent, task: Task) -> list[Assessment | None]:
    """Look for set-points that meet every limit. Return an assessment where there are some."""
    return [None if interrupted() else _acted_on(_tester(agent).cell(pair), task) for pair in task.pairs]


def _tester(agent: Agent) -> Tester:
    assert isinstance(agent.part, Tester)
    return agent.part


def _acted_on(cell: Cell, task: Task) -> Assessment | None:
    """Soft limits cost nothing only if hard ones can be met, so the outage's own elastic problem decides."""
    kept = (part for part in cell.components if not part.is_soft)
    hard, intact = replace(cell, components=tuple(kept), pools=()), task.states[cell.key[:-1]]
    response = cell.component(Response)
    if not cell.form.is_linear or response.shares is None:  # or the power flow was the only state
        problem = Group("an outage", 1, [hard], []).build()
        copies, prices = _fix_copies(problem, intact), slack_prices([hard])

        def price(component: Any, keys: Sequence[Any]) -> Array:
            return prices(component, keys) * (np.inf if component.parent_block() is copies else 1.0)

        elastic = Elastic(problem.model, price, min(cell.network.buses.size.max(), 1.0))
        elastic.minimise_alone()
        agents = Agents(SeparableProblem([_Built(problem)], np.empty(0), np.empty(0)), InProcess())
        if solve_aside(agents, 1 / elastic.least_price, time.monotonic() + SECONDS):
            states = task.states | own_states([hard], fetch_solutions(agents)[0])
            found = assess(hard, states, is_acted_on=True)
            return found if found.violation.relative <= task.tolerance else None
    return None


def _fix_copies(problem: GroupProblem, intact: State) -> Any:
    """Hold the copies at the intact cell's values, and return their block."""
    (cell,), built = problem.built.cells, problem.built
    copies = built.linked(cell.key, INTACT)
    for reading in cell.links[0].readings:
        values = getattr(intact, reading.variable)[cell.network.find(reading.element, reading.ids)]
        for copy, value in zip(copies.component(reading.variable).values(), values.tolist(), strict=True):
            copy.fix(value, skip_validation=True)
    return copies


@dataclass(frozen=True)
class _Built:
    problem: Subproblem
    name, size = "an outage", 1

    def build(self) -> Subproblem:
        return self.problem

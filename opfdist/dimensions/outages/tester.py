"""Tests outages at a given dispatch, the cheap way first. Each worker has a tester, with a share of the list."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective, Var

from opfdist.arrays import Array
from opfdist.cells.assembler import Group, GroupProblem
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses
from opfdist.cells.diagnosis import SECONDS, slack_prices
from opfdist.cells.state import own_states
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.power_flow import proposed_state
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
Limit = tuple[str, int]  # a kind of limit, and an element's position
Voltages = dict[str, Array]  # a state's vm, va and qg


@dataclass(frozen=True)
class Doubt:
    """What a power flow after an outage breaks."""

    worst: dict[Limit, float]  # the largest relative violation of each kind; none if there is no power flow

    @property
    def violation(self) -> float:
        return max(self.worst.values(), default=np.inf)

    @property
    def limits(self) -> list[Limit]:
        """Those that call for another dispatch. Set-points mend most voltages, so they count only if alone."""
        return [limit for limit in self.worst if limit[0] != "vm"] or list(self.worst)


@dataclass(frozen=True)
class Task:
    states: dict[Key, State]  # of the intact cells
    pairs: Sequence[Pair]
    tolerance: float  # on the relative violation
    voltages: dict[Key, Voltages] = field(default_factory=dict)  # set-points to try in place of an intact cell's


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


def by_power_flow(agent: Agent, task: Task) -> list[Assessment | Doubt]:
    """Return an assessment of each outage that a power flow shows to be secure."""
    with np.errstate(all="ignore"):
        return [_settled(_tester(agent), pair, task) for pair in task.pairs]


def _settled(tester: Tester, pair: Pair, task: Task) -> Assessment | Doubt:
    cell, voltages = tester.cell(pair), task.voltages.get(pair[0], {})
    start = State(**vars(task.states[pair[0]]) | voltages)
    if (state := proposed_state(cell, start, tester.outages.rules.hold_voltages)) is None:
        return Doubt({})
    states = task.states | {cell.key: state}
    shares = {kind: amount / size for kind, (amount, size) in excesses(cell, states).items() if len(amount)}
    worst = {(kind, int(own.argmax())): own.max() for kind, own in shares.items() if not own.max() <= task.tolerance}
    return Doubt(worst) if worst else assess(cell, states, is_acted_on=bool(voltages))


def by_optimisation(agent: Agent, task: Task) -> list[tuple[Assessment, Voltages] | None]:
    """Look for set-points that meet every limit. Those found lie well within the limits that leave room."""
    return [None if interrupted() else _acted_on(_tester(agent).cell(pair), task) for pair in task.pairs]


def _tester(agent: Agent) -> Tester:
    assert isinstance(agent.part, Tester)
    return agent.part


def _acted_on(cell: Cell, task: Task) -> tuple[Assessment, Voltages] | None:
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
            found, state = assess(hard, states, is_acted_on=True), states[cell.key]
            if found.violation.relative <= task.tolerance:
                return found, {name: getattr(state, name) for name in ("vm", "va", "qg")}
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

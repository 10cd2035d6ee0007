"""The ways in which a coordinator may change an agent's model between two solves, and what it must know for that.

A search on whole steps bounds the controls' positions, and another holds the directions of DC lines and of storage. A
further start sets the variables' values. A diagnosis lets the limits give.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import Cell, prefix
from opfdist.grid.changers import KINDS
from opfdist.methods.base import own_solution
from opfdist.models.blocks import set_bounds
from opfdist.models.components.cuts import Shedding
from opfdist.models.components.dclines import hold_directions, wasted_power
from opfdist.models.components.storage import Storing
from opfdist.problem.elastic import Elastic, Prices, RelaxedLimit
from opfdist.problem.local import Solution
from opfdist.problem.units import bounded_size
from opfdist.region_agent.answers import current_states, group_of
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_USERS_SLACK_WEIGHT = 0.1  # so that a user's own limits give first
_NOISE = 1e-5  # of a bus's size


def _position_variables(group: GroupProblem) -> Iterator[tuple[str, Any]]:
    """Yield each variable of positions, with its name in a solution. After an outage they only follow."""
    for cell in (cell for cell in group.cells if cell.is_shown):
        for kind in KINDS.values():
            if (variable := group.built.block(cell.key).component(kind.variable)) is not None:
                yield prefix(cell.key) + kind.variable, variable


def _position_entries(group: GroupProblem) -> list[Any]:
    return [entry for _, variable in _position_variables(group) for entry in variable.values()]


@operation("edit.position_ranges", On.AGENT, Effect.NONE)
def position_ranges(agent: Agent) -> Array:
    """Return the lowest and the highest whole positions. `customize` may have narrowed a range, or fixed a position."""
    ranges = [
        (entry.value,) * 2 if entry.fixed else (np.ceil(entry.lb), np.floor(entry.ub))
        for entry in _position_entries(group_of(agent))
    ]
    return np.reshape(ranges, (-1, 2)).T


@operation("edit.positions", On.AGENT)
def positions(agent: Agent) -> Array:
    solved = own_solution(agent).variables
    return np.concatenate([np.empty(0), *(solved[name].values for name, _ in _position_variables(group_of(agent)))])


@operation("edit.bound_positions", On.SUBPROBLEM, Effect.MODEL)
def bound_positions(group: GroupProblem, ranges: Array) -> None:
    for entry, lower, upper in zip(_position_entries(group), *ranges, strict=True):
        set_bounds(entry, lower, upper)


@operation("edit.dcline_waste", On.AGENT)
def dcline_waste(agent: Agent) -> Array:
    """Return a column for all in each cell that can run both ways at once: DC lines, and then storage with losses.

    The rows are what it wastes as a share of its size, the sign of its net flow, and whether it is storage.
    """
    cells = group_of(agent).cells
    found = [np.empty((3, 0))]
    if not any(cell.network.dclines.is_two_way.any() or _two_way_storage(cell) for cell in cells):
        return found[0]
    states = current_states(agent)
    for cell in cells:
        lines, state = cell.network.dclines, states[cell.key]
        waste = wasted_power(lines, state) / bounded_size(cell.network.sizes("dcline"))
        signs = np.where(state.p_dcline < lines.turning_point, -1, 1)
        found.append(np.array([waste, signs, np.zeros(len(lines))])[:, lines.is_two_way])
        if storing := _two_way_storage(cell):
            overlap, signs = storing.overlaps(cell.network, state)
            found.append(np.array([overlap, signs, np.ones(len(signs))]))
    return np.hstack(found)


def _two_way_storage(cell: Cell) -> Storing | None:
    return next((part for part in cell.components if isinstance(part, Storing) and part.units.is_two_way.any()), None)


@operation("edit.set_directions", On.SUBPROBLEM, Effect.MODEL)
def set_directions(group: GroupProblem, directions: Array) -> None:
    for cell in group.cells:
        ids = cell.network.dclines.id[cell.network.dclines.is_two_way]
        if len(ids):
            hold_directions(group.built.block(cell.key), ids, directions[: len(ids)])
            directions = directions[len(ids) :]
        if storing := _two_way_storage(cell):
            own, directions = np.split(directions, [storing.units.is_two_way.sum()])
            storing.hold_directions(group.built.block(cell.key), own)


@operation("edit.set_start", On.SUBPROBLEM, Effect.MODEL)
def set_start(group: GroupProblem, start: Solution) -> None:
    group.is_spent = True
    for name, entries in start.variables.items():
        variable = group.model.find_component(name)
        for key, value in zip(entries.keys, entries.values.tolist(), strict=True):
            if variable is not None and key in variable and not variable[key].fixed and np.isfinite(value):
                variable[key].set_value(value, skip_validation=True)


def slack_prices(cells: Sequence[Cell]) -> Prices:
    """Return each limit's slack weight, over a generator's mean share of the load if it is a power.

    These count alike: 0.01 pu of voltage, 10 % of a branch's rating, 3° across a branch, and 10 % of that share.
    """
    network = cells[0].network
    share = np.abs(network.demand()).sum() / max(len(network.gens), 1) or 1.0
    declared = {name: declaration for cell in cells for name, declaration in cell.quantities.items()}

    def prices(component: Any, keys: Sequence[Any]) -> Array:
        if component.local_name == "pooled":  # the sums' own terms give instead, which have names
            return np.full(len(keys), np.inf)
        if (quantity := declared.get(component.local_name)) is None:
            return np.full(len(keys), _USERS_SLACK_WEIGHT / max(share, network.buses.size.max()))
        is_auxiliary = [quantity.element == "bus" and isinstance(key, str) for key in keys]
        return np.where(is_auxiliary, np.inf, quantity.slack_weight / (share if quantity.is_power else 1.0))

    return prices


@operation("edit.soften", On.SUBPROBLEM, Effect.MODEL)
def soften(group: GroupProblem) -> None:
    """Give every limit a slack, and minimise the slacks' cost."""
    group.is_spent, cells = True, group.cells
    group.elastic = Elastic(group.model, slack_prices(cells), min(cells[0].network.buses.size.max(), 1.0))
    group.elastic.minimise_alone()


@operation("edit.hold_balances", On.SUBPROBLEM, Effect.MODEL)
def hold_balances(group: GroupProblem) -> None:
    """Take the slacks of the power balances away again, so that all load must be served."""
    assert group.elastic is not None and group.built
    group.elastic.hold(("p_balance", "q_balance"))


@operation("edit.least_slack_price", On.AGENT, Effect.NONE)
def least_slack_price(agent: Agent) -> float:
    elastic = group_of(agent).elastic
    assert elastic is not None
    return float(elastic.least_price)


@operation("edit.relaxations", On.AGENT)
def relaxations(agent: Agent) -> list[RelaxedLimit]:
    elastic = group_of(agent).elastic
    assert elastic is not None
    return elastic.relaxations(own_solution(agent))


@operation("edit.shed_least", On.SUBPROBLEM, Effect.MODEL)
def shed_least(problem: GroupProblem) -> GroupProblem:
    """Return the problem of shedding as little load as meets every limit."""
    cells = [
        replace(cell, components=(*(part for part in cell.components if not isinstance(part, Shedding)), Shedding(1.0)))
        for cell in problem.cells
    ]
    rebuilt = replace(problem.group, cells=cells).build()
    hard = Elastic(rebuilt.model, lambda _, keys: np.full(len(keys), np.inf))
    hard.cost = sum(cell.weight * rebuilt.built.block(cell.key).shed_cost for cell in cells)
    hard.least_price = _price_of_a_unit(rebuilt)
    hard.minimise_alone()
    rebuilt.owner, rebuilt.is_spent = problem.owner, True
    return rebuilt


def _price_of_a_unit(problem: GroupProblem) -> float:
    cell = problem.cells[0]
    return cell.weight * cell.network.base_mva * float(cell.network.buses.size.max())


@operation("edit.shedding_price", On.AGENT, Effect.NONE)
def shedding_price(agent: Agent) -> float:
    return _price_of_a_unit(group_of(agent))


@operation("edit.shed_energy", On.AGENT)
def shed_energy(agent: Agent) -> float:
    cells = group_of(agent).cells
    states, network = current_states(agent), cells[0].network
    amounts = np.array([states[cell.key].p_shed for cell in cells])
    counted = np.where(amounts > _NOISE * network.sizes("load"), amounts, 0.0).sum(axis=1)
    return float(counted @ [cell.weight for cell in cells]) * network.base_mva

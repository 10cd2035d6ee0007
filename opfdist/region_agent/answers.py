"""What an agent says about its point: the check of its cells, and the limits that bind.

Each agent checks its own cells, with each tie whole. They exchange only the values at their ends of the links.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import Cell, Key, links_of, prefix
from opfdist.cells.check import excesses, worst
from opfdist.cells.ends import PoolEnd
from opfdist.cells.state import home, own_states
from opfdist.methods.base import own_solution
from opfdist.models.component import Limit, State, unit_scale
from opfdist.problem.binding import binding_entries
from opfdist.problem.programme import entry_name
from opfdist.problem.violation import Violation
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import On, operation

USERS_LIMIT = "constraint"  # the element of a limit that `customize` added


class BindingLimit(NamedTuple):
    """A row of the table `limits`, with the key of its cell."""

    key: Key
    element: str
    id: int | str
    limit: str
    value: float
    bound: float
    price: float  # what the objective falls by in an hour, for each unit by which the limit is eased
    unit: str
    region: int | str  # whose agent has found it


def group_of(agent: Agent) -> GroupProblem:
    assert isinstance(agent.subproblem, GroupProblem)
    return agent.subproblem


def current_states(agent: Agent) -> dict[Key, State]:
    """Return copies, since the check writes its neighbours' values into them."""
    group, solution = group_of(agent), own_solution(agent)
    if group.gathered is None or group.gathered[0] is not solution:
        group.gathered = solution, own_states(group.cells, solution)
    states = group.gathered[1]
    return {
        key: State(**{name: values.copy() for name, values in vars(state).items()}) for key, state in states.items()
    }


@operation("answer.check", On.PEER)
def check_by_agents(agents: Agents) -> Violation:
    """Each row has two ends, so what an agent lacks is the row's total less its own value."""
    near = agents.manage(_boundary_values)
    far = [total - values for total, values in zip(agents.spread(agents.total(near)), near, strict=True)]
    return Violation.worst(agents.manage(_violation, far))


@operation("answer.boundary_values", On.AGENT)
def _boundary_values(agent: Agent) -> Array:
    group, rows = group_of(agent), agent.local.coupling.rows
    group.checked, values = current_states(agent), np.zeros(len(rows))
    for end in group.ends:
        values[np.searchsorted(rows, end.rows)] = end.send(group.checked)
    return values


@operation("answer.violation", On.AGENT)
def _violation(agent: Agent, far: Array) -> Violation:
    group, rows = group_of(agent), agent.local.coupling.rows
    states, group.checked = group.checked, {}
    for end in group.ends:
        end.receive(far[np.searchsorted(rows, end.rows)], states)
    sums = (
        end.excess(states, far[np.searchsorted(rows, end.rows)].sum()) for end in group.ends if isinstance(end, PoolEnd)
    )
    return worst([*(excess for cell in group.cells for excess in excesses(cell, states).values()), *sums])


@operation("answer.limits", On.AGENT)
def binding_limits(agent: Agent) -> list[BindingLimit]:
    """Return the limits that bind at the agent's point, with the shadow prices that its multipliers give."""
    if agent.side is None:
        return []
    cells = {prefix(cell.key): cell for cell in group_of(agent).cells}
    states = current_states(agent)
    copies = {link.name for _, link in links_of(list(cells.values()))}

    def placed(component: str) -> tuple[Cell, str, bool]:
        start = home(component, cells)
        return cells.get(start) or next(iter(cells.values())), component[len(start) :], start in cells

    def is_listed(component: str) -> bool:
        cell, name, is_inside = placed(component)
        if name in cell.quantities and is_inside:
            return bool(cell.quantities[name].limits)
        return not {"pooled", *copies} & set(name.split(".")) and not name.endswith("_held")

    side, region, rows = agent.side, group_of(agent).group.label, list[BindingLimit]()
    for component, entries in binding_entries(side.local, side.iterate(), side.setup.scale, is_listed):
        cell, name, is_inside = placed(component)
        if name in cell.quantities and is_inside:
            rows += _declared(cell, states[cell.key], name, entries, region)
            continue
        hours = cell.weight if is_inside else 1.0
        for key, end, value, bound, price in entries:
            limit = ("fixed", "max", "min")[end]
            rows.append(
                BindingLimit(
                    cell.key, USERS_LIMIT, entry_name(name, key), limit, value, bound, price / hours, "", region
                )
            )
    return rows


def _declared(
    cell: Cell, state: State, name: str, entries: Sequence[tuple[Any, ...]], region: int | str
) -> Iterator[BindingLimit]:
    quantity, network = cell.quantities[name], cell.actual
    owner = next(part for part in (cell.form, *cell.components) if quantity in part.quantities)
    entries = [
        entry for entry in entries if entry[1] and not isinstance(entry[0], str) and quantity.limits[entry[1] > 0]
    ]  # no equation, no auxiliary node
    places = network.find(quantity.element, np.array([entry[0] for entry in entries], int))
    for (key, side, value, bound, price), at in zip(entries, places, strict=True):
        found = Limit(quantity.limits[side > 0], quantity.unit, value, bound, price)
        found = owner.shown_limit(name, at, found, network, state)
        scale = unit_scale(found.unit, network.base_mva, cell.weight)
        per_hour = found.price / scale / (1.0 if found.unit == "MWh" else cell.weight)
        yield BindingLimit(
            cell.key,
            quantity.element,
            key,
            found.name,
            float(found.value * scale),
            float(found.bound * scale),
            float(per_hour),
            found.unit,
            region,
        )

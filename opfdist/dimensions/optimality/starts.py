"""Solves the same agents again from other points. Each solve is a cold one: only the variables' values differ."""

from collections.abc import Iterator, Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import Cell
from opfdist.cells.starts.across import across_cut
from opfdist.cells.starts.point import Point
from opfdist.cells.whole import WholeCase
from opfdist.dimensions.optimality.relaxation import Relaxation
from opfdist.grid.network import middle
from opfdist.problem.local import Solution
from opfdist.runtime.agents import Agents

Values = dict[str, Array]  # of one cell's variables, in the order of its tables


def start_points(cells: Sequence[Cell], relaxation: Relaxation, seed: int) -> Iterator[list[Values]]:
    """Yield the relaxation's point, if it has one, and then random ones without end."""
    if relaxation.states:
        yield [{name: getattr(relaxation.states[c.key], name) for name in ("vm", "va", "pg", "qg")} for c in cells]
    random = np.random.default_rng(seed)
    while True:
        shared = int(random.integers(2**32))  # all cells draw alike, which keeps their links near to met
        yield [_drawn(cell, np.random.default_rng(shared)) for cell in cells]


def _drawn(cell: Cell, random: np.random.Generator) -> Values:
    """Each output lies anywhere in its range. The voltages move together, so that short branches carry little."""
    buses, gens = cell.actual.buses, cell.actual.gens
    reach = np.abs(cell.actual.demand()).sum()

    def within(lower: Array, upper: Array) -> Array:
        centre = middle(lower, upper)
        return random.uniform(np.maximum(lower, centre - reach), np.minimum(upper, centre + reach))

    room = np.quantile(np.clip([buses.vm_start - buses.vm_min, buses.vm_max - buses.vm_start], 0, 0.1), 0.5, axis=1)
    vm = np.clip(buses.vm_start + random.uniform(-room[0], room[1]), buses.vm_min, buses.vm_max)
    return {"vm": vm, "va": buses.va_start, "pg": within(gens.p_min, gens.p_max), "qg": within(gens.q_min, gens.q_max)}


def move_to(problem: WholeCase, agents: Agents, cells: Sequence[Cell], values: Sequence[Values]) -> None:
    """Make a point of the uncut grid the start of the agents' models."""
    shares, prices = [], []
    for cell, own in zip(cells, values, strict=True):
        ids = {name: cell.network.table(cell.quantities[name].element).id.tolist() for name in own}
        point = Point({name: dict(zip(ids[name], own[name].tolist(), strict=True)) for name in own}, {}, {})
        share, price = across_cut(cell, point, problem.cut)
        shares.append(share)
        prices.append(price)
    agents.update(_set_values, problem.start(shares, np.concatenate(prices)).solutions)


def _set_values(group: GroupProblem, start: Solution) -> None:
    for name, entries in start.variables.items():
        variable = group.model.find_component(name)
        for key, value in zip(entries.keys, entries.values.tolist(), strict=True):
            if variable is not None and key in variable and not variable[key].fixed and np.isfinite(value):
                variable[key].set_value(value, skip_validation=True)

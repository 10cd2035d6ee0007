"""Solves the same agents again from other points, and keeps the best optimum.

Each solve is a cold one: only the variables' values differ.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.drivers.relaxation import GLOBAL_GAP, Relaxation, Relaxations, reported_objective
from opfdist.drivers.task import Solver, Task
from opfdist.engine.engine import Engine
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.grid.network import middle
from opfdist.opf.warm_start import Point, across_cut
from opfdist.opf.whole import WholeCase
from opfdist.region_agent import edits
from opfdist.runtime.agents import Agents
from opfdist.words import counted

Values = dict[str, Array]  # of one cell's variables, in the order of its tables


def with_starts(solve: Solver, engine: Engine, relaxations: Relaxations, count: int) -> Solver:
    """The solver that this returns tries up to `count` further starts. A global optimum ends the search."""

    def solve_from_several(task: Task) -> Outcome:
        if not isinstance(problem := task.problem, WholeCase):
            raise InputError(
                "starts does not go with a split folder: a start must agree across all ties, and no one holds the grid."
            )
        with engine.step(is_shown=False):
            best = last = solve(task)
        relaxation, objectives = relaxations.of(best), [reported_objective(best) if best.is_optimal else None]
        for values in islice(start_points(problem.cells, relaxation, engine.request.placement.seed or 0), count):
            if engine.stop(last) or _is_settled(best, relaxation):
                break
            move_to(problem, engine.agents, problem.cells, values)
            with engine.step(is_shown=False):
                last = solve(task.trial(None))
            objectives.append(reported_objective(last) if last.is_optimal else None)
            if last.is_optimal and (not best.is_optimal or best.cost - last.cost > best.tol * abs(best.objective)):
                best = last
        if best.is_optimal and len(objectives) > 1:
            best = replace(best, message=f"{best.message} This is the best of {counted(len(objectives), 'start')}.")
        return best.adding(start_objectives=objectives)

    return solve_from_several


def _is_settled(best: Outcome, relaxation: Relaxation) -> bool:
    if not best.is_optimal:
        return relaxation.bound == math.inf
    objective = reported_objective(best)
    return objective - relaxation.bound <= GLOBAL_GAP * abs(objective)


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
    for cell, arrays in zip(cells, values, strict=True):
        ids = {name: cell.network.table(cell.quantities[name].element).id.tolist() for name in arrays}
        point = Point({name: dict(zip(ids[name], arrays[name].tolist(), strict=True)) for name in arrays}, {}, {})
        share, price = across_cut(cell, point, problem.cut)
        shares.append(share)
        prices.append(price)
    agents.update(edits.set_start, problem.start(shares, np.concatenate(prices)).solutions)

"""Adds to a diagnosis how much load would have to go, and which flags give an answer."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import Key
from opfdist.cells.check import group_of
from opfdist.cells.diagnosis import SECONDS
from opfdist.cells.state import own_states
from opfdist.engine.formulation import Diagnosis
from opfdist.engine.side_solve import solve_aside
from opfdist.methods.base import own_solution
from opfdist.models.components.cuts import Shedding
from opfdist.problem.elastic import Elastic
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent

_NOISE = 1e-5  # of a bus's size
_FLAGS = {"flow": "--overload-cost", "current": "--overload-cost", "voltage": "--voltage-cost"}


def advised(found: Diagnosis, agents: Agents, keys: Sequence[Key], deadline: float) -> Diagnosis:
    """The agents' models are spent afterwards."""
    nothing, sentences = [None] * len(agents), []
    if time.monotonic() < deadline:
        agents.update(_shed_least, nothing)
        scale = 1 / max(agents.manage(_largest_price, nothing))
        is_solved = solve_aside(agents, scale, min(deadline, time.monotonic() + SECONDS))
        if is_solved and (amount := sum(agents.manage(_shed, nothing))):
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


def _shed_least(problem: GroupProblem, _: None) -> GroupProblem:
    cells = [
        replace(cell, components=(*(own for own in cell.components if not isinstance(own, Shedding)), Shedding(1.0)))
        for cell in problem.cells
    ]
    rebuilt = replace(problem.group, cells=cells).build()
    hard = Elastic(rebuilt.model, lambda _, keys: np.full(len(keys), np.inf))
    hard.cost = sum(cell.weight * rebuilt.built.block(cell.key).shed_cost for cell in cells)
    hard.least_price = _price_of_a_unit(rebuilt)
    hard.minimise_alone()
    rebuilt.kept = problem.kept
    return rebuilt


def _price_of_a_unit(problem: GroupProblem) -> float:
    cell = problem.cells[0]
    return cell.weight * cell.network.base_mva * float(cell.network.buses.size.max())


def _largest_price(agent: Agent, _: None) -> float:
    return _price_of_a_unit(group_of(agent))


def _shed(agent: Agent, _: None) -> float:
    cells = group_of(agent).cells
    states, network = own_states(cells, own_solution(agent)), cells[0].network
    amounts = np.array([states[cell.key].p_shed for cell in cells])
    counted = np.where(amounts > _NOISE * network.sizes("load"), amounts, 0.0).sum(axis=1)
    return float(counted @ [cell.weight for cell in cells]) * network.base_mva

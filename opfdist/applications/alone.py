"""Solves one operator's OPF by itself, for the studies that compare it with the coordinated one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.model import CellModel
from opfdist.cells.state import own_states
from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.study.alone import without_limits
from opfdist.methods.settings import Settings
from opfdist.models.component import State
from opfdist.models.components.agreements import Agreements
from opfdist.problem.elastic import Elastic
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Subproblem
from opfdist.runtime.scaling import cost_scale

_OPTIONS = {"tol": 1e-9, "constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-7, "max_iter": 300}
# The price of a unit of each soft limit, in multiples of the dearest per unit of power. A per unit of voltage counts
# as much as ten ratings at one end; the AC rows hold the square of the loading, and the DC row stands for both ends.
_PENALTIES = {"vm": 1e3, "flow_limit_from": 50.0, "flow_limit_to": 50.0, "flow_limit": 200.0}
_PENALTIES |= dict.fromkeys((quantity.name for quantity in Agreements.quantities), 1e3)


def require_study(grid: Grid) -> None:
    if not grid.is_study:
        raise InputError(
            f"{grid.name} is not a study, so it has no feeders. "
            "Give a study's .toml file or a Study, or find the operators in this case with the partition operator."
        )


def solve_model(built: CellModel, settings: Settings) -> list[State] | None:
    """Return the state of each of a model's cells, or None if Ipopt finds none."""
    local = LocalProblem("an operator", Subproblem(built.model, {}))
    if local.extraction.contradictions:
        return None
    scale = cost_scale([local.measures().cost])
    local = local.scaled(scale, np.empty(0))
    with np.errstate(all="ignore"):
        outcome = solve_nlp(local.functions, local.iterate(), settings, _OPTIONS, extra=Augmentation(scale))
    if not outcome.solved:
        return None
    return list(own_states(built.cells, local.solution(outcome.iterate.scaled(1 / scale))).values())


def best_effort(cells: Sequence[Cell], settings: Settings) -> list[State] | None:
    """Return the OPF's solution, or if it has none, the cheapest point that passes voltage and flow limits least."""
    return solve_model(CellModel(cells), settings) or solve_model(_with_soft_limits(cells), settings)


def _with_soft_limits(cells: Sequence[Cell]) -> CellModel:
    network, free = cells[0].network, without_limits(cells[0].network)
    rated = replace(free.branches, rate_from=network.branches.rate_from, rate_to=network.branches.rate_to)
    built = CellModel([replace(cell, network=replace(network, branches=rated)) for cell in cells])
    curves = [cost for cost in network.gens.cost_p if cost is not None]
    given = [abs(getattr(component, "price", 0.0)) for cell in cells for component in cell.components]
    dearest = max([*(abs(cost(1.0) - cost(0.0)) for cost in curves), *given], default=0.0) or 1.0
    is_held = free.buses.vm_min == free.buses.vm_max

    def prices(component: Any, keys: Sequence[Any]) -> Array:
        price = _PENALTIES.get(component.local_name, np.inf) * dearest * network.base_mva * cells[0].weight
        return np.where(is_held, np.inf, price) if component.local_name == "vm" else np.full(len(keys), price)

    built.model.objective.expr += Elastic(built.model, prices).cost
    for cell in cells if "q" in cells[0].form.powers else ():
        for vm, lowest in zip(built.block(cell.key).vm.values(), free.buses.vm_min, strict=True):
            vm.setlb(lowest)
    return built

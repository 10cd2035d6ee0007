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
from opfdist.problem.elastic import Elastic
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Subproblem
from opfdist.runtime.scaling import cost_scale

_OPTIONS = {"tol": 1e-9, "constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-7, "max_iter": 300}
# The price of a unit of each soft limit, in multiples of the dearest per unit of power. A per unit of voltage counts
# as much as ten ratings at one end; the AC rows hold the square of the loading, and the DC row stands for both ends.
_PENALTIES = {"vm": 1e3, "flow_limit_from": 50.0, "flow_limit_to": 50.0, "flow_limit": 200.0}


def require_study(grid: Grid) -> None:
    if not grid.is_study:
        raise InputError(f"{grid.name} is not a study, so it has no feeders. Give a study's .toml file, or a Study.")


def solve_model(built: CellModel, settings: Settings) -> State | None:
    """Return the solution of one cell's model, or None if Ipopt finds none."""
    local = LocalProblem("an operator", Subproblem(built.model, {}))
    if local.extraction.contradictions:
        return None
    scale = cost_scale([local.measures().cost])
    local = local.scaled(scale, np.empty(0))
    with np.errstate(all="ignore"):
        outcome = solve_nlp(local.functions, local.iterate(), settings, _OPTIONS, extra=Augmentation(scale))
    if not outcome.solved:
        return None
    return own_states(built.cells, local.solution(outcome.iterate.scaled(1 / scale)))[()]


def best_effort(cell: Cell, settings: Settings) -> State | None:
    """Return the OPF's solution, or if it has none, the cheapest point that passes voltage and flow limits least."""
    return solve_model(CellModel([cell]), settings) or solve_model(_with_soft_limits(cell), settings)


def _with_soft_limits(cell: Cell) -> CellModel:
    network, free = cell.network, without_limits(cell.network)
    rated = replace(free.branches, rate_from=network.branches.rate_from, rate_to=network.branches.rate_to)
    built = CellModel([replace(cell, network=replace(network, branches=rated))])
    dearest = max((abs(cost(1.0) - cost(0.0)) for cost in network.gens.cost_p if cost is not None), default=0.0) or 1.0
    is_held = free.buses.vm_min == free.buses.vm_max

    def prices(component: Any, keys: Sequence[Any]) -> Array:
        price = _PENALTIES.get(component.local_name, np.inf) * dearest * network.base_mva
        return np.where(is_held, np.inf, price) if component.local_name == "vm" else np.full(len(keys), price)

    built.model.objective.expr += Elastic(built.model, prices).cost
    for vm, lowest in zip(built.model.vm.values(), free.buses.vm_min, strict=True) if "q" in cell.form.powers else ():
        vm.setlb(lowest)
    return built

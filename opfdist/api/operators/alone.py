"""Solves one operator's OPF by itself, for the studies that compare it with the coordinated one."""

from typing import Any

import numpy as np
from pyomo.core import ConstraintList, NonNegativeReals, VarList, quicksum

from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.grid.study.alone import without_limits
from opfdist.methods.settings import Settings
from opfdist.models.region import build_opf
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Subproblem
from opfdist.results.state import State, uncut_state
from opfdist.runtime.scaling import cost_scale

_OPTIONS = {"tol": 1e-9, "constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-7, "max_iter": 300}
_PENALTY = 1e3  # on a per unit of voltage, or ten ratings, in multiples of the dearest per unit of power


def require_study(grid: Grid) -> None:
    if not grid.is_study:
        raise InputError(f"{grid.name} is not a study, so it has no feeders. Give a study's .toml file, or a Study.")


def solve_model(model: Any, network: Network, settings: Settings) -> State | None:
    """Return the solution of a network's Pyomo model, or None if Ipopt finds none."""
    local = LocalProblem("an operator", Subproblem(model, {}))
    if local.extraction.contradictions:
        return None
    scale = cost_scale([local.measures().cost])
    local = local.scaled(scale, np.empty(0))
    with np.errstate(all="ignore"):
        outcome = solve_nlp(local.functions, local.iterate(), settings, _OPTIONS, extra=Augmentation(scale))
    if not outcome.solved:
        return None
    return uncut_state(network, local.solution(outcome.iterate.scaled(1 / scale)))


def best_effort(network: Network, model: str, settings: Settings) -> State | None:
    """Return the OPF's solution, or if it has none, the cheapest point that passes voltage and flow limits least."""
    state = solve_model(build_opf(network, model), network, settings)
    return state or solve_model(_with_soft_limits(network, model), network, settings)


def _with_soft_limits(network: Network, model: str) -> Any:
    block = build_opf(without_limits(network), model)
    block.excess, block.soft_limit = VarList(domain=NonNegativeReals, initialize=0.0), ConstraintList()
    buses, branches = network.buses, network.branches
    ids = buses.id.tolist()
    for bus, low, high in zip(ids, buses.vm_min, buses.vm_max, strict=True) if model == "ac" else ():
        excess = block.excess.add()
        block.soft_limit.add(block.vm[bus] + excess >= low)
        if high < np.inf:
            block.soft_limit.add(block.vm[bus] - excess <= high)
    for end in ("from", "to"):
        rates, at = getattr(branches, f"rate_{end}"), getattr(branches, f"{end}_bus")
        for row in np.flatnonzero(np.isfinite(rates)):
            powers = [
                block.component(f"{kind}_{end}")[int(branches.id[row])] for kind in ("pq" if model == "ac" else "p")
            ]
            room = block.vm[ids[at[row]]] ** 2 if model == "ac" and branches.limits_current[row] else 1.0
            block.soft_limit.add(sum(power**2 for power in powers) / rates[row] ** 2 <= room + 20 * block.excess.add())
    dearest = max((abs(cost(1.0) - cost(0.0)) for cost in network.gens.cost_p if cost is not None), default=0.0) or 1.0
    block.objective.expr = block.cost + _PENALTY * dearest * network.base_mva * quicksum(block.excess.values())
    return block

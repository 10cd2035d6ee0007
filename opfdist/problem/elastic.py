"""The elastic form of a Pyomo model: the least that its limits must give for it to have a solution.

minimise Σ weight·(s⁺ + s⁻) subject to lower ≤ c(x) + s⁺ − s⁻ ≤ upper and s ≥ 0

Here c stands for each constraint, and for each variable with a bound. The 1-norm leaves most slacks at zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Objective, Reals, Var

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import Iterate, LocalProblem, Solution
from opfdist.problem.nlp import Nlp, extend, linear_terms
from opfdist.problem.separable import Subproblem

SECONDS = 60.0
_ITERATIONS = 500
_BROKEN = 1e-6  # a limit that is passed by less, in its own unit, counts as met
_PULL = 1e-6  # towards the start, relative to the smallest weight; it settles the variables that no limit decides


@dataclass(frozen=True)
class Relaxation:
    """One bound of a Var or Constraint entry, and the value beyond it that the entry needs, in the model's units."""

    component: str  # the full name, as in "period[3].vm"
    key: Any
    limit: float
    needed: float
    is_equality: bool


@dataclass(frozen=True)
class Elastic:
    relaxations: list[Relaxation]  # the weightiest first; empty if the model is feasible
    solution: Solution  # a point that meets the relaxed limits


@dataclass(frozen=True)
class _Limit:
    component: str
    key: Any
    lower: float
    upper: float
    weight: float


class _Bundled:
    nlp_solver = "casadi"
    ipopt_options = None


def relax(model: Any, weights: Mapping[str, float], default: float = 1.0, seconds: float = SECONDS) -> Elastic | None:
    """Solve a model's elastic form, or return None if Ipopt cannot in `seconds`. The model is spent afterwards.

    `weights` prices a unit of slack by the local name of a Var or Constraint, and inf holds it as it is. Other
    components get `default`. Where the model is not convex, the answer is a local one.
    """

    def weight(component: str) -> float:
        return weights.get(component.rpartition(".")[2], default)

    for objective in model.component_data_objects(Objective, active=True):
        objective.deactivate()
    bounds = [
        limit
        for var in model.component_objects(Var)
        if weight(var.name) < np.inf
        for limit in _unbind(var, weight(var.name))
    ]
    local = LocalProblem("the elastic problem", Subproblem(model, {}))
    if local.extraction.contradictions:
        return None
    local = local.scaled(1.0, np.empty(0))
    nlp, limits = _with_bounds_as_rows(local, bounds)
    lower, upper = local.extraction.nlp.row_lower, local.extraction.nlp.row_upper
    for name, span in local.extraction.constraints.items():
        for key, row in zip(span.keys, local.extraction.rows[span.positions].tolist(), strict=True):
            if row >= 0 and weight(name) < np.inf:
                limits[row] = _Limit(name, key, lower[row], upper[row], weight(name))

    x = _least_slack(nlp, np.fromiter(limits, int), np.array([limit.weight for limit in limits.values()]), seconds)
    if x is None:
        return None
    solution = local.solution(Iterate.primal(x, local.nlp.row_count))
    return Elastic(_broken(limits, Functions(nlp).values(x)[1] * nlp.row_units, nlp.row_units), solution)


def _unbind(var: Any, weight: float) -> list[_Limit]:
    """Free each entry of a Var, and return the bounds that it had. A fixed entry had its value as both."""
    limits, name = [], var.name
    for key, entry in var.items():
        lower, upper = (entry.value, entry.value) if entry.fixed else entry.bounds
        if lower is not None or upper is not None:
            lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
            limits.append(_Limit(name, key, lower, upper, weight))
            entry.domain, entry.bounds, entry.fixed = Reals, (None, None), False
            entry.set_value(min(max(entry.value or 0.0, lower), upper), skip_validation=True)
    return limits


def _with_bounds_as_rows(local: LocalProblem, bounds: list[_Limit]) -> tuple[Nlp, dict[int, _Limit]]:
    """Return the programme with a row for the bounds of each variable that it uses, and those bounds by row."""
    extraction, nlp = local.extraction, local.nlp
    column = {
        (name, key): position
        for name, span in extraction.variables.items()
        for key, position in zip(span.keys, extraction.columns[span.positions].tolist(), strict=True)
    }
    used = [limit for limit in bounds if column[limit.component, limit.key] >= 0]
    rows = nlp.row_count + np.arange(len(used))
    columns = np.array([column[limit.component, limit.key] for limit in used], int)
    terms, units = linear_terms(rows, columns, np.ones(len(used))), nlp.units[columns]
    bounded = replace(
        extend(nlp, terms),
        row_lower=np.append(nlp.row_lower, [limit.lower for limit in used] / units),
        row_upper=np.append(nlp.row_upper, [limit.upper for limit in used] / units),
        row_units=np.append(nlp.row_units, units),
    )
    return bounded, dict(zip(rows.tolist(), used, strict=True))


def _least_slack(nlp: Nlp, rows: Array, weights: Array, seconds: float) -> Array | None:
    """Give each finite side of these rows a slack, and return the x that needs the least of them."""
    sides = np.isfinite([nlp.row_lower[rows], nlp.row_upper[rows]])
    side, chosen = np.nonzero(sides)
    count, units = len(chosen), nlp.row_units[rows[chosen]]
    weights = weights[chosen] * units
    slacks = linear_terms(rows[chosen], nlp.size + np.arange(count), np.where(side == 0, units, -units))
    elastic = extend(nlp, slacks, lower=np.zeros(count), upper=np.full(count, np.inf))
    objective = Augmentation(
        linear=np.append(np.zeros(nlp.size), weights / weights.min(initial=np.inf)),
        curvature=np.append(np.full(nlp.size, _PULL), np.zeros(count)),
        centre=elastic.start,
    )
    options = {
        "max_iter": _ITERATIONS,
        "max_wall_time": float(seconds),
        "tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-7,
    }
    start = Iterate.primal(elastic.start, elastic.row_count)
    with np.errstate(all="ignore"):
        outcome = solve_nlp(Functions(elastic), start, _Bundled(), options, extra=objective)
    return outcome.iterate.x[: nlp.size] if outcome.solved else None


def _broken(limits: dict[int, _Limit], values: Array, units: Array) -> list[Relaxation]:
    found = []
    for row, limit in limits.items():
        needed = float(values[row])
        bound = float(min(max(needed, limit.lower), limit.upper))
        if (excess := abs(needed - bound)) > _BROKEN * units[row]:
            relaxation = Relaxation(limit.component, limit.key, bound, needed, limit.lower == limit.upper)
            found.append((limit.weight * excess, relaxation))
    return [relaxation for _, relaxation in sorted(found, key=lambda pair: -pair[0])]

"""What the relaxation proves about a run's result."""

import math
from dataclasses import replace

from opfdist.dimensions.optimality.relaxation import FEASIBLE, Relaxation
from opfdist.report.result import Result

GLOBAL_GAP = 1e-5  # up to this gap, an optimum is called global
# A point that passes the check may still undercut the bound, by this many times its tolerance.
_UNDERCUT = 10


def with_bound(result: Result, relaxation: Relaxation) -> Result:
    bound = relaxation.bound
    if relaxation.lack:
        return _without(result, relaxation.lack)
    if result.status != "optimal":
        return _proven_infeasible(result) if bound == math.inf else _unsolved(result, relaxation)
    objective = result.objective
    if bound - objective > max(_UNDERCUT * result.options["tol"], GLOBAL_GAP) * abs(objective):
        cause = "has no solution" if bound == math.inf else f"costs at least {bound:.9g}"
        return _without(result, f"The relaxation {cause}, so this answer leans on its tolerance. Try a smaller tol.")
    # A loosely solved point may meet the bound only because it breaks a limit.
    is_exact, meets = relaxation.is_exact, abs(objective - bound) <= GLOBAL_GAP * abs(objective)
    is_global = bool(meets and (is_exact or result.relative_violation <= FEASIBLE))
    bound = min(bound, objective)
    gap = (objective - bound) / abs(objective) if objective else None if bound else 0.0
    exact = "The relaxation is exact: its voltages pass the AC check"
    if is_global:
        said = f" {exact}, so the optimum is global." if is_exact else " The optimum is global, for it meets the bound."
    else:
        said = f" {exact}, so the bound is the least that can be reached." if is_exact else ""
    figures = {"lower_bound": bound, "gap": gap, "global_optimum": is_global, "exact_relaxation": is_exact}
    notes = (*result.notes, *_loose(relaxation, is_global))
    return replace(result, message=result.message + said, extras=result.extras | figures, notes=notes)


def _without(result: Result, why: str) -> Result:
    figures = {"lower_bound": None, "gap": None}
    return replace(result, extras=result.extras | figures, notes=(*result.notes, f"There is no lower bound. {why}"))


def _proven_infeasible(result: Result) -> Result:
    proof = "The AC problem is proven infeasible, because its convex relaxation is."
    figures = {"lower_bound": None, "gap": None, "proven_infeasible": True}
    message = f"{proof} {result.message}" if result.status == "infeasible" else proof
    return replace(result, status="infeasible", message=message, extras=result.extras | figures)


def _unsolved(result: Result, relaxation: Relaxation) -> Result:
    figures: dict[str, object] = {"lower_bound": relaxation.bound, "gap": None}
    message = result.message
    if result.status == "infeasible":
        figures["proven_infeasible"] = False
        message += " This verdict is local: the relaxation does not prove it."
    if relaxation.is_exact:
        message += " The relaxation's voltages pass the AC check, so a solution exists. Try starts."
    return replace(result, message=message, extras=result.extras | figures, notes=(*result.notes, *_loose(relaxation)))


def _loose(relaxation: Relaxation, is_global: bool = False) -> list[str]:
    note = "The conic solver stopped short of the relaxation's optimum. The bound holds, but a higher one may exist."
    return [] if relaxation.is_tight or is_global else [note]

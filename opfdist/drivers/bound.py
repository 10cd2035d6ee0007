"""Adds to an outcome what the convex relaxation proves about it."""

import math
from dataclasses import replace

from opfdist.drivers.relaxation import FEASIBLE, GLOBAL_GAP, Relaxation, Relaxations, reported_objective
from opfdist.drivers.task import Solver, Task
from opfdist.engine.solve import Outcome

# A point that passes the check may still undercut the bound, by this many times its tolerance.
_UNDERCUT = 10


def with_bound(solve: Solver, relaxations: Relaxations) -> Solver:
    def solve_and_bound(task: Task) -> Outcome:
        outcome = solve(task)
        return judged(outcome, relaxations.of(outcome))

    return solve_and_bound


def judged(outcome: Outcome, relaxation: Relaxation) -> Outcome:
    bound = relaxation.bound
    if relaxation.lack:
        return _without(outcome, relaxation.lack)
    if outcome.status != "optimal":
        return _proven_infeasible(outcome) if bound == math.inf else _unsolved(outcome, relaxation)
    objective, violation = reported_objective(outcome), outcome.answer.findings().violation  # after every outage
    if bound - objective > max(_UNDERCUT * outcome.tol, GLOBAL_GAP) * abs(objective):
        cause = "has no solution" if bound == math.inf else f"costs at least {bound:.9g}"
        return _without(outcome, f"The relaxation {cause}, so this answer leans on its tolerance. Try a smaller tol.")
    # A loosely solved point may meet the bound only because it breaks a limit.
    is_exact, meets = relaxation.is_exact, abs(objective - bound) <= GLOBAL_GAP * abs(objective)
    is_global = bool(meets and (is_exact or max(violation.relative, outcome.violation.relative) <= FEASIBLE))
    bound = min(bound, objective)
    gap = (objective - bound) / abs(objective) if objective else None if bound else 0.0
    exact = "The relaxation is exact: its voltages pass the AC check"
    if is_global:
        said = f" {exact}, so the optimum is global." if is_exact else " The optimum is global, for it meets the bound."
    else:
        said = f" {exact}, so the bound is the least that can be reached." if is_exact else ""
    figures = {"lower_bound": bound, "gap": gap, "global_optimum": is_global, "exact_relaxation": is_exact}
    notes = (*outcome.notes, *_loose(relaxation, is_global))
    return replace(outcome, message=outcome.message + said, extras=outcome.extras | figures, notes=notes)


def _without(outcome: Outcome, why: str) -> Outcome:
    figures = {"lower_bound": None, "gap": None}
    return replace(outcome, extras=outcome.extras | figures, notes=(*outcome.notes, f"There is no lower bound. {why}"))


def _proven_infeasible(outcome: Outcome) -> Outcome:
    proof = "The AC problem is proven infeasible, because its convex relaxation is."
    figures = {"lower_bound": None, "gap": None, "proven_infeasible": True}
    message = f"{proof} {outcome.message}" if outcome.status == "infeasible" else proof
    return replace(outcome, status="infeasible", message=message, extras=outcome.extras | figures)


def _unsolved(outcome: Outcome, relaxation: Relaxation) -> Outcome:
    figures: dict[str, object] = {"lower_bound": relaxation.bound, "gap": None}
    message = outcome.message
    if outcome.status == "infeasible":
        figures["proven_infeasible"] = False
        message += " This verdict is local: the relaxation does not prove it."
    if relaxation.is_exact:
        message += " The relaxation's voltages pass the AC check, so a solution exists. Try starts."
    return replace(
        outcome, message=message, extras=outcome.extras | figures, notes=(*outcome.notes, *_loose(relaxation))
    )


def _loose(relaxation: Relaxation, is_global: bool = False) -> list[str]:
    note = "The conic solver stopped short of the relaxation's optimum. The bound holds, but a higher one may exist."
    return [] if relaxation.is_tight or is_global else [note]

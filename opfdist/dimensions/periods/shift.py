"""Moves a solution one period on, to start the next step of a receding horizon."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfdist.cells.problem import CellProblem
from opfdist.grid.periods.schedule import Schedule
from opfdist.methods.base import WarmStart
from opfdist.problem.local import Entries, Solution

_STEPS = ("pg_step", "qg_step", "pg_ramp", "qg_ramp")
_CHARGE = ("energy", "energy_balance")


def most_alike(old: Schedule, new: Schedule) -> int:
    """Return the old window's period that is nearest to the new window's last: the latest, among equals.

    Its limits bind much as the new period's will, which saves more rounds than repeating the last period does.
    """
    distance = np.zeros(len(old))
    for names in (("load", "p_min", "p_max"), ("price",)):
        with np.errstate(invalid="ignore"):  # an infinite limit
            gaps = sum(np.nansum(np.abs(getattr(old, name) - getattr(new, name)[-1]), axis=1) for name in names)
        distance += gaps / (np.max(gaps) or 1.0)
    return len(old) - 1 - int(distance[::-1].argmin())


def shifted(problem: CellProblem, state: WarmStart, like: int) -> WarmStart:
    """Each period takes the values and multipliers of the next. The last, which is new, takes those of `like`."""
    old = problem.shares(state.solutions)
    new = [*old[1:], {region: _new_last(old[like][region], last) for region, last in old[-1].items()}]
    if len(new) > 1:
        new[-2] = {region: _without_final_limit(share) for region, share in old[-1].items()}
    tie_prices = state.prices[: len(old) * problem.rows_a_cell].reshape(len(old), -1)
    return problem.start(new, tie_prices[[*range(1, len(old)), like]], state.solutions)


def _new_last(borrowed: Solution, last: Solution) -> Solution:
    """The borrowed steps came from another neighbour, so they start at zero. Storage keeps its charge and its price."""

    def mixed(own: dict[str, Entries], kept: dict[str, Entries]) -> dict[str, Entries]:
        return own | _zeros(own, _STEPS) | {name: kept[name] for name in _CHARGE if name in kept}

    return Solution(
        mixed(borrowed.variables, last.variables),
        mixed(borrowed.bound_duals, last.bound_duals),
        mixed(borrowed.duals, last.duals),
    )


def _without_final_limit(period: Solution) -> Solution:
    """The limit on the final charge has moved on to the next period, so its multiplier here is zero."""
    return replace(period, bound_duals=period.bound_duals | _zeros(period.bound_duals, ["energy"]))


def _zeros(components: dict[str, Entries], names: Sequence[str]) -> dict[str, Entries]:
    return {name: Entries(own.keys, np.zeros(len(own.keys))) for name, own in components.items() if name in names}

"""Moves a solution one period on, to start the next step of a receding horizon."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfdist.api.starts.warm import price_seam
from opfdist.grid.periods.schedule import Schedule
from opfdist.methods.base import WarmStart
from opfdist.models.periods import CARRIED_BY
from opfdist.models.time_block import BlockPart
from opfdist.problem.local import Entries, Solution

# One region's solution in each period, under the names that the components have within the period's block.
Timeline = dict[int, Solution]

_STEPS = ("pg_step", "qg_step", "pg_ramp", "qg_ramp")
_CHARGE = ("energy", "energy_balance")


def most_alike(old: Schedule, new: Schedule) -> int:
    """Return the old window's period that is nearest to the new window's last: the latest, among equals.

    Its limits bind much as the new period's will, which saves more rounds than repeating the last period does.
    """
    distance = np.zeros(len(old))
    for names in (("load", "p_min", "p_max"), ("price",)):
        with np.errstate(invalid="ignore"):  # an infinite limit
            gaps = sum(np.nansum(np.abs(vars(old)[name] - vars(new)[name][-1]), axis=1) for name in names)
        distance += gaps / (np.max(gaps) or 1.0)
    return len(old) - 1 - int(distance[::-1].argmin())


def shifted(state: WarmStart, parts: Sequence[BlockPart], like: int) -> WarmStart:
    """Each period takes the values and multipliers of the next. The last, which is new, takes those of `like`."""
    count, rows_a_period = parts[-1].periods.stop, parts[0].rows_a_period
    source = [*range(1, count), like]
    timelines: dict[int | str, Timeline] = defaultdict(dict)
    for part, solution in zip(parts, state.solutions, strict=True):
        timelines[part.region.label] |= {t: _within(solution, f"period[{t}].") for t in part.periods}
    prices = state.prices.copy()
    ties = prices[: count * rows_a_period].reshape(count, rows_a_period)
    ties[:] = ties[source]
    solutions = []
    for part, old in zip(parts, state.solutions, strict=True):
        timeline = timelines[part.region.label]
        moved = {f"period[{t}].": timeline[source[t]] for t in part.periods}
        if count - 2 in part.periods:
            moved[f"period[{count - 2}]."] = _no_longer_last(timeline[count - 1])
        if part.periods.stop == count:
            moved[f"period[{count - 1}]."] = _new_last(timeline[like], timeline[count - 1])
        solutions.append(_joined(old, moved))
        before = timeline[part.periods.start].variables
        solutions[-1].variables.update({f"before.{name}": before[name] for name in CARRIED_BY if name in before})
        price_seam(prices, part, solutions[-1])
    return WarmStart(solutions, prices)


def _within(solution: Solution, prefix: str) -> Solution:
    return Solution(
        *(
            {name.removeprefix(prefix): entries for name, entries in kind.items() if name.startswith(prefix)}
            for kind in vars(solution).values()
        )
    )


def _joined(old: Solution, blocks: dict[str, Solution]) -> Solution:
    """Components outside the periods, which are the user's own, stay as they were."""
    kinds = {kind: dict(components) for kind, components in vars(old).items()}
    for prefix, block in blocks.items():
        for kind, components in vars(block).items():
            kinds[kind] |= {prefix + name: entries for name, entries in components.items()}
    return Solution(**kinds)


def _new_last(borrowed: Solution, last: Solution) -> Solution:
    """The borrowed steps came from another neighbour, so they start at zero. The charge and its worth carry on."""
    kinds = []
    for own, carried in zip(vars(borrowed).values(), vars(last).values(), strict=True):
        at_rest = {name: _zeros(own[name]) for name in _STEPS if name in own}
        kinds.append(own | at_rest | {name: carried[name] for name in _CHARGE if name in carried})
    return Solution(*kinds)


def _no_longer_last(period: Solution) -> Solution:
    """The limit on the final charge has moved on to the next period."""
    bounds = {name: _zeros(entries) if name == "energy" else entries for name, entries in period.bound_duals.items()}
    return replace(period, bound_duals=bounds)


def _zeros(entries: Entries) -> Entries:
    return Entries(entries.keys, np.zeros(len(entries.keys)))

"""Moves a solution one period on, to start the next step of a receding horizon."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import WarmStart
from opfdist.models.periods import CARRIED_BY
from opfdist.models.time_block import BlockPart
from opfdist.problem.local import Entries, Solution

# One region's solution in each period, under the names that the components have within the period's block.
Timeline = dict[int, Solution]


def shifted(state: WarmStart, parts: Sequence[BlockPart]) -> WarmStart:
    """Each period takes the values and multipliers of the next. The last, which is new, keeps its own."""
    count, rows_a_period = parts[-1].periods.stop, parts[0].rows_a_period
    source = np.minimum(np.arange(count) + 1, count - 1).tolist()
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
        if part.periods.stop == count:
            moved[f"period[{count - 1}]."] = _at_rest(timeline[count - 1])
        solutions.append(_joined(old, moved))
        before = timeline[part.periods.start].variables
        solutions[-1].variables.update({f"before.{name}": before[name] for name in CARRIED_BY if name in before})
        if part.seam_before is not None:
            seam = _seam_prices(part, moved[f"period[{part.periods.start}]."])
            prices[part.seam_before : part.seam_before + len(seam)] = seam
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


def _at_rest(period: Solution) -> Solution:
    """A period that repeats the one before has no step, so its ramps neither bind nor cost."""
    still = ("pg_step", "qg_step", "pg_ramp", "qg_ramp")
    return Solution(
        *(
            {name: Entries(e.keys, 0 * e.values) if name in still else e for name, e in kind.items()}
            for kind in vars(period).values()
        )
    )


def _seam_prices(part: BlockPart, first: Solution) -> Array:
    """The copy of a carried value enters only the seam and one row of the first period, so their prices cancel."""
    prices = [np.empty(0)]
    for name, gens in part.schedule.carried().items():
        duals = first.duals.get(CARRIED_BY[name])
        by_gen = {} if duals is None else dict(zip(duals.keys, duals.values.tolist(), strict=True))
        factor = part.schedule.storage.retention if name == "energy" else 1.0
        prices.append(-factor * np.array([by_gen.get(gen, 0.0) for gen in gens.tolist()]))
    return np.concatenate(prices)

"""Starts an OPF from the result of another, whatever that one's method, model, partition and periods were."""

from collections.abc import Sequence

import numpy as np

from opfdist.api.starts.point import Point, read_points
from opfdist.api.starts.ties import across_cut
from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.methods.base import WarmStart
from opfdist.models.periods import CARRIED_BY
from opfdist.models.time_block import BlockPart
from opfdist.partition.cut import Cut
from opfdist.problem.local import Solution
from opfdist.report.result import Result


def opf_warm_start(network: Network, cut: Cut, model: str, result: Result) -> WarmStart:
    """Return a start for one period. Of a multi-stage result, the first period is used."""
    point = read_points(network, result, hours=1.0)[0]
    shares, prices = across_cut(network, cut, model, point)
    return WarmStart([share.solution() for share in shares], prices)


def staged_warm_start(
    network: Network, cut: Cut, parts: Sequence[BlockPart], row_count: int, result: Result
) -> WarmStart:
    """Return a start for several periods. The result's last period also serves for any that it lacks."""
    known = read_points(network, result, parts[0].schedule.hours)
    points = [known[min(period, len(known) - 1)] for period in range(parts[-1].periods.stop)]
    shares, tie_prices = zip(*(across_cut(network, cut, parts[0].model, point) for point in points), strict=True)
    prices, solutions = np.zeros(row_count), []
    prices[: sum(map(len, tie_prices))] = np.concatenate(tie_prices)
    for number, part in enumerate(parts):
        region, first = number % len(cut.regions), part.periods.start
        blocks = [shares[period][region].solution(f"period[{period}].") for period in part.periods]
        before = shares[max(first - 1, 0)][region].variables
        blocks.append(Point({name: before[name] for name in CARRIED_BY if name in before}, {}, {}).solution("before."))
        solutions.append(_joined(blocks))
        price_seam(prices, part, solutions[-1])
    return WarmStart(solutions, prices)


def price_seam(prices: Array, part: BlockPart, solution: Solution) -> None:
    """Set λ at a block's seam. Its copy of a carried value enters one row of its first period, whose dual cancels λ."""
    if part.seam_before is None:
        return
    row = part.seam_before
    for name, gens in part.schedule.carried().items():
        duals = solution.duals.get(f"period[{part.periods.start}].{CARRIED_BY[name]}")
        by_gen = {} if duals is None else dict(zip(duals.keys, duals.values.tolist(), strict=True))
        factor = part.schedule.storage.retention if name == "energy" else 1.0
        prices[row : row + len(gens)] = -factor * np.array([by_gen.get(gen, 0.0) for gen in gens.tolist()])
        row += len(gens)


def _joined(solutions: Sequence[Solution]) -> Solution:
    """Where several hold a component, the last wins."""
    kinds = zip(*(vars(solution).values() for solution in solutions), strict=True)
    return Solution(*({name: entries for own in kind for name, entries in own.items()} for kind in kinds))

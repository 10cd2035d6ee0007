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
from opfdist.results.result import Result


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
        if part.seam_before is not None:
            seam = _seam_prices(part, points[first])
            prices[part.seam_before : part.seam_before + len(seam)] = seam
    return WarmStart(solutions, prices)


def _seam_prices(part: BlockPart, first: Point) -> Array:
    """A block's copy of a carried value enters one constraint of its first period, whose dual gives the price."""
    prices = [np.empty(0)]
    for name, gens in part.schedule.carried().items():
        factor = part.schedule.storage.retention if name == "energy" else 1.0
        prices.append(-factor * first.dual(CARRIED_BY[name], gens))
    return np.concatenate(prices)


def _joined(solutions: Sequence[Solution]) -> Solution:
    """Where several hold a component, the last wins."""
    kinds = zip(*(vars(solution).values() for solution in solutions), strict=True)
    return Solution(*({name: entries for own in kind for name, entries in own.items()} for kind in kinds))

"""Chooses how a multi-stage OPF is cut: into blocks of time, into regions, or both."""

import math
from dataclasses import dataclass, replace

import numpy as np

from opfdist.api.layout import Layout
from opfdist.api.regions import choose_partition
from opfdist.api.stages.periods import Periods
from opfdist.errors import InputError
from opfdist.grid.periods.case import TimedCase
from opfdist.methods.registry import find_method
from opfdist.models.region import TIE_ROWS
from opfdist.partition.cut import Cut, Partition, cut

_AGENT_BUSES = 500  # over all its periods; in a smaller agent, calls cost more than arithmetic
_AGENT_TIE_ROWS = 150
_SHORTEST = 3  # periods, where ties set no limit; shorter blocks spend more on their seams than they save


@dataclass(frozen=True)
class Decomposition:
    partition: Partition  # for the tables
    cut: Cut
    blocks: list[range]


def decompose(case: TimedCase, layout: Layout, periods: Periods, method: str) -> Decomposition:
    count, has_regions = len(case.schedule), (layout.regions or 1) > 1 or layout.partition is not None
    if (periods.time_blocks or 1) > count:
        raise InputError(f"{count} periods at a time are too few for {periods.time_blocks} blocks.")
    if periods.decompose == "time" and has_regions:
        raise InputError("Decomposing by time leaves the grid whole. With regions or a partition, use both or regions.")
    kind = periods.decompose or ("both" if has_regions or case.grid.is_study or count == 1 else "time")
    if kind == "time":
        layout = replace(layout, regions=1)
    partition, solved_as = choose_partition(case.grid, case.network, layout, method)
    regions = cut(case.network, solved_as, case.model)
    is_one_block = find_method(method).is_central or kind == "regions"
    blocks = 1 if is_one_block else periods.time_blocks or _block_count(case, regions)
    edges = np.linspace(0, count, blocks + 1).round().astype(int).tolist()
    return Decomposition(partition, regions, list(map(range, edges, edges[1:])))


def _block_count(case: TimedCase, regions: Cut) -> int:
    """The length of a block does not grow with the number of periods, so neither does any agent or its message.

    An agent sends a dense matrix over its two seams and over its ties in each period. Longer blocks have fewer seams,
    but more tie rows and more fill in their own factor. The count is even, to share among workers.
    """
    networks, count = [region.network for region in regions.regions], len(case.schedule)
    length = max(_AGENT_BUSES // max(len(network.buses) for network in networks), _SHORTEST)
    if tie_rows := len(TIE_ROWS[case.model]) * max(len(network.ties) for network in networks):
        length = min(length, max(_AGENT_TIE_ROWS // tie_rows, 1))
    if length >= count and len(networks) > 1:
        return 1
    return min(count, 2 * math.ceil(count / length / 2))

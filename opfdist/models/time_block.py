"""One region over one block of periods as an agent, and the coupling rows that join the agents in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.periods import build_periods, set_schedule
from opfdist.models.region import PROXIMAL_WEIGHTS, Customize, apply_customize, consensus, row_weights
from opfdist.partition.cut import Cut, Region
from opfdist.problem.separable import SeparableProblem, Subproblem

_POWERS = ("pg_step", "qg_step", "p_charge", "p_discharge", "energy")
_PROXIMAL_WEIGHTS = PROXIMAL_WEIGHTS | dict.fromkeys(_POWERS, PROXIMAL_WEIGHTS["pg"])


@dataclass(frozen=True)
class BlockPart:
    """The coupling rows are each period's ties in turn, then the seams.

    A seam has a row for each value that the region carries: the earlier block's last, less the later block's copy.
    """

    name: str
    region: Region
    schedule: Schedule  # of this region and these periods alone
    periods: range
    model: str
    tie_count: int
    rows_a_period: int
    seam_before: int | None  # the first row of each seam, where there is one
    seam_after: int | None
    customize: Customize | None = None

    @property
    def size(self) -> int:
        return len(self.periods) * (len(self.region.network.buses) + len(self.region.network.branches))

    def build(self) -> Subproblem:
        region = self.region
        pyomo_model = build_periods(region.network, self.schedule, self.model, self.periods.start, region.label)
        apply_customize(self.customize, pyomo_model)
        coupling = {
            period * self.rows_a_period + row: term
            for period, block in pyomo_model.period.items()
            for row, term in consensus(block, region, self.model, self.tie_count).items()
        }
        if self.seam_before is not None:
            coupling |= {row: -value for row, value in enumerate(self._carried(pyomo_model.before), self.seam_before)}
        if self.seam_after is not None:
            coupling |= dict(enumerate(self._carried(pyomo_model.period[self.periods[-1]]), self.seam_after))
        return Subproblem(pyomo_model, coupling, _PROXIMAL_WEIGHTS)

    def _carried(self, block: Any) -> list[Any]:
        return [block.component(name)[gen] for name, gens in self.schedule.carried().items() for gen in gens.tolist()]

    def share(self, network: Network, schedule: Schedule) -> tuple[Network, Schedule]:
        """Return the message for `reschedule` that gives this agent its part of another schedule."""
        own = self.region.network
        return own, schedule.between(self.periods.start, self.periods.stop).within(network, own)


def reschedule(pyomo_model: Any, share: tuple[Network, Schedule]) -> None:
    set_schedule(pyomo_model, *share)


def separable_periods(
    network: Network, schedule: Schedule, cut: Cut, blocks: Sequence[range], model: str, customize: Customize | None
) -> tuple[list[BlockPart], SeparableProblem]:
    """Return the agents, block by block and within a block region by region, and their problem."""
    tie_weights = row_weights(network, cut, model)
    shares = [schedule.within(network, region.network) for region in cut.regions]
    offsets = np.cumsum([0, *(sum(map(len, share.carried().values())) for share in shares)]).tolist()
    seam_size, first_seam = offsets[-1], len(schedule) * len(tie_weights)
    parts = []
    for number, periods in enumerate(blocks):
        for region, share, offset in zip(cut.regions, shares, offsets, strict=False):
            seam = first_seam + number * seam_size + offset
            parts.append(
                BlockPart(
                    _name(region, periods, len(cut.regions), len(blocks)),
                    region,
                    share.between(periods.start, periods.stop),
                    periods,
                    model,
                    len(cut.ties),
                    len(tie_weights),
                    seam - seam_size if number else None,
                    seam if number + 1 < len(blocks) else None,
                    customize,
                )
            )
    weights: Array = np.append(np.tile(tie_weights, len(schedule)), np.ones((len(blocks) - 1) * seam_size))
    return parts, SeparableProblem(parts, np.zeros(len(weights)), weights)


def _name(region: Region, periods: range, region_count: int, block_count: int) -> str:
    span = f"period {periods[0]}" if len(periods) == 1 else f"periods {periods[0]} to {periods[-1]}"
    if block_count == 1:
        return f"region {region.label}"
    return span if region_count == 1 else f"region {region.label}, {span}"

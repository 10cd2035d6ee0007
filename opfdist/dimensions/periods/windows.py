"""What a receding horizon changes in a case: the window that it plans, and the periods that it has applied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfdist.cells.state import gather
from opfdist.dimensions.periods.timeline import Timeline
from opfdist.grid.network import Network
from opfdist.opf.case import Case, Change
from opfdist.problem.local import Solution


@dataclass(frozen=True)
class Window(Change):
    """The periods that one step plans, from the state that the period before them has left."""

    start: int
    length: int
    before: dict[int | str, Solution] | None = None  # that period's solution in each region

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        timeline, end = case.dimension(Timeline), self.start + self.length
        whole, schedule = timeline.timed, timeline.timed.schedule.window(self.start, end)
        if self.before is not None:
            (cell,) = Beginning(1).applied(case, regions).cells()
            last = gather(cell, ((regions[label], share) for label, share in self.before.items()))
            units = whole.schedule.storage
            energy = np.clip(last.energy[whole.schedule.converters()], units.e_min, units.e_max)
            schedule = schedule.starting_from(last.pg, last.qg, energy)
            case = replace(case, dimensions=tuple(part.following(case, self.start, last) for part in case.dimensions))
        return case.with_dimensions(replace(timeline, timed=replace(whole.between(self.start, end), schedule=schedule)))

    def seen_by(self, label: int | str) -> Self:
        return replace(self, before=self.before and {label: self.before[label]})


@dataclass(frozen=True)
class Beginning(Change):
    """The first periods of the profile."""

    count: int

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        timeline = case.dimension(Timeline)
        return case.with_dimensions(replace(timeline, timed=timeline.timed.between(0, self.count)))

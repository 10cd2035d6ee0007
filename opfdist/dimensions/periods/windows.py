"""What a receding horizon changes in a case: the window that it plans, and the periods that it has applied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from opfdist.cells.cell import Key
from opfdist.cells.state import gather
from opfdist.dimensions.periods.timeline import Timeline, outer_key
from opfdist.grid.network import Network
from opfdist.opf.case import Case, Change
from opfdist.problem.local import Solution


@dataclass(frozen=True)
class Window(Change):
    """The periods that one step plans, from the state that the period before them has left."""

    start: int
    length: int
    # That period's solution in each region. The key is what stands before the period in a cell's, such as a scenario.
    before: dict[Key, dict[int | str, Solution]] | None = None

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        earlier, stop = {}, self.start + self.length
        if self.before is not None:
            for cell in case.first_cells():
                shares = self.before[outer := outer_key(cell.key)]
                earlier[outer] = gather(cell, ((regions[label], share) for label, share in shares.items()))
        timeline = case.dimension(Timeline).window(self.start, stop, earlier)
        return case.between(self.start, stop).with_dimensions(timeline)

    def seen_by(self, label: int | str) -> Self:
        return replace(
            self, before=self.before and {key: {label: shares[label]} for key, shares in self.before.items()}
        )


@dataclass(frozen=True)
class Beginning(Change):
    """The first periods of the profile."""

    count: int

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        return case.between(0, self.count)

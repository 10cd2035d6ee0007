"""What controls add to a case beside their component: their moves between periods, and the table `controls`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Reading
from opfdist.dimensions.controls.table import control_table
from opfdist.engine.formulation import Findings
from opfdist.grid.changers import KINDS
from opfdist.models.component import State
from opfdist.models.components.controls import Controls
from opfdist.models.components.moves import Earlier, Moving
from opfdist.models.components.ramps import BEFORE
from opfdist.opf.case import Case, Dimension, Solved


@dataclass(frozen=True)
class Controlled(Dimension):
    """It makes no further cells. It follows the periods, to whose links it adds the positions."""

    controls: Controls
    price: float = 0.0
    cap: float = np.inf
    hours: float = 1.0
    days: Array = field(default_factory=lambda: np.empty(0))  # of each period, if moves count
    first: int = 0  # the period at which the case's own begin
    earlier: Earlier | None = None

    def expand(self, cell: Cell) -> list[Cell]:
        if not len(self.days):
            return [cell]
        moving = self._moving(self.controls.within(cell.network), cell.index("period"))
        readings = []
        for kind, own in moving.controls.changers.items():
            element, ids = KINDS[kind].element, own.leaders.id
            readings.append(Reading(KINDS[kind].variable, element, ids, f"{kind}_move"))
            if moving.is_capped:
                readings.append(Reading(f"{kind}_moves", element, ids, f"{kind}_count", moving.is_new_day - 1.0))
        links = (replace(own, readings=(*own.readings, *readings)) if own.name == BEFORE else own for own in cell.links)
        return [replace(cell, components=(*cell.components, moving), links=tuple(links))]

    def _moving(self, controls: Controls, period: int) -> Moving:
        at = self.first + period
        is_new_day = bool(at == 0 or self.days[at] != self.days[at - 1])
        return Moving(controls, self.price, self.cap, self.hours, period == 0, is_new_day, self.earlier)

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def following(self, case: Case, start: int, last: State) -> Self:
        if not len(self.days):
            return self
        moving, earlier = self._moving(self.controls, 0), {}
        for kind, own in self.controls.changers.items():
            used = np.clip(moving.counted(kind, case.network, last), 0.0, self.cap)
            pairs = zip(self.controls.positions(kind, case.network, last).tolist(), used.tolist(), strict=True)
            earlier[kind] = dict(zip(own.id.tolist(), pairs, strict=True))
        return replace(self, first=start, earlier=earlier)

    def findings(self, case: Case, solved: Solved) -> Findings:
        return Findings(solved.violation, {"controls": control_table(case, self.controls, solved)})

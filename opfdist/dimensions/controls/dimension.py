"""What controls add to a case beside their component: their moves between periods, and the table `controls`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.dimensions.controls.table import control_table
from opfdist.engine.formulation import Findings
from opfdist.models.components.controls import Controls
from opfdist.models.components.moves import Moving
from opfdist.opf.case import Case, Dimension, Solved


@dataclass(frozen=True)
class Controlled(Dimension):
    """It makes no further cells. Where moves have a price or a cap, it adds them to each period."""

    controls: Controls
    price: float = 0.0
    cap: float = np.inf
    starts_day: Array = field(default_factory=lambda: np.empty(0, bool))  # for each period, if moves count

    def expand(self, cell: Cell) -> list[Cell]:
        if not len(self.starts_day):
            return [cell]
        moving = Moving(self.controls.within(cell.network), self.price, self.cap, self.starts_day)
        return [replace(cell, components=(*cell.components, moving))]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def findings(self, case: Case, solved: Solved) -> Findings:
        return Findings(solved.violation, {"controls": control_table(case, self.controls, solved)})

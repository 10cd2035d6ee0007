"""What controls add to a case beside their component: the table `controls`."""

from dataclasses import dataclass
from typing import Any

from opfdist.cells.case import Case, Dimension, Solved
from opfdist.cells.cell import Cell
from opfdist.dimensions.controls.table import control_table
from opfdist.engine.formulation import Findings
from opfdist.models.components.controls import Controls


@dataclass(frozen=True)
class Controlled(Dimension):
    """It makes no further cells."""

    controls: Controls

    def expand(self, cell: Cell) -> list[Cell]:
        return [cell]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def findings(self, case: Case, solved: Solved) -> Findings:
        return Findings(solved.violation, {"controls": control_table(case, self.controls, solved)})

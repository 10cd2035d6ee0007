"""One region as an agent of the separable problem: its Pyomo model, and its side of the consensus."""

from collections.abc import Callable
from dataclasses import dataclass
from types import CoroutineType, GeneratorType
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective
from pyomo.core.base.block import BlockData

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.models.elements import auxiliary_node
from opfdist.models.opf import add_opf
from opfdist.partition.cut import Cut, Region
from opfdist.problem.separable import SeparableProblem, Subproblem

Customize = Callable[[Any], Any]

# The coupling rows of one tie, in order. The rows of the DC lines between regions follow those of all ties.
TIE_ROWS = {"ac": ("va", "p_tie", "vm", "q_tie"), "dc": ("va", "p_tie")}

# Powers move about ten times as far as voltages and angles, in per unit, so they weigh a hundredth as much.
_POWERS = ("pg", "qg", "p_tie", "q_tie", "p_dcline", "q_dcline_from", "q_dcline_to", "cost_level")
PROXIMAL_WEIGHTS = dict.fromkeys(_POWERS, 1e-2)


def build_opf(network: Network, model: str, label: int | str = 1) -> Any:
    pyomo_model = ConcreteModel(name=f"region {label}")
    pyomo_model.region = label
    pyomo_model.base_mva = network.base_mva
    add_opf(pyomo_model, network, model)
    pyomo_model.objective = Objective(expr=pyomo_model.cost)
    return pyomo_model


def apply_customize(customize: Customize | None, pyomo_model: Any) -> None:
    """Another model is refused: the coupling and the results need our components, with their names and units."""
    returned = None if customize is None else customize(pyomo_model)
    if isinstance(returned, BlockData) and returned.model() is not pyomo_model:
        raise InputError(
            "customize returned another model, which would not be solved. Change the model that it is given: use no "
            "clone(), and a transformation's apply_to() in place of create_using()."
        )
    if isinstance(returned, GeneratorType | CoroutineType):
        returned.close()
        raise InputError(f"customize returned a {type(returned).__name__}, which would not run. Use a plain function.")


def consensus(block: Any, region: Region, model: str, tie_count: int) -> dict[int, Any]:
    """Return the region's term in each coupling row. Both sides agree on voltages, and their exports cancel."""
    network, names = region.network, TIE_ROWS[model]
    terms = {}
    ties = zip(network.ties.id.tolist(), network.ties.is_from, region.tie_numbers.tolist(), strict=True)
    for tie, is_from, number in ties:
        for row, name in enumerate(names, len(names) * number):
            if name.endswith("_tie"):
                terms[row] = block.component(name)[tie]
            else:
                terms[row] = (1 if is_from else -1) * block.component(name)[auxiliary_node(tie)]
    for line, bus, number in zip(block.dclines, network.dclines.from_bus, region.dcline_numbers.tolist(), strict=True):
        if number >= 0:
            terms[len(names) * tie_count + number] = (1 if bus >= 0 else -1) * block.p_dcline[line]
    return terms


def row_weights(network: Network, cut: Cut, model: str) -> Array:
    """A gap in angle or voltage weighs as much as the power that it drives through the tie."""
    admittance = 1 / np.abs(network.branches.z_from[cut.ties])
    per_tie = [np.ones(len(cut.ties)) if name.endswith("_tie") else admittance for name in TIE_ROWS[model]]
    return np.append(np.column_stack(per_tie).ravel(), np.ones(len(cut.dclines)))


@dataclass(frozen=True)
class RegionPart:
    region: Region
    model: str
    tie_count: int
    customize: Customize | None = None

    @property
    def name(self) -> str:
        return f"region {self.region.label}"

    @property
    def size(self) -> int:
        return len(self.region.network.buses) + len(self.region.network.branches)

    def build(self) -> Subproblem:
        pyomo_model = build_opf(self.region.network, self.model, self.region.label)
        apply_customize(self.customize, pyomo_model)
        return Subproblem(
            pyomo_model, consensus(pyomo_model, self.region, self.model, self.tie_count), PROXIMAL_WEIGHTS
        )


def separable_opf(network: Network, cut: Cut, model: str, customize: Customize | None = None) -> SeparableProblem:
    weights = row_weights(network, cut, model)
    parts = [RegionPart(region, model, len(cut.ties), customize) for region in cut.regions]
    return SeparableProblem(parts, np.zeros(len(weights)), weights)

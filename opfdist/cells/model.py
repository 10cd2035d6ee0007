"""The Pyomo model of a group of cells: a block for each, and the objective Σ weight·hourly cost.

Each block holds the OPF of one cell, as a list of named parts. Everything is in per unit and radians.
"""

from collections.abc import Callable, Mapping, Sequence
from types import CoroutineType, GeneratorType
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Objective, Set, quicksum
from pyomo.core.base.block import BlockData

from opfdist.cells.cell import Cell, Key, Link
from opfdist.cells.renewal import same
from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.models.blocks import add_sets, add_variables, set_bounds
from opfdist.models.component import Component, Linked
from opfdist.models.forms.base import Form
from opfdist.problem.units import declare_units

Customize = Callable[[Any], object]


def add_opf(
    block: Any, network: Network, form: Form, components: Sequence[Component], linked: Mapping[str, Any]
) -> Any:
    """Add the variables and the constraints to a Pyomo block. Return what an hour of it adds to the objective."""
    add_sets(block, network)
    withdrawals = {
        power: [term for part in (form, *components) for term in part.add_powers(block, network, power)]
        for power in form.powers
    }
    form.add_power_flow(block, network, withdrawals)
    for component in components:
        component.add_rules(block, network, linked)
    return sum(component.penalty(block) for component in components)


class CellModel:
    """The cell with the key (("period", 3),) is `model.period[3]`, and that with no key is the model itself."""

    def __init__(self, cells: Sequence[Cell], label: int | str = 1) -> None:
        self.model = model = ConcreteModel(name=f"region {label}")
        model.region, model.base_mva = label, cells[0].network.base_mva
        self._blocks: dict[Key, Any] = {(): model}
        self._keys = {cell.key for cell in cells}
        self._linked = {cell.key: {link.name: self._read(cell, link) for link in cell.links} for cell in cells}
        self.hourly = {
            cell.key: add_opf(self.block(cell.key), cell.network, cell.form, cell.components, self._linked[cell.key])
            for cell in cells
        }
        costs = [
            sum((part.overall_penalty(self.block(cell.key)) for part in cell.components), 0)
            + cell.weight * cell.probability * cell.emphasis * self.hourly[cell.key]
            for cell in cells
        ]
        model.objective = Objective(expr=quicksum(costs) if len(costs) > 1 else costs[0])
        self._set_data(cells)

    def block(self, key: Key) -> Any:
        if key not in self._blocks:
            parent, (dimension, index) = self.block(key[:-1]), key[-1]
            if parent.component(dimension) is None:
                parent.add_component(f"{dimension}s", Set(dimen=1))
                parent.add_component(dimension, Block(parent.component(f"{dimension}s")))
            parent.component(f"{dimension}s").add(index)
            self._blocks[key] = parent.component(dimension)[index]
        return self._blocks[key]

    def linked(self, key: Key, name: str) -> Any:
        return self._linked[key][name]

    def _read(self, cell: Cell, link: Link) -> Any:
        """Return the source's block, or else one of copies beside the cell's own, which its siblings share."""
        if link.source is not None and link.source in self._keys:
            return self.block(link.source)
        parent = self.block(cell.key[:-1])
        if parent.component(link.name) is None:
            parent.add_component(link.name, copies := Block())
            for reading in link.readings:
                sizes = cell.network.sizes(reading.element)[cell.network.find(reading.element, reading.ids)]
                add_variables(copies, reading.variable, reading.ids.tolist(), sizes)
                if not cell.quantities[reading.variable].is_power:
                    declare_units(copies.component(reading.variable), sizes, unit=1.0)
        self.block(cell.key)
        return parent.component(link.name)

    def renew(self, cells: Sequence[Cell]) -> None:
        """Take the numbers of other cells, which `renewal.can_renew` has found to fit."""
        for old, new in zip(self.cells, cells, strict=True):
            for component in new.components if not same(new.network, old.network) else ():
                component.take_network(self.block(new.key), new.network)
        self._set_data(cells)

    def _set_data(self, cells: Sequence[Cell]) -> None:
        """Copies start at their reader's own values."""
        self.cells = cells
        for cell in cells:
            block, linked = self.block(cell.key), self._linked[cell.key]
            for component in reversed(cell.components):
                component.set_data(block, cell.actual, linked)
                if isinstance(component, Linked) and component.period.is_first:
                    _fix_initial_values(component, linked[component.link])
            for link in cell.links:
                for reading in link.readings if link.source not in self._keys else ():
                    variable = block.component(reading.start or reading.variable)
                    for number, copy in linked[link.name].component(reading.variable).items():
                        if variable is not None and number in variable:  # an outage may have taken it from this reader
                            copy.set_value(variable[number].value, skip_validation=True)


def _fix_initial_values(component: Linked, copies: Any) -> None:
    for read, values in component.initial_values():
        for number, value in zip(read.ids.tolist(), values.tolist(), strict=True):
            bounds = (value, value) if np.isfinite(value) else (-np.inf, np.inf)
            set_bounds(copies.component(read.variable)[number], *bounds)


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

"""The neighbours of an operator that works alone: sources above its grid, and fixed exports to the grids below."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.changers import KINDS
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, add_variables, set_bounds, set_parameters
from opfdist.models.component import DEFINITION, Component, Excess, IntactOnly, Quantity, Snapshot, State, constraint
from opfdist.problem.rows import Rows, Term, Total, pick
from opfdist.problem.units import bounded_size, declare_units

_SET_POINTS = {"vm": "bus", "pg": "gen", "qg": "gen", "p_shed": "load", "p_curtailed": "load"}
_SET_POINTS |= dict.fromkeys(("p_dcline", "q_dcline_from", "q_dcline_to"), "dcline")
_SET_POINTS |= {kind.variable: kind.element for kind in KINDS.values()}
_ROOM = 1e-6  # times the size of its place: a held power may move so far, since the plan meets its rules only so well


@dataclass(frozen=True)
class Exchange(Component):
    """Any `p_import` and `q_import` may enter at the `sources`, and the `exports` leave at the `export_buses`.

    Buses are given by position, and powers are complex and in per unit.
    """

    sources: Array
    export_buses: Array = field(default_factory=lambda: np.empty(0, int))
    exports: Array = field(default_factory=lambda: np.empty(0, complex))
    renewable = ("exports",)
    quantities = (
        Quantity("p_import", "bus", "MW", slack_weight=DEFINITION),
        Quantity("q_import", "bus", "Mvar", slack_weight=DEFINITION),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        terms, buses = [], network.buses
        if len(self.sources):
            add_variables(block, f"{power}_import", buses.id[self.sources].tolist(), buses.size[self.sources])
            terms.append(Term(-pick(block.component(f"{power}_import")), self.sources))
        if len(self.export_buses):
            add_parameters(block, f"{power}_export", buses.id[self.export_buses].tolist(), np.zeros(len(self.exports)))
            terms.append(Term(pick(block.component(f"{power}_export")), self.export_buses))
        return terms

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for name, values in (("p_export", self.exports.real), ("q_export", self.exports.imag)):
            if (parameter := block.component(name)) is not None:
                set_parameters(parameter, values)

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(self.sources, imports(state)[self.sources]), (self.export_buses, -self.exports)]


def imports(state: State) -> Array:
    """Return the complex power that enters at each bus."""
    return state.p_import + 1j * state.q_import


@dataclass(frozen=True)
class ImportCost(IntactOnly):
    """What the imports of an `Exchange` cost: Re(price)·Σ p_import + Im(price)·Σ q_import."""

    price: complex  # of a MWh, plus j times that of a Mvarh
    renewable = ("price",)

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        count, cost = len(block.p_import), 0
        for power in (power for power in "pq" if block.component(f"{power}_import") is not None):
            add_parameters(block, f"{power}_import_price", block.p_import.index_set(), np.zeros(count))
            cost += pick(block.component(f"{power}_import_price")) * pick(block.component(f"{power}_import"))
        block.import_cost = Total(network.base_mva * cost, count)

    def penalty(self, block: Any) -> Any:
        return block.import_cost

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for name, price in (("p_import_price", self.price.real), ("q_import_price", self.price.imag)):
            if (parameter := block.component(name)) is not None:
                set_parameters(parameter, np.full(len(parameter), price))


@dataclass(frozen=True, eq=False)
class SetPoints(IntactOnly):
    """Keeps a cell at a planned state. Only the units at reference buses stay free, to take up the rounding.

    It narrows the bounds that the other components set, so it must stand first among them.
    """

    plan: State

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        is_reference = np.isfinite(network.buses.va_reference)
        for name, element in _SET_POINTS.items():
            if (variable := block.component(name)) is None or not len(variable):
                continue
            at = network.find(element, np.array(list(variable)))
            at_reference = is_reference[network.place(element)][at]
            is_held = at_reference if name == "vm" else ~(at_reference & (element == "gen"))
            room = _ROOM * network.sizes(element)[at] * (element in ("gen", "load", "dcline"))
            for entry, planned, held, slack in zip(
                variable.values(), getattr(self.plan, name)[at], is_held, room, strict=True
            ):
                if held:
                    lower, upper = -np.inf if entry.lb is None else entry.lb, np.inf if entry.ub is None else entry.ub
                    set_bounds(entry, *np.clip([planned - slack, planned + slack], lower, upper))
                    entry.set_value(float(planned), skip_validation=True)


@dataclass(frozen=True)
class SourceVoltages(Component):
    """Holds the `sources` at these voltages, in place of those that the network gives them."""

    sources: Array
    vm: Array
    va: Array
    renewable = ("vm", "va")

    def adjust(self, network: Network) -> Network:
        columns = {name: getattr(network.buses, name).copy() for name in ("vm_min", "vm_max", "va_reference")}
        for column, values in zip(columns.values(), (self.vm, self.vm, self.va), strict=True):
            column[self.sources] = values
        return replace(network, buses=replace(network.buses, **columns))

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for name, values in (("vm", self.vm), ("va", self.va)):
            if (variable := block.component(name)) is not None:
                for bus, value in zip(network.buses.id[self.sources].tolist(), values, strict=True):
                    set_bounds(variable[bus], value, value)


@dataclass(frozen=True)
class ImportDirection(Component):
    """Pushes the total import S = P + jQ of an `Exchange` as far as it can go in a direction d of the P-Q plane.

    It maximises Re(S·d̄). With a point `through`, S stays on the line through that point: Im(S·d̄) = Im(through·d̄).
    Give its cell an `emphasis` of 0, so that no cost counts.
    """

    sources: Array
    direction: complex  # of length 1
    through: complex | None = None
    renewable = ("direction", "through")
    quantities = (
        Quantity("import_offset", "", "MVA", slack_weight=DEFINITION),  # Im(S·d̄)
        constraint("import_line", "", "MVA", slack_weight=DEFINITION),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        count, size = len(self.sources), np.array([network.buses.size[self.sources].sum()])
        for name in ("direction_p", "direction_q"):
            add_parameters(block, name, block.p_import.index_set(), np.zeros(count))
        p, q, along_p, along_q = map(pick, (block.p_import, block.q_import, block.direction_p, block.direction_q))
        block.import_goal = Total(-(along_p * p + along_q * q), count)
        add_variables(block, "import_offset", [0], size)
        offset = Term(along_p * q - along_q * p, np.zeros(count, int))
        block.import_line = Rows([0], offset, Term(-pick(block.import_offset), np.zeros(1, int)))
        declare_units(block.import_line, size)

    def overall_penalty(self, block: Any) -> Any:
        return block.import_goal

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        set_parameters(block.direction_p, np.full(len(self.sources), self.direction.real))
        set_parameters(block.direction_q, np.full(len(self.sources), self.direction.imag))
        if self.through is None:
            set_bounds(block.import_offset[0], -np.inf, np.inf)
        else:
            offset = (self.through / self.direction).imag
            set_bounds(block.import_offset[0], offset, offset)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        if self.through is None:
            return {}
        distance = ((imports(seen.state).sum() - self.through) / self.direction).imag
        size = bounded_size(np.array([seen.network.buses.size[self.sources].sum()]))
        return {"import_line": Excess(np.abs([distance]), size)}

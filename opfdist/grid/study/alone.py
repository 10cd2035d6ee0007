"""The levels of a study's operators, and the part of the network that each sees when it works alone."""

from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.grid import Grid
from opfdist.grid.network import Buses, Network
from opfdist.grid.study.members import parents_of


@dataclass(frozen=True)
class Subgrid:
    """A part of the whole network. Its last buses are sources, which stand for the buses above its interfaces."""

    network: Network
    above: Array  # the positions of those buses in the whole network

    @property
    def sources(self) -> Array:
        """The positions of the sources in this network."""
        return np.arange(len(self.network.buses) - len(self.above), len(self.network.buses))

    def ids(self, element: str) -> Array:
        """Return the numbers of its elements of one kind, such as "bus". The sources are left out."""
        ids: Array = self.network.table(element).id
        return ids[: len(ids) - len(self.above)] if element == "bus" else ids

    def held_at(self, vm: Array, va: Array) -> "Subgrid":
        """Hold the sources at these voltages. The other buses' starting angles turn with them."""
        buses = self.network.buses
        turn = np.mean(va - buses.va_start[self.sources]) if len(va) else 0.0
        inner = replace(buses, va_start=buses.va_start + turn).take(np.arange(len(buses) - len(self.above)))
        sources = replace(buses.take(self.sources), vm_min=vm, vm_max=vm, va_reference=va, vm_start=vm, va_start=va)
        return replace(self, network=replace(self.network, buses=Buses.join([inner, sources])))


class Hierarchy:
    """The `operator` and the `level` of each bus of a study. The transmission grid is level 0, its feeders 1."""

    def __init__(self, grid: Grid, network: Network) -> None:
        self.network, branches = network, network.branches
        self.operator: Array = grid.bus["operator"].loc[network.buses.id].to_numpy()
        parents = {name: member.parent for name, member in grid.members.items()}
        ends = self.operator[branches.from_bus], self.operator[branches.to_bus]
        self._parents = parents if parents.keys() >= set(grid.operators) else parents_of(grid.operators, *ends)
        self.levels = {name: len(self.path_to_top(name)) - 1 for name in dict.fromkeys(self.operator.tolist())}
        self.level = np.array([self.levels[name] for name in self.operator.tolist()])

    def path_to_top(self, operator: str) -> list[str]:
        """Return an operator, its parent, and so on up to the top."""
        path = [operator]
        while parent := self._parents[path[-1]]:
            path.append(parent)
        return path

    def below(self, operator: str) -> Array:
        """Mark the buses of an operator and of all that hang below it."""
        return np.isin(self.operator, [name for name in self.levels if operator in self.path_to_top(name)])

    def subgrid(self, inside: Array) -> Subgrid:
        """Return the marked buses, fed from the levels above them. Their other interfaces are open."""
        network, lines = self.network, self.network.dclines
        is_above = self.level < self.level[inside].min()
        near, far = network.branches.from_bus, network.branches.to_bus
        branches = network.branches.take(inside[near] & (inside | is_above)[far] | inside[far] & is_above[near])
        ends = np.unique(np.append(branches.from_bus, branches.to_bus))
        above, count = ends[~inside[ends]], int(inside.sum())
        position = np.cumsum(inside) - 1
        position[above] = count + np.arange(len(above))
        branches = replace(branches, from_bus=position[branches.from_bus], to_bus=position[branches.to_bus])

        sizes = np.append(network.buses.size[inside], np.zeros(len(above)))
        for source, end in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
            np.maximum.at(sizes, source[source >= count], sizes[end[source >= count]])
        ids, no_shunt = network.buses.id.max() + 1 + np.arange(len(above)), np.zeros(len(above), complex)
        sources = replace(network.buses.take(above), id=ids, shunt=no_shunt, size=sizes[count:])
        loads, gens = network.loads.take(inside[network.loads.bus]), network.gens.take(inside[network.gens.bus])
        lines = lines.take(inside[lines.from_bus] & inside[lines.to_bus])
        part = Network(
            network.base_mva,
            Buses.join([network.buses.take(inside), sources]),
            replace(loads, bus=position[loads.bus]),
            replace(gens, bus=position[gens.bus]),
            branches,
            replace(lines, from_bus=position[lines.from_bus], to_bus=position[lines.to_bus]),
            price_cap=network.price_cap,
        )
        return Subgrid(part, above)

    def at_voltage(self, subgrid: Subgrid, voltage: float | None) -> Subgrid:
        """Hold a subgrid's sources at this voltage, or else at the `expected_voltage` of the buses above it."""
        above = self.network.buses.take(subgrid.above)
        vm = expected_voltage(above.vm_min, above.vm_max) if voltage is None else np.full(len(above), float(voltage))
        return subgrid.held_at(vm, above.va_start)


def expected_voltage(vm_min: Array | float, vm_max: Array | float) -> Array:
    """Return what a feeder's operator expects of the bus above it: the middle of its limits, or else 1 pu."""
    return np.where(np.greater(vm_min, 0.5) & np.less(vm_max, 1.5), np.add(vm_min, vm_max) / 2, 1.0)


def without_limits(network: Network) -> Network:
    """Drop the limits on flows and angles, and on all voltages but those of reference buses that are held."""
    buses, none = network.buses, np.full(len(network.branches), np.inf)
    held = np.isfinite(buses.va_reference) & (buses.vm_min == buses.vm_max)
    return replace(
        network,
        buses=replace(buses, vm_min=np.where(held, buses.vm_min, 0.3), vm_max=np.where(held, buses.vm_max, np.inf)),
        branches=replace(network.branches, rate_from=none, rate_to=none, angle_min=-none, angle_max=none),
    )

"""A grid, or one region of it, as the models read it: only what is in service, in per unit and radians.

Buses are referred to by position. This module needs NumPy alone, so that workers start quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array

SIZES_ALIKE = 2.0  # units and starts that were found for some sizes serve while those are right within this factor
_TABLES = {"bus": "buses", "load": "loads", "gen": "gens", "branch": "branches", "dcline": "dclines"}
_TIE_COLUMNS = (int, bool, int, float, float, complex)
_COUPLER_DROP = 4e-6  # per unit. Without their own equations, branches defeated the methods from 1e-6 down
_SHORT = 200  # rows. Longer columns are pickled as they are, so that tables which share one still do


@dataclass(frozen=True)
class Table:
    """Columns of equal length."""

    id: Array

    def __len__(self) -> int:
        return len(self.id)

    def take(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in self.__dataclass_fields__))

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(table, column.name) for table in tables]) for column in fields(cls)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle short columns as plain bytes. A small region has dozens, and each would cost more than its numbers."""
        columns = [getattr(self, name) for name in self.__dataclass_fields__]
        return _unpacked, (
            type(self),
            [(column.dtype, column.tobytes()) if _is_short(column) else column for column in columns],
        )


def _is_short(column: Array) -> bool:
    return column.ndim == 1 and len(column) <= _SHORT and not column.dtype.hasobject


def _unpacked(kind: type[Table], columns: list[Any]) -> Table:
    return kind(
        *(np.frombuffer(bytearray(column[1]), column[0]) if isinstance(column, tuple) else column for column in columns)
    )


@dataclass(frozen=True)
class Buses(Table):
    vm_min: Array
    vm_max: Array
    shunt: Array  # complex admittance
    va_reference: Array  # NaN where the angle is free
    vm_start: Array
    va_start: Array
    size: Array  # the power in which the methods count at this bus; see `sizes`


@dataclass(frozen=True)
class Loads(Table):
    bus: Array
    power: Array  # complex, consumed


@dataclass(frozen=True)
class Gens(Table):
    bus: Array
    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    cost_p: Array  # Cost or None, against MW
    cost_q: Array
    q_per_p: Array
    capability: Array  # a row a generator: p1, p2, q1_min, q1_max, q2_min, q2_max
    p_start: Array  # NaN where midway between the limits will do
    q_start: Array


@dataclass(frozen=True)
class Branches(Table):
    from_bus: Array
    to_bus: Array
    z_from: Array  # the complex series impedance, as seen from each end
    z_to: Array
    shunt_from: Array
    shunt_to: Array
    tap: Array
    shift: Array
    rate_from: Array
    rate_to: Array
    limits_current: Array
    angle_min: Array
    angle_max: Array


@dataclass(frozen=True)
class DcLines(Table):
    """Limits and costs are on the power into a line at its from bus, which is negative when the line runs backwards."""

    from_bus: Array  # -1 for an end in another region
    to_bus: Array
    p_min: Array
    p_max: Array
    loss: Array
    loss_share: Array
    q_from_min: Array
    q_from_max: Array
    q_to_min: Array
    q_to_max: Array
    cost_p: Array

    @property
    def turning_point(self) -> Array:
        """The power at the from bus at which the flow turns. Both ends then feed the fixed loss, in equal parts."""
        return self.loss / (2 - self.loss_share)

    @property
    def is_backward(self) -> Array:
        """Which lines can run only backwards."""
        return (self.p_min < 0) & (self.p_max <= self.turning_point)

    @property
    def is_two_way(self) -> Array:
        """Which lines can run either way, with losses that depend on it. Only the region of the from bus knows."""
        return (self.p_min < 0) & ~self.is_backward & (self.loss_share > 0) & (self.from_bus >= 0)

    def received(self, power: Array) -> Array:
        """Return what the to bus gets for this power at the from bus: either way, (1 − loss_share)·sent − loss."""
        efficiency = 1 - self.loss_share
        is_turned = (self.p_min < 0) & (power < self.turning_point)
        return np.where(is_turned, (power - self.loss) / efficiency, power * efficiency - self.loss)

    def sent_for(self, received: Array) -> Array:
        """Undo `received`, for a line that may run either way."""
        efficiency = 1 - self.loss_share
        is_turned = received < -self.turning_point
        return np.where(is_turned, received * efficiency + self.loss, (received + self.loss) / efficiency)

    def loss_range(self) -> Array:
        """Return the least and the most that each line can lose within its limits."""
        powers = np.array([self.p_min, np.clip(self.turning_point, self.p_min, self.p_max), self.p_max])
        sent = np.where((self.p_min < 0) & (powers < self.turning_point), -self.received(powers), powers)
        losses = self.loss + self.loss_share * np.where(self.loss_share == 0, 0.0, sent)
        return np.array([losses.min(axis=0), losses.max(axis=0)])


@dataclass(frozen=True)
class Ties(Table):
    """A region's halves of the branches that were cut. The k-th ends at the k-th of the region's last len(ties) buses.

    Those buses are the auxiliary nodes. The halves are the region's last branches, in the same order.
    """

    is_from: Array  # whether this is the half at the from bus
    # For a form in which the auxiliary node stands for the bus at the other end:
    far_bus: Array  # its number
    far_vm_min: Array
    far_vm_max: Array
    ratio: Array  # the tie's tap·e^{j·shift}


@dataclass(frozen=True)
class Network:
    base_mva: float
    buses: Buses
    loads: Loads
    gens: Gens
    branches: Branches
    dclines: DcLines
    ties: Ties = field(default_factory=lambda: Ties(*(np.empty(0, kind) for kind in _TIE_COLUMNS)))
    price_cap: float = np.inf  # of a MWh; a dearer unit is expected to stand idle

    @property
    def own_buses(self) -> int:
        """The number of buses that are not auxiliary nodes."""
        return len(self.buses) - len(self.ties)

    @property
    def is_half(self) -> Array:
        """Which branches are halves of ties."""
        return np.arange(len(self.branches)) >= len(self.branches) - len(self.ties)

    @property
    def is_coupler(self) -> Array:
        """Which branches have so small an impedance that the power at their buses causes next to no voltage drop."""
        branches, sizes = self.branches, self.buses.size
        return np.abs(branches.z_from) * np.maximum(sizes[branches.from_bus], sizes[branches.to_bus]) < _COUPLER_DROP

    def table(self, element: str) -> Any:
        """Return the table of an element, as the Grid names it: "bus", "load", "gen", "branch" or "dcline"."""
        return getattr(self, _TABLES[element])

    def find(self, element: str, numbers: Array) -> Array:
        """Return the positions of the elements with these numbers. An auxiliary node has no number as a bus."""
        if element not in self._sorted:
            ids = self.table(element).id[: self.own_buses if element == "bus" else None]
            self._sorted[element] = np.sort(ids), np.argsort(ids)
        ids, order = self._sorted[element]
        return order[np.searchsorted(ids, numbers)]

    @cached_property
    def _sorted(self) -> dict[str, tuple[Array, Array]]:
        return {}

    def place(self, element: str) -> Array:
        """Return the bus at which each element counts: its from bus, unless that is in another region."""
        table = self.table(element)
        if element in ("branch", "dcline"):
            return np.where(table.from_bus >= 0, table.from_bus, table.to_bus)
        return np.arange(len(table)) if element == "bus" else table.bus

    def sizes(self, element: str) -> Array:
        return self.buses.size[self.place(element)]

    def demand(self) -> Array:
        """Return the complex power consumed at each bus."""
        total = np.zeros(len(self.buses), complex)
        np.add.at(total, self.loads.bus, self.loads.power)
        return total


def join_networks(networks: Sequence[Network]) -> tuple[Network, Array]:
    """Return regions that share no tie as one, with its elements in their order. Also return each bus's region."""
    counts = [len(own.buses) for own in networks]
    order = np.argsort(np.concatenate([np.arange(len(own.buses)) >= own.own_buses for own in networks]), kind="stable")
    position, firsts = np.argsort(order), np.cumsum(counts) - counts

    def joined(element: str, *columns: str) -> Any:
        tables = [own.table(element) for own in networks]
        table, first = tables[0].join(tables), np.repeat(firsts, list(map(len, tables)))
        buses = {name: getattr(table, name) for name in columns}
        return replace(table, **{name: np.where(bus >= 0, position[first + bus], -1) for name, bus in buses.items()})

    halves_last = np.argsort(np.concatenate([own.is_half for own in networks]), kind="stable")
    network = replace(
        networks[0],
        buses=joined("bus").take(order),
        loads=joined("load", "bus"),
        gens=joined("gen", "bus"),
        branches=joined("branch", "from_bus", "to_bus").take(halves_last),
        dclines=joined("dcline", "from_bus", "to_bus"),
        ties=Ties.join([own.ties for own in networks]),
    )
    return network, np.repeat(np.arange(len(networks)), counts)[order]


def middle(lower: Array, upper: Array) -> Array:
    """Return the points midway between limits, or as near zero as a single limit allows."""
    boxed = np.isfinite(lower) & np.isfinite(upper)
    return np.where(boxed, (np.where(boxed, lower, 0) + np.where(boxed, upper, 0)) / 2, np.clip(0, lower, upper))

"""A cell is one network at one key, such as a period. A link lets it read variables of another cell."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from pyomo.core.base.component_namer import index_repr

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.component import Component, Linked, Quantity, State
from opfdist.models.forms.base import Form

Kind = TypeVar("Kind", bound=Component)
Key = tuple[tuple[str, Any], ...]  # a dimension's name and an index, for each dimension; () where there is none


def prefix(key: Key) -> str:
    """Return what the names of a cell's Pyomo components start with, as in "period[3].vm"."""
    return "".join(f"{dimension}{index_repr(index)}." for dimension, index in key)


@dataclass(frozen=True)
class LinkedVariable:
    """Entries of a variable that a link carries. Each enters one row of `constraint`, times the `coefficient`."""

    variable: str
    element: str
    ids: Array
    constraint: str
    coefficient: Array | float = -1.0
    start: str = ""  # the reader's variable at whose values copies start, if it is not of the same name


@dataclass(frozen=True)
class Link:
    """What a cell's components read of another cell in the same region, as `linked[name]`.

    Within an agent they read that cell's own block. Otherwise they read a block of copies, which coupling rows hold
    equal to the originals. Without a `source`, the copies stand for the time before the first period.
    """

    name: str
    source: Key | None
    readings: Sequence[LinkedVariable]

    def __len__(self) -> int:
        return sum(len(reading.ids) for reading in self.readings)


def link_in_time(parts: Sequence[Linked], source: Key | None) -> Link:
    """Return the link by which components read the period before. `source` is its key, or None for the first."""
    readings = [
        LinkedVariable(read.variable, read.element, read.ids, read.constraint, read.coefficient, read.start)
        for part in parts
        for read in part.carried()
    ]
    names = [reading.variable for reading in readings]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"Two components carry {twice[0]} from one period to the next. Give one its own variable.")
    return Link(parts[0].link, source, readings)


class Pool(NamedTuple):
    """A cell's part in a link among many: the terms of one name add up to zero, or if `is_common`, are all equal."""

    name: Hashable
    variable: str | None  # None stands for the cell's hourly objective
    entry: Any = None
    coefficient: float = 1.0
    is_common: bool = False
    # For a sum that limits the dispatch, so that the check and the diagnosis must see it: what its error must be small
    # against. Its variable then stands under one bus of the region. None for a pool that only defines a variable.
    size: float | None = None


@dataclass(frozen=True)
class Cell:
    network: Network  # of the whole grid or of a region, before its components adjust it
    form: Form
    components: tuple[Component, ...]
    key: Key = ()
    weight: float = 1.0  # its hours
    probability: float = 1.0
    emphasis: float = 1.0  # its hourly cost enters the objective times these three
    links: tuple[Link, ...] = ()
    pools: tuple[Pool, ...] = ()
    is_shown: bool = True  # otherwise it has no rows in the tables, and counts with the cell whose key it extends
    group: tuple[str, ...] = ()  # the cells of a region that agree in this share an agent, which is named by it

    @cached_property
    def actual(self) -> Network:
        """The network with this cell's own data."""
        network = self.network
        for component in self.components:
            network = component.adjust(network)
        return network

    def settled(self, state: State) -> Network:
        """The actual network, with the data that a state has decided."""
        network = self.actual
        for component in self.components:
            network = component.settled(network, state)
        return network

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        return {quantity.name: quantity for part in (self.form, *self.components) for quantity in part.quantities}

    def component(self, kind: type[Kind]) -> Kind:
        return next(component for component in self.components if isinstance(component, kind))

    def index(self, dimension: str) -> Any:
        return dict(self.key)[dimension]


def links_of(cells: Sequence[Cell]) -> list[tuple[Cell, Link]]:
    return [(cell, link) for cell in cells for link in cell.links]


def with_period(key: Key, period: int) -> Key:
    """Return the key of the same scenario and outage in another period."""
    return tuple((dimension, period if dimension == "period" else index) for dimension, index in key)

"""An agent's ends of the links that leave it. Each coupling row joins two ends, whose terms add up to zero.

An end also sends a value in each of its rows, and completes its cells' states with the other end's. The check does
that after the rounds, and so do the owners of a split folder before they make their tables.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, quicksum

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, Link, Pool
from opfdist.cells.model import CellModel
from opfdist.models.component import Excess, State
from opfdist.models.components.dclines import Crossing
from opfdist.partition.cut import Region


@dataclass(frozen=True)
class TieEnds:
    """A cell's side of its region's ties, then of the DC lines that leave it."""

    cell: Cell
    rows: Array
    lines: Crossing

    @classmethod
    def of(cls, cell: Cell, region: Region, tie_count: int, first_row: int) -> "TieEnds":
        per_tie, lines = len(cell.form.tie_rows), np.flatnonzero(region.dcline_numbers >= 0)
        tie_rows = per_tie * region.tie_numbers[:, None] + np.arange(per_tie)
        rows = first_row + np.append(tie_rows, per_tie * tie_count + region.dcline_numbers[lines])
        return cls(cell, rows, Crossing(lines, region.network.dclines.from_bus[lines] >= 0))

    def terms(self, built: CellModel) -> list[Any]:
        block, ties = built.block(self.cell.key), self.cell.network.ties
        sides = zip(ties.id.tolist(), ties.is_from, strict=True)
        terms = [term for tie, is_from in sides for term in self.cell.form.tie_terms(block, tie, is_from)]
        return terms + self.lines.terms(block, self.cell.network)

    def send(self, states: dict[Key, State]) -> Array:
        """Send the voltage at this side's end of each tie's series impedance, and the DC lines' values."""
        state = states[self.cell.key]
        network = self.cell.settled(state)
        halves = np.flatnonzero(network.is_half)
        values = np.zeros((len(halves), len(self.cell.form.tie_rows)))
        values[:, :2] = self.cell.form.terminals(network, state, halves, network.ties.is_from)
        for name in self.cell.form.shared:
            values[:, self.cell.form.tie_rows.index(name)] = getattr(state, name)[halves] * network.ties.is_from
        return np.append(values, self.lines.send(network, state))

    def receive(self, values: Array, states: dict[Key, State]) -> None:
        network, state = self.cell.network, states[self.cell.key]
        at_ties, sent = np.split(values, [len(values) - len(self.lines)])
        far = at_ties.reshape(-1, len(self.cell.form.tie_rows))
        self.cell.form.take_terminals(network, state, far)
        for name in self.cell.form.shared:  # the from side's value counts
            local, decided = getattr(state, name), far[:, self.cell.form.tie_rows.index(name)]
            local[network.is_half] = np.where(network.ties.is_from, local[network.is_half], decided)
        self.lines.receive(sent, state)


@dataclass(frozen=True)
class LinkEnd:
    """One end of a link between two agents of a region. Each row is an original less its copy."""

    link: Link
    source: Key
    readers: list[Cell]  # they share the copies
    rows: Array
    is_source: bool

    def terms(self, built: CellModel) -> list[Any]:
        block = built.block(self.source) if self.is_source else built.linked(self.readers[0].key, self.link.name)
        values = [
            block.component(reading.variable)[number]
            for reading in self.link.readings
            for number in reading.ids.tolist()
        ]
        return values if self.is_source else [-value for value in values]

    def send(self, states: dict[Key, State]) -> Array:
        if not self.is_source:
            return np.zeros(len(self.rows))
        state, network = states[self.source], self.readers[0].network
        return np.concatenate(
            [
                getattr(state, reading.variable)[network.find(reading.element, reading.ids)]
                for reading in self.link.readings
            ]
        )

    def receive(self, values: Array, states: dict[Key, State]) -> None:
        network = self.readers[0].network
        for reading in () if self.is_source else self.link.readings:
            known = vars(states.setdefault(self.source, State()))
            target = known.setdefault(reading.variable, np.full(len(network.table(reading.element)), np.nan))
            target[network.find(reading.element, reading.ids)], values = np.split(values, [len(reading.ids)])


@dataclass(frozen=True)
class PoolEnd:
    """An agent's terms in a pool. It has no row if no other agent has a part in the pool."""

    members: list[tuple[Key, Pool]]
    rows: Array
    sign: int = 1

    def total(self, built: CellModel) -> Any:
        return quicksum(
            self.sign
            * pool.coefficient
            * (built.block(key).component(pool.variable)[pool.entry] if pool.variable else built.hourly[key])
            for key, pool in self.members
        )

    def terms(self, built: CellModel) -> list[Any]:
        return [self.total(built)] * len(self.rows)

    def send(self, states: dict[Key, State]) -> Array:
        return np.full(len(self.rows), self._value(states))

    def receive(self, values: Array, states: dict[Key, State]) -> None:
        """No cell's check reads a pool."""

    def excess(self, states: Mapping[Key, State], others: float = 0.0) -> Excess:
        """Measure a sum that limits the dispatch, given what the other agents have sent."""
        size = self.members[0][1].size
        return Excess(np.empty(0)) if size is None else Excess(np.array([abs(self._value(states) + others)]), size)

    def _value(self, states: Mapping[Key, State]) -> float:
        limiting = ((states[key], pool) for key, pool in self.members if pool.size is not None)
        return sum(pool.coefficient * float(vars(state)[str(pool.variable)].sum()) for state, pool in limiting)


End = TieEnds | LinkEnd | PoolEnd


def limiting_pools(cells: Sequence[Cell]) -> list[PoolEnd]:
    """Return the sums that limit the dispatch, for one agent that holds all cells."""
    return [end for end in pool_ends(cells, 0, 1, 0) if end.members[0][1].size is not None]


def add_pooled(built: CellModel, ends: Iterable[End]) -> None:
    """State the pools that lie wholly within a model as its constraint `pooled`."""
    if rows := [end.total(built) == 0 for end in ends if isinstance(end, PoolEnd) and not len(end.rows)]:
        built.model.pooled = Constraint(range(len(rows)), rule=dict(enumerate(rows)))


def pool_ends(cells: Sequence[Cell], position: int, agent_count: int, first_row: int) -> list[PoolEnd]:
    """Return the ends of the agent at this position, where every agent has a part in every pool.

    The sums come first, with one row each. Each common value then has a row between each agent and the next.
    """
    pools: dict[Hashable, list[tuple[Key, Pool]]] = {}
    for cell in cells:
        for pool in cell.pools:
            pools.setdefault(pool.name, []).append((cell.key, pool))
    pools = dict(sorted(pools.items(), key=lambda item: item[1][0][1].size is not None))  # in one order for all agents
    common = {name for name, members in pools.items() if all(pool.is_common for _, pool in members)}
    ends, row = [], first_row
    for members in (members for name, members in pools.items() if name not in common):
        ends.append(PoolEnd(members, np.arange(row, row + (agent_count > 1))))
        row += agent_count > 1
    for members in (members for name, members in pools.items() if name in common):
        if position > 0:
            ends.append(PoolEnd(members, np.array([row + position - 1]), -1))
        if position < agent_count - 1:
            ends.append(PoolEnd(members, np.array([row + position])))
        row += agent_count - 1
    return ends


def coupling_terms(ends: Iterable[End], built: CellModel) -> dict[int, Any]:
    return {row: term for end in ends for row, term in zip(end.rows.tolist(), end.terms(built), strict=True)}

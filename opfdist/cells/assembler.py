"""Groups cells into agents. A link within an agent joins two of its blocks, and one that leaves it gets rows.

The coupling rows are the ties of each key in turn, the links that each agent reads, in turn, and then the pools.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, Pool, links_of
from opfdist.cells.ends import End, LinkEnd, PoolEnd, TieEnds, add_pooled, coupling_terms
from opfdist.cells.model import CellModel, Customize, apply_customize
from opfdist.cells.renewal import can_renew, same
from opfdist.cells.siblings import Sibling, joint_programmes
from opfdist.models.component import State
from opfdist.partition.cut import Region
from opfdist.problem.elastic import Elastic
from opfdist.problem.extract import Rereader
from opfdist.problem.local import Solution
from opfdist.problem.programme import Programme
from opfdist.problem.separable import SeparableProblem, Subproblem

# Powers move about ten times as far as voltages and angles, in per unit, so they weigh a hundredth as much.
_PROXIMAL_WEIGHT_OF_POWERS = 1e-2


class GroupProblem(Subproblem):
    """An agent's cells and their model. One that is given its numbers from a joint model builds its own on demand."""

    def __init__(self, group: "Group", given: Programme | None = None) -> None:
        self.group, self._given = group, given
        self._built: CellModel | None = None
        self._first_cells = group.cells  # those that the model was built for
        self._reader: Rereader | None = None  # while nobody else has touched the model since it was read
        self.is_spent = False  # whether an operation has changed the model for good
        # What operations leave here for later ones:
        self.checked: dict[Key, State] = {}  # the states that a check has begun on
        self.gathered: tuple[Solution, dict[Key, State]] | None = None  # the last point, by name and by cell
        self.elastic: Elastic | None = None  # the slacks of a diagnosis
        self.owner: Any = None  # of a region that has read its own file

    @property
    def cells(self) -> Sequence[Cell]:
        return self.group.cells

    @property
    def ends(self) -> Sequence[End]:
        return self.group.ends

    @property
    def built(self) -> CellModel:
        """Whoever looks may change the model, so it is then read again in full."""
        self._given = self._reader = None
        if self._built is None:
            self._built = built = CellModel(self.cells, self.group.label)
            add_pooled(built, self.ends)
            if any(cell.is_shown for cell in self.cells):
                apply_customize(self.group.customize, built.model)
        return self._built

    @property
    def model(self) -> Any:
        return self.built.model

    @cached_property
    def coupling(self) -> Mapping[int, Any]:
        return coupling_terms(self.ends, self.built)

    def renewed(self, group: "Group") -> "GroupProblem | None":
        """Take another group's numbers into this model, or return None if they do not fit it."""
        old = self.group
        if self._built is None or self.is_spent or old.edition != group.edition:
            return None
        if not same([(type(end), end.rows) for end in old.ends], [(type(end), end.rows) for end in group.ends]):
            return None
        if not can_renew(self._first_cells, group.cells):
            return None
        self._built.renew(group.cells)
        self.group = group
        return self

    @property
    def proximal_weights(self) -> Mapping[str, float]:
        declared = {quantity.name: quantity for cell in self.cells for quantity in cell.quantities.values()}.values()
        weights = {quantity.name: _PROXIMAL_WEIGHT_OF_POWERS for quantity in declared if quantity.is_power}
        return weights | {quantity.name: quantity.proximal_weight for quantity in declared if quantity.proximal_weight}

    def programme(self) -> Programme:
        if self._given is not None:
            return self._given
        if self._reader is not None and (again := self._reader.again()) is not None:
            return again
        self._reader = reader = Rereader(self.model, self.coupling)
        return reader.first


@dataclass(frozen=True)
class Group:
    """An agent: some cells of one region."""

    name: str
    label: int | str  # of the region
    cells: list[Cell]
    ends: list[End]
    customize: Customize | None = None
    edition: int = 0  # a customised model is built again for each edition, since the function may then act otherwise

    @property
    def keys(self) -> list[Key]:
        return [cell.key for cell in self.cells]

    @property
    def size(self) -> int:
        return sum(len(cell.network.buses) + len(cell.network.branches) for cell in self.cells)

    def build(self) -> GroupProblem:
        problem = GroupProblem(self)
        _ = problem.coupling  # a fault in `customize` must show now
        return problem

    def renew(self, old: Subproblem) -> GroupProblem | None:
        return old.renewed(self) if isinstance(old, GroupProblem) else None

    @staticmethod
    def build_together(groups: Mapping[int, "Group"]) -> dict[int, GroupProblem]:
        """`customize` is promised each region's own model."""
        plain = {number: Sibling(own.cells, own.ends) for number, own in groups.items() if own.customize is None}
        return {number: GroupProblem(groups[number], own) for number, own in joint_programmes(plain).items()}


@dataclass(frozen=True)
class Interconnections:
    """All that is known of the links between regions without the regions' data."""

    admittances: Array  # of the ties
    dcline_count: int

    def weights(self, cell_count: int, form: Any) -> Array:
        return np.tile(np.append(form.tie_weights(self.admittances), np.ones(self.dcline_count)), cell_count)

    def ends(self, region: Region, cells: Sequence[Cell]) -> list[TieEnds]:
        """Return the ends of each of the region's cells."""
        rows, tie_count = len(self.weights(1, cells[0].form)), len(self.admittances)
        return [TieEnds.of(cell, region, tie_count, number * rows) for number, cell in enumerate(cells)]


def assemble(
    regions: Sequence[Region],
    cells: Sequence[Sequence[Cell]],
    border: Interconnections,
    customize: Customize | None = None,
    edition: int = 0,
) -> tuple[list[Group], SeparableProblem]:
    """Return the agents and their problem. `cells` has those of each region, with the same keys and groups."""
    names = list(dict.fromkeys(cell.group for cell in cells[0]))
    groups = {
        (name, region.label): Group(
            _name(name, region, len(regions)), region.label, [], [], customize, edition if customize else 0
        )
        for name in names
        for region in regions
    }
    group_of = {cell.key: cell.group for cell in cells[0]}
    for region, region_cells in zip(regions, cells, strict=True):
        for cell, ends in zip(region_cells, border.ends(region, region_cells), strict=True):
            groups[cell.group, region.label].cells.append(cell)
            groups[cell.group, region.label].ends.extend([ends] if len(ends.rows) else [])

    tie_weights = border.weights(len(cells[0]), cells[0][0].form)
    row_count = len(tie_weights)
    for (name, label), group in groups.items():
        link_ends: dict[tuple[str, Key], LinkEnd] = {}
        for cell, link in links_of(group.cells):
            if link.source is None or group_of[link.source] == name:
                continue
            if (link.name, link.source) not in link_ends:
                rows, row_count = np.arange(row_count, row_count + len(link)), row_count + len(link)
                link_ends[link.name, link.source] = LinkEnd(link, link.source, [], rows, is_source=False)
                groups[group_of[link.source], label].ends.append(
                    LinkEnd(link, link.source, [cell], rows, is_source=True)
                )
            link_ends[link.name, link.source].readers.append(cell)
        group.ends.extend(link_ends.values())
    row_count = _add_pools(groups.values(), row_count)
    parts, weights = list(groups.values()), np.append(tie_weights, np.ones(row_count - len(tie_weights)))
    return parts, SeparableProblem(parts, np.zeros(row_count), weights)


def _add_pools(groups: Iterable[Group], row_count: int) -> int:
    """A sum has one row, and a common value one for each agent after the first. Return the new count of rows."""
    pools: dict[Hashable, dict[int, tuple[Group, list[tuple[Key, Pool]]]]] = {}
    for number, group in enumerate(groups):
        for cell in group.cells:
            for pool in cell.pools:
                pools.setdefault(pool.name, {}).setdefault(number, (group, []))[1].append((cell.key, pool))
    for holders in (list(own.values()) for own in pools.values()):
        if _is_common(holders):
            for row, pair in enumerate(pairwise(holders), row_count):
                for (group, members), sign in zip(pair, (1, -1), strict=True):
                    group.ends.append(PoolEnd(members, np.array([row]), sign))
            row_count += len(holders) - 1
        else:
            rows = np.arange(row_count, row_count + (len(holders) > 1))
            for group, members in holders:
                group.ends.append(PoolEnd(members, rows))
            row_count += len(rows)
    return row_count


def _is_common(holders: Sequence[tuple[Group, list[tuple[Key, Pool]]]]) -> bool:
    return all(pool.is_common for _, members in holders for _, pool in members)


def _name(group: tuple[str, ...], region: Region, region_count: int) -> str:
    return ", ".join(group if group and region_count == 1 else (f"region {region.label}", *group))

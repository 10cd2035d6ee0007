"""A grid with all that was asked of it, from which the cells are made: those of the uncut grid, or of any region."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.engine.tables import LONG
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.models.component import BEFORE, Component, Excess, State
from opfdist.models.forms.base import Form
from opfdist.opf.memory import ASK_FOR_FEWER, require_memory
from opfdist.problem.violation import Violation


@dataclass(frozen=True)
class Solved:
    """The cells of the uncut grid or of an owner's piece, with their states, their check and their tables."""

    cells: Sequence[Cell]
    states: Sequence[State]
    excesses: Sequence[Mapping[str, Excess]]
    objectives: Sequence[float]  # what each cell adds to the objective, if it comes about
    violation: Violation
    tables: Mapping[str, pd.DataFrame]
    every_state: Mapping[Key, State]  # also of the cells that the tables do not show
    binding: Collection[Key]  # the cells in which a limit binds

    def part(self, number: int, count: int) -> "Solved":
        """Return one of `count` equal runs of cells."""

        def share(rows: Any) -> Any:
            return rows[number * len(rows) // count : (number + 1) * len(rows) // count]

        by_cell = map(share, (self.cells, self.states, self.excesses, self.objectives))
        tables = {name: share(table) for name, table in self.tables.items()}
        return Solved(*by_cell, self.violation, tables, self.every_state, self.binding)  # type: ignore[call-arg]


class Dimension:
    """Turns each cell into several, such as periods. Only `expand` and `labels` must be overridden."""

    count: int = 1  # of the cells that it makes of one, for the estimate of the memory
    plural = "cells"
    adds_rows = True  # whether the tables show its cells, and so get its labels

    @property
    def advice(self) -> str:
        """What to do if its cells do not fit in the memory."""
        return ASK_FOR_FEWER

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """Those of its cells, if they are periods."""
        return None

    def expand(self, cell: Cell) -> list[Cell]:
        """Return the cells that take this one's place, each with a longer key. Its network may be a region."""
        raise NotImplementedError

    def labels(self, cell: Cell) -> dict[str, Any]:
        """Return the columns that tell this cell's rows from the others' in the result tables."""
        raise NotImplementedError

    def place(self, cell: Cell) -> str:
        """Name the cell in a message."""
        return ", ".join(f"{name} {value}" for name, value in self.labels(cell).items())

    def grouped(self, regions: Sequence[Network], form: Form) -> Self:
        """Return the dimension with the `group` of its cells chosen, once the regions are known."""
        return self

    def adopted(self, cell: Cell) -> Cell:
        """Return one of its cells, to which a later dimension may have added components, with those taken in."""
        return cell

    def between(self, start: int, stop: int) -> Self:
        """Return the dimension with the data of these periods only."""
        return self

    def links_in_time(self) -> list[str]:
        """Return what it adds that ties periods together, but that the first period's cell may not show.

        One that has data by period, but cannot pick any of them, must keep them together too.
        """
        kind = type(self)
        return [kind.__name__] if kind.between is not Dimension.between and kind.picked is Dimension.picked else []

    def picked(self, periods: Array) -> Self:
        """Return the dimension with these periods only, in this order. Nothing links them."""
        return self

    def obstacle(self, case: "Case", deadline: float) -> Diagnosis | None:
        """Return a proof of infeasibility that needs no rounds, if there is one."""
        return None

    def findings(self, case: "Case", solved: Solved) -> Findings:
        """Return its own tables, figures and notes."""
        return Findings(solved.violation, {})


Kind = TypeVar("Kind", bound=Dimension)


@dataclass(frozen=True)
class Case:
    grid: Grid
    network: Network
    form: Form
    components: tuple[Component, ...] = ()
    dimensions: tuple[Dimension, ...] = ()
    peak: Network | None = None  # with each load and limit at its largest over the cells, if they differ
    is_left_whole: bool = False  # whether the dimensions alone make the agents

    def cells(self, region: Network | None = None) -> list[Cell]:
        network = region or self.network
        cells = [Cell(network, self.form, tuple(component.within(network) for component in self.components))]
        for number, dimension in enumerate(self.dimensions):
            cells = [new for cell in cells for new in dimension.expand(cell)]
            for earlier in self.dimensions[:number]:
                cells = list(map(earlier.adopted, cells))
        return cells

    def between(self, start: int, stop: int) -> "Case":
        """Return the case with these periods only."""
        return replace(self, dimensions=tuple(dimension.between(start, stop) for dimension in self.dimensions))

    def first_cells(self) -> list[Cell]:
        """Return the cells of the first period that the tables show: one for each scenario."""
        shown = tuple(dimension for dimension in self.dimensions if dimension.adds_rows)
        return replace(self, dimensions=shown).between(0, 1).cells()

    def links_in_time(self) -> list[str]:
        """Return what ties a period to others: the variables that are carried, and "cost" if that is pooled for CVaR.

        With none, the periods can be solved apart, unless `customize` links them, of which a case knows nothing.
        """
        cell = self.first_cells()[0]
        readings = [reading for link in cell.links if link.name == BEFORE for reading in link.readings]
        is_pooled = "period" in dict(cell.key) and any(pool.variable is None for pool in cell.pools)
        links = [reading.variable for reading in readings if len(reading.ids)] + (["cost"] if is_pooled else [])
        return list(dict.fromkeys([*links, *(name for part in self.dimensions for name in part.links_in_time())]))

    def may_go_in_chunks(self) -> bool:
        """Return whether it has many periods that nothing links."""
        return (
            any(part.times is not None and part.count > LONG for part in self.dimensions) and not self.links_in_time()
        )

    def dimension(self, kind: type[Kind]) -> Kind:
        return next(dimension for dimension in self.dimensions if isinstance(dimension, kind))

    def with_dimensions(self, *changed: Dimension) -> "Case":
        """Return the case with each of these in the place of the dimension of its kind."""
        by_kind = {type(dimension): dimension for dimension in changed}
        return replace(self, dimensions=tuple(by_kind.get(type(dimension), dimension) for dimension in self.dimensions))

    def require_memory(self, processes: int | None = None) -> None:
        if self.dimensions:
            copies, largest = (
                math.prod(dimension.count for dimension in self.dimensions),
                max(self.dimensions, key=lambda d: d.count),
            )
            require_memory(self.network, self.form.bytes_an_element, copies, largest.plural, largest.advice, processes)

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {name: value for dimension in self.dimensions for name, value in dimension.labels(cell).items()}

    def labelled(self, table: pd.DataFrame, homes: Sequence[Cell]) -> pd.DataFrame:
        """Return a table with the labels of the cell to which each of its rows belongs."""
        if not self.dimensions:
            return table
        distinct = {cell.key: cell for cell in homes or self.cells()[:1]}
        numbers = {key: number for number, key in enumerate(distinct)}
        labels = pd.DataFrame(map(self.labels, distinct.values())).iloc[[numbers[cell.key] for cell in homes]]
        return table.assign(**{name: labels[name].array for name in labels})

    def place(self, cell: Cell) -> str:
        return ", ".join(filter(None, (dimension.place(cell) for dimension in self.dimensions)))


class Change:
    """What a driver alters in a case, such as the periods that are solved. It is a record of plain data.

    Whoever holds the case applies it: the coordinator, or each owner of a split folder.
    """

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        """`regions` holds, by their labels, the networks of those regions that make up the case."""
        raise NotImplementedError

    def seen_by(self, label: int | str) -> Self:
        """Return the change with only what one region's owner may learn."""
        return self

    def moved(self, new_key: Callable[[Key], Key | None]) -> Self:
        """Return the change with its cells under other keys. What it says of a cell without a new key is left out."""
        return self

    @classmethod
    def joined(cls, changes: Sequence[Self]) -> Self:
        """Return one change in place of several that are about different cells, such as a horizon's steps."""
        return changes[-1]

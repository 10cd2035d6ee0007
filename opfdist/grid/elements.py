"""The elements of a grid that an outage can take away, with every key by which a user may know them."""

from collections.abc import Iterator
from typing import NamedTuple

from opfdist.grid.grid import Grid, Shunt


class Element(NamedTuple):
    """A row of the table `branch`, `gen` or `load`, or one shunt device at a bus."""

    kind: str  # that table, or "shunt"
    number: int  # its row. For a shunt, its bus
    buses: tuple[int, ...]
    file_id: str
    name: str
    operator: str
    own_id: int  # in a study, the number in its operator's case
    table: str = ""  # a pandapower table, or "trafo3w" for a winding in any format
    position: int = -1  # the index in that table, or a shunt's place among `shunts_at` its bus
    is_switched: bool = False  # of a shunt

    @property
    def identity(self) -> tuple[str, str, int | str, int]:
        """Equal for the rows of one device, such as the windings of a transformer or the parts of a RAW file's load."""
        if self.table:
            return self.operator, self.table, -1, self.position
        is_part = self.kind == "load" and self.file_id
        return self.operator, self.kind, self.file_id if is_part else self.number, self.position


def elements_of(grid: Grid) -> Iterator[Element]:
    """Yield them all, whether they are in service or not."""
    for kind, ends in (("branch", ["from_bus", "to_bus"]), ("gen", ["bus"]), ("load", ["bus"])):
        rows = getattr(grid, kind)
        keys = (rows[column].tolist() for column in ("file_id", "name", "operator", "own_id", "table", "index"))
        buses = map(tuple, rows[ends].to_numpy().tolist())
        for number, *known_by in zip(rows.index.tolist(), buses, *keys, strict=True):
            yield Element(kind, number, *known_by)
    bus = grid.bus[grid.bus["shunts"].notna() | (grid.bus["gs_mw"] != 0) | (grid.bus["bs_mvar"] != 0)]
    for number, operator, own_id in zip(bus.index.tolist(), bus["operator"], bus["own_id"].tolist(), strict=True):
        for place, shunt in enumerate(shunts_at(grid, number)):
            yield Element(
                "shunt", number, (number,), shunt.file_id, shunt.name, operator, own_id, "", place, shunt.is_switched
            )


def shunts_at(grid: Grid, bus: int) -> tuple[Shunt, ...]:
    """Return a bus's shunt devices. Where the file lists none, as in MATPOWER, its whole shunt is one device."""
    if isinstance(listed := grid.bus.at[bus, "shunts"], tuple):
        return listed
    file_id, gs_mw, bs_mvar = (grid.bus.at[bus, column] for column in ("file_id", "gs_mw", "bs_mvar"))
    return (Shunt(file_id, "", float(gs_mw), float(bs_mvar), is_switched=True),)

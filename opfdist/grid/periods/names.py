"""The names by which profiles and ramp tables point at one element."""

import re
from collections import defaultdict
from typing import NamedTuple

import pandas as pd

from opfdist.errors import suggest
from opfdist.grid.grid import Grid


class Element(NamedTuple):
    table: str  # of the Grid, such as "load" or "gen"
    position: int


def normalised(name: str) -> str:
    """Return a name without its letter case and punctuation, so that "Gen 3", "gen3" and "gen_3" agree."""
    return "_".join(re.findall(r"\d+|[^\W\d_]+", name.casefold()))


def labels(grid: Grid, rows: pd.DataFrame) -> list[str]:
    """Return `gen_3` or `load_7` by the case's own numbers, or for pandapower the table and index, as in `sgen_0`.

    In a study, the label of a feeder's element starts with the feeder's name.
    """
    upper = grid.bus["operator"].iat[0]
    rows = rows if "table" in rows else rows.assign(table="", index=-1)  # buses go by their numbers alone
    origins = zip(rows.index, rows["table"], rows["index"], rows["operator"], rows["own_id"], strict=True)
    return [
        ("" if grid.is_one_case or operator in ("", upper) else f"{operator}_")
        + (f"{table}_{index}" if table else f"{rows.index.name}_{number if own_id < 0 else own_id}")
        for number, table, index, operator, own_id in origins
    ]


class Names:
    """Finds an element by its label, or else by the name that the user gave it."""

    def __init__(self, grid: Grid, tables: tuple[str, ...] = ("load", "gen")) -> None:
        self._case = grid.name
        self._labelled: dict[str, list[Element]] = defaultdict(list)
        self._named: dict[str, list[Element]] = defaultdict(list)
        for table in tables:
            rows = getattr(grid, table)
            for position, (label, name) in enumerate(zip(labels(grid, rows), rows["name"], strict=True)):
                self._labelled[normalised(label)].append(Element(table, position))
                if key := normalised(name):
                    self._named[key].append(Element(table, position))

    def __contains__(self, name: str) -> bool:
        return normalised(name) in self._labelled or normalised(name) in self._named

    def find(self, name: str) -> Element:
        """Raises ValueError with the cause."""
        key = normalised(name)
        found = self._labelled.get(key) or self._named.get(key)
        if not found:
            raise ValueError(f"names nothing in {self._case}.{suggest(key, [*self._labelled, *self._named])}")
        if len(found) > 1:
            raise ValueError(f"fits {len(found)} elements of {self._case}; use a name that only one of them has.")
        return found[0]


def gen_name(grid: Grid, gen: int) -> str:
    """Name a generator in a message."""
    row = grid.gen.loc[[gen]]
    name = row["name"].iloc[0]
    return labels(grid, row)[0].replace("_", " ") + (f" ({name})" if name else "")

"""Reads a list of outages: from a keyword, a table, a PSS/E .con file or a MATPOWER contingency table."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, suggest, warn
from opfdist.formats.matpower.columns import BRANCH, CHANGES, GEN
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.names import contingency_table
from opfdist.formats.psse.contingencies import read_contingencies
from opfdist.formats.tables.table import Table, read_table
from opfdist.formats.text import read_text
from opfdist.grid.elements import Element, elements_of
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.words import listed

KEYWORDS = {"n-1": ("branch", "gen"), "branches": ("branch",), "generators": ("gen",)}
_KINDS = ("branch", "gen", "load", "shunt")
_ALIASES = {"generator": "gen", "unit": "gen", "machine": "gen", "transformer": "trafo"}
_BRANCH_WORDS = ("line", "trafo", "trafo3w", "switch")  # in a case without such tables, these go with a name
_NET_SHUNT = re.compile(r"(shunt|ward|xward|trafo3w) ([0-9]+)")  # the file_id of a shunt in a pandapower net
_WINDING = re.compile(r" (hv|mv|lv)$")
_STATUS = {CHANGES["CT_TBRCH"]: ("branch", BRANCH["BR_STATUS"]), CHANGES["CT_TGEN"]: ("gen", GEN["GEN_STATUS"])}


@dataclass(frozen=True, eq=False)
class Outage:
    name: str
    elements: Sequence[Element]  # a row of parallel circuits stands here once for each circuit that fails

    def numbers(self, kind: str) -> Array:
        return np.array([element.number for element in self.elements if element.kind == kind], int)

    @property
    def file_id(self) -> str:
        """Its elements, as the case's file identifies them."""
        return ", ".join(dict.fromkeys(element.file_id for element in self.elements if element.file_id))


class OutageRow(NamedTuple):
    """One element of an outage, as a list names it."""

    outage: str
    element: str
    key: str
    operator: str = ""
    circuits: float = np.nan  # that fail. NaN if the list does not say, and inf for all
    is_row_number: bool = False  # whether the key is a row of the Grid, whatever other numbers the case has


@dataclass(frozen=True)
class OutageTable:
    """A list of outages, before any grid gives its names their meaning."""

    source: str
    rows: Sequence[OutageRow]
    error: Callable[[int, str], InputError]  # about the row at this position

    def warn_of_parallel_circuits(self, circuits: Sequence[int]) -> None:
        """`circuits` has the number of parallel circuits of each row's element."""
        pairs = zip(self.rows, circuits, strict=True)
        if unstated := [f"{row.element} {row.key}" for row, count in pairs if count > 1 and np.isnan(row.circuits)]:
            warn(
                f"{self.source}: each row takes out only one of the parallel circuits of {listed(unstated)}. "
                "A column `circuits` says how many fail."
            )


class Misnamed(ValueError):
    """A row does not fit the grid. The text is the cause."""


class Absent(Misnamed):
    """The grid has no such element."""


def read_outages(source: Any, grid: Grid) -> list[Outage]:
    found: dict[str, list[Element]] = {}
    if kinds := keyword_kinds(source):
        found = every_outage(grid, kinds)
    elif is_con_file(source):
        found = read_contingencies(Path(source), grid)
    else:
        table, catalogue, circuits = read_outage_table(source), Catalogue(grid), []
        for position, row in enumerate(table.rows):
            try:
                elements = catalogue.failing(row)
            except Misnamed as cause:
                raise table.error(position, str(cause)) from None
            found.setdefault(row.outage, []).extend(elements)
            circuits.append(max(map(catalogue.circuits, elements)))
        table.warn_of_parallel_circuits(circuits)
    return [Outage(name, elements) for name, elements in found.items()]


def keyword_kinds(source: Any) -> tuple[str, ...]:
    """Return the kinds of element that a keyword such as n-1 stands for, or none."""
    return KEYWORDS.get(source.lower(), ()) if isinstance(source, str) else ()


def is_con_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".con"


def read_outage_table(source: Any) -> OutageTable:
    """Read a table, or MATPOWER's contingency table."""
    if isinstance(source, str | os.PathLike) and (path := _matpower_file(source)):
        return _from_changes(path)
    if isinstance(source, str) and not os.path.exists(os.path.expanduser(source)) and "." not in source:
        raise InputError(f"outages {source!r} is not {', '.join(KEYWORDS)} or a file.{suggest(source, KEYWORDS)}")
    return _from_table(source)


def every_outage(grid: Grid, kinds: Sequence[str]) -> dict[str, list[Element]]:
    """The windings of a three-winding transformer fail together. Of like circuits, one stands for all."""
    may_fail = {"branch": takes_part(grid, "branch"), "gen": takes_part(grid, "gen") & (grid.gen["p_max_mw"] > 0)}
    may_fail["gen"] &= grid.gen["stay"].isna()  # a vehicle that gives back is no plant
    chosen = {(kind, number) for kind in kinds for number in getattr(grid, kind).index[may_fail[kind]].tolist()}
    found: dict[str, list[Element]] = {}
    for element in elements_of(grid):
        if (element.kind, element.number) in chosen:
            number = element.own_id if element.own_id >= 0 else element.number
            name = f"{element.table} {element.position}" if element.table else f"{element.kind} {number}"
            found.setdefault(f"{element.operator} {name}".strip(), []).append(element)
    return found


def _matpower_file(source: Any) -> Path | None:
    path = Path(os.path.expanduser(source))
    return path if path.suffix == ".m" and path.exists() else contingency_table(os.fspath(source))


def _from_changes(path: Path) -> OutageTable:
    outputs = list(evaluate(read_text(path), str(path)).values())
    changes = outputs[0] if len(outputs) == 1 else None
    if not (isinstance(changes, np.ndarray) and changes.ndim == 2 and changes.shape[1] == 7):
        raise InputError(f"{path}: this is not a contingency table: a function that returns a matrix of 7 columns.")
    rows = []
    for line, (label, _, table, row, column, kind, value) in enumerate(changes.tolist(), 1):
        element, status = _STATUS.get(table, ("", 0))
        if (column, kind, value) != (status, CHANGES["CT_REP"], 0):
            raise InputError(f"{path}: row {line} of the table does not take a branch or a generator out of service.")
        rows.append(OutageRow(f"{label:g}", element, f"{row:.15g}", circuits=np.inf, is_row_number=True))
    return OutageTable(str(path), rows, lambda at, cause: InputError(f"{path}: row {at + 1} of the table {cause}."))


def _from_table(source: Any) -> OutageTable:
    known = [("outage", "contingency", "name"), ("element", "type", "table"), ("id", "index", "number", "file_id")]
    table = read_table(source, known, ["operator", "circuits"], others=True, name="The outage table")
    table.refuse_others([*known, "operator", "circuits"])
    _refuse_near_names(table)
    columns = table.texts("outage"), table.texts("element"), _keys(table), table.texts("operator", "")
    rows = list(map(OutageRow, *columns, table.numbers("circuits", np.nan).tolist()))
    return OutageTable(table.source, rows, table.error)


def _keys(table: Table) -> list[str]:
    """A column that holds only numbers may spell them in any way that tables allow, such as 1,234."""
    try:
        return list(map(str, table.integers("id").tolist()))
    except InputError:
        return table.texts("id")


def _refuse_near_names(table: Table) -> None:
    """A slip in a name would split a group into milder outages."""
    spellings: dict[str, str] = {}
    for row, name in enumerate(table.texts("outage")):
        first = spellings.setdefault("".join(unicodedata.normalize("NFKC", name).casefold().split()).strip(".,;"), name)
        if first != name:
            raise table.error(row, f"outage {name!r} is nearly {first!r}. Spell them alike, or name them apart")


class Catalogue:
    """Finds the elements that a row of an outage table names: by number, or else by `file_id`, or else by name."""

    def __init__(self, grid: Grid, first_operator: str = "", tables: Iterable[tuple[str, str]] = ()) -> None:
        """For one region, give the whole grid's first operator and its `tables`, which decide how keys read."""
        self._grid, self._operators = grid, list(dict.fromkeys(filter(None, [first_operator, *grid.operators])))
        self._by_row: dict[tuple[str, int], list[Element]] = {}
        self._by_key: dict[tuple[str, str, int | str], list[Element]] = {}  # by operator, table or kind, and key
        self._by_name: dict[tuple[str, str, str], list[Element]] = {}
        self.tables = dict.fromkeys(tables)  # each operator's pandapower tables
        for element in elements_of(grid):
            self._add(element)

    def _add(self, element: Element) -> None:
        operator, table, index = element.operator, element.table, element.position
        if element.kind == "shunt" and (in_net := _NET_SHUNT.fullmatch(element.file_id)):
            table, index = in_net[1], int(in_net[2])
        self._by_row.setdefault((element.kind, element.number), []).append(element)
        self._by_key.setdefault((operator, f"own {element.kind}", element.own_id), []).append(element)
        if table:
            self.tables[operator, table] = None
            self._by_key.setdefault((operator, table, index), []).append(element)
        name = _WINDING.sub("", element.name) if table == "trafo3w" else element.name
        for word in {element.kind, table} - {""}:
            self._by_key.setdefault((operator, word, _plain(element.file_id)), []).append(element)
            for spelling in {name, element.name}:
                self._by_name.setdefault((operator, word, _plain(spelling)), []).append(element)

    def circuits(self, element: Element) -> int:
        return int(self._grid.branch.at[element.number, "circuits"]) if element.kind == "branch" else 1

    def failing(self, row: OutageRow) -> list[Element]:
        """Return a row's elements, each once for every circuit that fails."""
        found = []
        for element in self._numbered(row) if row.is_row_number else self._named(row.element, row.key, row.operator):
            circuits = self.circuits(element)
            count = 1 if np.isnan(row.circuits) else circuits if np.isinf(row.circuits) else row.circuits
            if count not in range(1, circuits + 1):
                raise Misnamed(f"circuits is {count:g}, but {row.element} {row.key} has {circuits}")
            found += [element] * int(count)
        return found

    def _numbered(self, row: OutageRow) -> list[Element]:
        number = _whole_number(row.key)
        if number is None or (row.element, number) not in self._by_row:
            raise Absent(f"names {row.element} {row.key}, which {self._grid.name} does not have")
        return self._by_row[row.element, number]

    def _named(self, word: str, key: str, operator: str) -> list[Element]:
        grid, word = self._grid, _ALIASES.get(word.lower(), word.lower())
        if operator and operator not in self._operators:
            raise Absent(f"{grid.name} has no operator {operator!r}.{suggest(operator, self._operators)}")
        owner = operator or "".join(self._operators[:1])
        is_table = (owner, word) in self.tables
        if not (is_table or word in _KINDS or word in _BRANCH_WORDS):
            words = dict.fromkeys([*_KINDS, *(name for _, name in self.tables)])
            raise Misnamed(f"element {word[:60]!r} is not one of {', '.join(words)}")
        number = _whole_number(key)
        if number is not None and (is_table or word in _KINDS):
            # A pandapower table goes by its index, and a kind by the operator's own numbers or the results'.
            if is_table or operator:
                found = self._by_key.get((owner, word if is_table else f"own {word}", number))
            else:
                found = self._by_row.get((word, number))
            if not found:
                raise Absent(f"{operator or grid.name} has no {word} {number}")
            return found
        lookup = (owner, word if is_table or word in _KINDS else "branch", _plain(key))
        found = (self._by_key.get(lookup) if number is None else None) or self._by_name.get(lookup)
        if not found:
            hint = "" if number is None else ". A row's number goes with the element `branch`"
            raise Absent(f"{operator or grid.name} has no {word} with the name or file_id {key[:60]!r}{hint}")
        if len({element.identity for element in found if element.kind == found[0].kind}) > 1:
            rows = listed([element.number for element in found])
            raise Misnamed(f"{key[:60]!r} names more than one {word}: {found[0].kind} {rows}. Give its number")
        return found


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _whole_number(text: str) -> int | None:
    """Spreadsheets may write 7 as 7.0 or 7,00."""
    match = re.fullmatch(r"([+-]?[0-9]{1,18})(?:[.,]0{0,2}|\.0+)?", text)
    return int(match[1]) if match else None

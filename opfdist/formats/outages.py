"""Reads a list of outages: from a keyword, a table, a PSS/E .con file or a MATPOWER contingency table."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, suggest, warn
from opfdist.formats.csv.table import Table, read_table
from opfdist.formats.matpower.columns import BRANCH, CHANGES, GEN
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.names import contingency_table
from opfdist.formats.psse.contingencies import read_contingencies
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


def read_outages(source: Any, grid: Grid) -> list[Outage]:
    is_path = isinstance(source, str | os.PathLike)
    if isinstance(source, str) and source.lower() in KEYWORDS:
        found = _every(grid, KEYWORDS[source.lower()])
    elif is_path and Path(source).suffix.lower() == ".con":
        found = read_contingencies(Path(source), grid)
    elif is_path and (path := _matpower_file(source)):
        found = _from_changes(path, grid)
    elif isinstance(source, str) and not os.path.exists(os.path.expanduser(source)) and "." not in source:
        raise InputError(f"outages {source!r} is not {', '.join(KEYWORDS)} or a file.{suggest(source, KEYWORDS)}")
    else:
        found = _from_table(source, grid)
    return [Outage(name, elements) for name, elements in found.items()]


def _every(grid: Grid, kinds: Sequence[str]) -> dict[str, list[Element]]:
    """The windings of a three-winding transformer fail together. Of like circuits, one stands for all."""
    may_fail = {"branch": takes_part(grid, "branch"), "gen": takes_part(grid, "gen") & (grid.gen["p_max_mw"] > 0)}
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


def _from_changes(path: Path, grid: Grid) -> dict[str, list[Element]]:
    outputs = list(evaluate(read_text(path), str(path)).values())
    changes = outputs[0] if len(outputs) == 1 else None
    if not (isinstance(changes, np.ndarray) and changes.ndim == 2 and changes.shape[1] == 7):
        raise InputError(f"{path}: this is not a contingency table: a function that returns a matrix of 7 columns.")
    elements = {(element.kind, element.number): element for element in elements_of(grid)}
    found: dict[str, list[Element]] = {}
    for line, (label, _, table, row, column, kind, value) in enumerate(changes.tolist(), 1):
        element, status = _STATUS.get(table, ("", 0))
        if (column, kind, value) != (status, CHANGES["CT_REP"], 0):
            raise InputError(f"{path}: row {line} of the table does not take a branch or a generator out of service.")
        if row not in getattr(grid, element).index:
            raise InputError(
                f"{path}: row {line} of the table names {element} {row:g}, which {grid.name} does not have."
            )
        circuits = grid.branch.at[int(row), "circuits"] if element == "branch" else 1
        found.setdefault(f"{label:g}", []).extend([elements[element, int(row)]] * circuits)
    return found


def _from_table(source: Any, grid: Grid) -> dict[str, list[Element]]:
    known = [("outage", "contingency", "name"), ("element", "type", "table"), ("id", "index", "number", "file_id")]
    table = read_table(source, known, ["operator", "circuits"], others=True, name="The outage table")
    table.refuse_others([*known, "operator", "circuits"])
    _refuse_near_names(table)
    catalogue, counts = _Catalogue(grid, table), table.numbers("circuits", np.nan)
    given = zip(table.texts("outage"), table.texts("element"), _keys(table), table.texts("operator", ""), strict=True)
    found: dict[str, list[Element]] = {}
    unstated = []
    for row, (name, kind, key, operator) in enumerate(given):
        for element in catalogue.find(row, kind, key, operator):
            circuits = int(grid.branch.at[element.number, "circuits"]) if element.kind == "branch" else 1
            if np.isnan(count := counts[row]):
                count = 1
                unstated += [f"{kind} {key}"] if circuits > 1 else []
            elif count not in range(1, circuits + 1):
                raise table.error(row, f"circuits is {count:g}, but {kind} {key} has {circuits}")
            found.setdefault(name, []).extend([element] * int(count))
    if unstated:
        warn(
            f"{table.source}: each row takes out only one of the parallel circuits of {listed(unstated)}. "
            "A column `circuits` says how many fail."
        )
    return found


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


class _Catalogue:
    """Finds the elements that a row of an outage table names: by number, or else by `file_id`, or else by name."""

    def __init__(self, grid: Grid, table: Table) -> None:
        self._grid, self._table, self._operators = grid, table, grid.operators
        self._by_row: dict[tuple[str, int], list[Element]] = {}
        self._by_key: dict[tuple[str, str, int | str], list[Element]] = {}  # by operator, table or kind, and key
        self._by_name: dict[tuple[str, str, str], list[Element]] = {}
        self._tables: dict[tuple[str, str], None] = {}  # each operator's pandapower tables
        for element in elements_of(grid):
            self._add(element)

    def _add(self, element: Element) -> None:
        operator, table, index = element.operator, element.table, element.position
        if element.kind == "shunt" and (in_net := _NET_SHUNT.fullmatch(element.file_id)):
            table, index = in_net[1], int(in_net[2])
        self._by_row.setdefault((element.kind, element.number), []).append(element)
        self._by_key.setdefault((operator, f"own {element.kind}", element.own_id), []).append(element)
        if table:
            self._tables[operator, table] = None
            self._by_key.setdefault((operator, table, index), []).append(element)
        name = _WINDING.sub("", element.name) if table == "trafo3w" else element.name
        for word in {element.kind, table} - {""}:
            self._by_key.setdefault((operator, word, _plain(element.file_id)), []).append(element)
            for spelling in {name, element.name}:
                self._by_name.setdefault((operator, word, _plain(spelling)), []).append(element)

    def find(self, row: int, word: str, key: str, operator: str) -> list[Element]:
        grid, table, word = self._grid, self._table, _ALIASES.get(word.lower(), word.lower())
        if operator and operator not in self._operators:
            raise table.error(row, f"{grid.name} has no operator {operator!r}.{suggest(operator, self._operators)}")
        owner = operator or "".join(self._operators[:1])
        is_table = (owner, word) in self._tables
        if not (is_table or word in _KINDS or word in _BRANCH_WORDS):
            words = dict.fromkeys([*_KINDS, *(name for _, name in self._tables)])
            raise table.error(row, f"element {word[:60]!r} is not one of {', '.join(words)}")
        number = _whole_number(key)
        if number is not None and (is_table or word in _KINDS):
            # A pandapower table goes by its index, and a kind by the operator's own numbers or the results'.
            if is_table or operator:
                found = self._by_key.get((owner, word if is_table else f"own {word}", number))
            else:
                found = self._by_row.get((word, number))
            if not found:
                raise table.error(row, f"{operator or grid.name} has no {word} {number}")
            return found
        lookup = (owner, word if is_table or word in _KINDS else "branch", _plain(key))
        found = (self._by_key.get(lookup) if number is None else None) or self._by_name.get(lookup)
        if not found:
            hint = "" if number is None else ". A row's number goes with the element `branch`"
            raise table.error(row, f"{operator or grid.name} has no {word} with the name or file_id {key[:60]!r}{hint}")
        if len({element.identity for element in found if element.kind == found[0].kind}) > 1:
            rows = listed([element.number for element in found])
            raise table.error(row, f"{key[:60]!r} names more than one {word}: {found[0].kind} {rows}. Give its number")
        return found


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _whole_number(text: str) -> int | None:
    """Spreadsheets may write 7 as 7.0 or 7,00."""
    match = re.fullmatch(r"([+-]?[0-9]{1,18})(?:[.,]0{0,2}|\.0+)?", text)
    return int(match[1]) if match else None

"""Reads a list of outages: from a keyword, a CSV table, or a MATPOWER contingency table."""

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, suggest
from opfdist.formats.csv.table import Table, read_table
from opfdist.formats.matpower.columns import BRANCH, CHANGES, GEN
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.names import contingency_table
from opfdist.formats.text import read_text
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part

KEYWORDS = {"n-1": ("branch", "gen"), "branches": ("branch",), "generators": ("gen",)}
_ALIASES = {"generator": "gen", "unit": "gen", "transformer": "trafo"}
_STATUS = {CHANGES["CT_TBRCH"]: ("branch", BRANCH["BR_STATUS"]), CHANGES["CT_TGEN"]: ("gen", GEN["GEN_STATUS"])}


@dataclass(frozen=True, eq=False)
class Outage:
    name: str
    branches: Array  # the Grid's numbers
    gens: Array


def read_outages(source: Any, grid: Grid) -> list[Outage]:
    if isinstance(source, str) and source.lower() in KEYWORDS:
        rows = [row for element in KEYWORDS[source.lower()] for row in _every(grid, element)]
    elif isinstance(source, str | os.PathLike) and (path := _matpower_file(source)):
        rows = _from_changes(path, grid)
    elif isinstance(source, str) and not os.path.exists(os.path.expanduser(source)) and "." not in source:
        raise InputError(f"outages {source!r} is not {', '.join(KEYWORDS)} or a file.{suggest(source, KEYWORDS)}")
    else:
        rows = _from_table(source, grid)
    found: dict[str, dict[str, list[int]]] = {}
    for name, element, number in rows:
        found.setdefault(name, {"branch": [], "gen": []})[element].append(number)
    return [Outage(name, np.array(own["branch"], int), np.array(own["gen"], int)) for name, own in found.items()]


def _every(grid: Grid, element: str) -> list[tuple[str, str, int]]:
    """The windings of a three-winding transformer fail together."""
    rows = getattr(grid, element)[takes_part(grid, element)]
    rows = rows[rows["p_max_mw"] > 0] if element == "gen" else rows
    origins = zip(rows.index.tolist(), rows["table"], rows["index"], rows["operator"], rows["own_id"], strict=True)
    named = []
    for number, table, index, operator, own_id in origins:
        own = f"{table} {index}" if table else f"{element} {own_id}" if own_id >= 0 else f"{element} {number}"
        named.append((f"{operator} {own}".strip(), element, number))
    return named


def _matpower_file(source: Any) -> Path | None:
    path = Path(os.path.expanduser(source))
    return path if path.suffix == ".m" and path.exists() else contingency_table(os.fspath(source))


def _from_changes(path: Path, grid: Grid) -> list[tuple[str, str, int]]:
    outputs = list(evaluate(read_text(path), str(path)).values())
    changes = outputs[0] if len(outputs) == 1 else None
    if not (isinstance(changes, np.ndarray) and changes.ndim == 2 and changes.shape[1] == 7):
        raise InputError(f"{path}: this is not a contingency table: a function that returns a matrix of 7 columns.")
    rows = []
    for line, (label, _, table, row, column, kind, value) in enumerate(changes.tolist(), 1):
        element, status = _STATUS.get(table, ("", 0))
        if (column, kind, value) != (status, CHANGES["CT_REP"], 0):
            raise InputError(f"{path}: row {line} of the table does not take a branch or a generator out of service.")
        if row not in getattr(grid, element).index:
            raise InputError(
                f"{path}: row {line} of the table names {element} {row:g}, which {grid.name} does not have."
            )
        rows.append((f"{label:g}", element, int(row)))
    return rows


def _from_table(source: Any, grid: Grid) -> list[tuple[str, str, int]]:
    known = [("outage", "contingency", "name"), ("element", "type", "table"), ("id", "index", "number")]
    table = read_table(source, known, ["operator"], others=True, name="The outage table")
    table.refuse_others([*known, "operator"])
    _refuse_near_names(table)
    given = zip(
        table.texts("outage"), table.texts("element"), table.integers("id"), table.texts("operator", ""), strict=True
    )
    return [
        (name, *found)
        for row, (name, kind, at, operator) in enumerate(given)
        for found in _find(table, row, grid, kind, at, operator)
    ]


def _refuse_near_names(table: Table) -> None:
    """A slip in a name would split a group into milder outages."""
    spellings: dict[str, str] = {}
    for row, name in enumerate(table.texts("outage")):
        first = spellings.setdefault("".join(unicodedata.normalize("NFKC", name).casefold().split()).strip(".,;"), name)
        if first != name:
            raise table.error(row, f"outage {name!r} is nearly {first!r}. Spell them alike, or name them apart")


def _find(table: Table, row: int, grid: Grid, element: str, number: int, operator: str) -> list[tuple[str, int]]:
    """A pandapower table goes by its index, and `branch` or `gen` by the case's own numbers or the results'."""
    element = _ALIASES.get(element.lower(), element.lower())
    if operator and operator not in grid.operators:
        raise table.error(row, f"{grid.name} has no operator {operator!r}.{suggest(operator, grid.operators)}")
    for kind in ("branch", "gen"):
        rows = getattr(grid, kind)
        own = rows[rows["operator"] == (operator or "".join(grid.operators[:1]))]
        if (own["table"] == element).any():
            numbers = own.index[(own["table"] == element) & (own["index"] == number)]
        elif element == kind:
            numbers = own.index[own["own_id"] == number] if operator else rows.index[rows.index == number]
        else:
            continue
        if not len(numbers):
            raise table.error(row, f"{operator or grid.name} has no {element} {number}")
        return [(kind, found) for found in numbers.tolist()]
    kinds = dict.fromkeys(filter(None, ["branch", "gen", *grid.branch["table"], *grid.gen["table"]]))
    raise table.error(row, f"element {element[:60]!r} is not one of {', '.join(kinds)}")

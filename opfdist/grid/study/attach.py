"""Joins a study's grids into one Grid, in which each row knows its operator and its own number.

The transmission grid keeps its numbers. The k-th feeder's bus n becomes k·stride + n, where the stride is a power of
ten. Generators and branches follow in rows, with the interface transformers right after the transmission branches.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.grid import COLUMNS, Grid, make_table
from opfdist.grid.islands import settle_islands
from opfdist.grid.study.alone import expected_voltage
from opfdist.grid.study.feeder import prepare, with_own_ids
from opfdist.grid.study.resources import live_bus
from opfdist.grid.study.spec import Feeder, Study
from opfdist.grid.study.transformer import Substation
from opfdist.words import listed

Columns = dict[str, Array]  # a table's columns, and its row numbers under "id"


@dataclass(frozen=True)
class _Attachment:
    """One copy of a feeder. Copies share `grid` and `tables`."""

    operator: str
    grid: Grid
    tables: dict[str, Columns]
    links: list[dict[str, Any]]  # each transformer's columns; its to bus has the feeder's own number
    replaces_load: bool


def assemble(study: Study, read: Callable[[Any], Grid], source: str | None = None) -> Grid:
    """Return a study's grid. `read` gives a case's grid, and is called once for each case. Messages name `source`."""
    known: dict[Any, Grid] = {}

    def read_once(case: Any) -> Grid:
        key = case if isinstance(case, str) else id(case)
        if key not in known:
            known[key] = read(case)
        return known[key]

    source = source or study.name
    with _at(f"{source}: transmission"):
        upper = with_own_ids(settle_islands(read_once(study.transmission)))
    if not study.feeders:
        raise InputError(f"{source}: the study has no feeder. Add one with [[feeder]], or with add_feeder.")
    attachments: list[_Attachment] = []
    notes = [f"{study.operator}: {note}" for note in upper.notes]
    for feeder in study.feeders:
        with _at(f"{source}: {feeder.place}"):
            attachments += _attachments(feeder, read_once(feeder.case), upper)
        notes += [f"{feeder.name}: {note}" for note in attachments[-1].grid.notes]
    with _at(source):
        return replace(_joined(upper, study.operator, attachments), name=study.name, notes=tuple(notes))


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _attachments(feeder: Feeder, case: Grid, upper: Grid) -> Iterator[_Attachment]:
    grid, heads = prepare(case, feeder, upper.base_mva)
    tables = _columns(grid)
    substations = [Substation(grid, head, heads, feeder.joint) for head in heads.tolist()]
    for operator, at in feeder.placements().items():
        links = []
        for substation, number in zip(substations, _upper_buses(at, grid, heads), strict=True):
            bus = live_bus(upper, number, "at")
            expected = float(expected_voltage(upper.bus.at[bus, "vm_min_pu"], upper.bus.at[bus, "vm_max_pu"]))
            columns = substation.branch(upper.bus.at[bus, "base_kv"], expected)
            links.append(columns | {"from_bus": bus, "to_bus": substation.head})
        yield _Attachment(operator, grid, tables, links, feeder.replace_load)


def _upper_buses(at: int | Mapping[int, int], grid: Grid, heads: Array) -> list[int]:
    """Return the transmission bus above each substation."""
    if not isinstance(at, Mapping):
        return [at] * len(heads)
    by_row = {grid.fused.get(head, head): bus for head, bus in at.items()}
    if len(at) != len(heads) or by_row.keys() != set(heads.tolist()):
        raise InputError(f"at names the substations {listed(list(at))}, but those of {grid.name} are {listed(heads)}.")
    return [by_row[head] for head in heads.tolist()]


def _columns(grid: Grid) -> dict[str, Columns]:
    tables = {name: getattr(grid, name) for name in COLUMNS}
    return {
        name: {"id": table.index.to_numpy(np.int64)} | {column: table[column].to_numpy() for column in COLUMNS[name]}
        for name, table in tables.items()
    }


def _joined(upper: Grid, operator: str, attachments: list[_Attachment]) -> Grid:
    replaced = [link["from_bus"] for one in attachments if one.replaces_load for link in one.links]
    upper = replace(upper, load=upper.load[~(upper.load["is_demand"] & upper.load["bus"].isin(replaced))])
    offsets = _offsets(upper, attachments)
    pieces = {name: [_owned(columns, operator)] for name, columns in _columns(upper).items()}
    last = {name: int(own[0]["id"].max(initial=0)) for name, own in pieces.items()}
    pieces["branch"].append(_transformers(attachments, offsets, last["branch"]))
    last["branch"] += len(pieces["branch"][-1]["id"])
    fused, last_area = dict(upper.fused), int(upper.bus["area"].max())
    for number, (one, offset) in enumerate(zip(attachments, offsets, strict=True), 1):
        tables = _renumbered(one, offset, last)
        tables["bus"] |= _below(upper, one, last_area + number)
        fused |= {bus + offset: row + offset for bus, row in one.grid.fused.items()}
        for name, columns in tables.items():
            pieces[name].append(columns)
            last[name] += len(columns["id"])
    whole = {
        name: {key: np.concatenate([piece[key] for piece in own]) for key in own[0]} for name, own in pieces.items()
    }
    frames = {name: make_table(name, columns.pop("id"), **columns) for name, columns in whole.items()}
    return Grid("", upper.base_mva, **frames, fused=fused)


def _offsets(upper: Grid, attachments: list[_Attachment]) -> list[int]:
    """Return what is added to each feeder's bus and load numbers."""
    grids = {upper, *(one.grid for one in attachments)}
    numbers = np.concatenate([ids for grid in grids for ids in (grid.bus.index, grid.load.index, [0, *grid.fused])])
    stride = 10 ** max(3, len(str(int(numbers.max()) - int(numbers.min()))))
    if stride * (len(attachments) + 1) > 2**53:
        raise InputError(f"bus numbers up to {int(numbers.max())} leave no room to number the feeders' buses.")
    return [stride * number for number in range(1, len(attachments) + 1)]


def _owned(columns: Columns, operator: str) -> Columns:
    return columns | {"operator": np.full(len(columns["id"]), operator, object)} if "operator" in columns else columns


def _transformers(attachments: list[_Attachment], offsets: list[int], last: int) -> Columns:
    rows = [
        link | {"to_bus": link["to_bus"] + offset, "operator": one.operator, "name": f"{one.operator} interface"}
        for one, offset in zip(attachments, offsets, strict=True)
        for link in one.links
    ]
    return {"id": last + 1 + np.arange(len(rows))} | {
        column: np.array([row.get(column, default) for row in rows], object if default == "" else None)
        for column, default in COLUMNS["branch"].items()
    }


def _renumbered(one: _Attachment, offset: int, last: Mapping[str, int]) -> dict[str, Columns]:
    tables = {}
    for name, own in one.tables.items():
        ids = own["id"] + offset if name in ("bus", "load") else last[name] + 1 + np.arange(len(own["id"]))
        buses = {column: own[column] + offset for column in ("bus", "from_bus", "to_bus") if column in own}
        tables[name] = _owned(own, one.operator) | buses | {"id": ids}
    tables["storage"]["gen"] = tables["gen"]["id"][one.grid.gen.index.get_indexer(one.tables["storage"]["gen"])]
    return tables


def _below(upper: Grid, one: _Attachment, area: int) -> Columns:
    """A feeder is an area of its own in its transmission bus's zone, and its stored angles go on from that bus's."""
    link, angles = one.links[0], one.tables["bus"]["va_degree"]
    above = upper.bus.at[link["from_bus"], "va_degree"] - link["shift_degree"]
    return {
        "area": np.full(len(angles), area),
        "zone": np.full(len(angles), upper.bus.at[link["from_bus"], "zone"]),
        "va_degree": angles + above - one.grid.bus.at[link["to_bus"], "va_degree"],
    }

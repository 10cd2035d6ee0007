"""Joins a study's grids into one Grid, in which each row knows its operator and its own number.

The transmission grid keeps its numbers. The k-th feeder's bus n becomes k·stride + n, where the stride is a power of
ten. Generators and branches follow in rows, with the added transformers and ties right after the transmission branches.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.grid import COLUMNS, Grid, make_table
from opfdist.grid.study.members import Agreement, Member
from opfdist.grid.study.spec import Limits

Columns = dict[str, Array]  # a table's columns, and its row numbers under "id"


@dataclass(frozen=True)
class Part:
    """An operator's grid, ready to be joined. The copies of a feeder share one."""

    grid: Grid
    member: Member
    heads: tuple[int, ...] = ()  # its substation buses
    replaces_load: bool = False


@dataclass(frozen=True, eq=False)
class Connection:
    """A point at which `operator`'s bus `head` hangs on `upper`'s `bus`. Both are the operators' own numbers."""

    upper: str
    bus: int
    operator: str
    head: int
    branch: dict[str, Any] | None  # the columns of the branch between them; without one, they become one bus
    limits: Limits | None = None
    total_limits: Limits | None = None  # on the sum over all of the operator's substations
    is_tie: bool = False
    is_direct: bool = False  # its branch, if any, is a coupler


def merged(parts: Mapping[str, Part], connections: Sequence[Connection]) -> Grid:
    """The first part is the transmission grid. A parent's connections come before its children's."""
    offsets, (top, *_) = dict(zip(parts, _offsets(parts), strict=True)), parts
    added = sorted(
        (connection for connection in connections if connection.branch),
        key=lambda connection: (connection.is_tie, offsets[connection.operator]),
    )
    columns_of, tables = cache(_columns), {}
    last = dict.fromkeys(COLUMNS, 0)
    for operator, part in parts.items():
        part_tables = {name: _with_operator(columns, operator) for name, columns in columns_of(part.grid).items()}
        tables[operator] = (
            part_tables if operator == top else _renumbered(part_tables, part.grid, offsets[operator], last)
        )
        last = {name: int(columns["id"].max(initial=last[name])) for name, columns in tables[operator].items()}
        if operator == top:
            numbers = {connection: last["branch"] + 1 + row for row, connection in enumerate(added)}
            last["branch"] += len(added)
    _place_below(parts, connections, tables)
    agreements = tuple(_agreements(parts, connections, tables, numbers))

    fused = {bus + offsets[name]: row + offsets[name] for name in parts for bus, row in parts[name].grid.fused.items()}
    joined: dict[str, dict[int, int]] = defaultdict(dict)
    for connection in connections:
        bus, head = connection.bus + offsets[connection.upper], connection.head + offsets[connection.operator]
        if not connection.is_tie and parts[connection.operator].replaces_load:
            load = tables[connection.upper]["load"]
            tables[connection.upper]["load"] = _rows(load, ~(load["is_demand"] & (load["bus"] == bus)))
        if connection.branch is None:
            _share_bus(tables[connection.upper], bus, tables[connection.operator], head)
            aliases = [number for number, row in fused.items() if row == head]
            joined[connection.operator] |= {number - offsets[connection.operator]: bus for number in (head, *aliases)}
            fused = {number: row for number, row in fused.items() if row != head}
    frames = {}
    for name in COLUMNS:
        pieces = [part_tables[name] for part_tables in tables.values()]
        if name == "branch" and added:
            pieces.insert(1, _added_branches(numbers, offsets))
        columns = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
        frames[name] = make_table(name, columns.pop("id"), **columns)
    couplers: dict[str, tuple[int, ...]] = defaultdict(tuple)
    for connection, number in numbers.items():
        if connection.is_direct:
            couplers[connection.operator] += (number,)
    members = {name: replace(part.member, joined=joined[name], couplers=couplers[name]) for name, part in parts.items()}
    return Grid("", parts[top].grid.base_mva, **frames, fused=fused, members=members, agreements=agreements)


def _columns(grid: Grid) -> dict[str, Columns]:
    tables = {name: getattr(grid, name) for name in COLUMNS}
    return {
        name: {"id": table.index.to_numpy(np.int64)} | {column: table[column].to_numpy() for column in COLUMNS[name]}
        for name, table in tables.items()
    }


def _rows(columns: Columns, chosen: Array) -> Columns:
    return {name: values[chosen] for name, values in columns.items()}


def _offsets(parts: Mapping[str, Part]) -> list[int]:
    """Return what is added to each operator's bus and load numbers."""
    grids = {part.grid for part in parts.values()}
    numbers = np.concatenate([ids for grid in grids for ids in (grid.bus.index, grid.load.index, [0, *grid.fused])])
    stride = 10 ** max(3, len(str(int(numbers.max()) - int(numbers.min()))))
    if stride * len(parts) > 2**53:
        raise InputError(f"bus numbers up to {int(numbers.max())} leave no room to number the feeders' buses.")
    return [stride * number for number in range(len(parts))]


def _with_operator(columns: Columns, operator: str) -> Columns:
    return columns | ({"operator": np.full(len(columns["id"]), operator, object)} if "operator" in columns else {})


def _renumbered(original: dict[str, Columns], grid: Grid, offset: int, last: Mapping[str, int]) -> dict[str, Columns]:
    tables = {}
    for name, columns in original.items():
        ids = columns["id"] + offset if name in ("bus", "load") else last[name] + 1 + np.arange(len(columns["id"]))
        buses = {end: columns[end] + offset for end in ("bus", "from_bus", "to_bus") if end in columns}
        tables[name] = columns | buses | {"id": ids}
    tables["storage"]["gen"] = tables["gen"]["id"][grid.gen.index.get_indexer(original["storage"]["gen"])]
    return tables


def _added_branches(numbers: Mapping[Connection, int], offsets: Mapping[str, int]) -> Columns:
    rows = [
        (connection.branch or {})
        | {
            "from_bus": connection.bus + offsets[connection.upper],
            "to_bus": connection.head + offsets[connection.operator],
        }
        | {"operator": connection.operator}
        for connection in numbers
    ]
    return {"id": np.array(list(numbers.values()))} | {
        column: np.array([row.get(column, default) for row in rows], object if default == "" else None)
        for column, default in COLUMNS["branch"].items()
    }


def _place_below(
    parts: Mapping[str, Part], connections: Sequence[Connection], tables: dict[str, dict[str, Columns]]
) -> None:
    """Give each feeder a new area and the zone of the bus above it, and turn its stored angles to match that bus."""
    last_area = int(next(iter(parts.values())).grid.bus["area"].max())
    areas = {operator: last_area + number for number, operator in enumerate(parts)}
    for connection in connections:
        if not connection.is_tie and connection.head == parts[connection.operator].heads[0]:
            upper, lower = tables[connection.upper]["bus"], tables[connection.operator]["bus"]
            at, angles = parts[connection.upper].grid.bus.index.get_loc(connection.bus), lower["va_degree"]
            above = upper["va_degree"][at] - (connection.branch or {}).get("shift_degree", 0.0)
            lower["area"], lower["zone"] = (
                np.full(len(angles), n) for n in (areas[connection.operator], upper["zone"][at])
            )
            lower["va_degree"] = angles + above - parts[connection.operator].grid.bus.at[connection.head, "va_degree"]


def _share_bus(upper: dict[str, Columns], bus: int, lower: dict[str, Columns], head: int) -> None:
    """Let the branches of `head` start at the upper `bus`, which then has the voltage limits of both."""
    is_head, is_above = lower["bus"]["id"] == head, upper["bus"]["id"] == bus
    for limit, tighter in (("vm_min_pu", np.maximum), ("vm_max_pu", np.minimum)):
        limits = upper["bus"][limit]
        upper["bus"][limit] = np.where(is_above, tighter(limits, lower["bus"][limit][is_head]), limits)
    lower["bus"] = _rows(lower["bus"], ~is_head)
    lower["branch"]["from_bus"] = np.where(lower["branch"]["from_bus"] == head, bus, lower["branch"]["from_bus"])


def _agreements(
    parts: Mapping[str, Part],
    connections: Sequence[Connection],
    tables: dict[str, dict[str, Columns]],
    numbers: Mapping[Connection, int],
) -> Iterator[Agreement]:
    for operator, part in parts.items():  # those of a study that serves as a case
        for agreed in part.grid.agreements:
            ids = tables[operator]["branch"]["id"][part.grid.branch.index.get_indexer(list(agreed.branches))]
            yield replace(agreed, branches=tuple(ids.tolist()))
    totals: dict[tuple[str, Limits], list[int]] = defaultdict(list)
    for connection in connections:
        if connection.limits or connection.total_limits:
            starts_there = parts[connection.operator].grid.branch["from_bus"].to_numpy() == connection.head
            branches = (
                [numbers[connection]]
                if connection.branch
                else tables[connection.operator]["branch"]["id"][starts_there].tolist()
            )
            if connection.limits:
                yield Agreement(tuple(branches), False, **connection.limits.bounds)
            if connection.total_limits:
                totals[connection.operator, connection.total_limits] += branches
    for (_, limits), branches in totals.items():
        yield Agreement(tuple(branches), True, **limits.bounds)

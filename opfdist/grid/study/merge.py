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
    added = sorted((one for one in connections if one.branch), key=lambda one: (one.is_tie, offsets[one.operator]))
    own_columns, tables = cache(_columns), {}
    last = dict.fromkeys(COLUMNS, 0)
    for operator, part in parts.items():
        own = {name: _owned(columns, operator) for name, columns in own_columns(part.grid).items()}
        tables[operator] = own if operator == top else _renumbered(own, part.grid, offsets[operator], last)
        last = {name: int(columns["id"].max(initial=last[name])) for name, columns in tables[operator].items()}
        if operator == top:
            numbers = {one: last["branch"] + 1 + row for row, one in enumerate(added)}
            last["branch"] += len(added)
    _place_below(parts, connections, tables)
    agreements = tuple(_agreements(parts, connections, tables, numbers))

    fused = {bus + offsets[name]: row + offsets[name] for name in parts for bus, row in parts[name].grid.fused.items()}
    joined: dict[str, dict[int, int]] = defaultdict(dict)
    for one in connections:
        bus, head = one.bus + offsets[one.upper], one.head + offsets[one.operator]
        if not one.is_tie and parts[one.operator].replaces_load:
            load = tables[one.upper]["load"]
            tables[one.upper]["load"] = _rows(load, ~(load["is_demand"] & (load["bus"] == bus)))
        if one.branch is None:
            _share_bus(tables[one.upper], bus, tables[one.operator], head)
            aliases = [number for number, row in fused.items() if row == head]
            joined[one.operator] |= {number - offsets[one.operator]: bus for number in (head, *aliases)}
            fused = {number: row for number, row in fused.items() if row != head}
    frames = {}
    for name in COLUMNS:
        pieces = [own[name] for own in tables.values()]
        pieces[1:1] = [_added_branches(numbers, offsets)] if name == "branch" and added else []
        columns = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
        frames[name] = make_table(name, columns.pop("id"), **columns)
    couplers: dict[str, tuple[int, ...]] = defaultdict(tuple)
    for one, number in numbers.items():
        couplers[one.operator] += (number,) * one.is_direct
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


def _owned(columns: Columns, operator: str) -> Columns:
    return columns | ({"operator": np.full(len(columns["id"]), operator, object)} if "operator" in columns else {})


def _renumbered(own: dict[str, Columns], grid: Grid, offset: int, last: Mapping[str, int]) -> dict[str, Columns]:
    tables = {}
    for name, columns in own.items():
        ids = columns["id"] + offset if name in ("bus", "load") else last[name] + 1 + np.arange(len(columns["id"]))
        buses = {end: columns[end] + offset for end in ("bus", "from_bus", "to_bus") if end in columns}
        tables[name] = columns | buses | {"id": ids}
    tables["storage"]["gen"] = tables["gen"]["id"][grid.gen.index.get_indexer(own["storage"]["gen"])]
    return tables


def _added_branches(numbers: Mapping[Connection, int], offsets: Mapping[str, int]) -> Columns:
    rows = [
        (one.branch or {})
        | {"from_bus": one.bus + offsets[one.upper], "to_bus": one.head + offsets[one.operator]}
        | {"operator": one.operator}
        for one in numbers
    ]
    return {"id": np.array(list(numbers.values()))} | {
        column: np.array([row.get(column, default) for row in rows], object if default == "" else None)
        for column, default in COLUMNS["branch"].items()
    }


def _place_below(
    parts: Mapping[str, Part], connections: Sequence[Connection], tables: dict[str, dict[str, Columns]]
) -> None:
    """A feeder is an area of its own in the zone of the bus above it, and its stored angles go on from that bus's."""
    last_area = int(next(iter(parts.values())).grid.bus["area"].max())
    areas = {operator: last_area + number for number, operator in enumerate(parts)}
    for one in connections:
        if not one.is_tie and one.head == parts[one.operator].heads[0]:
            upper, own = tables[one.upper]["bus"], tables[one.operator]["bus"]
            at, angles = parts[one.upper].grid.bus.index.get_loc(one.bus), own["va_degree"]
            above = upper["va_degree"][at] - (one.branch or {}).get("shift_degree", 0.0)
            own["area"], own["zone"] = (np.full(len(angles), n) for n in (areas[one.operator], upper["zone"][at]))
            own["va_degree"] = angles + above - parts[one.operator].grid.bus.at[one.head, "va_degree"]


def _share_bus(upper: dict[str, Columns], bus: int, own: dict[str, Columns], head: int) -> None:
    """Let the branches of `head` start at the upper `bus`, which then has the voltage limits of both."""
    is_head, is_above = own["bus"]["id"] == head, upper["bus"]["id"] == bus
    for limit, tighter in (("vm_min_pu", np.maximum), ("vm_max_pu", np.minimum)):
        limits = upper["bus"][limit]
        upper["bus"][limit] = np.where(is_above, tighter(limits, own["bus"][limit][is_head]), limits)
    own["bus"] = _rows(own["bus"], ~is_head)
    own["branch"]["from_bus"] = np.where(own["branch"]["from_bus"] == head, bus, own["branch"]["from_bus"])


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
    for one in connections:
        if one.limits or one.total_limits:
            starts_there = parts[one.operator].grid.branch["from_bus"].to_numpy() == one.head
            branches = [numbers[one]] if one.branch else tables[one.operator]["branch"]["id"][starts_there].tolist()
            if one.limits:
                yield Agreement(tuple(branches), False, **one.limits.bounds)
            if one.total_limits:
                totals[one.operator, one.total_limits] += branches
    for (_, limits), branches in totals.items():
        yield Agreement(tuple(branches), True, **limits.bounds)

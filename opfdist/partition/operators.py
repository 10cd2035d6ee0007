"""Finds the operators of a case that already holds several levels, which makes it a study."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError, suggest
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.islands import components, takes_part
from opfdist.grid.study.members import Member, parents_of
from opfdist.partition.assign import hosts
from opfdist.words import listed

OPERATOR = "operator"
_SIMBENCH_LEVELS = {"1": "EHV", "3": "HV", "5": "MV", "7": "LV"}  # by voltLvl
_TRANSMISSION_KV = 200.0  # the levels from here up are run as one grid, as those of 220 and 380 kV are


def asks_for_operators(partition: object) -> bool:
    return isinstance(partition, str) and partition.partition(":")[0] == OPERATOR


def with_operators(grid: Grid, partition: Any) -> Grid:
    """Return the grid as a study if the partition is "operator", or "operator:COLUMN" for a column of the buses."""
    if not asks_for_operators(partition):
        return grid
    column = partition.partition(":")[2]
    if grid.is_study:
        if column and not grid.is_one_case:
            raise InputError(f"{grid.name} is a study, whose operators are named already. Leave out :{column}.")
        return grid
    given = _bus_columns(grid)
    if column or OPERATOR in given:
        names = _from_column(grid, given, column or OPERATOR)
    elif "subnet" in given and "voltLvl" in given:
        pairs = zip(given["subnet"], given["voltLvl"], strict=True)
        names = pd.Series([_simbench_name(*pair) for pair in pairs], given.index)
    else:
        names = _by_voltage(grid)
    owner = _completed(grid, names.reindex(grid.bus.index))
    if len(set(owner)) == 1:
        raise InputError(
            f"{grid.name}: all buses belong to one operator, {owner[0]}. Name a column of the buses that holds the "
            "operators, as in operator:zone, or cut the grid by a number of regions."
        )
    return _owned(grid, pd.Series(owner, grid.bus.index, object))


def _bus_columns(grid: Grid) -> pd.DataFrame:
    """Return the user's own bus table, with any columns that were added to the Grid's."""
    if grid.origin is None:
        return grid.bus.drop(columns=OPERATOR)
    own: pd.DataFrame = grid.origin.net["bus"]
    own = own if own.index.dtype.kind in "iu" else own.set_axis(list(grid.origin.buses))  # a file's index is text
    return own.assign(**{name: grid.bus[name] for name in grid.bus.columns if name not in COLUMNS["bus"]})


def _text(value: Any) -> str | None:
    text = "" if pd.isna(value) else " ".join(str(value).split())
    return re.sub(r"^(-?\d+)\.0$", r"\1", text) or None


def _from_column(grid: Grid, given: pd.DataFrame, column: str) -> pd.Series:
    if column not in given:
        hint = suggest(column, list(map(str, given.columns)))
        raise InputError(f"{grid.name}: the buses have no column {column!r} to take the operators from.{hint}")
    names = pd.Series(list(map(_text, given[column])), given.index, object)
    needed = grid.bus.index[grid.bus["in_service"] & ~grid.bus["is_internal"]]
    if len(unnamed := needed[names.reindex(needed).isna()]):
        raise InputError(f"{grid.name}: the column {column} gives no operator for bus {listed(unnamed)}.")
    for bus, row in grid.fused.items():
        if len({names.get(bus), names.get(row)} - {None}) > 1:
            raise InputError(
                f"{grid.name}: a closed switch joins bus {bus} of {names[bus]} to bus {row} of {names[row]}. "
                "They count as one bus, so give both one operator."
            )
    return names


def _simbench_name(subnet: object, level: object) -> str | None:
    """A subnet such as "MV1.101_LV1.103_Feeder1" names both grids that meet at a bus. Its level says whose it is."""
    parts, prefix = (_text(subnet) or "").split("_"), _SIMBENCH_LEVELS.get(_text(level) or "", "")
    return next((part for part in parts if re.fullmatch(rf"{prefix}[0-9.]+", part)), parts[0]) or None


def _by_voltage(grid: Grid) -> pd.Series:
    """Each connected part of a voltage level is an operator. A dead end without demand belongs to its neighbour."""
    bus, kv = grid.bus, np.minimum(grid.bus["base_kv"].to_numpy(float), _TRANSMISSION_KV)
    near, far = _ends(grid, takes_part(grid, "branch"))
    is_inner = kv[near] == kv[far]
    part = components(len(bus), near[is_inner], far[is_inner])
    neighbours = np.unique(np.sort([part[near], part[far]], axis=0)[:, part[near] != part[far]], axis=1)
    is_own = np.bincount(neighbours.ravel(), minlength=len(bus)) > 1
    is_own[part[bus.index.get_indexer(grid.load["bus"][grid.load["is_demand"]])]] = True
    is_own[part[(bus["is_reference"] & (kv == kv.max())).to_numpy()]] = True
    top_kv = bus["base_kv"].groupby(part).transform("max")
    names = pd.Series(
        [f"{highest_kv:g} kV at bus {first}" for highest_kv, first in zip(top_kv, bus.index[part], strict=True)]
    )
    is_named = is_own[part] & bus["in_service"].to_numpy()
    return names.where(is_named).set_axis(bus.index)


def _ends(grid: Grid, chosen: Array | slice) -> tuple[Array, Array]:
    near, far = (grid.bus.index.get_indexer(grid.branch[end])[chosen] for end in ("from_bus", "to_bus"))
    return near, far


def _completed(grid: Grid, names: pd.Series) -> Array:
    """A bus without a name joins a neighbour: a star point that on its low side, so the transformer is that grid's."""
    missing = (names.isna() | grid.bus["is_internal"]).to_numpy()
    if missing.all():
        raise InputError(f"{grid.name}: no bus has an operator.")
    near, far = _ends(grid, slice(None))
    host = hosts(far, near, missing)
    return names.to_numpy(object)[np.where(host < 0, host.max(), host)]


def _owned(grid: Grid, owner: pd.Series) -> Grid:
    """A branch belongs to the operator at its to bus. The operator of the highest reference bus comes first."""
    tables = {"bus": grid.bus.assign(operator=owner, own_id=grid.bus.index.to_numpy(np.int64))}
    for name, end in (("load", "bus"), ("gen", "bus"), ("branch", "to_bus"), ("dcline", "to_bus")):
        rows = getattr(grid, name)
        operator = pd.Series(owner[rows[end]].to_numpy(), rows.index, object)
        tables[name] = rows.assign(operator=operator, own_id=rows.index.to_numpy(np.int64))
    top = owner[grid.bus["base_kv"][grid.bus["is_reference"]].idxmax()]
    near, far = (owner.to_numpy()[end] for end in _ends(grid, takes_part(grid, "branch")))
    parents = parents_of([top, *owner.unique()], near, far)
    members = {name: Member(parent, grid.origin) for name, parent in parents.items()}
    return replace(grid, **tables, members=members, is_one_case=True)

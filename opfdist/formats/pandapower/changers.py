"""A net's tap changers and shunt steps as the Grid's changers, and solved positions back into the net."""

from collections.abc import Iterator
from math import cos, isfinite, radians, sin
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import WINDINGS
from opfdist.formats.pandapower.tables import Tables, check_tables
from opfdist.formats.pandapower.topology import Topology
from opfdist.grid.changers import KINDS, Changer

_PREFIXES = {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}


def branch_changers(tables: Tables, topology: Topology) -> dict[str, np.ndarray]:
    """Return the columns `tap_changer` and `phase_shifter`. A transformer with an open end has neither."""
    branch, inner = topology.branch, topology.bus.index[topology.bus.is_internal]
    columns = {KINDS[kind].column: np.full(len(branch), None) for kind in ("tap", "shift")}
    for table in _PREFIXES:
        if tables[table].empty:
            continue
        rows = np.flatnonzero(branch.table == table).reshape(-1, len(tables[table]))  # by winding
        ends = np.append(branch.from_bus.to_numpy()[rows], branch.to_bus.to_numpy()[rows], axis=0)
        for position, row in _with_range(tables, table):
            outer = [bus for bus in ends[:, position].tolist() if bus not in inner]
            for kind, (_, changer) in _changers(table, row, outer).items() if len(outer) > 1 else ():
                winding = WINDINGS.index(row["tap_side"]) if table == "trafo3w" else 0
                columns[KINDS[kind].column][rows[winding, position]] = changer
    return columns


def _with_range(tables: Tables, table: str) -> Iterator[tuple[int, dict[str, Any]]]:
    rows = _with_numbers(tables[table])
    has_range = np.any([rows[f"{tap}_min"] < rows[f"{tap}_max"] for tap in _PREFIXES[table]], axis=0)
    chosen = np.flatnonzero(has_range & ~rows.tap_dependency_table & ~rows.tap_dependent_impedance)
    yield from zip(chosen.tolist(), rows.iloc[chosen].to_dict("records"), strict=True)


def _with_numbers(rows: pd.DataFrame) -> pd.DataFrame:
    """A limit on the position that is no number counts as absent."""
    limits = rows.columns.intersection(["tap_min", "tap_max", "tap2_min", "tap2_max", "max_step"])
    return rows.assign(**{name: pd.to_numeric(rows[name], errors="coerce").astype(float) for name in limits})


def _changers(table: str, row: dict[str, Any], buses: list[int]) -> dict[str, tuple[str, Changer]]:
    """Return a transformer's first changer of each kind, with the prefix of its columns."""
    found: dict[str, tuple[str, Changer]] = {}
    for tap in _PREFIXES[table]:
        if (changer := _changer(table, row, tap, buses)) is not None:
            kind = "tap" if changer.law == "ratio" and not changer.quadrature else "shift"
            if not changer.fault(kind):
                found.setdefault(kind, (tap, changer))
    return found


def _changer(table: str, row: dict[str, Any], tap: str, buses: list[int]) -> Changer | None:
    """An empty changer type counts as a ratio. pandapower passes over its position, so the Grid is at neutral."""
    side, kind, neutral = (row[f"{tap}_{name}"] for name in ("side", "changer_type", "neutral"))
    share, degree = np.nan_to_num([row[f"{tap}_step_percent"] / 100, row[f"{tap}_step_degree"]]).tolist()
    at_star = table == "trafo3w" and bool(row["tap_at_star_point"])
    if not side or kind == "Tabular" or (at_star and kind == "Ideal") or not row[f"{tap}_min"] < row[f"{tap}_max"]:
        return None
    acts = kind and isfinite(row[f"{tap}_pos"]) and not (at_star and np.isnan(row[f"{tap}_step_degree"]))
    positions = row[f"{tap}_pos"] if acts else neutral, row[f"{tap}_min"], row[f"{tap}_max"]
    shared: dict[str, Any] = {"neutral": neutral}
    if table == "trafo3w" and not at_star:  # as offsets, which stay when a study renumbers the buses
        shared["other_buses"] = " ".join(str(bus - buses[0]) for bus in buses)
    if kind == "Ideal":
        sign = 1 if side == "hv" else -1
        return Changer("angle" if degree else "chord", *positions, sign * (degree or share), **shared)
    along, across = share * cos(radians(degree)), share * sin(radians(degree)) * (degree % 180 != 0)
    return Changer(
        "ratio", *positions, along, across, is_at_to_bus=(side != "hv") != at_star, is_inverse=at_star, **shared
    )


def switched_shunts(tables: Tables, topology: Topology) -> np.ndarray:
    """Return each bus's changer. Equal shunts are switched together, and of unequal ones only the largest."""
    shunt, found = tables["shunt"], np.full(len(topology.bus), None)
    if shunt.empty:
        return found
    ratio = (tables["bus"].vn_kv.loc[shunt.bus].to_numpy() / shunt.vn_kv).fillna(1.0) ** 2
    rows = _with_numbers(shunt).assign(
        node=topology.nodes(shunt.bus), mvar=-shunt.q_mvar * ratio, mw=shunt.p_mw * ratio
    )
    banks: dict[tuple[Any, ...], dict[int, float]] = {}
    for index, row in rows[rows.in_service & ~rows.step_dependency_table].to_dict("index").items():
        banks.setdefault((row["node"], row["mvar"], row["mw"], row["max_step"]), {})[index] = row["step"]
    for (node, mvar, mw, most), steps in banks.items():
        count, at = len(steps), topology.bus.index.get_loc(node)
        bank = Changer("power", sum(steps.values()) / count, 0.0, most, count * mvar, count * mw, shunts=tuple(steps))
        if most and not bank.fault("shunt") and (found[at] is None or _reach(bank) > _reach(found[at])):
            found[at] = bank
    return found


def _reach(bank: Changer) -> float:
    return abs(bank.step) * bank.highest


def write_positions(net: Any, controls: pd.DataFrame) -> None:
    """Set a net's `tap_pos` and its shunts' `step` to one period's rows of the table `controls`.

    Where pandapower would pass over a position, the empty `tap_changer_type` or `tap_step_degree` is filled in.
    """
    if controls.duplicated(["control", "element", "id"]).any():
        raise InputError("A net holds one position for each control. Give the rows of one period and one operator.")
    tables, cells = check_tables(net, Report("The net")), []
    for kind, table, index, position in controls[["control", "element", "id", "position"]].to_numpy():
        if table not in ("shunt", *_PREFIXES) or index not in tables[table].index:
            raise InputError(f"The net has no {table} {index}, so these are not its controls.")
        if table == "shunt":
            cells.append((table, index, "step", position))
            continue
        row = _with_numbers(tables[table].loc[[index]]).to_dict("records")[0]
        if kind not in (found := _changers(table, row, [0])):
            raise InputError(f"The net's {table} {index} has no {kind} to set, so these are not its controls.")
        tap, changer = found[kind]
        cells.append((table, index, f"{tap}_pos", position))
        if not row[f"{tap}_changer_type"]:
            cells.append((table, index, f"{tap}_changer_type", "Ratio"))
        if changer.is_inverse and np.isnan(row["tap_step_degree"]):
            cells.append((table, index, "tap_step_degree", 0.0))
    for table, index, column, value in cells:
        kind = object if isinstance(value, str) else float
        net[table][column] = net[table].reindex(columns=[column])[column].astype(kind)
        net[table].loc[index, column] = value

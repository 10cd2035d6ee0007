"""A net's tap changers and shunt steps as the Grid's changers, and solved positions back into the net."""

from collections.abc import Iterator
from dataclasses import replace
from math import cos, isfinite, radians, sin
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.characteristics import source_of, steps_of, voltage_at_taps
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import SHORT_CIRCUIT_VOLTAGES, WINDINGS
from opfdist.formats.pandapower.tables import Tables, check_tables
from opfdist.formats.pandapower.topology import Topology
from opfdist.grid.changers import KINDS, Changer, branch_changer, shunt_changer

_PREFIXES = {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}
_EXACT = 1e-9  # pandapower takes a characteristic as it stands, so nearly even steps must stay uneven
_WHOLE = 1e-6  # a position this near to a step of a characteristic is that step
_MOST_STEPS = 1000  # of a characteristic. This bounds the work that a file can ask for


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
            for kind, (_, changer) in _changers(table, row, outer, tables).items() if len(outer) > 1 else ():
                winding = WINDINGS.index(row["tap_side"]) if table == "trafo3w" else 0
                columns[KINDS[kind].column][rows[winding, position]] = changer
    return columns


def _with_range(tables: Tables, table: str) -> Iterator[tuple[int, dict[str, Any]]]:
    rows = _with_numbers(tables[table])
    has_range = np.any([rows[f"{tap}_min"] < rows[f"{tap}_max"] for tap in _PREFIXES[table]], axis=0)
    chosen = np.flatnonzero(has_range)
    yield from zip(chosen.tolist(), rows.iloc[chosen].to_dict("records"), strict=True)


def _with_numbers(rows: pd.DataFrame) -> pd.DataFrame:
    """A limit on the position that is no number counts as absent."""
    limits = rows.columns.intersection(["tap_min", "tap_max", "tap2_min", "tap2_max", "max_step"])
    return rows.assign(**{name: pd.to_numeric(rows[name], errors="coerce").astype(float) for name in limits})


def _changers(table: str, row: dict[str, Any], buses: list[int], tables: Tables) -> dict[str, tuple[str, Changer]]:
    """Return a transformer's first changer of each kind, with the prefix of its columns."""
    if row["tap_dependency_table"] or row["tap_dependent_impedance"]:
        return _by_characteristic(table, row, buses, tables)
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
    if table == "trafo3w" and not at_star:
        shared["other_buses"] = _offsets(buses)
    if kind == "Ideal":
        sign = 1 if side == "hv" else -1
        return Changer("angle" if degree else "chord", *positions, sign * (degree or share), **shared)
    along, across = share * cos(radians(degree)), share * sin(radians(degree)) * (degree % 180 != 0)
    return Changer(
        "ratio", *positions, along, across, is_at_to_bus=(side != "hv") != at_star, is_inverse=at_star, **shared
    )


def _offsets(buses: list[int]) -> str:
    """Unlike the buses' numbers, these stay when a study renumbers the buses."""
    return " ".join(str(bus - buses[0]) for bus in buses)


def _by_characteristic(
    table: str, row: dict[str, Any], buses: list[int], tables: Tables
) -> dict[str, tuple[str, Changer]]:
    """Return the changer `tap` of a transformer whose steps are in a table, or whose impedance follows curves.

    A trafo3w has none if its short-circuit voltages change, because those alter all three of its branches.
    """
    low, high, side = row["tap_min"], row["tap_max"], row["tap_side"]
    if not (side and row["in_service"] and 0 < high - low <= _MOST_STEPS):
        return {}
    positions = np.append(np.arange(low, high + 1), row["tap_pos"])
    read = _from_table if row["tap_dependency_table"] else _from_curves
    if (found := read(table, row, positions, tables)) is None:
        return {}
    winding, voltages = found
    at_star = table == "trafo3w" and bool(row["tap_at_star_point"])
    is_at_to_bus = (side != "hv") != at_star
    with np.errstate(all="ignore"):
        if table == "trafo":
            impedance = voltages[1] + 1j * np.sign(voltages[0]) * np.sqrt(voltages[0] ** 2 - voltages[1] ** 2)
        elif (voltages == voltages[:, :1]).all():
            impedance = np.full(len(positions), 1j)
        else:
            return {}
        ratio = winding if side == "hv" else 1 / winding
        impedance = impedance / np.abs(ratio) ** 2 if is_at_to_bus else impedance
        kind = "shift" if np.ptp(np.angle(ratio)) > _EXACT else "tap"
    values = ratio[:-1], impedance[:-1], low, ratio[-1], impedance[-1]
    changer = branch_changer(kind, *values, position=row["tap_pos"], is_at_to_bus=is_at_to_bus, tolerance=_EXACT)
    if changer is None:
        return {}
    return {kind: ("tap", replace(changer, other_buses=_offsets(buses) if table == "trafo3w" and not at_star else ""))}


def _from_table(
    table: str, row: dict[str, Any], positions: np.ndarray, tables: Tables
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the winding's complex voltage at each position, and a row for each short-circuit voltage."""
    values = _looked_up(table, row["id_characteristic_table"], positions, tables)
    if row["tap_dependent_impedance"] or np.isnan(values).any():
        return None
    return values[0] * np.exp(1j * np.radians(values[1])), values[2:]


def _from_curves(
    table: str, row: dict[str, Any], positions: np.ndarray, tables: Tables
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the same for an even ratio with tap_dependent_impedance."""
    even = _changer(table, row, "tap", [0])
    if even is None or even.law != "ratio" or even.is_inverse or even.position != row["tap_pos"]:
        return None
    voltages = [voltage_at_taps(row, voltage, positions, tables) for voltage in SHORT_CIRCUIT_VOLTAGES[table]]
    return np.array([even.winding(position) for position in positions]), np.array(voltages)


def _columns(table: str) -> list[str]:
    return ["p_mw", "q_mvar"] if table == "shunt" else ["voltage_ratio", "angle_deg", *SHORT_CIRCUIT_VOLTAGES[table]]


def _looked_up(table: str, characteristic: float, positions: np.ndarray, tables: Tables) -> np.ndarray:
    """Return a row for each column of a characteristic, with NaN at a position that it lacks."""
    return steps_of(table, characteristic, _columns(table), tables).reindex(positions).to_numpy(float).T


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
    changers: list[tuple[int, Changer | None]] = []
    for (node, mvar, mw, most), steps in banks.items():
        count = len(steps)
        bank = Changer("power", sum(steps.values()) / count, 0.0, most, count * mvar, count * mw, shunts=tuple(steps))
        changers.append((node, bank if most and not bank.fault("shunt") else None))
    tabled = rows.assign(ratio=ratio)[rows.in_service & rows.step_dependency_table]
    for (node, *_), equal in tabled.groupby(["node", "id_characteristic_table", "ratio", "max_step"]):
        changers.append((node, _tabled_shunts(equal, tables)))
    for node, changer in changers:
        at = topology.bus.index.get_loc(node)
        if changer is not None and (found[at] is None or _reach(changer) > _reach(found[at])):
            found[at] = changer
    return found


def _tabled_shunts(equal: pd.DataFrame, tables: Tables) -> Changer | None:
    """Return the changer of shunts at one bus that share a characteristic. That may begin at step 0 or at step 1."""
    characteristic, ratio, most = equal[["id_characteristic_table", "ratio", "max_step"]].iloc[0]
    if not 0 < most <= _MOST_STEPS:
        return None
    steps = _looked_up("shunt", characteristic, np.arange(most + 1), tables) * ratio * len(equal)
    lowest = int(np.isnan(steps[:, 0]).any())
    mw, mvar = steps[:, lowest:]
    present = _looked_up("shunt", characteristic, equal.step.to_numpy(), tables).sum(axis=1) * ratio
    position = float(equal.step.mean())
    changer = shunt_changer(mw, -mvar, present[0], -present[1], lowest=lowest, position=position, tolerance=_EXACT)
    return changer and replace(changer, shunts=tuple(equal.index.tolist()))


def _reach(bank: Changer) -> float:
    return abs(bank.step) * (bank.highest - bank.lowest)


def write_positions(net: Any, controls: pd.DataFrame) -> None:
    """Set a net's `tap_pos` and its shunts' `step` to one period's rows of the table `controls`.

    Where pandapower would pass over a position, the empty `tap_changer_type` or `tap_step_degree` is filled in.
    pandapower cannot read between the steps of a characteristic table, so such a position gets a row there.
    """
    if controls.duplicated(["control", "element", "id"]).any():
        raise InputError("A net holds one position for each control. Give the rows of one period and one operator.")
    tables, cells, between = check_tables(net, Report("The net")), [], []
    for kind, table, index, position in controls[["control", "element", "id", "position"]].to_numpy():
        if table not in ("shunt", *_PREFIXES) or index not in tables[table].index:
            raise InputError(f"The net has no {table} {index}, so these are not its controls.")
        given = tables[table].loc[index]
        is_tabled = given["step_dependency_table" if table == "shunt" else "tap_dependency_table"]
        if is_tabled and abs(position - round(position)) <= _WHOLE:
            position = float(round(position))
        elif is_tabled:
            between.append((table, given["id_characteristic_table"], position))
        if table == "shunt":
            cells.append((table, index, "step", position))
            continue
        row = _with_numbers(tables[table].loc[[index]]).to_dict("records")[0]
        if kind not in (found := _changers(table, row, [0], tables)):
            raise InputError(f"The net's {table} {index} has no {kind} to set, so these are not its controls.")
        tap, changer = found[kind]
        cells.append((table, index, f"{tap}_pos", position))
        if is_tabled:
            continue
        if not row[f"{tap}_changer_type"]:
            cells.append((table, index, f"{tap}_changer_type", "Ratio"))
        if changer.is_inverse and np.isnan(row["tap_step_degree"]):
            cells.append((table, index, "tap_step_degree", 0.0))
    for table, characteristic, position in dict.fromkeys(between):
        _add_step(net, table, characteristic, position, tables)
    for table, index, column, value in cells:
        kind = object if isinstance(value, str) else float
        net[table][column] = net[table].reindex(columns=[column])[column].astype(kind)
        net[table].loc[index, column] = value


def _add_step(net: Any, table: str, characteristic: float, position: float, tables: Tables) -> None:
    """Add a row between the whole steps of a characteristic, on the kind of curve that the model follows."""
    from scipy.interpolate import PchipInterpolator

    steps = steps_of(table, characteristic, _columns(table), tables)
    whole = steps[steps.index % 1 == 0]
    if position in steps.index or len(whole) < 2:
        return
    values = PchipInterpolator(whole.index, whole.to_numpy(float))(position)
    rows = net[source_of(table)].astype({"step": float})
    added = {"id_characteristic": int(characteristic), "step": position} | dict(zip(whole, values, strict=True))
    net[source_of(table)] = pd.concat([rows, pd.DataFrame([added])], ignore_index=True)

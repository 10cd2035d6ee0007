"""A RAW file's loads, machines, FACTS shunts, and fixed and switched shunts."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.psse.buses import LOAD_BUS, Buses, joined, name_ids
from opfdist.formats.psse.records import Records
from opfdist.formats.psse.sections import Case
from opfdist.formats.psse.steps import shunt_changers
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Shunt, make_table
from opfdist.words import listed

_UNSTATED_MW = 9999.0  # PSS/E's default for a limit; other programs write 9999.9, 10000 or 99999
_VAST_MW = 99999.0
_RANGE_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR = 2, 3  # values of WMOD


def _placed(case: Case, buses: Buses, section: str, id_field: str, kind: str, letter: str) -> dict[str, Any]:
    """Return the columns that say where each record's equipment is, and what it is called."""
    records = case[section]
    numbers, ids = buses.numbers(records, "ibus"), records.texts(id_field, "1")
    names = [
        f"B{number}-{letter}{identifier}"
        for number, identifier in zip(numbers, name_ids(case, records, id_field), strict=True)
    ]
    return {
        "bus": buses.at(numbers, kind, ids),
        "in_service": records.is_on(),
        "name": names,
        "file_id": joined(numbers, ids),
    }


def _numbered(tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables)
    return table.set_axis(pd.Index(np.arange(1, len(table) + 1), name=table.index.name))


def read_loads(case: Case, buses: Buses) -> tuple[pd.DataFrame, Array]:
    """Return the load table, and the complex MVA that each row draws at the file's own voltages.

    A load's parts of constant current and admittance count as they are at 1 pu. As a shunt, the latter would be exact,
    but could be neither scaled nor shed. Its distributed generation is a further row, which is no demand.
    """
    records = case["load"]
    columns = _placed(case, buses, "load", "loadid", "L", "L")
    constant = records.numbers("pl") + 1j * records.numbers("ql")
    current = records.numbers("ip") + 1j * records.numbers("iq")
    admittance = records.numbers("yp") - 1j * records.numbers("yq")  # an inductive YQ is negative
    power, varies = constant + current + admittance, (current != 0) | (admittance != 0)
    table = make_table("load", np.arange(len(records)), p_mw=power.real, q_mvar=power.imag, **columns)
    if len(at := np.unique(columns["bus"][varies & columns["in_service"]])):
        case.notes.append(f"Loads that vary with the voltage count as they are at 1 pu, at bus {listed(at)}.")
    vm = np.nan_to_num(np.abs(buses.stored.reindex(columns["bus"]).to_numpy()), nan=1.0)

    generation = (records.numbers("dgenp") + 1j * records.numbers("dgenq")) * (records.integers("dgenm") != 0)
    fed, taken = table[generation != 0], -generation[generation != 0]
    names = pd.Series([f"{name.strip()}-DG" for name in fed["name"]], fed.index, object)
    fed = fed.assign(p_mw=taken.real, q_mvar=taken.imag, is_demand=False, name=names)
    return _numbered([table, fed]), np.concatenate([constant + current * vm + admittance * vm**2, taken])


def read_generators(case: Case, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """Return the gen table, with the machines and then the FACTS shunts, and the voltage set-points by bus."""
    parts = [_machines(case, buses), _compensators(case, buses)]
    return _numbered([table for table, _ in parts]), pd.concat([targets for _, targets in parts])


def _machines(case: Case, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    records = case["generator"]
    columns = _placed(case, buses, "generator", "machid", "M", "G")
    names = np.array(columns["name"], object)
    is_at_load_bus = buses.types[buses.numbers(records, "ibus")].to_numpy() == LOAD_BUS
    if len(idle := names[is_at_load_bus & columns["in_service"]]):
        case.notes.append(
            f"These machines are at buses of type 1, so they inject nothing, as in PSS/E: {listed(idle)}."
        )
    columns["in_service"] = columns["in_service"] & ~is_at_load_bus
    is_live = columns["in_service"] & buses.column("in_service", columns["bus"])
    p, q = records.numbers("pg"), records.numbers("qg")
    columns |= _active_limits(case, p, is_live, names)
    columns |= _reactive_limits(records, p, columns["p_min_mw"], is_live)
    regulates = is_live & (columns["q_min_mvar"] < columns["q_max_mvar"])
    costs = [Polynomial((0.0, 1.0))] * len(records)
    table = make_table("gen", np.arange(len(records)), p_mw=p, q_mvar=q, cost_p=costs, **columns)
    return table, _targets(records, "vs", "ireg", columns["bus"], regulates, buses)


def _active_limits(case: Case, p: Array, is_live: Array, names: Array) -> dict[str, Array]:
    records = case["generator"]
    low, high = records.numbers("pb", -_UNSTATED_MW), records.numbers("pt", _UNSTATED_MW)
    records.refuse(is_live & (low > high), "pb", "is {}, above PT of {}", low, high)
    is_held = (low == 0) & (high == 0) & (p != 0)
    has_no_floor = low <= -_UNSTATED_MW
    has_no_ceiling = (high >= _UNSTATED_MW) & (high <= _UNSTATED_MW + 1) | (high >= _VAST_MW)
    for is_noted, note in (
        (is_held, "have no range, and keep their set-points"),
        (
            has_no_floor | has_no_ceiling,
            "lack a limit on P, so they may go down to 0 or up without end; a table of costs can give limits too",
        ),
        ((low < 0) & ~has_no_floor, "have a PB below 0, so they may draw power"),
    ):
        if len(noted := names[is_noted & is_live]):
            case.notes.append(f"These units {note}: {listed(noted)}.")
    floor = np.minimum(np.minimum(p, 0), high)
    return {
        "p_min_mw": np.select([is_held, has_no_floor], [p, floor], low),
        "p_max_mw": np.select([is_held, has_no_ceiling], [p, np.inf], high),
    }


def _reactive_limits(records: Records, p: Array, p_min: Array, is_live: Array) -> dict[str, Array]:
    """A wind machine's Q may follow from its power factor WPF: as a range that narrows with P, or as a fixed share."""
    low, high = records.numbers("qb", -_UNSTATED_MW), records.numbers("qt", _UNSTATED_MW)
    mode, factor = records.integers("wmod", 0, range(5)), records.numbers("wpf", 1.0)
    has_range, is_fixed = mode == _RANGE_FROM_POWER_FACTOR, mode == _FIXED_POWER_FACTOR
    records.refuse(is_live & ~has_range & ~is_fixed & (low > high), "qb", "is {}, above QT of {}", low, high)
    q_per_p = reactive_share(records, "wpf", factor, is_live & (has_range | is_fixed))
    reach = np.abs(q_per_p * p)
    narrows = has_range & (reach > 0) & (p > 0) & (p_min >= 0)
    return {
        "q_min_mvar": np.select([has_range, is_fixed], [-reach, -np.inf], low),
        "q_max_mvar": np.select([has_range, is_fixed], [reach, np.inf], high),
        "q_per_p": np.where(is_fixed, q_per_p, np.nan),
        "pc2_mw": np.where(narrows, p, 0.0),
        "qc2_min_mvar": np.where(narrows, -reach, 0.0),
        "qc2_max_mvar": np.where(narrows, reach, 0.0),
    }


def reactive_share(records: Records, name: str, factor: Array, where: Array) -> Array:
    """Return Q / P for a power factor. A negative one gives Q the opposite sign to P."""
    is_valid = (np.abs(factor) > 1e-6) & (np.abs(factor) <= 1)
    records.refuse(where & ~is_valid, name, "is {}, but a power factor must be within ±1, and not 0", factor)
    valid = np.where(is_valid, factor, 1.0)
    return np.sqrt(1 - valid**2) / valid


def _compensators(case: Case, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """A FACTS device without a second bus is a shunt, whose Q is free within ±SHMX."""
    records = case["facts"]
    names, is_on = records.texts("name"), records.integers("mode", 1) != 0
    is_shunt = records.integers("jbus") == 0
    numbers = buses.numbers(records, "ibus", is_shunt)
    buses.at(np.abs(records.integers("jbus")), "A", names)
    bus, reach = buses.at(numbers, "A", names), np.abs(records.numbers("shmx", _UNSTATED_MW))
    case.left_out += [f"the series FACTS device {names[row]}" for row in np.flatnonzero(is_on & ~is_shunt)]
    if used := [names[row] for row in np.flatnonzero(is_on & is_shunt)]:
        case.notes.append(
            f"These FACTS shunts are generators, with the range of Q that they have at 1 pu: {listed(used)}."
        )
    limits = {"p_min_mw": 0.0, "p_max_mw": 0.0, "q_min_mvar": -reach, "q_max_mvar": reach}
    table = make_table("gen", np.arange(len(records)), bus=bus, in_service=is_on, name=names, file_id=names, **limits)
    return table[is_shunt], _targets(records, "vset", "fcreg", bus, is_on & is_shunt, buses)


def _targets(records: Records, value: str, remote: str, at_bus: Array, is_live: Array, buses: Buses) -> pd.Series:
    """Return voltage set-points by the bus that they hold for: the one in the field `remote`, or the device's own."""
    held = np.abs(records.integers(remote))
    held = np.where(np.isin(held, buses.types.index), held, at_bus)
    return pd.Series(records.numbers(value, 1.0), held)[is_live]


def add_shunts(case: Case, buses: Buses) -> None:
    """Add the shunts in service to their buses. At each bus, the first switched one with steps may be controlled."""
    devices: dict[int, list[Shunt]] = defaultdict(list)
    old = case["bus"]  # up to version 30, a bus's own record holds its fixed shunt
    for number, g, b in zip(
        old.integers("ibus").tolist(), old.numbers("gl").tolist(), old.numbers("bl").tolist(), strict=True
    ):
        if g or b:
            devices[number].append(Shunt(f"{number}-1", f"B{number}-SH1", g, b))

    fixed, placed = case["fixshunt"], _placed(case, buses, "fixshunt", "shntid", "F", "SH")
    g, b = fixed.numbers("gl").tolist(), fixed.numbers("bl").tolist()
    for row in np.flatnonzero(placed["in_service"]):
        devices[int(placed["bus"][row])].append(
            Shunt(placed["file_id"][row], placed["name"][row].strip(), g[row], b[row])
        )

    switched, placed = case["swshunt"], _placed(case, buses, "swshunt", "shntid", "S", "SwSH")
    ids = placed["file_id"] if case.version >= 35 else joined(buses.numbers(switched, "ibus"))
    rows, b = np.flatnonzero(placed["in_service"]), switched.numbers("binit").tolist()
    changers, held = {}, []
    for row, changer in zip(rows, shunt_changers(case, rows), strict=True):
        bus = int(placed["bus"][row])
        moves = changer is not None and bus not in changers
        if moves:
            changers[bus] = changer
        elif changer is not None:
            held.append(ids[row])
        devices[bus].append(Shunt(ids[row], placed["name"][row].strip(), 0.0, b[row], moves))
    if held:
        case.notes.append(f"`control` moves one switched shunt at each bus, so these stay put: {listed(held)}.")

    table = buses.table
    at_bus = [devices.get(number, ()) for number in table.index.tolist()]
    buses.table = table.assign(
        gs_mw=[float(sum(shunt.gs_mw for shunt in shunts)) for shunts in at_bus],
        bs_mvar=[float(sum(shunt.bs_mvar for shunt in shunts)) for shunts in at_bus],
        shunts=pd.Series([tuple(shunts) or None for shunts in at_bus], table.index, object),
        switched_shunt=pd.Series([changers.get(number) for number in table.index.tolist()], table.index, object),
    )

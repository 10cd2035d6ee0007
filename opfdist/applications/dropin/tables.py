"""A result as pandapower's `res_*` tables, with its columns, signs and values for elements out of service.

It works on arrays, since a time series does this at every step.
"""

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.pandapower.assembly import Assembly
from opfdist.formats.pandapower.injections import SIGNS, runs_forward
from opfdist.formats.pandapower.schema import WINDINGS
from opfdist.formats.pandapower.tables import Tables
from opfdist.grid.columns import Columns, columns_of, rows_of
from opfdist.report.result import Result

_POWERS = ("p_mw", "q_mvar")
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
# The columns of one branch end.
_END = ("p_{}_mw", "q_{}_mvar", "i_{}_ka", "vm_{}_pu", "va_{}_degree")
_EMPTY_IN_DC = {
    **{table: ["q_mvar"] for table in ("bus", *SIGNS) if table != "motor"},
    **{table: ["q_mvar", "vm_pu"] for table in ("shunt", "ward", "xward")},
    "dcline": ["q_from_mvar", "q_to_mvar"],
}


@np.errstate(all="ignore")
def result_tables(assembly: Assembly, result: Result, is_ac: bool) -> dict[str, Columns]:
    """Return the columns of each result table, with rows in the order of the net's own table."""
    parts = [columns_of(part) for part in (result.bus, result.internal_bus) if len(part)]
    names = ("vm_pu", "va_degree", "lam_p", "lam_q")
    buses = {name: np.concatenate([part[name] for part in parts]).astype(float) for name in names}
    buses["index"] = np.concatenate([part["bus"] for part in parts])
    if not is_ac:
        buses["vm_pu"] = np.where(np.isnan(buses["va_degree"]), np.nan, 1.0)
        buses["lam_q"] = 0.0 * buses["vm_pu"]
    given, ends = assembly.tables, _branch_ends(assembly, result, buses)
    tables = _branch_tables(ends, given) | _element_tables(assembly, result, buses, ends)
    if len(given["switch"]):
        tables["switch"] = _switch_table(given, tables, ends)
    if len(given["dcline"]):
        tables["dcline"] = _dcline_table(assembly, result, buses)
    net_buses = given.columns("bus")
    tables["bus"] = bus = {name: _at(buses, name, net_buses["index"]) for name in names} | _bus_powers(given, tables)
    for price in ("lam_p", "lam_q"):
        bus[price] = np.where(net_buses["in_service"] & np.isnan(bus["vm_pu"]), 0.0, bus[price])
    if not is_ac:
        for table in tables.keys() & _EMPTY_IN_DC.keys():
            tables[table] |= dict.fromkeys(_EMPTY_IN_DC[table], np.full(len(given[table]), np.nan))
    return tables


def _places(labels: Array, wanted: Array) -> Array:
    """Return the position of each wanted label, or -1."""
    if not len(labels):
        return np.full(len(wanted), -1)
    order = np.argsort(labels)
    places = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(labels) - 1)]
    return np.where(labels[places] == wanted, places, -1)


def _at(rows: Columns, column: str, wanted: Array, key: str = "index") -> Array:
    """Return a column's values in the rows that have these keys, with NaN where there is no such row."""
    return np.append(rows[column].astype(float), np.nan)[_places(rows[key], wanted)]


def _or_zero(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def _solved(rows: pd.DataFrame, solved: pd.DataFrame, names: tuple[str, ...]) -> Columns:
    """Return a table of the Grid with these result columns. They are 0 for what takes no part."""
    found, ids = columns_of(solved), rows.index.to_numpy()
    return columns_of(rows) | {name: _or_zero(_at(found, name, ids, str(rows.index.name))) for name in names}


def _of(rows: Columns, table: str) -> Columns:
    """Return the rows that came from one of the net's tables. They are in its order."""
    return rows_of(rows, rows["table"] == table)


def _branch_ends(assembly: Assembly, result: Result, buses: Columns) -> Columns:
    solved, bus = _solved(assembly.grid.branch, result.branch, _FLOWS), assembly.grid.bus
    ends = {name: solved[name] for name in ("table", "index", "from_bus", *_FLOWS)}
    for end in ("from", "to"):
        at = solved[f"{end}_bus"]
        ends[f"vm_{end}_pu"], ends[f"va_{end}_degree"] = _at(buses, "vm_pu", at), _at(buses, "va_degree", at)
        kv = ends[f"vm_{end}_pu"] * bus["base_kv"].to_numpy()[_places(bus.index.to_numpy(), at)]
        ends[f"i_{end}_ka"] = np.hypot(ends[f"p_{end}_mw"], ends[f"q_{end}_mvar"]) / (np.sqrt(3) * kv)
    return ends


def _terminals(**sides: tuple[Columns, str]) -> Columns:
    """Return branch ends under an element's names for its sides, and the losses between them."""
    table = {column.format(side): rows[column.format(end)] for side, (rows, end) in sides.items() for column in _END}
    losses = {"pl_mw": "p_{}_mw", "ql_mvar": "q_{}_mvar"}
    return table | {name: np.sum([table[end.format(side)] for side in sides], axis=0) for name, end in losses.items()}


def _branch_tables(ends: Columns, given: Tables) -> dict[str, Columns]:
    def rated_mva(res: Columns, table: str, side: str) -> Array:
        return np.sqrt(3) * res[f"i_{side}_ka"] * given.columns(table)[f"vn_{side}_kv"]

    def two_ended(table: str, *sides: str) -> Columns:
        rows = _of(ends, table)
        return _terminals(**{side: (rows, end) for side, end in zip(sides, ("from", "to"), strict=True)})

    line, rows = two_ended("line", "from", "to"), given.columns("line")
    line["i_ka"] = np.maximum(line["i_from_ka"], line["i_to_ka"])
    loading = 100 * line["i_ka"] / (rows["max_i_ka"] * rows["df"] * rows["parallel"])
    line["loading_percent"] = np.where(np.isfinite(rows["max_i_ka"]), loading, np.nan)

    trafo, rows = two_ended("trafo", "hv", "lv"), given.columns("trafo")
    rating = rows["sn_mva"] * rows["df"] * rows["parallel"]
    trafo["loading_percent"] = 100 * np.maximum(*(rated_mva(trafo, "trafo", side) for side in ("hv", "lv"))) / rating

    hv, mv, lv = (rows_of(ends, at) for at in np.split(np.flatnonzero(ends["table"] == "trafo3w"), len(WINDINGS)))
    trafo3w, rows = _terminals(hv=(hv, "from"), mv=(mv, "to"), lv=(lv, "to")), given.columns("trafo3w")
    shares = [rated_mva(trafo3w, "trafo3w", side) / rows[f"sn_{side}_mva"] for side in WINDINGS]
    trafo3w |= {"vm_internal_pu": hv["vm_to_pu"], "va_internal_degree": hv["va_to_degree"]}
    trafo3w["loading_percent"] = 100 * np.max(shares, axis=0)

    impedance = two_ended("impedance", "from", "to")
    impedance = {name: impedance[name] for name in (*_FLOWS, "pl_mw", "ql_mvar", "i_from_ka", "i_to_ka")}
    return {"line": line, "trafo": trafo, "trafo3w": trafo3w, "impedance": impedance}


def _served(load: pd.DataFrame, result: Result) -> Columns:
    """Return the fixed powers less what is shed or curtailed in the intact grid, each at its own power factor."""
    rows = columns_of(load)
    if "shed" not in result.tables:
        return rows
    cuts = result.shed[result.shed["element"] == "load"]
    if "outage" in cuts:
        cuts = cuts[cuts["outage"] == ""]
    amounts = {"index": cuts["id"].to_numpy(int), "amount": cuts["amount"].to_numpy()}
    share = _or_zero(_at(amounts, "amount", load.index.to_numpy()) / np.abs(rows["p_mw"]))
    return rows | {name: rows[name] * (1 - share) for name in _POWERS}


def _element_tables(assembly: Assembly, result: Result, buses: Columns, ends: Columns) -> dict[str, Columns]:
    """Return the tables of the elements at one bus. Each sums its constant, impedance and dispatched parts."""
    load, shunts = _served(assembly.grid.load, result), columns_of(assembly.shunts)
    gen, behind = _solved(assembly.grid.gen, result.gen, _POWERS), _of(ends, "xward")
    # Each kind of part, with a factor on its powers. An xward's source lies behind its branch, whose flow counts.
    kinds = (
        (load, -np.array([SIGNS[table] for table in load["table"].tolist()], float) * load["in_service"]),
        (shunts, _at(buses, "vm_pu", shunts["bus"]) ** 2),
        (gen, gen["table"] != "xward"),
        (behind | {"p_mw": behind["p_from_mw"], "q_mvar": behind["q_from_mvar"]}, 1.0),
    )
    parts = {name: np.concatenate([rows[name] for rows, _ in kinds]) for name in ("table", "index")}
    parts |= {name: np.concatenate([rows[name] * factor for rows, factor in kinds]) for name in _POWERS}

    tables: dict[str, Columns] = {}
    for table in ("shunt", *SIGNS):
        rows = assembly.tables.columns(table)
        if not len(rows["index"]):
            continue
        of_table = _of(parts, table)
        tables[table] = res = _summed(rows["index"], of_table["index"], of_table)
        if table == "gen":
            res |= {
                name: _or_zero(_at(buses, name, rows["bus"])) * rows["in_service"] for name in ("vm_pu", "va_degree")
            }
        if table in ("shunt", "ward", "xward"):
            res["vm_pu"] = _or_zero(_at(buses, "vm_pu", rows["bus"]))
        if table == "xward":
            res |= {"vm_internal_pu": behind["vm_to_pu"], "va_internal_degree": behind["va_to_degree"]}
    return tables


def _switch_table(given: Tables, tables: dict[str, Columns], ends: Columns) -> Columns:
    """Return the switches' currents. That of an ideal switch between buses is unknown."""
    switch, switches = given.columns("switch"), _of(ends, "switch")
    switches["i_ka"] = np.maximum(switches["i_from_ka"], switches["i_to_ka"])
    res = {name: _at(switches, name, switch["index"]) for name in (*_FLOWS, "i_ka")}
    for kind, table, sides in (("l", "line", ()), ("t", "trafo", ("hv", "lv")), ("t3", "trafo3w", WINDINGS)):
        rows, elements = np.flatnonzero(switch["et"] == kind), given.columns(table)
        at = _places(elements["index"], switch["element"][rows])
        if not sides:
            res["i_ka"][rows] = tables[table]["i_ka"][at]
        for side in sides:
            is_here = switch["bus"][rows] == elements[f"{side}_bus"][at]
            res["i_ka"][rows[is_here]] = tables[table][f"i_{side}_ka"][at[is_here]]
    res["i_ka"] = np.where(switch["closed"], res["i_ka"], 0.0)
    return res | {"loading_percent": 100 * res["i_ka"] / switch["in_ka"]}


def _dcline_table(assembly: Assembly, result: Result, buses: Columns) -> Columns:
    given, is_forward = assembly.tables.columns("dcline"), runs_forward(assembly.tables["dcline"]).to_numpy()
    solved = _solved(assembly.grid.dcline, result.dcline, _FLOWS)
    res = {"pl_mw": solved["p_from_mw"] + solved["p_to_mw"]}
    for end, other in (("from", "to"), ("to", "from")):
        for column in ("p_{}_mw", "q_{}_mvar"):
            res[column.format(end)] = np.where(is_forward, solved[column.format(end)], solved[column.format(other)])
        for column, name in (("vm_{}_pu", "vm_pu"), ("va_{}_degree", "va_degree")):
            res[column.format(end)] = _or_zero(_at(buses, name, given[f"{end}_bus"])) * given["in_service"]
    return res


def _bus_powers(given: Tables, tables: dict[str, Columns]) -> Columns:
    """Return what the elements at each of the user's buses consume together. A DC line counts as a branch."""
    bus, present = given.columns("bus"), [table for table in ("shunt", *SIGNS) if table in tables]
    at = np.concatenate([given.columns(table)["bus"] for table in present])
    consumed = {
        name: np.concatenate([-SIGNS.get(table, -1) * tables[table][name] for table in present]) for name in _POWERS
    }
    return {
        name: np.where(bus["in_service"], total, np.nan) for name, total in _summed(bus["index"], at, consumed).items()
    }


def _summed(labels: Array, at: Array, parts: Columns) -> Columns:
    places = _places(labels, at)
    return {name: np.bincount(places, parts[name].astype(float), len(labels)).astype(float) for name in _POWERS}

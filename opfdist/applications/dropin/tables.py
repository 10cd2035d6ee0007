"""A result as pandapower's `res_*` tables, with its columns, signs and values for elements out of service."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfdist.formats.pandapower.assembly import Assembly
from opfdist.formats.pandapower.injections import SIGNS, runs_forward
from opfdist.formats.pandapower.schema import WINDINGS
from opfdist.formats.pandapower.tables import Tables
from opfdist.report.result import Result

_POWERS = ["p_mw", "q_mvar"]
_FLOWS = ["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]
# The columns of one branch end.
_END = ("p_{}_mw", "q_{}_mvar", "i_{}_ka", "vm_{}_pu", "va_{}_degree")
_EMPTY_IN_DC = {
    **{table: ["q_mvar"] for table in ("bus", *SIGNS) if table != "motor"},
    **{table: ["q_mvar", "vm_pu"] for table in ("shunt", "ward", "xward")},
    "dcline": ["q_from_mvar", "q_to_mvar"],
}


def result_tables(assembly: Assembly, result: Result, is_ac: bool) -> dict[str, pd.DataFrame]:
    """Return the columns of each result table, with rows in the order of the net's own table."""
    buses = pd.concat([part for part in (result.bus, result.internal_bus) if len(part)]).set_index("bus")
    buses = buses[["vm_pu", "va_degree", "lam_p", "lam_q"]].reindex(assembly.topology.node.index).astype(float)
    if not is_ac:
        buses["vm_pu"] = np.where(buses.va_degree.isna(), np.nan, 1.0)
        buses["lam_q"] = 0.0 * buses.vm_pu
    given, ends = assembly.tables, _branch_ends(assembly, result, buses)
    tables = _branch_tables(ends, given) | _element_tables(assembly, result, buses, ends)
    if len(given["switch"]):
        tables["switch"] = _switch_table(given, tables, ends)
    if len(given["dcline"]):
        tables["dcline"] = _dcline_table(assembly, result, buses)
    tables["bus"] = buses.loc[given["bus"].index].join(_bus_powers(given, tables))
    tables["bus"].loc[given["bus"].in_service & tables["bus"].vm_pu.isna(), ["lam_p", "lam_q"]] = 0.0
    if not is_ac:
        for table in tables.keys() & _EMPTY_IN_DC.keys():
            tables[table][_EMPTY_IN_DC[table]] = np.nan
    return tables


def _solved(rows: pd.DataFrame, solved: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return a table of the Grid with these result columns. They are 0 for what takes no part."""
    values = solved.set_index(rows.index.name)[columns].reindex(rows.index).astype(float).fillna(0.0)
    return rows.assign(**values)


def _of(rows: pd.DataFrame, table: str) -> pd.DataFrame:
    """Return the rows that came from one of the net's tables, under their indices there."""
    return rows[rows.table == table].set_index("index")


def _branch_ends(assembly: Assembly, result: Result, buses: pd.DataFrame) -> pd.DataFrame:
    ends = _solved(assembly.grid.branch, result.branch, _FLOWS)
    for end in ("from", "to"):
        at = ends[f"{end}_bus"]
        ends[[f"vm_{end}_pu", f"va_{end}_degree"]] = buses.loc[at, ["vm_pu", "va_degree"]].to_numpy()
        kv = ends[f"vm_{end}_pu"] * assembly.grid.bus.base_kv.loc[at].to_numpy()
        ends[f"i_{end}_ka"] = np.hypot(ends[f"p_{end}_mw"], ends[f"q_{end}_mvar"]) / (np.sqrt(3) * kv)
    return ends


def _terminals(**sides: tuple[pd.DataFrame, str]) -> pd.DataFrame:
    """Return branch ends under an element's names for its sides, and the losses between them."""
    table = pd.DataFrame(
        {column.format(side): rows[column.format(end)] for side, (rows, end) in sides.items() for column in _END}
    )
    return table.assign(
        pl_mw=sum(table[f"p_{side}_mw"] for side in sides), ql_mvar=sum(table[f"q_{side}_mvar"] for side in sides)
    )


def _branch_tables(ends: pd.DataFrame, given: Tables) -> dict[str, pd.DataFrame]:
    def rated_mva(res: pd.DataFrame, table: str, side: str) -> pd.Series:
        return np.sqrt(3) * res[f"i_{side}_ka"] * given[table][f"vn_{side}_kv"]

    line, impedance = (
        _terminals(**{end: (_of(ends, table), end) for end in ("from", "to")}) for table in ("line", "impedance")
    )
    line["i_ka"] = np.maximum(line.i_from_ka, line.i_to_ka)
    line["loading_percent"] = 100 * line.i_ka / (given["line"].max_i_ka * given["line"].df * given["line"].parallel)
    line["loading_percent"] = line.loading_percent.where(np.isfinite(given["line"].max_i_ka))

    trafo = _terminals(hv=(_of(ends, "trafo"), "from"), lv=(_of(ends, "trafo"), "to"))
    rating = given["trafo"].sn_mva * given["trafo"].df * given["trafo"].parallel
    trafo["loading_percent"] = 100 * np.maximum(*(rated_mva(trafo, "trafo", side) for side in ("hv", "lv"))) / rating

    windings, count = _of(ends, "trafo3w"), len(given["trafo3w"])
    hv, mv, lv = (windings.iloc[position * count : (position + 1) * count] for position in range(3))
    trafo3w = _terminals(hv=(hv, "from"), mv=(mv, "to"), lv=(lv, "to"))
    shares = [rated_mva(trafo3w, "trafo3w", side) / given["trafo3w"][f"sn_{side}_mva"] for side in WINDINGS]
    trafo3w = trafo3w.assign(
        vm_internal_pu=hv.vm_to_pu, va_internal_degree=hv.va_to_degree, loading_percent=100 * np.max(shares, axis=0)
    )
    impedance = impedance[[*_FLOWS, "pl_mw", "ql_mvar", "i_from_ka", "i_to_ka"]]
    return {"line": line, "trafo": trafo, "trafo3w": trafo3w, "impedance": impedance}


def _served(load: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Return the fixed powers less what is shed or curtailed in the intact grid, each at its own power factor."""
    if "shed" not in result.tables:
        return load
    cuts = result.shed[result.shed["element"] == "load"]
    if "outage" in cuts:
        cuts = cuts[cuts["outage"] == ""]
    share = (cuts.set_index("id")["amount"] / load["p_mw"].abs()).reindex(load.index).fillna(0.0)
    return load.assign(**load[_POWERS].mul(1 - share, axis=0))


def _element_tables(
    assembly: Assembly, result: Result, buses: pd.DataFrame, ends: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return the tables of the elements at one bus. Each sums its constant, impedance and dispatched parts."""
    load, shunts = _served(assembly.grid.load, result), assembly.shunts
    fixed = load.assign(**load[_POWERS].mul(-load.table.map(SIGNS).astype(float) * load.in_service, axis=0))
    impedances = shunts.assign(**shunts[_POWERS].mul(buses.vm_pu.loc[shunts.bus].to_numpy() ** 2, axis=0))
    dispatched = _solved(assembly.grid.gen, result.gen, _POWERS)
    # An xward's source lies behind its branch, whose flow is what the bus sees.
    behind = ends[ends.table == "xward"].assign(p_mw=ends.p_from_mw, q_mvar=ends.q_from_mvar)
    kinds = (fixed, impedances, dispatched[dispatched.table != "xward"], behind)
    parts = pd.concat([kind[["table", "index", *_POWERS]] for kind in kinds if len(kind)])

    tables: dict[str, pd.DataFrame] = {}
    for table in ("shunt", *SIGNS):
        rows = assembly.tables[table]
        if rows.empty:
            continue
        own = parts[parts.table == table]
        tables[table] = _summed(rows.index, own["index"], own[_POWERS])
        voltage = buses.loc[rows.bus, ["vm_pu", "va_degree"]].set_axis(rows.index).fillna(0.0)
        if table == "gen":
            tables[table] = tables[table].join(voltage.mul(rows.in_service, axis=0))
        if table in ("shunt", "ward", "xward"):
            tables[table]["vm_pu"] = voltage.vm_pu
        if table == "xward":
            source = _of(ends, table)
            tables[table] = tables[table].assign(vm_internal_pu=source.vm_to_pu, va_internal_degree=source.va_to_degree)
    return tables


def _switch_table(given: Tables, tables: dict[str, pd.DataFrame], ends: pd.DataFrame) -> pd.DataFrame:
    """Return the switches' currents. That of an ideal switch between buses is unknown."""
    switch, own = given["switch"], _of(ends, "switch")
    res = own[_FLOWS].assign(i_ka=np.maximum(own.i_from_ka, own.i_to_ka)).reindex(switch.index)
    at_line = switch[switch.et == "l"]
    res.loc[at_line.index, "i_ka"] = tables["line"].i_ka.loc[at_line.element].to_numpy()
    for kind, table, sides in (("t", "trafo", ("hv", "lv")), ("t3", "trafo3w", WINDINGS)):
        rows = switch[switch.et == kind]
        for side in sides:
            here = rows[rows.bus.to_numpy() == given[table][f"{side}_bus"].loc[rows.element].to_numpy()]
            res.loc[here.index, "i_ka"] = tables[table][f"i_{side}_ka"].loc[here.element].to_numpy()
    res["i_ka"] = res.i_ka.where(switch.closed, 0.0)
    return res.assign(loading_percent=100 * res.i_ka / switch.in_ka)


def _dcline_table(assembly: Assembly, result: Result, buses: pd.DataFrame) -> pd.DataFrame:
    given = assembly.tables["dcline"]
    solved = _of(_solved(assembly.grid.dcline, result.dcline, _FLOWS), "dcline")
    res = pd.DataFrame({"pl_mw": solved.p_from_mw + solved.p_to_mw})
    for end, other in (("from", "to"), ("to", "from")):
        for column in ("p_{}_mw", "q_{}_mvar"):
            res[column.format(end)] = solved[column.format(end)].where(
                runs_forward(given), solved[column.format(other)]
            )
        voltage = buses.loc[given[f"{end}_bus"], ["vm_pu", "va_degree"]].set_axis(given.index).fillna(0.0)
        res[[f"vm_{end}_pu", f"va_{end}_degree"]] = voltage.mul(given.in_service, axis=0).to_numpy()
    return res


def _bus_powers(given: Tables, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return what the elements at each of the user's buses consume together. A DC line counts as a branch."""
    bus, present = given["bus"], [table for table in ("shunt", *SIGNS) if table in tables]
    at = np.concatenate([given[table].bus for table in present])
    consumed = np.concatenate([-SIGNS.get(table, -1) * tables[table][_POWERS].to_numpy() for table in present])
    return _summed(bus.index, at, consumed).where(bus.in_service, axis=0)


def _summed(index: pd.Index, at: ArrayLike, powers: ArrayLike) -> pd.DataFrame:
    total = np.zeros((len(index), len(_POWERS)))
    np.add.at(total, index.get_indexer(at), np.asarray(powers, float))
    return pd.DataFrame(total, index, _POWERS)

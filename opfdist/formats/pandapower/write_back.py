"""Writes a study's answer into its operators' pandapower nets, so that a power flow on each reproduces it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.pandapower.changers import write_positions
from opfdist.formats.pandapower.injections import SIGNS, dc_set_points
from opfdist.formats.pandapower.reader import read_net
from opfdist.formats.pandapower.schema import SWITCHED, bus_columns
from opfdist.grid.study.members import Member

_POWERS = ["p_mw", "q_mvar"]
_ADDED = {"pv": "sgen", "battery": "storage", "flexible_load": "load"}  # a study's resources, by pandapower's tables
_ADDED |= {"heat_store": "load", "flexible": "load"}
_OTHER_UNITS = ("motor", "asymmetric_load", "asymmetric_sgen")  # their power is no pair of columns
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")


@dataclass(frozen=True)
class Answer:
    """One period's result tables."""

    tables: Mapping[str, pd.DataFrame]

    def of(self, table: str, operator: str | None) -> pd.DataFrame:
        rows = self.tables[table]
        return rows if operator is None else rows[rows["operator"] == operator]

    def voltages(self, operator: str | None = None) -> pd.DataFrame:
        """Return them by an operator's own bus numbers, or else by the study's."""
        rows = self.of("bus", operator).set_index("bus" if operator is None else "own_bus")
        return rows[["vm_pu", "va_degree"]].dropna()


def attached_net(net: Any, operator: str, member: Member, answer: Answer) -> Any:
    """Return a copy of the net that an operator brought to the study."""
    net, voltages = _copied(net), answer.voltages(operator)
    joined = answer.voltages().loc[list(member.joined.values())].set_axis(list(member.joined))
    voltages = pd.concat([voltages, joined]) if len(joined) else voltages
    _write_set_points(net, answer, operator, voltages)
    kept = _by_table(answer.of("gen", operator))
    slacks = net.gen[net.gen["in_service"] & ~net.gen.index.isin(kept.get("gen", pd.DataFrame()).index)]
    net.gen.loc[slacks.index, "in_service"] = False  # a slack gen holds no angle
    _add_sources(net, slacks["bus"], voltages)
    branch = answer.tables["branch"]
    is_own = (branch["operator"] == operator) & branch["own_branch"].notna()
    _add_exchanges(net, operator, answer, branch["branch"][is_own], net.ext_grid["bus"][~_is_kept(net, kept)])
    return net


def dispatched_net(net: Any, answer: Answer) -> Any:
    """Return a copy of a net that holds all operators."""
    net = _copied(net)
    _write_set_points(net, answer, None, answer.voltages())
    return net


def cut_out_net(whole: Any, operator: str, answer: Answer) -> Any:
    """Return an operator's part of a dispatched net: its buses, its branches, and a source at their other ends."""
    from pandapower.toolbox import select_subnet

    own_buses, branches = answer.of("bus", operator)["bus"], answer.of("branch", operator)
    owned = {table: rows.index.unique() for table, rows in _by_table(branches).items() if table in _BRANCHES}
    ends = [whole[table].loc[ids, bus_columns(table)].to_numpy().ravel() for table, ids in owned.items()]
    others = np.setdiff1d(np.concatenate([own_buses, *ends]), own_buses)
    net = select_subnet(whole, [*own_buses, *others])
    net.update(name=operator, sn_mva=whole.sn_mva)
    for table in (*SIGNS, "shunt"):
        net[table] = net[table][~net[table]["bus"].isin(others)]
    for table in _BRANCHES:
        is_foreign = net[table][bus_columns(table)].isin(others).any(axis=1)
        net[table] = net[table][~is_foreign | net[table].index.isin(owned.get(table, []))]
    switches = whole.switch[whole.switch["bus"].isin(net.bus.index)]  # select_subnet drops those of a trafo3w
    is_left = [row.element in net[SWITCHED[row.et]].index for row in switches.itertuples()]
    net.switch = switches[np.array(is_left, bool)].copy()
    _add_sources(net, pd.Series(others), answer.voltages())
    every = answer.tables["branch"]
    is_inside = np.zeros(len(every), bool)
    for table, ids in owned.items():
        is_inside |= (every["table"] == table) & every["index"].isin(ids)
    _add_exchanges(net, operator, answer, every["branch"][is_inside], pd.Series([]))
    return net


def _copied(net: Any) -> Any:
    """A year of profiles is large and stays as it is, so the copy shares it."""
    duplicate = copy.copy(net)
    duplicate.update({name: value if name == "profiles" else copy.deepcopy(value) for name, value in net.items()})
    return duplicate


def _by_table(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    if "table" not in rows:
        return {}
    return {str(table): of_table.set_index("index") for table, of_table in rows.groupby("table")}


def _is_kept(net: Any, units: Mapping[str, pd.DataFrame]) -> Any:
    return net.ext_grid.index.isin(units["ext_grid"].index if "ext_grid" in units else []) | ~net.ext_grid["in_service"]


def _set(net: Any, table: str, values: pd.DataFrame) -> None:
    for column, cells in values.items():
        net[table][column] = net[table][column].astype(float)
        net[table].loc[values.index, column] = cells


def _write_set_points(net: Any, answer: Answer, operator: str | None, voltages: pd.DataFrame) -> None:
    import pandapower as pp

    rows = [answer.of(table, operator) for table in ("load", "gen")]
    units = _by_table(pd.concat([own for own in rows if len(own)] or rows[:1]))
    for table in ("load", *_OTHER_UNITS, "ward", "xward"):  # what `replace_load` took away
        is_gone = ~net[table].index.isin(units[table].index if table in units else [])
        if "ward" in table:
            net[table].loc[is_gone, ["ps_mw", "qs_mvar"]] = 0.0
        else:
            net[table].loc[is_gone, "in_service"] = False
    for table, own in units.items():
        own = own[own["in_service"]]
        if table in ("load", "sgen", "storage", "gen"):
            _set(net, table, own[_POWERS[: 1 if table == "gen" else 2]].assign(scaling=1.0))
        elif table in ("ward", "xward"):
            _set(net, table, own[own["load"].notna()][_POWERS].set_axis(["ps_mw", "qs_mvar"], axis=1))
    _replace_other_units(net, units)
    for table in _ADDED.keys() & units.keys():
        for number, unit in units[table].iterrows():
            create, name = getattr(pp, f"create_{_ADDED[table]}"), unit["name"] or f"{table} {number}"
            energy = {"max_e_mwh": np.nan} if table == "battery" else {}
            create(net, int(unit["own_bus"]), p_mw=unit["p_mw"], q_mvar=unit["q_mvar"], name=name, **energy)
    for table, columns in (("ext_grid", ["vm_pu", "va_degree"]), ("gen", ["vm_pu"])):
        _set(net, table, voltages.reindex(net[table]["bus"]).set_axis(net[table].index)[columns].dropna())
    net.gen["slack"] &= voltages["va_degree"].reindex(net.gen["bus"]).fillna(0).to_numpy() == 0
    if len(lines := _by_table(answer.of("dcline", operator)).get("dcline", pd.DataFrame())):
        given = net.dcline.loc[lines.index]
        ends = {f"vm_{end}_pu": voltages["vm_pu"].reindex(given[f"{end}_bus"]).to_numpy() for end in ("from", "to")}
        sent = dc_set_points(given, lines)
        _set(net, "dcline", pd.DataFrame({"p_mw": sent, **ends}).dropna())
    if "controls" in answer.tables:
        controls = answer.of("controls", operator)
        write_positions(net, controls[~controls["element"].isin(("branch", "bus"))])


def _replace_other_units(net: Any, units: Mapping[str, pd.DataFrame]) -> None:
    """A motor or an asymmetric unit whose power has changed gives way to a load."""
    import pandapower as pp

    if tables := [table for table in _OTHER_UNITS if table in units]:
        given = _by_table(read_net(net).load)
        for table in tables:
            drawn = units[table][units[table]["in_service"]][_POWERS] * -SIGNS[table]
            for number in drawn.index[~np.isclose(drawn, given[table].loc[drawn.index, _POWERS]).all(axis=1)]:
                net[table].loc[number, "in_service"] = False
                pp.create_load(net, net[table].at[number, "bus"], *drawn.loc[number], name=f"{table} {number}")


def _add_sources(net: Any, buses: pd.Series, voltages: pd.DataFrame) -> None:
    import pandapower as pp

    for bus in buses[buses.isin(voltages.index)].unique():
        pp.create_ext_grid(net, bus, *voltages.loc[bus], name="interface")


def _add_exchanges(net: Any, operator: str, answer: Answer, inside: pd.Series, fed: pd.Series) -> None:
    """An interface that is no branch of the net becomes a load, unless a source stands for it at one of `fed`."""
    import pandapower as pp

    interfaces, flows = answer.tables["interfaces"], answer.tables["branch"].set_index("branch")
    for row in interfaces[~interfaces["branch"].isin(inside)].itertuples():
        ends = {"from": (row.parent, row.operator), "to": (row.operator, row.parent)}
        for end, (this_end, other) in ends.items():
            bus = flows.at[row.branch, f"own_{end}_bus"]
            if this_end != operator or end == "to" and bus in fed.to_numpy():
                continue
            if end == "to" and row.bus not in answer.tables["bus"]["bus"].to_numpy():  # below a star point
                _add_sources(net, pd.Series([bus]), answer.voltages(operator))
            else:
                power = flows.loc[row.branch, [f"p_{end}_mw", f"q_{end}_mvar"]]
                pp.create_load(net, bus, *power, name=f"exchange with {other}")

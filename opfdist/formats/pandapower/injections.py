"""What a net's elements draw and inject: fixed powers, shunts, dispatched units, storage and DC lines."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.pandapower.characteristics import values_at_step, with_curve_limits
from opfdist.formats.pandapower.conversion import NetOptions, loss_sides
from opfdist.formats.pandapower.costs import Costs, substitute
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import VOLTAGE_DEPENDENCE
from opfdist.formats.pandapower.tables import Tables
from opfdist.formats.pandapower.topology import Topology
from opfdist.grid.columns import Columns, columns_of, rows_of
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import COLUMNS, make_table
from opfdist.magnitudes import LARGEST, SMALLEST

# +1 where a table counts generation as positive, and -1 where it counts consumption.
SIGNS = dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen"), 1)
SIGNS |= dict.fromkeys(("load", "asymmetric_load", "motor", "storage", "ward", "xward"), -1)
_MAY_BE_FIXED = ("sgen", "load", "storage")
_EACH_MW_COSTS_1 = Polynomial((0.0, 1.0))
_NO_STORAGE = make_table("storage")
_NOISE_MW = 1e-6  # so that a DC line that idles keeps its direction


def _placed(table: str, rows: Columns, topology: Topology, **columns: Any) -> dict[str, Any]:
    """Return the columns that tie elements to their bus and their origin, and these further ones."""
    place = {"bus": topology.nodes(rows["bus"]), "in_service": rows["in_service"] & topology.are_live(rows["bus"])}
    return _origin(table, rows) | place | columns


def _origin(table: str, rows: Columns) -> dict[str, Any]:
    """A net identifies an element by its table and index, such as "line 3"."""
    names = np.array([str(name) for name in rows["name"].tolist()], object)
    file_ids = np.array([f"{table} {index}" for index in rows["index"].tolist()], object)
    return {"name": names, "table": table, "index": rows["index"], "file_id": file_ids}


def _stacked(table: str, parts: list[dict[str, Any]]) -> pd.DataFrame:
    """Return one of the Grid's tables from parts that may leave out different columns."""
    ends, columns = np.cumsum([0, *(len(part["index"]) for part in parts)]), {}
    for name in {name for part in parts for name in part}:
        default = COLUMNS[table][name]
        columns[name] = cells = np.empty(ends[-1], object if default in (None, "") else type(default))
        for part, first, end in zip(parts, ends, ends[1:], strict=False):
            cells[first:end] = part.get(name, default)
    return make_table(table, np.arange(1, ends[-1] + 1), **columns)


def units(tables: Tables, report: Report) -> dict[str, Columns]:
    """Return the tables that have power limits, with those of capability curves filled in."""
    return {table: with_curve_limits(table, tables, report) for table in ("ext_grid", "gen", *_MAY_BE_FIXED)}


def fixed_loads(limited: dict[str, Columns], tables: Tables, topology: Topology, report: Report) -> pd.DataFrame:
    """Return Grid.load: every constant power, positive when consumed."""
    powers = {}
    for table in ("load", "sgen", "storage"):
        rows = rows_of(limited[table], ~limited[table]["controllable"])
        p_mw, q_mvar = rows["p_mw"], rows["q_mvar"]
        if table == "sgen":
            p_mw = np.fmin(np.fmax(p_mw, rows["min_p_mw"]), rows["max_p_mw"])
            q_mvar = np.fmin(np.fmax(q_mvar, rows["min_q_mvar"]), rows["max_q_mvar"])
            clipped = rows["in_service"] & ((p_mw != rows["p_mw"]) | (q_mvar != rows["q_mvar"]))
            report.note(
                table, rows["index"][clipped], "the fixed power lies outside its limits, and is moved onto them"
            )
        powers[table] = rows, p_mw * rows["scaling"], q_mvar * rows["scaling"]
    for table in ("asymmetric_load", "asymmetric_sgen"):
        rows = tables.columns(table)
        p_mw, q_mvar = (
            np.sum([rows[name.format(phase)] for phase in "abc"], axis=0) for name in ("p_{}_mw", "q_{}_mvar")
        )
        powers[table] = rows, p_mw * rows["scaling"], q_mvar * rows["scaling"]
        report.note(table, rows["index"][rows["in_service"]], "the three phases are summed into a balanced power")
    motor = tables.columns("motor")
    p_mw = motor["pn_mech_mw"] * motor["loading_percent"] / motor["efficiency_percent"] * motor["scaling"]
    powers["motor"] = motor, p_mw, np.abs(p_mw) * np.tan(np.arccos(np.minimum(motor["cos_phi"], 1)))
    for table in ("ward", "xward"):
        rows = tables.columns(table)
        powers[table] = rows, rows["ps_mw"], rows["qs_mvar"]

    load = tables.columns("load")
    dependent = load["index"][
        load["in_service"] & np.nan_to_num([load[name] for name in VOLTAGE_DEPENDENCE]).any(axis=0)
    ]
    report.note("load", dependent, "the power is constant, as in runopp, whatever its const_z and const_i shares")
    parts = [
        _placed(
            table,
            rows,
            topology,
            p_mw=-SIGNS[table] * p_mw,
            q_mvar=-SIGNS[table] * q_mvar,
            is_demand=SIGNS[table] < 0 and table != "storage",
        )
        for table, (rows, p_mw, q_mvar) in powers.items()
        if len(p_mw)
    ]
    return _stacked("load", parts)


def shunts(tables: Tables, topology: Topology, options: NetOptions, report: Report) -> pd.DataFrame:
    """Return each constant impedance, with the `p_mw` and `q_mvar` that it consumes at 1 pu."""
    shunt = tables["shunt"]
    power = shunt[["p_mw", "q_mvar"]].mul(shunt.step, axis=0)
    steps = shunt.step[shunt.in_service & shunt.step_dependency_table]
    power.loc[steps.index] = values_at_step("shunt", steps, ["p_mw", "q_mvar"], tables, report)
    ratio = (tables["bus"].vn_kv.loc[shunt.bus].to_numpy() / shunt.vn_kv).fillna(1.0) ** 2
    powers = {"shunt": (shunt, power.p_mw * ratio, power.q_mvar * ratio)}
    for table in ("ward", "xward"):
        powers[table] = tables[table], tables[table].pz_mw, tables[table].qz_mvar

    star = tables["trafo3w"].assign(bus=topology.inner["trafo3w"])[loss_sides(tables, options) == "star"]
    iron_mw = star.pfe_kw / 1000
    magnetising_mvar = np.sqrt(((star.sn_hv_mva * star.i0_percent / 100) ** 2 - iron_mw**2).clip(lower=0))
    ratio = (tables["bus"].vn_kv.loc[star.hv_bus].to_numpy() / star.vn_hv_kv) ** 2
    powers["trafo3w"] = star, iron_mw * ratio, magnetising_mvar * ratio
    parts = [
        pd.DataFrame(_placed(table, columns_of(rows) | {"index": rows.index.to_numpy()}, topology, p_mw=p, q_mvar=q))
        for table, (rows, p, q) in powers.items()
    ]
    rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return rows[rows.in_service]


def generators(
    limited: dict[str, Columns], tables: Tables, topology: Topology, costs: Costs | None, report: Report
) -> pd.DataFrame:
    """Return Grid.gen: all that is dispatched, as injections. Without costs, each MW injected costs 1."""
    parts = []
    for table, rows in limited.items():
        if table in _MAY_BE_FIXED:
            fixed = rows["index"][rows["in_service"] & ~rows["controllable"]].tolist()
            with_cost = {index for kind, index, _ in costs or () if kind == table}
            priced = [index for index in fixed if index in with_cost]
            report.note(table, priced, "its cost is left out, because it is not controllable")
            rows = rows_of(rows, rows["controllable"])
            report.warn(
                table,
                rows["index"][rows["in_service"] & np.isinf(rows["min_p_mw"]) & np.isinf(rows["max_p_mw"])],
                "controllable with no limit on P, so any power may be dispatched. If that is not meant: "
                f"pandapower's create_{table} turns each empty `controllable` into True, and SimBench leaves it empty "
                "for sgen. Fill the column with False first",
            )
        if len(rows["index"]):
            parts.append(_dispatched(table, rows, topology, costs))
    if len(tables["xward"]):
        source = tables.columns("xward") | {"bus": topology.inner["xward"].to_numpy()}
        parts.append(_placed("xward", source, topology, p_min_mw=0.0, p_max_mw=0.0, vm_pu=source["vm_pu"]))
    return _stacked("gen", parts)


def _dispatched(table: str, rows: Columns, topology: Topology, costs: Costs | None) -> dict[str, Any]:
    sign, indices = SIGNS[table], rows["index"].tolist()
    gen = _placed(table, rows, topology, sign=sign, vm_pu=rows.get("vm_pu", 1.0))
    for power, unit in (("p", "mw"), ("q", "mvar")):
        lower, upper = rows[f"min_{power}_{unit}"], rows[f"max_{power}_{unit}"]
        gen[f"{power}_min_{unit}"], gen[f"{power}_max_{unit}"] = (lower, upper) if sign > 0 else (-upper, -lower)
        gen[f"{power}_{unit}"] = sign * rows.get(f"{power}_{unit}", 0.0) * rows.get("scaling", 1.0)
        if costs is not None:
            gen[f"cost_{power}"] = [substitute(costs.get((table, index, power)), sign) for index in indices]
    gen |= {name: rows[name] for name in ("cos_phi_min", "nameplate_curve") if name in rows}
    if "sn_mva" in rows:
        rating = np.asarray(pd.to_numeric(rows["sn_mva"], errors="coerce"), float)
        gen["sn_mva"] = np.where((rating >= SMALLEST) & (rating <= LARGEST), rating, np.inf)
    if costs is None:
        gen["cost_p"] = [_EACH_MW_COSTS_1] * len(indices)
    if table == "gen":
        for limit in ("p_min_mw", "p_max_mw"):
            gen[limit] = np.where(rows["controllable"], gen[limit], gen["p_mw"])
    return gen


def warn_of_lost_load(load: pd.DataFrame, gen: pd.DataFrame, tables: Tables, report: Report) -> None:
    """Demand in service at a bus that is not costs nothing, so an outage would look like a saving."""
    if load["in_service"].to_numpy().all() and gen["in_service"].to_numpy().all():
        return
    columns = ["table", "index", "in_service", "p_mw"]
    flexible = gen.assign(p_mw=-gen.p_mw).loc[gen.table == "load", columns]
    demand = pd.concat([load.loc[load.is_demand, columns], flexible])
    for table, rows in demand[~demand.in_service].groupby("table"):
        p_mw = rows.set_index("index").p_mw.sort_index()
        p_mw = p_mw[tables[str(table)].in_service.loc[p_mw.index]]
        report.warn(str(table), p_mw != 0, f"cut off from every slack, so {p_mw.sum():.6g} MW is not served")


def storage(gen: pd.DataFrame, tables: Tables, report: Report) -> pd.DataFrame:
    """Return Grid.storage: the energy behind each controllable storage unit."""
    if not tables.columns("storage")["controllable"].any():
        return _NO_STORAGE.copy()
    dispatched = gen[gen.table == "storage"]
    rows = tables["storage"].loc[dispatched["index"]]
    report.fault("storage", rows.min_e_mwh > rows.max_e_mwh, "min_e_mwh is above max_e_mwh")
    capacity = rows.max_e_mwh.replace(np.inf, np.nan)
    stated = rows.soc_percent / 100 * capacity
    initial = stated.clip(rows.min_e_mwh, rows.max_e_mwh)
    report.note(
        "storage", (initial - stated).abs() > 0, "soc_percent lies outside the energy limits, and is moved onto them"
    )
    # These two columns are SimBench's. It writes 95 % as 0.95, whatever the name says.
    efficiency = rows.efficiency_percent.where(rows.efficiency_percent <= 1, rows.efficiency_percent / 100).fillna(1.0)
    daily_loss = rows["self-discharge_percent_per_day"] / 100
    report.fault("storage", (daily_loss < 0) | (daily_loss >= 1), "self-discharge_percent_per_day is not from 0 to 100")
    return make_table(
        "storage",
        np.arange(1, len(rows) + 1),
        gen=dispatched.index,
        e_min_mwh=rows.min_e_mwh,
        e_max_mwh=rows.max_e_mwh,
        e_initial_mwh=initial,
        e_final_mwh=rows.final_soc_percent / 100 * capacity,
        charge_efficiency=rows.charge_efficiency.fillna(efficiency),
        discharge_efficiency=rows.discharge_efficiency.fillna(efficiency),
        self_discharge_per_h=rows.self_discharge_per_h.fillna(1 - (1 - daily_loss) ** (1 / 24)),
    )


def runs_forward(dcline: pd.DataFrame) -> pd.Series:
    """Return which DC lines keep their from bus in the Grid. The others send from their to bus, so are turned."""
    least = pd.to_numeric(dcline.reindex(columns=["min_p_mw"]).min_p_mw)
    return (dcline.p_mw > 0) | (least < 0) | ((dcline.p_mw == 0) & (least > 0))


def dc_set_points(dcline: pd.DataFrame, solved: pd.DataFrame) -> pd.Series:
    """Return the net's `p_mw` for these rows of a result: the power sent, which is negative if the to bus sends it."""
    sent = solved["p_from_mw"].where(solved["p_from_mw"] >= solved["p_to_mw"] - _NOISE_MW, -solved["p_to_mw"])
    return sent.where(runs_forward(dcline), -sent)


def dc_lines(tables: Tables, topology: Topology, costs: Costs | None, report: Report) -> pd.DataFrame:
    """Return Grid.dcline. In either direction, P_sent = (1 + loss_percent/100)·P_received + loss_mw.

    A line with a negative `min_p_mw` may send that much from its to bus. Any other runs one way, by the sign of `p_mw`.
    """
    rows = tables["dcline"]
    if rows.empty:
        return make_table("dcline")
    forward = runs_forward(rows)
    is_idle = rows.in_service & (rows.p_mw == 0) & ~forward
    report.note("dcline", is_idle, "p_mw is 0, so it sends from to_bus, as in runopp")
    is_signed = rows.min_p_mw < 0
    limits = rows.min_p_mw.where(is_signed, np.fmax(rows.min_p_mw, rows.loss_mw)), rows.max_p_mw
    efficiency = 1 / (1 + rows.loss_percent.clip(lower=0) / 100)
    # A negative limit is on what the to bus sends. The Grid's is on what then arrives at the from bus.
    p_min, p_max = (limit.mask(limit < 0, (limit + rows.loss_mw) * efficiency) for limit in limits)
    line = pd.DataFrame(_origin("dcline", tables.columns("dcline")), rows.index).assign(
        in_service=topology.is_live(rows),
        p_min_mw=p_min,
        p_max_mw=p_max,
        loss_mw=rows.loss_mw * efficiency,
        loss_share=1 - efficiency,
    )
    for end, other in (("from", "to"), ("to", "from")):
        line[f"{end}_bus"] = topology.nodes(rows[f"{end}_bus"].where(forward, rows[f"{other}_bus"]))
        for side in ("min", "max"):
            line[f"q_{end}_{side}_mvar"] = rows[f"{side}_q_{end}_mvar"].where(forward, rows[f"{side}_q_{other}_mvar"])
    if costs is None:  # its two ends count as generators, as in runopp. That would pay a two-way line to waste power
        line["cost_p"] = [
            None if is_signed[row.Index] else Polynomial((-row.loss_mw, -row.loss_share)) for row in line.itertuples()
        ]
    else:  # a cost is in the power that enters at the user's from bus
        line["cost_p"] = [
            substitute(costs.get(("dcline", index, "p")), *((1, 0) if forward[index] else (-efficiency[index], loss)))
            for index, loss in line.loss_mw.items()
        ]
    return _stacked("dcline", [columns_of(line)])

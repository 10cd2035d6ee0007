"""A pypowsybl network's loads, generators, compensators, shunts and DC lines as the Grid's tables."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.model import VAST, Model, names_of
from opfdist.grid.changers import shunt_changer
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Shunt, make_table, next_ids
from opfdist.words import listed

_UNSTATED_MW = 9999.0  # what UCTE puts for a limit that is not given
_CURVE = ("pc1_mw", "qc1_min_mvar", "qc1_max_mvar", "pc2_mw", "qc2_min_mvar", "qc2_max_mvar")


def loads(model: Model, buses: Buses, borders: pd.Series) -> pd.DataFrame:
    """Batteries, and the exchange at each boundary point, stay at their set-points."""
    load, battery = model.table("loads"), model.table("batteries")
    line = model.border_lines()
    line = _exchanges(line, ~line["paired"] | line["has_exchange"] & line[["p0", "q0"]].fillna(0.0).any(axis=1))
    exchange = {"p_mw": line["p0"], "q_mvar": line["q0"], "file_id": line["exchange_id"]}
    stored = {"p_mw": -battery["target_p"], "q_mvar": -_q_target(battery)}
    parts = [
        _rows(load, buses.at(load), p_mw=load["p0"], q_mvar=load["q0"], file_id=model.file_ids(load.index)),
        _rows(battery, buses.at(battery), **stored, is_demand=False),
        _rows(line, borders[line.index], **exchange, is_demand=False),
    ]
    return _table("load", parts)


def generators(model: Model, buses: Buses, borders: pd.Series, notes: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the gen table, and the voltage set-points by the bus that they hold for."""
    unit, svc, vsc = model.units(), model.table("static_var_compensators"), model.table("vsc_converter_stations")
    border, border_targets = _border_units(model, buses, borders)
    plants = _plants(model.network, unit, buses, notes).assign(file_id=model.file_ids(unit.index))
    targets = pd.concat([border_targets, *(_voltage_targets(group, buses) for group in (unit, svc, vsc))])
    return _table("gen", [plants, _compensators(svc, buses, notes), border]), targets


def _exchanges(line: pd.DataFrame, has_row: pd.Series) -> pd.DataFrame:
    """Return these lines to the border, with tie lines last. One is connected only if its exchange counts."""
    line = line[has_row.astype(bool)].sort_values("paired", kind="stable")
    return line.assign(connected=line["connected"] & line["has_exchange"])


def _rows(given: pd.DataFrame, bus: Any, **columns: Any) -> pd.DataFrame:
    usual = {"bus": bus, "in_service": given["connected"], "name": names_of(given), "file_id": given.index}
    return pd.DataFrame(usual | columns, given.index)


def _table(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    first = np.cumsum([1, *map(len, parts)])
    tables = [make_table(name, at + np.arange(len(own)), **own) for at, own in zip(first, parts, strict=False)]
    return pd.concat(tables)


def _plants(network: Any, unit: pd.DataFrame, buses: Buses, notes: list[str]) -> pd.DataFrame:
    low, high, p = unit["min_p"], unit["max_p"], unit["target_p"]
    # A CGMES equivalent stands for an exchange with a grid outside the model, and limits of 0 to 0 were never given.
    is_held = (unit.get("CGMES.originalClass") == "EquivalentInjection") | (low == 0) & (high == 0) & (p != 0)
    if len(names := names_of(unit)[is_held & unit["connected"]]):
        notes.append(
            f"These units are equivalents or have no range, and keep their set-points: {listed(names.tolist())}."
        )
    low, high = low.mask(is_held, p), high.mask(is_held, p)
    has_no_floor, has_no_ceiling = _is_unstated(-low), _is_unstated(high)
    if len(names := names_of(unit)[(has_no_floor | has_no_ceiling) & unit["connected"]]):
        notes.append(
            "These units lack a limit on P, so they may go down to 0 or up without end; a table of costs can give "
            f"limits too: {listed(names.tolist())}."
        )
    limits = {"p_min_mw": low.mask(has_no_floor, np.minimum(p, 0.0)), "p_max_mw": high.mask(has_no_ceiling, np.inf)}
    has_fixed_q = is_held & ~(unit["regulating"] & (unit["regulation_mode"] == "VOLTAGE"))
    limits |= {name: limit.mask(has_fixed_q, _q_target(unit)) for name, limit in _q_limits(unit).items()}
    rows = _rows(unit, buses.at(unit), p_mw=p, q_mvar=_q_target(unit), **limits)
    rows = rows.assign(cost_p=[Polynomial((0.0, 1.0))] * len(rows), **dict.fromkeys(_CURVE, 0.0))
    _add_curves(rows, network.get_reactive_capability_curve_points(), rows.index[~has_fixed_q], notes)
    return rows


def _add_curves(rows: pd.DataFrame, curves: pd.DataFrame, units: pd.Index, notes: list[str]) -> None:
    """The Grid holds one straight piece of a capability curve, within the curve's extremes."""
    bent = []
    for element, curve in curves.groupby(level=0):
        if element in units and len(points := curve.sort_values("p")[["p", "min_q", "max_q"]].to_numpy()) > 1:
            at = np.clip(np.searchsorted(points[:, 0], rows.at[element, "p_mw"]), 1, len(points) - 1)
            box = points[:, 1].min(), points[:, 2].max()
            rows.loc[element, [*_CURVE, "q_min_mvar", "q_max_mvar"]] = [*points[at - 1], *points[at], *box]
            bent += [rows.at[element, "name"]] if len(points) > 2 else []
    if bent:
        notes.append(f"Of these units' capability curves, only the piece around the set-point is kept: {listed(bent)}.")


def _compensators(svc: pd.DataFrame, buses: Buses, notes: list[str]) -> pd.DataFrame:
    if len(svc):
        names = listed(names_of(svc).tolist())
        notes.append(
            f"These static var compensators are generators, with the range of Q that they have at 1 pu: {names}."
        )
    low, high = (svc[name] * buses.kv(buses.at(svc)) ** 2 for name in ("b_min", "b_max"))
    limits = {"p_min_mw": 0.0, "p_max_mw": 0.0, "q_min_mvar": low, "q_max_mvar": high}
    return _rows(svc, buses.at(svc), q_mvar=-_q_target(svc), **limits)


def _border_units(model: Model, buses: Buses, borders: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """What a neighbour feeds in at a boundary point is fixed, but for the Q that holds a voltage there."""
    line = model.border_lines()
    acts = line[["unit_p", "unit_q"]].any(axis=1) | line["unit_kv"].notna()
    line = _exchanges(line, acts & (~line["paired"] | line["has_exchange"]))
    bus, is_held, p, q = borders[line.index], line["unit_kv"].notna(), line["unit_p"], line["unit_q"]
    limits = {"q_min_mvar": q.mask(is_held, line["unit_q_min"]), "q_max_mvar": q.mask(is_held, line["unit_q_max"])}
    targets = (line["unit_kv"] / buses.kv(bus)).set_axis(bus)[(is_held & line["connected"]).to_numpy(bool)]
    return _rows(line, bus, p_mw=p, p_min_mw=p, p_max_mw=p, q_mvar=q, file_id=line["exchange_id"], **limits), targets


def _is_unstated(upper: pd.Series) -> pd.Series:
    return (upper == _UNSTATED_MW) | ~(upper < VAST)


def _q_target(unit: pd.DataFrame) -> pd.Series:
    return unit["local_target_q"].fillna(0.0)


def _q_limits(unit: pd.DataFrame) -> dict[str, pd.Series]:
    low, high = unit["min_q_at_target_p"], unit["max_q_at_target_p"]
    return {"q_min_mvar": low.where(low > -VAST, -np.inf), "q_max_mvar": high.where(high < VAST, np.inf)}


def _voltage_targets(unit: pd.DataFrame, buses: Buses) -> pd.Series:
    unit = unit[unit["regulating"] & (unit["regulation_mode"] == "VOLTAGE") & unit["connected"]]
    bus = buses.of_nodes(unit["regulated_bus_id"]).dropna().astype(int)
    kv = unit["regulation_value"].fillna(unit["local_target_v"])[bus.index]
    return (kv / buses.kv(bus)).set_axis(bus)


def add_shunts(model: Model, buses: Buses, notes: list[str]) -> None:
    """Add the shunts to their buses. At each bus, the first that has steps may be controlled."""
    network, shunt = model.network, model.table("shunt_compensators")
    shunt = shunt.assign(name=names_of(shunt)).query("connected")
    bus, table = buses.at(shunt), buses.table
    for column, part in (("gs_mw", "g"), ("bs_mvar", "b")):
        table[column] += (shunt[part] * buses.kv(bus) ** 2).groupby(bus).sum().reindex(table.index, fill_value=0.0)
    linear = network.get_linear_shunt_compensator_sections()
    sections = network.get_non_linear_shunt_compensator_sections()
    steps = {element: np.r_[0, own["g"] + 1j * own["b"]] for element, own in sections.groupby(level=0)}
    for element, g, b, count in linear[["g_per_section", "b_per_section", "max_section_count"]].itertuples():
        steps[element] = np.arange(min(count, 1000) + 1) * complex(np.nan_to_num(g), b)
    further = []
    for device, number in zip(shunt.itertuples(), bus, strict=True):
        scale = table.at[number, "base_kv"] ** 2
        powers, position = steps[device.Index] * scale, device.section_count
        if not powers[1:].all() and position > 0:  # it has a step of its own for 0, between reactors and capacitors
            powers, position = powers[1:], position - 1
        changer = shunt_changer(powers.real, powers.imag, device.g * scale, device.b * scale, position=position)
        is_switched = changer is not None and table.at[number, "switched_shunt"] is None
        if is_switched:
            table.at[number, "switched_shunt"] = changer
        elif changer is not None:
            further.append(device.name)
        own = Shunt(device.Index, device.name, float(device.g * scale), float(device.b * scale), is_switched)
        table.at[number, "shunts"] = (*(table.at[number, "shunts"] or ()), own)
    if further:
        notes.append(f"`control` moves one shunt at each bus, so these stay as they are: {listed(further)}.")


def dc_lines(model: Model, buses: Buses) -> pd.DataFrame:
    """Each runs from its rectifier to its inverter at its set-point, with the losses of its converters and cable."""
    table, further = _read_dc_lines(model, buses), pd.DataFrame(model.further_dc_lines())
    if further.empty:
        return table
    further = further.assign(**{end: further[end].map(buses.row_of) for end in ("from_bus", "to_bus")})
    return pd.concat([table, make_table("dcline", next_ids(table, len(further)), **further)])


def _read_dc_lines(model: Model, buses: Buses) -> pd.DataFrame:
    line, vsc = model.table("hvdc_lines"), model.table("vsc_converter_stations")
    if line.empty:
        return make_table("dcline")
    stations = [vsc.assign(**_q_limits(vsc)), model.table("lcc_converter_stations")]
    station = pd.concat([own for own in stations if len(own)])
    station = station.reindex(columns=station.columns.union(["power_factor", "q_min_mvar", "q_max_mvar"]))
    ids = line[["converter_station1_id", "converter_station2_id"]].to_numpy().T
    is_forward, sent, received = (column for _, column in model.dc_powers(line).items())
    near, far = (station.loc[own].set_axis(line.index) for own in np.where(is_forward, ids, ids[::-1]))
    columns: dict[str, Any] = {"p_min_mw": sent, "p_max_mw": sent, "loss_mw": sent - received, "name": names_of(line)}
    for end, own, power in (("from", near, sent), ("to", far, received)):
        drawn = -np.abs(power * np.tan(np.arccos(own["power_factor"].astype(float))))  # by a line-commutated one
        columns |= {f"q_{end}_{side}_mvar": drawn.fillna(own[f"q_{side}_mvar"]) for side in ("min", "max")}
        columns[f"{end}_bus"] = buses.at(own)
    is_live = near["connected"] & far["connected"] & ~line.index.isin(model.out_of_service)
    return make_table("dcline", np.arange(1, len(line) + 1), in_service=is_live, file_id=line.index, **columns)

"""A pypowsybl network's loads, generators, compensators, shunts and DC lines as the Grid's tables."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.powsybl.branches import names_of
from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.changers import switched_shunt
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import make_table
from opfdist.words import listed

_UNSTATED_MW = 9999.0  # what RAW and UCTE put for a limit that is not given
_VAST = 1e9  # MW or Mvar; pypowsybl's "no limit" is the largest float
_CURVE = ("pc1_mw", "qc1_min_mvar", "qc1_max_mvar", "pc2_mw", "qc2_min_mvar", "qc2_max_mvar")


def loads(network: Any, buses: Buses, borders: pd.Series) -> pd.DataFrame:
    """Batteries, and the exchange at each border node, stay at their set-points."""
    load, battery = network.get_loads(all_attributes=True), network.get_batteries(all_attributes=True)
    line = network.get_boundary_lines(all_attributes=True).loc[borders.index]
    parts = [
        _rows(load, buses.at(load), p_mw=load["p0"], q_mvar=load["q0"], is_demand=True),
        _rows(battery, buses.at(battery), p_mw=-battery["target_p"], q_mvar=-_q_target(battery), is_demand=False),
        _rows(line, borders, p_mw=line["p0"], q_mvar=line["q0"], is_demand=False),
    ]
    return _table("load", parts)


def generators(network: Any, buses: Buses, borders: pd.Series, notes: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the gen table, and the voltage set-points by the bus that they hold for."""
    unit, svc = network.get_generators(all_attributes=True), network.get_static_var_compensators(all_attributes=True)
    vsc = network.get_vsc_converter_stations(all_attributes=True)
    border, border_targets = _border_units(network, buses, borders)
    parts = [_plants(network, unit, buses, notes), _compensators(svc, buses, notes), border]
    targets = pd.concat([border_targets, *(_voltage_targets(own, buses) for own in (unit, svc, vsc))])
    return _table("gen", parts), targets


def _rows(given: pd.DataFrame, bus: Any, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"bus": bus, "in_service": given["connected"], "name": names_of(given), **columns})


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
            bent += [rows.at[element, "name"]] * (len(points) > 2)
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


def _border_units(network: Any, buses: Buses, borders: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """What a neighbour feeds in at a border node is fixed, but for the Q that holds a voltage there."""
    unit = network.get_boundary_lines_generation().dropna(subset="target_p")
    acts = unit[["target_p", "target_q"]].fillna(0.0).any(axis=1) | unit["voltage_regulator_on"]
    unit = unit[unit.index.isin(borders.index) & acts]
    line, bus, is_held = network.get_boundary_lines().loc[unit.index], borders[unit.index], unit["voltage_regulator_on"]
    p, q = unit["target_p"], unit["target_q"].fillna(0.0)
    limits = {"q_min_mvar": q.mask(is_held, -np.inf), "q_max_mvar": q.mask(is_held, np.inf)}
    targets = (unit["target_v"] / buses.kv(bus)).set_axis(bus)[is_held.to_numpy(bool)]
    return _rows(line, bus, p_mw=p, p_min_mw=p, p_max_mw=p, q_mvar=q, **limits), targets


def _is_unstated(upper: pd.Series) -> pd.Series:
    return (upper == _UNSTATED_MW) | ~(upper < _VAST)


def _q_target(unit: pd.DataFrame) -> pd.Series:
    return unit["local_target_q"].fillna(0.0)


def _q_limits(unit: pd.DataFrame) -> dict[str, pd.Series]:
    low, high = unit["min_q_at_target_p"], unit["max_q_at_target_p"]
    return {"q_min_mvar": low.where(low > -_VAST, -np.inf), "q_max_mvar": high.where(high < _VAST, np.inf)}


def _voltage_targets(unit: pd.DataFrame, buses: Buses) -> pd.Series:
    unit = unit[unit["regulating"] & (unit["regulation_mode"] == "VOLTAGE") & unit["connected"]]
    bus = buses.of_nodes(unit["regulated_bus_id"]).dropna().astype(int)
    kv = unit["regulation_value"].fillna(unit["local_target_v"])[bus.index]
    return (kv / buses.kv(bus)).set_axis(bus)


def add_shunts(network: Any, buses: Buses) -> None:
    """Add the shunts to their buses. At each bus, the first with even steps may be controlled."""
    shunt = network.get_shunt_compensators(all_attributes=True).query("connected")
    bus, table = buses.at(shunt), buses.table
    for column, part in (("gs_mw", "g"), ("bs_mvar", "b")):
        table[column] += (shunt[part] * buses.kv(bus) ** 2).groupby(bus).sum().reindex(table.index, fill_value=0.0)
    linear = network.get_linear_shunt_compensator_sections()
    sections = network.get_non_linear_shunt_compensator_sections()
    steps = {element: np.r_[0, own["g"] + 1j * own["b"]] for element, own in sections.groupby(level=0)}
    for element, g, b, count in linear[["g_per_section", "b_per_section", "max_section_count"]].itertuples():
        steps[element] = np.arange(min(count, 1000) + 1) * complex(np.nan_to_num(g), b)
    for element, number, position in zip(shunt.index, bus, shunt["section_count"], strict=True):
        if table.at[number, "switched_shunt"] is None:
            powers = steps[element] * table.at[number, "base_kv"] ** 2
            has_own_zero = not powers[1:].all() and position > 0  # as a RAW file's, between reactors and capacitors
            table.at[number, "switched_shunt"] = switched_shunt(powers[int(has_own_zero) :], position - has_own_zero)


def dc_lines(network: Any, buses: Buses, notes: list[str]) -> pd.DataFrame:
    """Each stays at its set-point, with the losses of its converters and its cable there."""
    line, vsc = network.get_hvdc_lines(), network.get_vsc_converter_stations(all_attributes=True)
    if line.empty:
        return make_table("dcline")
    notes.append(f"These DC lines stay at their set-points: {listed(names_of(line).tolist())}.")
    stations = [vsc.assign(**_q_limits(vsc)), network.get_lcc_converter_stations(all_attributes=True)]
    station = pd.concat([own for own in stations if len(own)])
    station = station.reindex(columns=station.columns.union(["power_factor", "q_min_mvar", "q_max_mvar"]))
    ids = line[["converter_station1_id", "converter_station2_id"]].to_numpy().T
    is_forward = (line["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER").to_numpy()
    near, far = (station.loc[own].set_axis(line.index) for own in np.where(is_forward, ids, ids[::-1]))
    sent = line["target_p"]
    in_cable = sent * (1 - near["loss_factor"] / 100)
    received = (in_cable - line["r"] * (in_cable / line["nominal_v"]) ** 2) * (1 - far["loss_factor"] / 100)
    columns: dict[str, Any] = {"p_min_mw": sent, "p_max_mw": sent, "loss_mw": sent - received, "name": names_of(line)}
    for end, own, power in (("from", near, sent), ("to", far, received)):
        drawn = -np.abs(power * np.tan(np.arccos(own["power_factor"].astype(float))))  # by a line-commutated one
        columns |= {f"q_{end}_{side}_mvar": drawn.fillna(own[f"q_{side}_mvar"]) for side in ("min", "max")}
        columns[f"{end}_bus"] = buses.at(own)
    is_live = near["connected"] & far["connected"]
    return make_table("dcline", np.arange(1, len(line) + 1), in_service=is_live, **columns)

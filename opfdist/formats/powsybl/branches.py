"""A pypowsybl network's lines and transformers as the Grid's branches.

pypowsybl gives each as a ratio ρ·e^{jα} at side 1, and then a π section in ohms and siemens at the voltage of side 2.
"""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.changers import branch_changers
from opfdist.grid.grid import make_table
from opfdist.words import listed

BASE_MVA = 100.0
SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}

_SHORTEST_PU = 1e-6  # the reactance that stands for none
_VAST_LIMIT = 1e9  # A or MVA; it stands for none


def read_branches(network: Any, buses: Buses, notes: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the branch table, and the bus at the far end of each line that leaves the model, by the line's id."""
    boundary, borders = _boundary_lines(network, buses)
    parts = [_lines(network, buses), _transformers(network, buses), _windings(network, buses), boundary]
    rows = pd.concat([part for part in parts if len(part)] or parts[:1]).rename_axis("id").reset_index()
    is_live = rows["is_closed_from"] | rows["is_closed_to"]
    rates = _rates(network, rows, buses, notes)
    for end in ("from", "to"):  # a line that is open at one end still draws its charging current
        is_open = is_live & ~rows[f"is_closed_{end}"]
        names = (rows["name"][is_open] + f", open {end} end").to_numpy()
        rows.loc[is_open, f"{end}_bus"] = buses.add_inner(rows[f"{end}_bus"][is_open].to_numpy(), names)
    from_kv, to_kv = buses.kv(rows["from_bus"]), buses.kv(rows["to_bus"])
    ohms = to_kv**2 / BASE_MVA
    is_short = np.hypot(rows["r"], rows["x"]) / ohms < _SHORTEST_PU
    if len(short := rows["name"][is_short & is_live]):
        notes.append(f"These branches have no impedance, and get {_SHORTEST_PU:g} pu: {listed(short.tolist())}.")
    table = make_table(
        "branch",
        np.arange(1, len(rows) + 1),
        in_service=is_live,
        r_pu=rows["r"] / ohms,
        x_pu=np.where(is_short, _SHORTEST_PU, rows["x"] / ohms),
        **{f"{part}_{end}_pu": rows[f"{part}_{end}"] * ohms for part in "gb" for end in ("from", "to")},
        tap=to_kv / (rows["rho"] * from_kv),
        shift_degree=0.0 - rows["alpha"],
        **rates,
        **branch_changers(network, rows, notes),
        **{name: rows[name] for name in ("from_bus", "to_bus", "name", "table", "index")},
    )
    return table, borders


def names_of(elements: pd.DataFrame) -> pd.Series:
    """An element goes by its name, unless it has none or shares it."""
    names = elements["name"].astype(object).str.strip()
    return names.where((names != "") & ~names.duplicated(keep=False), elements.index)


def _rows(given: pd.DataFrame, table: str, **columns: Any) -> pd.DataFrame:
    """`side_from` and `side_to` are what pypowsybl's tables of limits call the two ends."""
    usual = {"name": names_of(given), "table": table, "index": np.arange(1, len(given) + 1), "rho": 1.0, "alpha": 0.0}
    usual |= {"g_to": 0.0, "b_to": 0.0, "side_from": "ONE", "side_to": "TWO", "is_closed_to": True}
    return pd.DataFrame(usual | columns, given.index)


def _end(given: pd.DataFrame, buses: Buses, end: str, side: str) -> dict[str, Any]:
    return {f"{end}_bus": buses.at(given, side), f"is_closed_{end}": given[f"connected{side}"]}


def _lines(network: Any, buses: Buses) -> pd.DataFrame:
    line = network.get_lines(all_attributes=True)
    shunts = {f"{part}_{end}": line[part + side] for part in "gb" for end, side in (("from", "1"), ("to", "2"))}
    ends = _end(line, buses, "from", "1") | _end(line, buses, "to", "2")
    return _rows(line, "line", r=line["r"], x=line["x"], **shunts, **ends)


def _winding(given: pd.DataFrame, side: str) -> dict[str, Any]:
    """The magnetising admittance lies right behind the ratio."""
    r, x, g, b = (given[f"{part}{side}_at_current_tap"] for part in "rxgb")
    return {"r": r, "x": x, "g_from": g, "b_from": b, "rho": given[f"rho{side}"], "alpha": given[f"alpha{side}"]}


def _transformers(network: Any, buses: Buses) -> pd.DataFrame:
    trafo = network.get_2_windings_transformers(all_attributes=True)
    return _rows(
        trafo, "trafo", **_winding(trafo, ""), **_end(trafo, buses, "from", "1"), **_end(trafo, buses, "to", "2")
    )


def _windings(network: Any, buses: Buses) -> pd.DataFrame:
    """A three-winding transformer is three branches to a star point. Without two closed windings it is out."""
    trafo = network.get_3_windings_transformers(all_attributes=True)
    star = buses.add_inner(buses.at(trafo, "1"), (names_of(trafo) + ", star point").to_numpy())
    scale = buses.kv(star) / trafo["rated_u0"]  # the star point counts in the voltage of winding 1
    windings = []
    for side, word in SIDES.items():
        own = _winding(trafo, side) | _end(trafo, buses, "from", side)
        powers = {"rho": 1, "r": 2, "x": 2, "g_from": -2, "b_from": -2}
        own |= {name: own[name] * scale**power for name, power in powers.items()}
        windings.append(_rows(trafo, "trafo3w", **own, to_bus=star, side_from=word, side_to=""))
    return pd.concat(windings)


def _boundary_lines(network: Any, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """Each ends at a node on the border. The two halves of a tie line share that node, and one index."""
    line = network.get_boundary_lines(all_attributes=True)
    first = ~line["tie_line_id"].duplicated() | ~line["paired"]
    point = pd.factorize(line["tie_line_id"].where(line["paired"], line.index))[0]
    names = line["pairing_key"].astype(object).where(line["pairing_key"] != "", names_of(line) + ", border")
    border = buses.add_inner(buses.at(line[first]), names[first].to_numpy())[point]
    shunts = {"g_from": line["g"], "b_from": line["b"]}
    ends = _end(line, buses, "from", "") | {"to_bus": border, "side_from": "NONE", "side_to": ""}
    rows = _rows(line, "border_line", r=line["r"], x=line["x"], index=point + 1, **shunts, **ends)
    return rows, pd.Series(border, line.index)[~line["paired"]]


def _rates(network: Any, rows: pd.DataFrame, buses: Buses, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the permanent limits in MVA at 1 pu. Where a branch has both kinds, the lower one counts as MVA."""
    limits = network.get_loading_limits().reset_index()
    limits = limits[(limits["value"] > 0) & (limits["value"] < _VAST_LIMIT)]
    is_permanent = limits["acceptable_duration"] == -1
    if not is_permanent.all():
        notes.append("Temporary ratings are left out. After an outage, emergency_rating can stand in for them.")
    if len(active := limits["element_id"][is_permanent & (limits["type"] == "ACTIVE_POWER")].unique()):
        notes.append(f"Limits on active power alone are left out, on {listed(active)}.")

    def limit(kind: str, end: str) -> np.ndarray:
        own = limits[is_permanent & (limits["type"] == kind)].groupby(["element_id", "side"])["value"].min()
        return own.reindex(pd.MultiIndex.from_frame(rows[["id", f"side_{end}"]])).fillna(np.inf).to_numpy(float)

    ends = ("from", "to")
    current = np.array([limit("CURRENT", end) * np.sqrt(3) * buses.kv(rows[f"{end}_bus"]) / 1000 for end in ends])
    power = np.array([limit("APPARENT_POWER", end) for end in ends])
    rates, is_current = np.minimum(current, power), (current < power).any(axis=0) & ~(power < current).any(axis=0)
    return {"rate_from_mva": rates[0], "rate_to_mva": rates[1], "limits_current": is_current}

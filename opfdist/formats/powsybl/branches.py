"""A pypowsybl network's lines and transformers as the Grid's branches, with their tap changers and phase shifters.

pypowsybl gives each as a ratio ρ·e^{jα} at side 1, and then a π section in ohms and siemens at the voltage of side 2.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.model import Model, Rating, names_of
from opfdist.grid.changers import KINDS, branch_changer
from opfdist.grid.grid import make_table
from opfdist.words import listed

BASE_MVA = 100.0

_SHORTEST_PU = 1e-6  # the reactance that stands for none

_SIDES = {"": "1", "ONE": "1", "TWO": "2", "THREE": "3"}


def read_branches(model: Model, buses: Buses, notes: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the branch table, and the bus at the boundary point of each line that ends at one, by the line's id."""
    boundary, borders = _border_lines(model, buses)
    parts = [_lines(model, buses), _transformers(model, buses), _windings(model, buses), boundary]
    parts.append(_couplers(model, buses))
    rows = pd.concat([part for part in parts if len(part)] or parts[:1]).rename_axis("id").reset_index()
    is_live = rows["is_closed_from"] | rows["is_closed_to"]
    rates = _rates(model, rows, buses)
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
        file_id=rows["id"],
        **rates,
        **branch_changers(model.network, rows, notes),
        **{name: rows[name] for name in ("from_bus", "to_bus", "name", "table", "index")},
    )
    return table, borders


def with_split_magnetising(branch: pd.DataFrame) -> pd.DataFrame:
    """Return the table with half of each transformer's magnetising admittance at each end of its impedance."""
    is_transformer, moved = branch["table"].isin(["trafo", "trafo3w"]), dict[str, pd.Series]()
    for part in "gb":
        half = branch[f"{part}_from_pu"].where(is_transformer, 0.0) / 2
        moved |= {f"{part}_from_pu": branch[f"{part}_from_pu"] - half, f"{part}_to_pu": branch[f"{part}_to_pu"] + half}
    return branch.assign(**moved)


def _rows(given: pd.DataFrame, table: str, **columns: Any) -> pd.DataFrame:
    """`side_from` and `side_to` are pypowsybl's numbers for the two ends."""
    usual = {"name": names_of(given), "table": table, "index": np.arange(1, len(given) + 1), "rho": 1.0, "alpha": 0.0}
    usual |= {"g_to": 0.0, "b_to": 0.0, "side_from": "1", "side_to": "2", "is_closed_to": True}
    return pd.DataFrame(usual | columns, given.index)


def _end(given: pd.DataFrame, buses: Buses, end: str, side: str) -> dict[str, Any]:
    return {f"{end}_bus": buses.at(given, side), f"is_closed_{end}": given[f"connected{side}"]}


def _lines(model: Model, buses: Buses) -> pd.DataFrame:
    line = model.table("lines")
    shunts = {f"{part}_{end}": line[part + side] for part in "gb" for end, side in (("from", "1"), ("to", "2"))}
    ends = _end(line, buses, "from", "1") | _end(line, buses, "to", "2")
    return _rows(line, "line", r=line["r"], x=line["x"], **shunts, **ends)


def _winding(given: pd.DataFrame, side: str) -> dict[str, Any]:
    """The magnetising admittance lies right behind the ratio."""
    r, x, g, b = (given[f"{part}{side}_at_current_tap"] for part in "rxgb")
    return {"r": r, "x": x, "g_from": g, "b_from": b, "rho": given[f"rho{side}"], "alpha": given[f"alpha{side}"]}


def _transformers(model: Model, buses: Buses) -> pd.DataFrame:
    trafo = model.table("2_windings_transformers")
    return _rows(
        trafo, "trafo", **_winding(trafo, ""), **_end(trafo, buses, "from", "1"), **_end(trafo, buses, "to", "2")
    )


def _windings(model: Model, buses: Buses) -> pd.DataFrame:
    """A three-winding transformer is three branches to a star point. Without two closed windings it is out."""
    trafo = model.table("3_windings_transformers")
    star = buses.add_inner(buses.at(trafo, "1"), (names_of(trafo) + ", star point").to_numpy())
    scale = buses.kv(star) / trafo["rated_u0"]  # the star point counts in the voltage of winding 1
    windings = []
    for side in "123":
        winding = _winding(trafo, side) | _end(trafo, buses, "from", side)
        powers = {"rho": 1, "r": 2, "x": 2, "g_from": -2, "b_from": -2}
        winding |= {name: winding[name] * scale**power for name, power in powers.items()}
        windings.append(_rows(trafo, "trafo3w", **winding, to_bus=star, side_from=side, side_to=""))
    return pd.concat(windings)


def _border_lines(model: Model, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """All lines to one boundary point share its bus. The two halves of a tie line also share one index."""
    line = model.border_lines()
    first = ~line["tie_line_id"].duplicated() | ~line["paired"]
    tie = pd.Series(pd.factorize(line["tie_line_id"].where(line["paired"], line.index))[0], line.index)
    names = line["pairing_key"].astype(object).where(line["pairing_key"] != "", names_of(line) + ", border")
    # Each tie that pypowsybl sees takes a number, so that a bus keeps its number however many of them are joined.
    added = buses.add_inner(buses.at(line[first]), names[first].to_numpy(), line["point"][first].to_numpy())
    border = pd.Series(added[tie], line.index).groupby(line["point"]).transform("min")
    border = line["point_bus"].map(buses.row_of).astype(float).fillna(border).astype(np.int64)
    buses.table = buses.table.drop(np.setdiff1d(added, border))
    at_point = tie.groupby(line["point"])
    index = tie.mask(at_point.transform("size") == 2, at_point.transform("min")) + 1
    # pypowsybl has all of the shunt at the inner end, but a line in these files is a π section.
    share = np.where(line.get("CGMES.originalClass", "") == "PowerTransformer", 0.0, 0.5)
    shunts = {
        f"{part}_{end}": line[part] * end_share
        for part in "gb"
        for end, end_share in (("from", 1 - share), ("to", share))
    }
    ends = _end(line, buses, "from", "") | {"to_bus": border, "is_closed_to": line["is_closed_there"]}
    return _rows(line, "border_line", r=line["r"], x=line["x"], index=index, **shunts, **ends), border


def _couplers(model: Model, buses: Buses) -> pd.DataFrame:
    """A closed switch with a rating is a branch, unless one without a rating bridges it."""
    switch = model.table("switches").loc[model.couplers]
    near, far = (switch[f"bus_breaker_bus{side}_id"].map(buses.row_of).astype(np.int64) for side in "12")
    rows = _rows(switch, "switch", r=0.0, x=0.0, g_from=0.0, b_from=0.0, from_bus=near, to_bus=far, is_closed_from=True)
    return rows[near != far]


def _rates(model: Model, rows: pd.DataFrame, buses: Buses) -> dict[str, np.ndarray]:
    """Return the ratings in MVA at 1 pu. Where a branch has them in both A and MVA, the lower one counts as MVA."""
    ratings = {rating[:3]: rating for rating in model.ratings()}
    none = Rating("", "", False, np.inf)

    def stated(is_current: bool, end: str) -> np.ndarray:
        limits = [ratings.get((*key, is_current), none) for key in zip(rows["id"], rows[f"side_{end}"], strict=True)]
        permanent, emergency = np.reshape([rating[3:] for rating in limits], (-1, 2)).T
        scale = np.sqrt(3) * buses.kv(rows[f"{end}_bus"]) / 1000 if is_current else 1.0
        return np.array([permanent, np.where(np.isfinite(emergency), emergency, permanent)]) * scale

    # By permanent or emergency, by end, and by row.
    current, power = (np.stack([stated(kind, "from"), stated(kind, "to")], axis=1) for kind in (True, False))
    permanent, emergency = np.minimum(current, power)
    emergency = np.where((emergency > permanent).any(axis=0), emergency, np.inf)
    return {
        "rate_from_mva": permanent[0],
        "rate_to_mva": permanent[1],
        "rate_emergency_mva": emergency[0],
        "rate_emergency_to_mva": emergency[1],
        "limits_current": (current[0] < power[0]).any(axis=0) & ~(power[0] < current[0]).any(axis=0),
    }


def branch_changers(network: Any, rows: pd.DataFrame, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the columns `tap_changer` and `phase_shifter`, for rows with pypowsybl's `id` and `side_from`."""
    columns = {KINDS[kind].column: np.full(len(rows), None) for kind in ("tap", "shift")}
    place = {key: at for at, key in enumerate(zip(rows["id"], rows["side_from"], strict=True))}
    outer = rows[rows["table"] == "trafo3w"].groupby("id")["from_bus"].agg(list)
    is_closed, stuck = (rows["is_closed_from"] & rows["is_closed_to"]).to_numpy(), []
    for kind, name in (("tap", "ratio"), ("shift", "phase")):
        taps, steps = (getattr(network, f"get_{name}_tap_changer{end}")().reset_index() for end in ("s", "_steps"))
        positions = taps.set_index(["id", "side"])["tap"].to_dict()
        for (element, side), step_table in steps.sort_values("position").groupby(["id", "side"]):
            at = place[element, _SIDES[side]]
            if len(step_table) < 2 or not is_closed[at]:
                continue
            position, lowest = positions[element, side], step_table["position"].iat[0]
            now = position - lowest
            ratios, impedances = _step_values(step_table, now, rows["r"].iat[at], rows["x"].iat[at])
            changer = branch_changer(kind, ratios, impedances, lowest, ratios[now], impedances[now], position=position)
            if changer is None:
                stuck.append(rows["name"].iat[at])
            elif element in outer:  # as offsets, which stay when a study renumbers the buses
                changer = replace(changer, other_buses=" ".join(str(bus - outer[element][0]) for bus in outer[element]))
            columns[KINDS[kind].column][at] = changer
    if stuck:
        notes.append(f"These transformers have steps that change nothing or are unusable, and stay: {listed(stuck)}.")
    return columns


def _step_values(steps: pd.DataFrame, now: int, r: float, x: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio and the impedance at each step. The impedance is r + jx at the step in row `now`."""
    degrees = -steps["alpha"].to_numpy() if "alpha" in steps else np.zeros(len(steps))
    resistance, reactance = (1 + steps[part].to_numpy() / 100 for part in "rx")
    with np.errstate(all="ignore"):
        impedances = r * resistance / (resistance[now] or 1.0) + 1j * x * reactance / reactance[now]
        return np.exp(1j * np.radians(degrees)) / steps["rho"].to_numpy(), impedances

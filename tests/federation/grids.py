"""Parties' grids, and the joined grids that a central solve gets instead."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import opfdist
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Grid, make_table
from tests.federation.stage import boundary

EXAMPLE = Path(__file__).parents[2] / "examples" / "federation"
CASE30_COST = {"ac": 576.8923, "dc": 565.2060}  # MATPOWER's


def meshed(last_kv=150):
    """Cut case30 by its three areas. They count on 100, 10 and 250 MVA, and the last rates 135 kV as `last_kv`."""
    whole, names = opfdist.load("case30"), {1: "west", 2: "south", 3: "east"}
    area, parties, boundaries = whole.bus["area"], {}, {}
    for row in whole.branch.itertuples():  # a tie is its from side's, which gets a copy of the far bus
        if area[row.from_bus] != area[row.to_bus]:
            pair = names[area[row.from_bus]], names[area[row.to_bus]]
            boundaries[f"{pair[0]}-{row.to_bus}"] = pair, row.to_bus
    for (number, name), base, kv in zip(names.items(), (100, 10, 250), (135, 135, last_kv), strict=True):
        at = {key: bus for key, (pair, bus) in boundaries.items() if name in pair}
        bus = whole.bus[(area == number) | whole.bus.index.isin(at.values())].copy()
        bus.loc[bus["area"] != number, ["gs_mw", "bs_mvar", "vm_min_pu", "vm_max_pu"]] = 0.0, 0.0, 0.5, 1.5
        volts = 135 / kv
        ohms = base / 100 * volts**2
        bus = bus.assign(base_kv=float(kv), bs_mvar=bus["bs_mvar"] / volts**2)
        bus[["vm_min_pu", "vm_max_pu"]] *= volts
        load, gen = (table[table["bus"].map(area) == number] for table in (whole.load, whole.gen))
        branch = whole.branch[whole.branch["from_bus"].map(area) == number].copy()
        branch[["r_pu", "x_pu"]] *= ohms
        branch[["b_from_pu", "b_to_pu"]] /= ohms
        grid = Grid(name, float(base), bus, load, gen, branch)
        parties[name] = {"case": grid, "at": at, "keep_sources": True}
    return parties, [boundary(key, *pair, base_kv=135) for key, (pair, _) in boundaries.items()]


def feeder(seed=0, base_kv=110.0, load_mw=3.0, name="feeder"):
    """A transformer of 150° from bus 1, then two lines, two loads and a unit. Its slack stands for the grid above."""
    random = np.random.default_rng(seed)
    loads = load_mw * random.uniform(0.3, 0.7, 2)
    bus = make_table(
        "bus", [1, 2, 3, 4], base_kv=[base_kv, 20, 20, 20], is_reference=[1, 0, 0, 0], vm_min_pu=0.9, vm_max_pu=1.1
    )
    costs = [Polynomial((0.0, 99.0)), Polynomial((0.0, random.uniform(30, 45), 3.0))]
    limits = {"p_min_mw": [-50, 0], "p_max_mw": [50, load_mw], "q_min_mvar": [-50, -0.3], "q_max_mvar": [50, 0.3]}
    lines = {"r_pu": [0.004, 0.02, 0.03], "x_pu": [0.1, 0.03, 0.04], "shift_degree": [150, 0, 0]}
    return Grid(
        name,
        10.0,
        bus,
        make_table("load", [3, 4], bus=[3, 4], p_mw=loads, q_mvar=loads / 4),
        make_table("gen", [1, 2], bus=[1, 4], cost_p=costs, **limits),
        make_table("branch", [1, 2, 3], from_bus=[1, 2, 3], to_bus=[2, 3, 4], **lines),
    )


def battery(bus, name="battery"):
    sizes = {"capacity_mwh": 4.0, "charge_mw": 1.0, "discharge_mw": 1.0, "initial_mwh": 2.0, "final_mwh": 2.0}
    return pd.DataFrame([{"name": name, "bus": bus, "charge_efficiency": 0.97, "discharge_efficiency": 0.97} | sizes])


def profile(loads):
    return pd.DataFrame({"time": pd.date_range("2026-01-12", periods=len(loads), freq="h"), "load": loads})


def star(count, loads=None, load_mw=3.0):
    """Return the example's transmission grid with feeders, as parties, their boundaries, and keywords for `solve`.

    The joined grid is put together here by hand, with none of the federation's code.
    """
    upper = opfdist.load(EXAMPLE / "transmission.m")
    timed = {} if loads is None else {"profile": profile(loads)}
    parties, boundaries = {"tso": {"case": upper, "at": {}} | timed}, []
    tables, batteries = {name: [getattr(upper, name)] for name in ("bus", "load", "gen", "branch")}, []
    for number in range(1, count + 1):
        name, above, offset = f"dso{number}", 1 + number % 5, 10 * number
        own = feeder(number, load_mw=load_mw)
        parties["tso"]["at"][name] = above
        parties[name] = {"case": own, "at": {name: 1}} | timed | ({"storage": battery(3)} if timed else {})
        boundaries.append(boundary(name, "tso", name))
        batteries.append(battery(offset + 3, name))
        impedances = {column: own.branch[column] * 10 for column in ("r_pu", "x_pu")}
        moved = {
            "bus": own.bus.drop(1),
            "load": own.load.assign(bus=own.load["bus"] + offset),
            "gen": own.gen.drop(1).assign(bus=offset + 4),
            "branch": own.branch.assign(
                from_bus=[above, offset + 2, offset + 3], to_bus=own.branch["to_bus"] + offset, **impedances
            ),
        }
        for table, rows in moved.items():
            tables[table].append(rows.set_axis(rows.index + offset))
    joined = replace(upper, **{name: pd.concat(rows) for name, rows in tables.items()})
    return parties, boundaries, {"case": joined} | timed | ({"storage": pd.concat(batteries)} if timed else {})

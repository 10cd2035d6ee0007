"""What coordination is worth in five studies. A power flow at each scheme's set-points must give its figures."""

import time
from typing import Any

import numpy as np
import pandas as pd
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse

import opfdist
from bench.harness import SCRIPTS, print_table

GRIDS = SCRIPTS.parent / "grids"
SIMBENCH = {"partition": "operator", "curtailment_cost": 80}
DAY = {"profile": "simbench:2016-07-25", "step": "4h"}
STUDIES: dict[str, tuple[Any, dict[str, Any]]] = {
    "three_feeders": (GRIDS / "three_feeders.toml", {}),
    "pandapower_feeders": (GRIDS / "pandapower_feeders.toml", {}),
    "four_levels": (GRIDS / "four_levels.toml", {"curtailment_cost": 80}),
    "1-MVLV-rural-1.108-2-no_sw": ("simbench:1-MVLV-rural-1.108-2-no_sw", SIMBENCH | DAY),
    "1-HVMV-mixed-1.105-2-no_sw": ("simbench:1-HVMV-mixed-1.105-2-no_sw", SIMBENCH | DAY),
}
_BROKEN = 1e-5


def branch_admittances(branch: pd.DataFrame) -> np.ndarray:
    """Return the 2 by 2 matrix of each branch's π section, with its ratio at the from end."""
    z, ratio = branch["r_pu"] + 1j * branch["x_pu"], branch["tap"] * np.exp(1j * np.radians(branch["shift_degree"]))
    near, far = 1 / z, 1 / (z + branch["r_asym_pu"] + 1j * branch["x_asym_pu"])
    shunt_from, shunt_to = (branch[f"g_{end}_pu"] + 1j * branch[f"b_{end}_pu"] for end in ("from", "to"))
    return np.array(
        [[(near + shunt_from) / np.abs(ratio) ** 2, -near / np.conj(ratio)], [-far / ratio, far + shunt_to]]
    )


def power_flow(grid: Any, tables: dict[str, pd.DataFrame]) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Return each bus's voltage, each branch's overload in MVA, and each unit's P, by PYPOWER's Newton method.

    Power plants hold their voltage, and external grids their angle too. Other voltages start at 1 pu, and the angles
    from the scheme's in whole degrees.
    """
    branch, base = grid.branch[grid.branch["in_service"]], grid.base_mva
    gen, load = (tables[name][tables[name]["in_service"]] for name in ("gen", "load"))
    bus = grid.bus[grid.bus.index.isin([*branch["from_bus"], *branch["to_bus"]])]
    ends, y, count = (
        [bus.index.get_indexer(branch[end]) for end in ("from_bus", "to_bus")],
        branch_admittances(branch),
        len(bus),
    )
    matrix = sparse.diags((bus["gs_mw"] + 1j * bus["bs_mvar"]).to_numpy() / base).tocsr()
    for row, column in np.ndindex(2, 2):
        matrix += sparse.csr_matrix((y[row, column], (ends[row], ends[column])), (count, count))

    signs, at, injected = (
        grid.gen["sign"][gen["gen"]].to_numpy(),
        bus.index.get_indexer(gen["bus"]),
        np.zeros(count, complex),
    )
    np.add.at(injected, at, signs * (gen["p_mw"] + 1j * gen["q_mvar"]) / base)
    drawn = np.where(grid.load["table"][load["load"]] == "sgen", -1, 1) * (load["p_mw"] + 1j * load["q_mvar"])
    np.add.at(injected, bus.index.get_indexer(load["bus"]), -drawn / base)

    known = tables["bus"].set_index("bus")
    angles = known["va_degree"].reindex(bus.index).to_numpy()
    angles = np.where(np.isnan(angles), _angles_of_neighbours(angles, ends), angles)
    is_slack, is_held = bus["is_reference"].to_numpy(bool).copy(), np.zeros(count, bool)
    kinds = grid.gen["table"][gen["gen"]]
    is_slack[at[kinds == "ext_grid"]] = is_held[at[kinds.isin(("", "gen", "ext_grid"))]] = True
    start = np.where(is_held | is_slack, known["vm_pu"].reindex(bus.index), 1.0)
    start = start * np.exp(1j * np.radians(np.where(is_slack, angles, angles.round())))
    bus_types = map(np.flatnonzero, (is_slack, is_held & ~is_slack, ~is_held & ~is_slack))
    voltage, has_converged, _ = newtonpf(
        matrix, injected, start, *bus_types, ppoption(VERBOSE=0, PF_TOL=1e-8, PF_MAX_IT=30)
    )
    assert has_converged

    currents = np.abs(np.einsum("ijb,jb->ib", y, voltage[np.array(ends)]))
    carried = base * currents * np.where(branch["limits_current"], 1.0, np.abs(voltage[np.array(ends)]))
    overload = (carried - branch[["rate_from_mva", "rate_to_mva"]].to_numpy().T).max(axis=0)
    missing = base * (voltage * np.conj(matrix @ voltage) - injected).real
    p_mw = signs * gen["p_mw"].to_numpy() + missing[at] / np.bincount(at)[at]
    return pd.Series(np.abs(voltage), bus.index), pd.Series(overload, branch.index), pd.Series(p_mw, gen["gen"])


def _angles_of_neighbours(angles: np.ndarray, ends: list[np.ndarray]) -> np.ndarray:
    """The open end of a line has no row in the table of buses."""
    found = angles.copy()
    found[ends[0]], found[ends[1]] = angles[ends[1]], angles[ends[0]]
    return found


def figures(grid: Any, result: Any, scheme: str) -> tuple[float, float, int]:
    """Return a scheme's cost, penalty and broken limits, from power flows."""
    tables = {name: result.tables[f"scheme_{name}"] for name in ("bus", "gen", "load")}
    tables = {name: rows[rows["scheme"] == scheme] for name, rows in tables.items()}
    hours, cost, penalty, count = result.extras.get("step_hours", 1.0), 0.0, 0.0, 0
    for moment in tables["bus"]["time"].unique() if "time" in tables["bus"] else [None]:
        now = {name: rows if moment is None else rows[rows["time"] == moment] for name, rows in tables.items()}
        vm, overload, p_mw = power_flow(grid, now)
        curves = grid.gen["cost_p"][p_mw.index]
        cost += hours * sum(curve(power) for curve, power in zip(curves, p_mw, strict=True) if curve is not None)
        cost += hours * (result.options["curtailment_cost"] or 0.0) * now["load"]["curtailment_mw"].sum()
        outside = np.maximum(vm - grid.bus["vm_max_pu"], grid.bus["vm_min_pu"] - vm)
        outside, overload = (
            outside[outside > _BROKEN],
            overload[overload > _BROKEN * grid.branch["rate_from_mva"][overload.index]],
        )
        prices = result.extras
        penalty += hours * (100 * prices["voltage_price"] * outside.sum() + prices["overload_price"] * overload.sum())
        count += len(outside) + len(overload)
    return cost, penalty, count


def run(quick: bool) -> None:
    rows = []
    for name, (source, options) in list(STUDIES.items())[: 2 if quick else None]:
        grid, started = opfdist.load(source), time.process_time()
        result = opfdist.coordination_value(grid, workers=1, **options)
        spent = time.process_time() - started
        for row in result.schemes.itertuples():
            cost, penalty, count = figures(grid, result, row.scheme)
            rows.append(
                {"study": name, "scheme": row.scheme}
                | {name: f"{getattr(row, name):,.2f}" for name in ("cost", "penalty", "total")}
                | {"limits broken": row.limits_broken, "by the power flow": count}
                | {"cost error": f"{abs(cost / row.cost - 1):.0e}"}
                | {"penalty error": f"{abs(penalty - row.penalty) / (row.penalty or 1):.0e}"}
                | {"first saving": f"{result.extras['saving']:,.2f}", "CPU s": spent}
            )
    print_table("The schemes, and a power flow at their set-points", rows)

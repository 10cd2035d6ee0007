"""The figures that describe a grid at a glance."""

from math import isfinite
from typing import Any

import numpy as np

from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part


def summarise(grid: Grid) -> dict[str, Any]:
    """Return counts and totals as plain values that JSON can hold.

    Keys without `in_service` count what the file has, in service or not. `capacity_mw` is that of the generators in
    service, and None if one has no upper limit. The stored mismatch and its bus are None if the case holds no state.
    """
    bus, branch, mismatch = grid.bus, grid.branch, grid.stored_mismatch
    is_users, bus_live = ~bus["is_internal"].to_numpy(), bus["in_service"].to_numpy()
    live_numbers = set(bus.index[bus_live])
    demand = grid.load["is_demand"].to_numpy()
    gen_live = takes_part(grid, "gen")
    capacity = _total(grid.gen["p_max_mw"][gen_live].clip(lower=0))
    is_transformer = (branch["tap"] != 1) | (branch["shift_degree"] != 0) | branch["table"].str.startswith("trafo")
    base_kv = bus["base_kv"]
    is_transformer |= base_kv.loc[branch["from_bus"]].to_numpy() != base_kv.loc[branch["to_bus"]].to_numpy()
    return {
        "name": grid.name,
        "base_mva": float(grid.base_mva),
        "buses": int(is_users.sum()) + len(grid.fused),
        "buses_in_service": int((is_users & bus_live).sum()) + sum(row in live_numbers for row in grid.fused.values()),
        "branches": len(branch),
        "branches_in_service": int(takes_part(grid, "branch").sum()),
        "transformers": int(is_transformer.sum()),
        "generators": len(grid.gen),
        "generators_in_service": int(gen_live.sum()),
        "dc_lines": len(grid.dcline),
        "storage_units": len(grid.storage),
        "load_mw": _total(grid.load["p_mw"][demand]),
        "load_mvar": _total(grid.load["q_mvar"][demand]),
        "load_in_service_mw": _total(grid.load["p_mw"][demand & takes_part(grid, "load")]),
        "capacity_mw": capacity,
        "islands": len(np.unique(find_islands(grid)[bus_live])),
        "areas": int(bus["area"][is_users].nunique()),
        "zones": int(bus["zone"][is_users].nunique()),
        **({"operators": len(grid.operators)} if grid.is_study else {}),
        "stored_mismatch_mva": None if mismatch is None else mismatch.mva,
        "stored_mismatch_bus": None if mismatch is None else mismatch.bus,
        "notes": list(grid.notes),
    }


def _total(values: Any) -> float | None:
    """Sum without the noise of rounding, so that 3.715 MW is not shown as 3.7150000000000003."""
    total = sum(values.tolist())
    return float(f"{total:.12g}") if isfinite(total) else None

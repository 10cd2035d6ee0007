"""What generators, external grids and extended wards ask of their buses' voltages."""

import numpy as np
import pandas as pd

from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.tables import Tables
from opfdist.formats.pandapower.topology import Topology


def bus_voltages(tables: Tables, topology: Topology, report: Report) -> pd.DataFrame:
    """Return the buses' `vm_min_pu`, `vm_max_pu` and `vm_pu`. A held set-point overrides the limits, as in runopp."""
    bus = topology.bus
    sources = {
        "ext_grid": tables["ext_grid"],
        "gen": tables["gen"],
        "xward": tables["xward"].assign(bus=topology.inner["xward"], controllable=False),
    }
    live = [rows[topology.is_live(rows)] for rows in sources.values()]
    ext_grid, gen, xward = (rows.set_axis(topology.nodes(rows.bus)) for rows in live)
    lower = np.fmax(bus.vm_min_pu, gen.min_vm_pu.groupby(level=0).max().reindex(bus.index))
    upper = np.fmin(bus.vm_max_pu, gen.max_vm_pu.groupby(level=0).min().reindex(bus.index))

    set_points = pd.concat([rows[["vm_pu", "controllable"]] for rows in (ext_grid, gen, xward)])
    held = set_points.vm_pu[~set_points.controllable].groupby(level=0)
    report.fault("bus", held.max() - held.min() > 1e-8, "elements that are not controllable hold different vm_pu")
    held_at = held.first().reindex(bus.index)
    overridden = ~bus.is_internal & ((held_at < lower) | (held_at > upper))
    report.note("bus", overridden, "the voltage is held at a vm_pu outside its limits")
    lower, upper = held_at.fillna(lower), held_at.fillna(upper)
    report.fault(
        "bus", bus.in_service & (lower > upper), "no voltage meets its own limits and those of its gens and fused buses"
    )
    start = set_points.vm_pu.groupby(level=0).first().reindex(bus.index, fill_value=1.0)
    return pd.DataFrame({"vm_min_pu": lower, "vm_max_pu": upper, "vm_pu": held_at.fillna(start)})

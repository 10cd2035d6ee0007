"""Measures what 1,000 vehicles add to the time of a day on a SimBench MV grid with its LV grids."""

import time
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import measure_call, print_table

CASE, SMALL_CASE, DAY = "1-MVLV-rural-all-0-no_sw", "1-MVLV-rural-1.108-0-no_sw", "2016-01-12"
NOON = 48  # SimBench's quarter-hours
COSTS = pd.DataFrame({"gen": ["ext_grid_0"], "cost": 60.0, "quadratic": 2.0})  # so that it pays to fill the valley


def run(quick: bool) -> None:
    case, count, steps = (SMALL_CASE, 50, ["4h"]) if quick else (CASE, 1000, ["1h", "15min"])
    rows = measure_call(side_by_side, case, count, steps, timeout=1800)["rows"]
    print_table(f"Vehicles on {case}", rows, "From noon to noon, in one process.")


def from_noon(net: Any) -> Any:
    """Move the net's profiles by half a day, so that one day of them holds a whole night."""
    for shapes in net.profiles.values():
        columns = shapes.columns.drop("time")
        shapes[columns] = np.roll(shapes[columns].to_numpy(), -NOON, axis=0)
    return net


def vehicles(net: Any, count: int) -> pd.DataFrame:
    """Each comes to a house between 16:00 and 20:00, leaves between 06:00 and 08:00, and needs 5 to 25 kWh at 11 kW."""
    random, noon = np.random.default_rng(0), pd.Timestamp(DAY)
    homes = net.load["bus"][net.bus["vn_kv"].loc[net.load["bus"]].to_numpy() < 1].to_numpy()
    columns = {
        "bus": random.choice(homes, count, replace=count > len(homes)),
        "arrival": noon + pd.to_timedelta(random.integers(4 * 60, 8 * 60, count), "min"),
        "departure": noon + pd.to_timedelta(random.integers(18 * 60, 20 * 60, count), "min"),
        "energy_mwh": random.uniform(0.005, 0.025, count),
    }
    return pd.DataFrame(columns | {"power_mw": 0.011})


def timed(net: Any, step: str, **options: Any) -> dict[str, Any]:
    import opfdist

    began = time.process_time()
    result = opfdist.solve(net, profile=f"simbench:{DAY}", step=step, costs=COSTS, workers=1, **options)
    figures = {"status": result.status, "rounds": result.iterations, "coupling rows": result.extras["coupling_rows"]}
    return figures | {"CPU seconds": time.process_time() - began}


def side_by_side(case: str, count: int, steps: list[str]) -> dict[str, Any]:
    import simbench

    net = from_noon(simbench.get_simbench_net(case))
    timed(net, "12h", model="dc")  # so that neither run pays for the imports
    rows = []
    for step in steps:
        without, charging = timed(net, step), timed(net, step, flexible=vehicles(net, count))
        ratio = {"over the day without": charging["CPU seconds"] / without["CPU seconds"]}
        rows += [{"step": step, "vehicles": 0} | without, {"step": step, "vehicles": count} | charging | ratio]
    return {"rows": rows}

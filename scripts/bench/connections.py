"""Hosting capacities and envelopes of SimBench's grids, confirmed by pandapower's `runpp` and timed against it."""

import copy
import time
from typing import Any

import numpy as np
import pandapower as pp
import simbench

import opfdist
from bench.harness import print_table

GRIDS = ("1-LV-rural2--0-no_sw", "1-MV-comm--0-no_sw", "1-HV-mixed--0-no_sw")
TIMED = "1-MV-comm--0-no_sw"
QUICK = "1-LV-rural1--0-no_sw"
MIXES = 200
# How `runpp` is called in the bisection. With `recycle` it keeps its admittance matrix, and takes only the new powers.
CALLS: dict[str, dict[str, Any]] = {
    "runpp": {"init": "results"},
    "runpp with recycle": {"recycle": {"bus_pq": True, "trafo": False, "gen": False}},
}


class Judge:
    """A net with an idle plant at each of some buses."""

    def __init__(self, net: Any, buses: Any) -> None:
        self.net, self.flows = copy.deepcopy(net), 0
        self._plants = pp.create_sgens(self.net, buses, np.zeros(len(buses)))
        pp.runpp(self.net, numba=False)

    def excess(self, p_mw: Any, **call: Any) -> float:
        """Return by how much the worst limit is passed, in per unit of voltage or of a rating. Below 0 is room."""
        net, self.flows = self.net, self.flows + 1
        net.sgen.loc[self._plants, "p_mw"] = p_mw
        try:
            pp.runpp(net, numba=False, **call)
        except pp.LoadflowNotConverged:
            net.sgen.loc[self._plants, "p_mw"] = 0.0
            pp.runpp(net, numba=False)
            return np.inf
        vm, is_free = net.res_bus["vm_pu"].to_numpy(), ~net.bus.index.isin(net.ext_grid["bus"])
        beyond = np.maximum(vm - net.bus["max_vm_pu"].to_numpy(), net.bus["min_vm_pu"].to_numpy() - vm)[is_free]
        loadings = (
            net[f"res_{name}"]["loading_percent"] / net[name]["max_loading_percent"] for name in ("line", "trafo")
        )
        return float(max(beyond.max(), *(loading.max() - 1 for loading in loadings)))


def confirmed_capacities(code: str, net: Any) -> dict[str, Any]:
    table = opfdist.hosting(net, hold_angles=True).hosting
    judge, each = Judge(net, table["bus"]), np.diag(table["p_mw"])
    at, above = ([judge.excess(factor * p_mw) for p_mw in each] for factor in (1.0, 1.01))
    return {
        "grid": code,
        "buses tried": len(table),
        "MW": f"{table['p_mw'].min():.3g} to {table['p_mw'].max():.3g}",
        "within the limits": int(np.less_equal(at, 0).sum()),
        "beyond one at 1% more": int(np.greater(above, 0).sum()),
        "nearest to a limit": f"{max(at):.1e}",
    }


def confirmed_envelopes(code: str, net: Any, fair: str, count: int) -> dict[str, Any]:
    """The mixes are drawn as `envelopes` draws them with its default seed."""
    result = opfdist.envelopes(net, fair=fair, mixes=count)
    exports, imports = (result.envelopes[name].to_numpy() for name in ("export_mw", "import_mw"))
    judge, random, mixes = Judge(net, result.envelopes["bus"]), np.random.default_rng(0), []
    ends = {"export end": judge.excess(exports), "import end": judge.excess(-imports)}
    for _ in range(count):
        is_exporting = random.random(len(exports)) < random.random()
        mixes.append(judge.excess(np.where(is_exporting, exports, -imports), **CALLS["runpp with recycle"]))
    extras = result.extras
    return {"grid": code, "fair": fair, **{name: f"{excess:.1e}" for name, excess in ends.items()}} | {
        "mixes broken": f"{extras['mixes_broken']} of {count}",
        "by runpp": int(np.greater(mixes, 1e-5).sum()),
        "loading %": f"{extras['mix_loading_percent']:.2f}",
        "voltages": f"{extras['mix_vm_min_pu']:.4f} to {extras['mix_vm_max_pu']:.4f}",
        "worst excess": f"{result.mixes['violation'].max():.4f}",
        "worst by runpp": f"{max(mixes):.4f}",
    }


def bisected(judge: Judge, bus_count: int, number: int, high: float, call: dict[str, Any]) -> float:
    """Return one bus's capacity to 1%. No bus can take `high`."""
    low, one = 0.0, np.arange(bus_count) == number
    while high > 1.01 * low:
        middle = (low + high) / 2
        low, high = (middle, high) if judge.excess(middle * one, **call) <= 0 else (low, middle)
    return low


def timed(code: str, net: Any) -> list[dict[str, Any]]:
    """Our time includes reading the net. The bisection is told a bound that is only 1.5 times each true capacity."""
    opfdist.hosting(net, buses=net.load["bus"][:1])  # the imports
    started = time.process_time()
    table = opfdist.hosting(net).hosting
    ours = time.process_time() - started
    rows = [{"grid": code, "way": "opfdist.hosting", "power flows": "", "CPU s": ours, "our share": 1.0}]
    for name, call in CALLS.items():
        judge, started = Judge(net, table["bus"]), time.process_time()
        found = [bisected(judge, len(table), k, 1.5 * p_mw, call) for k, p_mw in enumerate(table["p_mw"])]
        theirs = time.process_time() - started
        assert np.allclose(found, table["p_mw"], rtol=0.011, atol=0)
        rows.append(
            {"grid": code, "way": name, "power flows": judge.flows, "CPU s": theirs, "our share": ours / theirs}
        )
    return rows


def run(quick: bool) -> None:
    nets = {code: simbench.get_simbench_net(code) for code in ((QUICK,) if quick else GRIDS)}
    for net in nets.values():
        net.profiles = {}
    print_table("Hosting capacities, by runpp", [confirmed_capacities(*grid) for grid in nets.items()])
    count, rules = 10 if quick else MIXES, ("proportional", "equal")
    rows = [confirmed_envelopes(*grid, fair, count) for grid in nets.items() for fair in rules]
    print_table("Envelopes, by runpp", rows, "An end's figure is its excess over the nearest limit: below 0 is within.")
    code = QUICK if quick else TIMED
    print_table(f"All hosting capacities of {len(nets[code].bus)} buses", timed(code, nets[code]))

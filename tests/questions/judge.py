"""Small grids, and pandapower's power flow as the judge of their hosting capacities and envelopes."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

TIMES = ["00:00", "06:00", "12:00", "18:00"]
DAY = pd.DataFrame({"time": TIMES, "load": [0.5, 1.0, 0.25, 0.75]})

_empty = cache(pp.create_empty_network)


@cache
def _cigre():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.load["p_mw"] *= 0.4
    net.load["q_mvar"] *= 0.4
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def cigre(meshed=False):
    """CIGRE's medium-voltage grid on a quiet day, with limits."""
    net = copy.deepcopy(_cigre())
    net.switch["closed"] |= meshed
    return net


def two_buses(lines=1):
    """A load of 4 MW behind lines that carry 10 MW each in the DC model."""
    net = copy.deepcopy(_empty())
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 4.0)
    for _ in range(lines):
        pp.create_line_from_parameters(net, 0, 1, 1.0, 0.1, 0.1, 0.0, 10 / 20 / 3**0.5, max_loading_percent=100)
    return net


def excess(net, buses, p_mw):
    """Return by what share the worst limit is passed with this generation added. Below zero, there is room."""
    added = pp.create_sgens(net, np.atleast_1d(buses), np.atleast_1d(p_mw))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    net.sgen = net.sgen.drop(added)
    vm, is_free = net.res_bus["vm_pu"], ~net.bus.index.isin(net.ext_grid["bus"])
    found = [(vm - net.bus["max_vm_pu"])[is_free].max(), (net.bus["min_vm_pu"] - vm)[is_free].max()]
    for name in (name for name in ("line", "trafo") if len(net[name])):
        found.append((net[f"res_{name}"]["loading_percent"] / net[name]["max_loading_percent"] - 1).max())
    return np.nanmax(found)

"""Nets with every kind of changer, and pandapower's own power flow at a solved point."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn

TAP = {"tap_neutral": 0, "tap_min": -6, "tap_max": 6, "tap_pos": 1, "tap_step_percent": 1.25}


def with_limits(net):
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.07
    return net


def substation(trafo=(), trafo3w=(), shifter=()):
    """A 110 kV ring with a shifter, over two parallel transformers and one with three windings."""
    net = pp.create_empty_network(sn_mva=100)
    a, b, c, mv, far, mv2, lv = (pp.create_bus(net, kv) for kv in (110, 110, 110, 20, 20, 20, 10))
    pp.create_ext_grid(net, a)
    pp.create_line(net, a, b, 40, "149-AL1/24-ST1A 110.0")
    pp.create_line(net, c, b, 25, "305-AL1/39-ST1A 110.0")
    pp.create_line(net, mv, far, 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    ideal = {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 0.5}
    given = TAP | {"tap_side": "hv"} | ideal | dict(shifter)
    pp.create_transformer_from_parameters(net, a, c, 150, 110, 110, 0.2, 10, 30, 0.05, **given)
    for position in (1, -2):
        given = TAP | {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_pos": position} | dict(trafo)
        pp.create_transformer_from_parameters(net, b, mv, 25, 110, 20.5, 0.4, 12, 20, 0.1, 150, **given)
    pp.create_transformer3w(net, b, mv2, lv, "63/25/38 MVA 110/20/10 kV")
    for column, value in (TAP | {"tap_side": "hv", "tap_changer_type": "Ratio"} | dict(trafo3w)).items():
        net.trafo3w[column] = value
    for bus, p_mw in ((b, 20), (mv, 10), (far, 9), (mv2, 12), (lv, 15)):
        pp.create_load(net, bus, p_mw, 0.4 * p_mw)
    pp.create_shunt(net, far, -0.6, 0.002, step=1, max_step=5)
    pp.create_shunt(net, far, -0.6, 0.002, step=0, max_step=5)
    pp.create_shunt(net, lv, -2.0, vn_kv=10.5, step=0, max_step=6)
    return with_limits(net)


def mv_feeders():
    net = pn.create_cigre_network_mv()
    for column, value in (TAP | {"tap_side": "hv", "tap_changer_type": None}).items():  # empty, as in SimBench
        net.trafo[column] = value
    return with_limits(net)


def meshed():
    net = pn.case14()
    has_tap = net.trafo.tap_step_percent.notna()
    net.trafo.loc[has_tap, ["tap_min", "tap_max", "tap_step_percent"]] = -8, 8, 1.25
    return net


def voltage_gap(net):
    """Return how far runpp, at the set-points of a solved net, lies from its complex voltages."""
    flow = copy.deepcopy(net)
    flow.gen["p_mw"], flow.gen["vm_pu"] = net.res_gen.p_mw, net.res_gen.vm_pu
    flow.ext_grid["vm_pu"] = net.res_bus.vm_pu[net.ext_grid.bus].to_numpy()
    pp.runpp(flow, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-10, numba=False)
    ours, theirs = (own.res_bus.vm_pu * np.exp(1j * np.radians(own.res_bus.va_degree)) for own in (net, flow))
    return float(np.abs(ours - theirs).max())

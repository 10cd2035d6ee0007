"""Small pandapower nets that between them hold every modelled element, and runpp at an OPF's set-points."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import networks

CONDUCTOR = "149-AL1/24-ST1A 110.0"
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
TIGHT = {"PDIPM_COSTTOL": 1e-10, "PDIPM_GRADTOL": 1e-8, "PDIPM_COMPTOL": 1e-8, "PDIPM_FEASTOL": 1e-9}


def bus(net, vn_kv=110.0, **more):
    return pp.create_bus(net, vn_kv, **{"min_vm_pu": 0.92, "max_vm_pu": 1.08} | more)


def limits(min_p_mw, max_p_mw, q_mvar):
    return {
        "controllable": True,
        "min_p_mw": min_p_mw,
        "max_p_mw": max_p_mw,
        "min_q_mvar": -q_mvar,
        "max_q_mvar": q_mvar,
    }


@cache
def _ring():
    net = pp.create_empty_network(sn_mva=100)
    for index in (40, 7, 12, 3, 25, 31):
        bus(net, index=index)
    for index, (start, end, km) in enumerate([(40, 7, 20), (7, 12, 30), (12, 3, 15), (3, 25, 25), (25, 31, 10)]):
        pp.create_line(net, start, end, km, CONDUCTOR, index=10 - index, max_loading_percent=100)
    pp.create_line(net, 31, 40, 35, CONDUCTOR, index=20, max_loading_percent=100)
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=5, min_p_mw=-200, max_p_mw=200, min_q_mvar=-90, max_q_mvar=90)
    pp.create_gen(net, 3, 10, index=5, **limits(0, 60, 25))
    for at, p_mw in ((7, 25), (12, 20), (25, 30), (31, 10)):
        pp.create_load(net, at, p_mw, p_mw / 4, index=at)
    pp.create_poly_cost(net, 0, "ext_grid", 40, cp2_eur_per_mw2=0.1)
    pp.create_poly_cost(net, 5, "gen", 30, cp2_eur_per_mw2=0.25, cp0_eur=50)
    return net


def ring():
    """A 110 kV ring whose indices are neither in order nor from 0."""
    return copy.deepcopy(_ring())


def current_limits():
    net = ring()
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 70
    net.line.loc[10, ["max_loading_percent", "df", "parallel"]] = 30, 0.8, 2
    net.line.loc[8, "g_us_per_km"] = 0.4
    return net


def switches():
    net = ring()
    fused, behind, stub = bus(net, index=1), bus(net, index=50), bus(net, index=51)
    pp.create_switch(net, 12, fused, "b")
    pp.create_switch(net, 7, behind, "b", z_ohm=2.0, in_ka=0.5)
    pp.create_switch(net, 3, 31, "b", closed=False)
    pp.create_switch(net, 40, 10, "l", in_ka=0.6)
    pp.create_switch(net, 25, pp.create_line(net, 7, 25, 40, CONDUCTOR, max_loading_percent=100), "l", closed=False)
    pp.create_switch(net, 31, pp.create_line(net, 31, stub, 5, CONDUCTOR, max_loading_percent=100), "l", closed=False)
    for at in (fused, behind, stub):
        pp.create_load(net, at, 4, 1)
    return net


def transformers():
    net = ring()
    low, far, shifted = bus(net, 20), bus(net, 20), bus(net)
    trafo = pp.create_transformer(net, 12, low, "25 MVA 110/20 kV", tap_pos=-2, max_loading_percent=30)
    pp.create_switch(net, low, trafo, "t", in_ka=1.0)
    spare = pp.create_transformer(net, 7, far, "40 MVA 110/20 kV", max_loading_percent=100)
    pp.create_switch(net, far, spare, "t", closed=False)
    pp.create_line(net, low, far, 3, CABLE, max_loading_percent=100)
    pp.create_load(net, far, 10, 2)
    pp.create_poly_cost(net, pp.create_sgen(net, far, 1, **limits(0, 8, 2)), "sgen", 90)
    shifter = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 2, "tap_step_degree": 1.0, "tap_changer_type": "Ideal"}
    pp.create_transformer_from_parameters(net, 40, shifted, 80, 110, 110, 0.3, 9, 40, 0.2, **shifter)
    pp.create_line(net, shifted, 25, 30, CONDUCTOR, max_loading_percent=100)
    net.trafo["shift_degree"] = 0.0
    return net


def vector_groups():
    net = transformers()
    net.trafo.loc[[0, 1], "shift_degree"] = 150.0
    return net


def three_winding():
    net = ring()
    for at, tap_pos in ((7, -1), (25, 2)):
        medium, low = bus(net, 20), bus(net, 10)
        kind = "63/25/38 MVA 110/20/10 kV"
        trafo = pp.create_transformer3w(net, at, medium, low, kind, tap_pos=tap_pos, max_loading_percent=35)
        pp.create_load(net, medium, 10, 2)
        pp.create_load(net, low, 5, 1)
        pp.create_poly_cost(net, pp.create_sgen(net, medium, 1, **limits(0, 8, 2)), "sgen", 80)
    pp.create_switch(net, low, trafo, "t3", closed=False)
    net.trafo3w["shift_mv_degree"] = 30.0
    return net


def impedances():
    net = ring()
    pp.create_impedance(net, 40, 3, 0.02, 0.1, 80, rtf_pu=0.022, xtf_pu=0.104, gf_pu=0.002, bf_pu=0.01, bt_pu=0.03)
    pp.create_impedance(net, 40, 25, 0.005, 0.02, 14)
    return net


def wards_and_shunts():
    net = ring()
    pp.create_ward(net, 12, ps_mw=4, qs_mvar=1, pz_mw=2, qz_mvar=-3)
    pp.create_shunt(net, 25, q_mvar=-3, p_mw=0.05, vn_kv=115, step=2, max_step=3)
    pp.create_shunt(net, 7, q_mvar=5, in_service=False)
    pp.create_motor(net, 31, 3, 0.85, efficiency_percent=92, loading_percent=80)
    return net


def flexible():
    net = ring()
    pp.create_sgen(net, 7, 6, 1, scaling=0.5, controllable=False)
    pp.create_storage(net, 31, 2, 10, scaling=0.8, controllable=False)
    pp.create_poly_cost(net, pp.create_sgen(net, 12, 1, **limits(0, 9, 3)), "sgen", 10, cq2_eur_per_mvar2=0.5)
    pp.create_poly_cost(net, pp.create_load(net, 25, 5, **limits(2, 12, 1)), "load", -70, cq1_eur_per_mvar=2)
    battery = pp.create_storage(net, 7, 0, 20, min_e_mwh=2, soc_percent=40, **limits(-5, 4, 2))
    pp.create_poly_cost(net, battery, "storage", -20)
    return net


def dc_line():
    net = ring()
    net.sn_mva = 1.0  # runopp takes loss_mw as per unit
    reactive = {"min_q_from_mvar": -4, "max_q_from_mvar": 6, "min_q_to_mvar": -3, "max_q_to_mvar": 5}
    line = pp.create_dcline(net, 7, 25, 10, 1.5, 0.2, 1.02, 1.0, max_p_mw=15, **reactive)
    pp.create_poly_cost(net, line, "dcline", -1.5)
    return net


def piecewise_costs():
    net = ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[-200, 0, 20], [0, 50, 45], [50, 200, 70]])
    pp.create_pwl_cost(net, 5, "gen", [[5, 20, 30], [20, 60, 55]])
    return net


def fixed_gens():
    net = ring()
    net.ext_grid["controllable"] = True
    pp.create_gen(net, 25, 12, vm_pu=1.01, **limits(0, 40, 40) | {"controllable": False})
    pp.create_poly_cost(net, 6, "gen", 5)
    net.gen["min_vm_pu"], net.gen["max_vm_pu"] = 0.95, 1.025
    return net


def islands():
    net = ring()
    own, far, dead, cut_off = bus(net), bus(net), bus(net, in_service=False), bus(net)
    pp.create_line(net, own, far, 12, CONDUCTOR, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_gen(net, own, 0, slack=True, **limits(0, 30, 20)), "gen", 25)
    pp.create_line(net, 12, dead, 30, CONDUCTOR, max_loading_percent=100)
    pp.create_line(net, 7, 31, 30, CONDUCTOR, in_service=False, max_loading_percent=100)
    pp.create_gen(net, 7, 5, in_service=False, **limits(0, 30, 20))
    for at in (far, dead, cut_off):
        pp.create_load(net, at, 8, 2)
    return net


def no_costs():
    net = ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    return net


_case30 = cache(networks.case30)


def case30():
    return copy.deepcopy(_case30())


# On these runopp has none of its known faults.
COMPARABLE = [
    *(ring, current_limits, switches, transformers, three_winding, impedances, wards_and_shunts, flexible),
    *(dc_line, piecewise_costs, fixed_gens, islands, no_costs, case30),
]


def extended_ward():
    net = ring()
    pp.create_xward(net, 12, ps_mw=4, qs_mvar=1, pz_mw=2, qz_mvar=-3, r_ohm=3, x_ohm=40, vm_pu=1.01)
    pp.create_asymmetric_load(net, 7, p_a_mw=1, p_b_mw=2, p_c_mw=0.5, q_a_mvar=0.3, scaling=0.9)
    pp.create_asymmetric_sgen(net, 31, p_a_mw=0.4, p_c_mw=0.2)
    return net


def characteristics():
    net = transformers()
    net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 4
    steps = {"step": [-2, 0], "voltage_ratio": [0.98, 1.0], "angle_deg": [0.5, 0.0], "vk_percent": [11.0, 12.0]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps).assign(id_characteristic=4, vkr_percent=0.3)
    pp.create_shunt(net, 25, -1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -3.5], "p_mw": [0.01, 0.02]}
    )
    return net


EVERY = [*COMPARABLE, vector_groups, extended_ward, characteristics]


def power_flow_at_set_points(solved):
    """Return a copy of a net with OPF results, after pandapower's runpp at those results' set-points."""
    net = copy.deepcopy(solved)
    voltage = solved.res_bus.fillna({"vm_pu": 1.0, "va_degree": 0.0})
    for table in ("sgen", "load", "storage"):
        net[table][["p_mw", "q_mvar"]] = solved[f"res_{table}"][["p_mw", "q_mvar"]]
    for table in ("sgen", "load", "storage", "gen"):
        net[table]["scaling"] = 1.0
    net.gen["p_mw"] = solved.res_gen.p_mw
    net.gen["vm_pu"] = voltage.vm_pu.loc[net.gen.bus].to_numpy()
    net.ext_grid[["vm_pu", "va_degree"]] = voltage.loc[net.ext_grid.bus, ["vm_pu", "va_degree"]].to_numpy()
    # runpp counts a DC line's losses in another way than runopp, so its ends become loads.
    for index, line in solved.res_dcline.iterrows():
        for end in ("from", "to"):
            pp.create_load(net, net.dcline.at[index, f"{end}_bus"], line[f"p_{end}_mw"], line[f"q_{end}_mvar"])
    net.dcline = net.dcline.iloc[:0]
    pp.runpp(net, voltage_depend_loads=False, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return net


def voltage_gap(net, other):
    """Return the largest distance between two nets' complex voltages, in per unit. Dead buses must agree."""
    first, second = (each.res_bus.vm_pu * np.exp(1j * np.radians(each.res_bus.va_degree)) for each in (net, other))
    return np.abs(first.fillna(0) - second.fillna(0)).max()

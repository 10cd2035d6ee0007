"""Four voltage levels, as four pandapower nets and as one that pandapower alone has merged."""

from functools import cache

import pandas as pd

import opfdist

LEVELS = {  # rated kV, the transformers' MVA and phase shift, and the lines' type and km
    "hv": (110, 200, 0, "243-AL1/39-ST1A 110.0", 12),
    "mv": (20, 40, 150, "NA2XS2Y 1x185 RM/25 12/20 kV", 3),
    "lv": (0.4, 0.63, 150, "NAYY 4x150 SE", 0.05),
}


def transmission():
    import pandapower as pp

    net = pp.create_empty_network(name="tso", sn_mva=100)
    pp.create_buses(net, 3, 380, min_vm_pu=0.95, max_vm_pu=1.05, owner="transmission")
    for bus in range(3):
        pp.create_line(net, bus, (bus + 1) % 3, 40 + 20 * bus, "490-AL1/64-ST1A 380.0")
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02), "ext_grid", 30, cp2_eur_per_mw2=0.05)
    unit = pp.create_gen(net, 2, 50, min_p_mw=0, max_p_mw=200, min_q_mvar=-90, max_q_mvar=90, controllable=True)
    pp.create_poly_cost(net, unit, "gen", 28, cp2_eur_per_mw2=0.1)
    pp.create_load(net, 1, 120, 30)
    return net


def add_level(net, level, above):
    """Add a ring of four buses, fed by a transformer from each of the buses `above`. Return the ring's buses."""
    import pandapower as pp

    kv, mva, shift, line, km = LEVELS[level]
    ring = pp.create_buses(net, 4, kv, min_vm_pu=0.9, max_vm_pu=1.1, owner=level)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_pos": 0, "tap_step_percent": 1.25}
    for upper, lower in zip(above, ring, strict=False):
        sizes = (mva, net.bus.vn_kv[upper], kv, 0.4, 10, 0, 0, shift)
        pp.create_transformer_from_parameters(net, upper, lower, *sizes, tap_changer_type="Ratio", **taps)
    for at in range(4):
        pp.create_line(net, ring[at], ring[at - 1], km, line)
        pp.create_load(net, ring[at], mva / 15, mva / 50)
    pp.create_sgen(net, ring[2], mva / 20)
    limits = {"min_p_mw": 0, "max_p_mw": mva / 5, "min_q_mvar": -mva / 100, "max_q_mvar": mva / 100}
    unit = pp.create_sgen(net, ring[3], 0, controllable=True, **limits)
    pp.create_poly_cost(net, unit, "sgen", 30, cp2_eur_per_mw2=60 / mva)
    return ring


def own_net(level, above_kv, points=1):
    import pandapower as pp

    net = pp.create_empty_network(name=level)
    above = pp.create_buses(net, points, above_kv)
    add_level(net, level, above)
    for bus in above:
        pp.create_ext_grid(net, bus)
    return net


@cache
def nets():
    return {
        "transmission": transmission(),
        "hv": own_net("hv", 380, 3),
        "mv": own_net("mv", 110),
        "lv": own_net("lv", 20),
    }


@cache
def one_net():
    net = transmission()
    add_level(net, "lv", add_level(net, "mv", add_level(net, "hv", [0, 1, 2])[3:])[2:3])
    return net


@cache
def grids():
    return {name: opfdist.load(net) for name, net in nets().items()}


def four_levels(**keys):
    """`keys` holds further keys by feeder. The lowest level comes first, to show that the order is free."""
    study = opfdist.Study(grids()["transmission"])
    for name, parent, at in (("lv", "mv", 3), ("hv", None, {0: 0, 1: 1, 2: 2}), ("mv", "hv", 6)):
        given = {"case": grids()[name], "at": at, "parent": parent, "transformer": False}
        study.add_feeder(name, **given | keys.get(name, {}))
    return study


@cache
def merged_optimum():
    return opfdist.solve(one_net(), "central")


def day(minutes, values, start="2016-06-21"):
    return pd.DataFrame({"time": pd.date_range(start, periods=len(values), freq=f"{minutes}min"), "load": values})

"""Published nets, made ready for an OPF."""

from opfdist.formats.pandapower.reader import named_net

# pandapower's runopp does not converge on these.
INFEASIBLE = ("case57", "case89pegase", "case300", "case1354pegase")
DISTRIBUTION = ("pandapower:mv_oberrhein", "simbench:1-MV-rural--0-sw")

_COLUMNS = {"voltage": "vm_pu", "P": "p_mw", "Q": "q_mvar"}


def widen(net, relaxed, margin=0.02):
    """Move each limit that a diagnosis names to what it needs, and a share of the excess further."""
    for row in relaxed.itertuples():
        limit = row.needed + margin * (row.needed - row.limit)
        if row.quantity == "current":
            net[row.element].loc[row.id, "max_loading_percent"] *= limit / row.limit
        else:
            net[row.element].loc[row.id, f"{row.kind}_{_COLUMNS[row.quantity]}"] = limit


def with_controllable_sgens(name):
    """Return a distribution net whose sgens can be curtailed and give Q. Without costs, its losses are minimised."""
    net = named_net(name)
    p_mw = net.sgen.p_mw
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=p_mw, min_q_mvar=-p_mw / 3, max_q_mvar=p_mw / 3
    )
    net.bus = net.bus.assign(min_vm_pu=0.95, max_vm_pu=1.05)
    for table in ("line", "trafo"):
        net[table]["max_loading_percent"] = 100.0
    return net

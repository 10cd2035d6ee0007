"""Our OPF against pandapower's OPF, and against its power flow."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opfdist import rundcopp, runopp
from tests.pandapower import nets
from tests.pandapower.nets import TIGHT

PASSIVE = ("line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward", "motor")

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::opfdist.errors.InputWarning")


@cache
def theirs(build, model):
    net = build()
    {"ac": pp.runopp, "dc": pp.rundcopp}[model](net, numba=False, **TIGHT)
    return net


@cache
def ours(build, model, method):
    net = build()
    regions = {} if method == "central" else {"regions": 2}
    {"ac": runopp, "dc": rundcopp}[model](net, method=method, **regions)
    return net


def assert_same_results(net, reference, tables, tolerance):
    for table in tables:
        if len(net[table]):
            found, expected = net[f"res_{table}"], reference[f"res_{table}"].astype(float)
            pd.testing.assert_frame_equal(
                found, expected, check_index_type=False, check_like=True, rtol=tolerance, atol=tolerance, obj=table
            )
            assert found.index.equals(net[table].index)


@pytest.mark.parametrize("method", ["central", "aladin"])
@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("build", nets.COMPARABLE)
def test_cost_is_pandapowers(build, model, method):
    assert ours(build, model, method).res_cost == pytest.approx(theirs(build, model).res_cost, rel=1e-5)


# Without costs, the DC optimum is not unique.
@pytest.mark.parametrize(
    ("build", "model"),
    [(build, model) for build in nets.COMPARABLE for model in ("ac", "dc") if (build, model) != (nets.no_costs, "dc")],
)
def test_result_tables_are_pandapowers(build, model):
    tables = (*PASSIVE, "bus", "ext_grid", "gen", "sgen", "load", "storage", "dcline")
    assert_same_results(ours(build, model, "central"), theirs(build, model), tables, 5e-3)


@pytest.mark.parametrize("method", ["central", "aladin"])
@pytest.mark.parametrize("build", nets.EVERY)
def test_power_flow_at_our_set_points_gives_our_voltages(build, method):
    net = ours(build, "ac", method)
    flow = nets.power_flow_at_set_points(net)
    assert nets.voltage_gap(net, flow) < 1e-6
    np.testing.assert_allclose(net.res_ext_grid, flow.res_ext_grid, atol=1e-3)
    assert_same_results(net, flow, (*PASSIVE, "asymmetric_load", "asymmetric_sgen"), 1e-3)


def test_the_nets_reach_their_current_limits():
    assert ours(nets.current_limits, "ac", "central").res_line.loading_percent[10] == pytest.approx(30, abs=1e-3)
    assert ours(nets.transformers, "ac", "central").res_trafo.loading_percent[0] == pytest.approx(30, abs=1e-3)
    assert ours(nets.three_winding, "ac", "central").res_trafo3w.loading_percent.max() == pytest.approx(35, abs=1e-3)


def test_a_radial_150_degree_shift_leaves_the_cost_alone():
    assert ours(nets.vector_groups, "ac", "aladin").res_cost == pytest.approx(
        theirs(nets.transformers, "ac").res_cost, rel=1e-5
    )


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (nets.three_winding, {"trafo3w_losses": "star"}),
        (nets.three_winding, {"trafo3w_losses": "lv", "calculate_voltage_angles": False}),
        (nets.switches, {"switch_rx_ratio": 0.1}),
        (nets.ring, {"consider_line_temperature": True, "init": "pf", "verbose": False, "delta": 1e-9}),
    ],
)
def test_pandapowers_keywords_mean_the_same(build, options):
    net, reference = build(), build()
    for each in (net, reference):
        each.line["temperature_degree_celsius"] = 70.0
        each.trafo3w = each.trafo3w.drop(columns="loss_side", errors="ignore")
    runopp(net, method="central", **options, **TIGHT)
    pp.runopp(reference, numba=False, **options, **TIGHT)
    assert net.res_cost == pytest.approx(reference.res_cost, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.va_degree, reference.res_bus.va_degree, atol=1e-3)

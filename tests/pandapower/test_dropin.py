"""How runopp and rundcopp behave in a script, and where they do right what pandapower's do wrong."""

import copy
from math import hypot

import pandapower as pp
import pytest
from pandapower.auxiliary import OPFNotConverged
from pandapower.toolbox import nets_equal

import opfdist
from opfdist import rundcopp, runopp
from opfdist.errors import InputError, InputWarning
from tests.pandapower import nets


def test_only_the_results_change():
    net = nets.flexible()
    before = copy.deepcopy(net)
    result = runopp(net, regions=2)
    assert net.OPF_converged
    assert net.res_cost == result.objective
    assert nets_equal(
        net,
        before,
        name_selection=[name for name in before if name[0] != "_" and "res_" not in name and name != "OPF_converged"],
    )


def test_failure_raises_as_pandapower_does_and_leaves_no_old_results():
    net = nets.ring()
    rundcopp(net, method="central")
    net.load["scaling"] = 10.0
    with pytest.raises(OPFNotConverged, match="did not converge") as caught:
        rundcopp(net, method="central")
    assert caught.value.result.status != "optimal"
    assert not net.OPF_converged
    assert net.res_gen.p_mw.isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regoins": 2}, "regoins"),
        ({"model": "dc"}, "rundcopp"),
        ({"OPF_FLOW_LIM": 1}, "OPF_FLOW_LIM"),
        ({"trafo3w_losses": "middle"}, "trafo3w_losses"),
        ({"switch_rx_ratio": -1}, "switch_rx_ratio"),
        ({"profile": "day.csv"}, "one period"),
        ({"consider_line_temperature": True}, "temperature_degree_celsius is empty"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        runopp(nets.ring(), **options)


def test_only_a_net_is_taken():
    with pytest.raises(InputError, match="not a str"):
        runopp("case9")


def test_a_power_flow_keyword_is_passed_over_with_a_warning():
    with pytest.warns(InputWarning, match="trafo_model has no effect"):
        rundcopp(nets.ring(), method="central", trafo_model="pi")


@pytest.mark.parametrize("run", [runopp, rundcopp])
def test_a_reversed_dc_line_loses_power_and_is_priced_at_its_from_bus(run):
    net = nets.dc_line()
    net.sn_mva = 100.0
    net.dcline.loc[0, ["from_bus", "to_bus", "p_mw"]] = 25, 40, -10
    net.poly_cost.loc[2, "cp1_eur_per_mw"] = 5.0
    run(net, method="central")
    line, grid_mw, gen_mw = net.res_dcline.loc[0], net.res_ext_grid.p_mw[0], net.res_gen.p_mw[5]
    assert line.p_to_mw == pytest.approx(15, abs=1e-3)
    assert line.p_to_mw == pytest.approx(1.015 * -line.p_from_mw + 0.2)
    generation = 40 * grid_mw + 0.1 * grid_mw**2 + 50 + 30 * gen_mw + 0.25 * gen_mw**2
    assert net.res_cost == pytest.approx(generation + 5 * line.p_from_mw)


def test_flow_limits_can_bound_power_in_place_of_current():
    net = nets.current_limits()
    runopp(net, method="central", OPF_FLOW_LIM=0)
    line, rated_mva = net.res_line.loc[10], 0.3 * 0.8 * 2 * 3**0.5 * 110 * net.line.max_i_ka[10]
    assert max(hypot(line.p_from_mw, line.q_from_mvar), hypot(line.p_to_mw, line.q_to_mvar)) == pytest.approx(rated_mva)


def test_a_loads_costs_are_in_its_own_sign():
    net = nets.ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    net.gen["in_service"] = False
    pp.create_poly_cost(net, 5, "gen", 1000, cp0_eur=1000)
    pp.create_poly_cost(net, 0, "ext_grid", 40)
    smooth, stepped = (pp.create_load(net, 7, 0, **nets.limits(0, 20, 0)) for _ in range(2))
    pp.create_poly_cost(net, smooth, "load", -60, cp2_eur_per_mw2=2, cp0_eur=7)
    pp.create_pwl_cost(net, stepped, "load", [[0, 3, -90], [3, 20, -10]])
    rundcopp(net, method="central")
    assert net.res_load.p_mw[[smooth, stepped]].tolist() == pytest.approx([5, 3], abs=1e-4)
    assert net.res_cost == pytest.approx(40 * 93 + (7 - 60 * 5 + 2 * 25) - 90 * 3, rel=1e-6)


def test_a_line_between_fused_buses_keeps_its_charging():
    net = nets.switches()
    looped = pp.create_line(net, 12, 1, 30, nets.CONDUCTOR, max_loading_percent=100)
    runopp(net, regions=2)
    assert net.res_line.ql_mvar[looped] < -0.5
    assert nets.voltage_gap(net, nets.power_flow_at_set_points(net)) < 1e-6


def test_a_second_slack_trades_freely():
    net, reference = nets.ring(), nets.ring()
    for each in (net, reference):
        pp.create_poly_cost(each, pp.create_ext_grid(each, 25, vm_pu=1.01), "ext_grid", 45)
    runopp(net, method="central")
    pp.runopp(reference, numba=False)
    assert net.res_cost == pytest.approx(reference.res_cost, rel=1e-5)


def test_runopp_takes_objectives_soft_limits_and_outages():
    net = pp.networks.case9()
    result = opfdist.runopp(net, objective="losses", shed_cost=1000)
    assert net.res_cost == result.objective == pytest.approx(net.res_line.pl_mw.sum(), abs=1e-3)
    net.load["p_mw"] *= 3
    result = opfdist.rundcopp(net, shed_cost=1000, outages="generators", correction="100%")
    assert net.res_load.p_mw.sum() == pytest.approx(net.res_gen.p_mw.sum() + net.res_ext_grid.p_mw.sum(), abs=1e-3)
    assert net.res_load.p_mw.sum() < net.load.p_mw.sum() - 100
    with pytest.raises(opfdist.InputError, match="hold one scenario"):
        opfdist.runopp(net, scenarios="any.csv")


def test_an_open_winding_stays_open_when_it_is_written_back():
    net = pp.create_empty_network()
    for kv, operator in zip((110, 110, 20, 10, 20, 10), "ttttdt", strict=True):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1, operator=operator)
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w_from_parameters(net, 1, 2, 3, 110, 20, 10, 40, 30, 15, 10, 11, 12, 0.3, 0.3, 0.3, 30, 0.1)
    pp.create_switch(net, 3, 0, "t3", closed=False)
    pp.create_transformer_from_parameters(net, 0, 5, 16, 110, 10, 0.5, 12, 10, 0.1)
    for near, far in (0, 1), (5, 3), (2, 4):
        pp.create_line_from_parameters(net, near, far, 2, 0.2, 0.1, 200, 1)
    pp.create_loads(net, [4, 3], [5, 9], [1, 4])
    result = opfdist.solve(net, "central", partition="operator")
    own = opfdist.write_back(result, net)["t"]
    assert own.switch.closed.tolist() == [False]
    pp.runpp(own, numba=False)
    assert own.res_bus.vm_pu[3] == pytest.approx(result.bus.set_index("bus").vm_pu[3], abs=1e-6)

"""Nets that pandapower ships. scripts/check_cases.py runs the larger ones."""

import pytest

import opfdist
from opfdist.formats.pandapower.reader import named_net
from tests.pandapower import nets, published

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.mark.parametrize(("name", "quantity"), [("case57", "voltage"), ("case89pegase", "current")])
def test_an_infeasible_net_solves_once_the_named_limits_are_widened(name, quantity):
    net = named_net(f"pandapower:{name}")
    result = opfdist.solve(net, "central")
    assert result.status == "infeasible"
    assert result.relaxed.quantity.mode()[0] == quantity
    published.widen(net, result.relaxed)
    opfdist.runopp(net, method="central")
    assert nets.voltage_gap(net, nets.power_flow_at_set_points(net)) < 1e-6


def test_a_distribution_net_with_controllable_sgens(caplog):
    net = published.with_controllable_sgens("pandapower:mv_oberrhein")
    assert not caplog.records
    opfdist.runopp(net)
    assert net.res_sgen.p_mw.sum() > 1
    assert nets.voltage_gap(net, nets.power_flow_at_set_points(net)) < 1e-6

import numpy as np
import pandas as pd
import pytest

import opfdist
from tests.multistage.samples import by_time, profile, two_buses


def battery(**columns):
    return pd.DataFrame([{"bus": 2, "capacity_mwh": 20, "power_mw": 10, "initial_mwh": 0} | columns])


def trade(prices, storage, method="aladin", **options):
    day = profile(price=prices)
    return opfdist.solve(two_buses((200,), (1,)), method, model="dc", profile=day, storage=storage, **options)


def test_it_buys_low_and_sells_high_less_its_losses():
    result = trade([10, 50], battery(charge_efficiency=0.9, discharge_efficiency=0.8, self_discharge_per_h=0.1))
    sold = 10 * 0.9 * 0.9 * 0.8
    assert result.storage["p_mw"].tolist() == pytest.approx([10, -sold], abs=1e-4)
    assert result.storage["soc_percent"].tolist() == pytest.approx([45, 0], abs=1e-3)
    assert result.objective == pytest.approx(110 * 10 + (100 - sold) * 50, rel=1e-6)


def test_it_starts_half_full_and_ends_no_lower_unless_told():
    assert trade([50, 10], battery(initial_mwh=np.nan)).storage["e_mwh"].tolist() == pytest.approx([0, 10], abs=1e-4)
    assert trade([-5, -9], battery(final_mwh=4)).storage["e_mwh"].tolist() == pytest.approx([0, 4], abs=1e-4)


def test_at_a_negative_price_it_takes_turns_to_discharge_and_to_charge():
    result = trade([-20, -20], battery(initial_mwh=20, round_trip_efficiency=0.81))
    assert any("at once" in note for note in result.notes)
    assert result.storage["p_mw"].tolist() == pytest.approx([-8.1, 10], abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_no_warning_where_it_does_not():
    assert trade([10, 10, 11], battery(round_trip_efficiency=0.81)).status == "optimal"


def test_ramp_limits_and_penalties_leave_storage_free():
    result = trade([10, 500], battery(), ramp="50%", ramp_penalty=1e-3)
    assert result.storage["p_mw"].tolist() == pytest.approx([10, -10], abs=1e-4)
    assert result.period["ramp_cost"].sum() == pytest.approx(1e-3 * 20**2, rel=1e-4)


def test_a_final_charge_out_of_reach():
    result = trade([10, 50], battery(power_mw=4, final_mwh=20))
    assert (result.status, result.iterations) == ("infeasible", 0)
    assert "period 1" in result.message and "at most 8 MWh" in result.message


def test_pandapowers_storage_and_names():
    import pandapower as pp

    net = pp.create_empty_network()
    a, b = pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, a, b, 1, 0.01, 0.1, 0, 1)
    pp.create_ext_grid(net, a)
    pp.create_load(net, b, 2.0, 0.5, name="Mill")
    pp.create_sgen(net, b, 1.0)
    limits = {"min_p_mw": -1, "max_p_mw": 0.5, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, b, 0, 4.0, soc_percent=25, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    day = profile([1, 1, 0.5], price=[10, 20, 90], sgen_0_mw=[0, 0.3, 0.6], mill=[1, 2, 1])
    result = opfdist.solve(net, profile=day)
    assert result.status == "optimal"
    assert result.period["load_mw"].tolist() == pytest.approx([2, 3.7, 0.4])
    assert result.storage["e_mwh"].tolist() == pytest.approx([1.5, 2, 1], abs=1e-4)
    assert by_time(result.gen, "p_mw")[:, 1] == pytest.approx([0.5, 0.5, -1], abs=1e-4)


def test_a_study_pays_only_for_the_sun_that_it_curtails():
    study = opfdist.Study("case9")
    feeder = study.add_feeder("north", "case33bw", at=5)
    feeder.add_pv(6, 1.0, curtailment_cost=500)
    feeder.add_flexible_load(4, 0.2, cost=900, cost_quadratic=50)
    feeder.add_battery(3, 0.2, 0.4)
    day = profile([0.7, 1.0], pv=[0.0, 0.5], north_flexible_load_1=[0.5, 1.0])
    result = opfdist.solve(study, profile=day, storage=battery(bus=7))
    assert (result.status, result.regions, len(result.storage)) == ("optimal", 2, 4)
    assert result.gen.query("table == 'pv'")["p_mw"].tolist() == pytest.approx([0, 0.5], abs=1e-4)
    north = result.operators.query("operator == 'north'")
    assert north["cost"].tolist() == pytest.approx([0, 0], abs=0.02)
    assert result.operators["cost"].sum() == pytest.approx(result.objective, rel=1e-6)
    assert result.interfaces["time"].tolist() == day["time"].tolist()

"""What each operator must do and pay, the write-back into its net, and coordination over levels, taps and periods."""

import copy
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import opfdist
from opfdist import InputError
from tests.studies.levels import day, four_levels, merged_optimum, nets, one_net
from tests.studies.studies import case, small

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
OPTIONS = {"control": "taps", "curtailment_cost": 80}


@cache
def sunny():
    """The low-voltage grid may export little, and gets a transformer from the study."""
    study = four_levels(
        lv={"generation_scale": 20, "limits": {"p_min_mw": -0.2}, "profile": day(120, [0.5, 1.2])},
        mv={"load_scale": 1.5, "transformer": {"sn_mva": 60}},
    )
    study.feeders[2].add_battery(2, 1, 2, cost=1).add_pv(3, 2).add_flexible_load(4, 1, 35)
    study.add_feeder("other", nets()["mv"], 4, parent="hv", transformer=False, replace_load=True)
    grid = opfdist.load(study.add_tie({"mv": 2, "other": 3}, 8.0, r_ohm=4.0))
    return grid, opfdist.solve(grid, "central", **OPTIONS)


def assert_pandapower_agrees(written, bus):
    import pandapower as pp

    for operator, net in written.items():
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        ours = bus[bus["operator"] == operator].set_index("own_bus")
        np.testing.assert_allclose(net.res_bus["vm_pu"][ours.index], ours["vm_pu"], atol=1e-6, rtol=0)
        turn = (net.res_bus["va_degree"][ours.index] - ours["va_degree"] + 180) % 360 - 180
        assert turn.abs().max() < 1e-4


def test_a_power_flow_on_each_operators_net_reproduces_the_voltages():
    grid, result = sunny()
    before = copy.deepcopy(nets()["lv"])
    written = opfdist.write_back(result, grid, period=1)
    assert list(written) == ["transmission", "lv", "hv", "mv", "other"]
    assert_pandapower_agrees(written, result.bus[result.bus["time"] == result.bus["time"].max()])
    assert written["lv"].res_ext_grid["p_mw"].item() == pytest.approx(-0.2, abs=1e-5)
    assert written["hv"].trafo["tap_pos"].abs().min() > 0.1 and len(written["mv"].storage) == 1
    assert all(before[table].equals(nets()["lv"][table]) for table in ("load", "sgen", "trafo", "ext_grid"))


def test_one_net_is_cut_into_its_operators_nets():
    import pandapower as pp

    net = copy.deepcopy(one_net())
    middle, low = pp.create_bus(net, 20, owner="middle"), pp.create_bus(net, 10, owner="low")
    pp.create_transformer3w(net, 4, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [middle, low], 3.0, 1.0)
    pp.create_motor(net, low, 1.0, 0.9)
    result = opfdist.solve(net, "central", partition="operator:owner", profile=day(60, [1, 0.5]))
    written = opfdist.write_back(result, net, 1)
    assert {name: len(own.bus) for name, own in written.items() if name in ("transmission", "mv")} == {
        "transmission": 3,
        "mv": 5,
    }
    assert_pandapower_agrees(written, result.bus[result.bus["time"] == result.bus["time"].max()])


def test_what_cannot_be_written_back_is_refused():
    grid, result = sunny()
    matpower = small()[0]
    for arguments, message in [
        ((result, grid), "period must be one of this result's, from 0 to 1, not None"),
        ((result, four_levels(), 0), "does not have the operators of this result"),
        ((merged_optimum(), one_net()), "takes the Result of a study"),
        ((opfdist.solve(matpower, "central"), matpower), "no pandapower net to write into"),
        ((opfdist.solve(matpower, "central", model="dc"), matpower), "has the model dc"),
    ]:
        with pytest.raises(InputError, match=message):
            opfdist.write_back(*arguments)


def test_the_settlement_adds_up_across_all_levels():
    result = sunny()[1]
    table, links = result.settlement.set_index("operator"), result.interfaces
    worth = 2 * (links["p_mw"] * links["lam_p"] + links["q_mvar"] * links["lam_q"])
    assert table["payment"].sum() == pytest.approx(0, abs=1e-8)
    assert table["total"].sum() == pytest.approx(result.objective, rel=1e-7)
    assert table.at["hv", "paid"] == pytest.approx(worth[links["operator"] == "hv"].sum())
    assert table.at["hv", "received"] == pytest.approx(worth[links["parent"] == "hv"].sum())
    assert table.at["lv", "penalties"] == pytest.approx(80 * 2 * result.load["curtailment_mw"].sum(), rel=1e-4)
    np.testing.assert_allclose(
        table["generation_mwh"] + table["import_mwh"], table["load_mwh"] + table["losses_mwh"], atol=1e-5
    )


def test_an_operators_instruction_has_its_units_cuts_taps_and_exchanges():
    result = sunny()[1]
    rows = result.instructions[result.instructions["time"] == result.bus["time"].min()]
    lv = rows[rows["operator"] == "lv"].set_index(["element", "id"])
    assert lv.index.get_level_values(0).tolist() == ["sgen", "sgen", "trafo", "interface"]
    assert lv.loc[("sgen", 0), ["p_mw", "curtailment_mw"]].sum() == pytest.approx(0.63)
    assert lv.loc[("sgen", 0), "curtailment_mw"] > 0.3 and lv.loc["interface", "name"].item() == "mv"
    assert lv.at[("trafo", 0), "position"] == result.controls.query("operator == 'lv'")["position"].iloc[0]
    assert rows.query("element == 'interface'")["p_mw"].sum() == pytest.approx(0, abs=1e-9)


def test_the_owners_of_a_split_folder_settle_as_the_whole_study_does(tmp_path):
    opfdist.split(four_levels(), tmp_path / "parts")
    whole, parts = (opfdist.solve(own, "central", model="dc") for own in (four_levels(), tmp_path / "parts"))
    np.testing.assert_allclose(parts.settlement.iloc[:, 1:], whole.settlement.iloc[:, 1:], atol=1e-3)
    names = ["operator", "element", "id", "bus"]
    assert sorted(parts.instructions[names].to_numpy().tolist()) == sorted(
        whole.instructions[names].to_numpy().tolist()
    )


def test_operators_alone_on_several_levels_and_periods_reach_a_true_and_dearer_point():
    grid, optimum = sunny()
    result = opfdist.coordination_value(grid, "central", **OPTIONS)
    alone = result.uncoordinated_settlement
    assert result.objective == pytest.approx(optimum.objective) and result.extras["saving"] > 0
    assert alone["total"].sum() == pytest.approx(result.extras["uncoordinated_cost"], rel=1e-6)
    np.testing.assert_allclose(
        alone["generation_mwh"] + alone["import_mwh"], alone["load_mwh"] + alone["losses_mwh"], atol=1e-4
    )
    assert len(result.coordination) == 2 * 2 * 5 and str(result).count("\n  other") == 2
    result.plot("coordination", Figure().subplots())


def test_alone_and_at_the_right_price_levels_lose_nothing_without_losses_or_limits():
    options = {"model": "dc", "partition": "operator", "profile": day(60, [0.6, 1.0])}
    assert opfdist.coordination_value(one_net(), "central", **options).extras["saving"] == pytest.approx(0, abs=1e-3)


def test_a_soft_limit_that_is_passed_without_coordination_is_paid_for():
    study, north = small(transformer={"tap": 0.8, "sn_mva": 2})
    result = opfdist.coordination_value(study, "central", voltage_cost=7, overload_cost=3)
    bus, link = result.uncoordinated_bus, result.uncoordinated_interfaces.iloc[0]
    outside = np.maximum(bus["vm_pu"] - bus["vm_max_pu"], bus["vm_min_pu"] - bus["vm_pu"]).clip(lower=0).sum()
    penalties = 700 * outside + 3 * 2 * (link["loading_percent"] / 100 - 1)
    assert outside > 0 and result.uncoordinated_settlement["penalties"].sum() == pytest.approx(penalties, rel=1e-3)
    assert result.extras["uncoordinated_violation"] < 1e-6


def test_taps_widen_a_region_that_holds_the_operating_point_in_each_period():
    study, north = small(case("case15da"), transformer={"tap": 0.93})
    north.add_pv(13, 3, q_mvar=0.5)
    options = {"points": 12, "profile": day(60, [0.3, 1.0])}
    fixed = opfdist.feasible_region(study, period=0, **options)
    moving = opfdist.feasible_region(study, control="taps", **options)
    assert moving.extras["p_min_mw"] < fixed.extras["p_min_mw"] - 0.1
    assert fixed.pq_region["time"].nunique() == 1 and len(moving.operating_point) == 2
    for time, p, q in moving.operating_point[["time", "p_mw", "q_mvar"]].to_numpy():
        outline = moving.pq_region[moving.pq_region["time"] == time]
        assert Path(outline[["p_mw", "q_mvar"]].to_numpy()).contains_point((p, q), radius=0.1)
    moving.plot("pq_region", ax := Figure().subplots())
    assert len(ax.lines) == 3
    with pytest.raises(InputError, match="period must be one of the profile's, from 0 to 1"):
        opfdist.feasible_region(study, period=2, **options)


def test_the_region_of_a_middle_level_holds_the_flexibility_below_it():
    extent = opfdist.feasible_region(one_net(), "20 kV at bus 7", partition="operator", points=12).extras
    assert extent["p_max_mw"] - extent["p_min_mw"] == pytest.approx(40 / 5 + 0.63 / 5, abs=0.06)

"""Meshed feeders, trees of operators, ties, agreed limits, operators found in one net, and each grid's own profile."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError, InputWarning
from opfdist.formats.matpower.writer import write_case
from tests.studies.levels import day, four_levels, grids, merged_optimum, nets, one_net
from tests.studies.studies import case, small

ONE_PROCESS = {"workers": 1}


def voltages(result):
    return np.sort(result.bus["vm_pu"])


def test_four_levels_with_a_meshed_dso_match_the_merged_net():
    result = opfdist.solve(four_levels(), **ONE_PROCESS)
    assert (result.status, result.regions) == ("optimal", 4)
    assert result.objective == pytest.approx(merged_optimum().objective, rel=1e-7)
    np.testing.assert_allclose(voltages(result), voltages(merged_optimum()), atol=1e-5)
    assert sorted(result.interfaces["operator"]) == ["hv", "hv", "hv", "lv", "mv"]
    assert result.gen.query("table == 'ext_grid'")["operator"].tolist() == ["transmission"]


def test_a_load_at_a_directly_joined_bus_stays_the_feeders():
    import pandapower as pp

    own, whole = copy.deepcopy(nets()["mv"]), copy.deepcopy(one_net())
    pp.create_load(own, 0, 5, 1)
    pp.create_load(whole, 6, 5, 1)
    result = opfdist.solve(four_levels(mv={"case": own}), **ONE_PROCESS)
    assert result.objective == pytest.approx(opfdist.solve(whole, "central").objective, rel=1e-7)
    assert result.operators.set_index("operator").at["mv", "load_mw"] == pytest.approx(5 + 4 * 40 / 15)


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
def test_a_coupler_is_never_a_tie_so_admm_reaches_the_optimum():
    feeder = case("case15da")
    study = small(replace(feeder, bus=feeder.bus.assign(bs_mvar=0.01)), transformer=False)[0]
    result = opfdist.solve(study, "admm", **ONE_PROCESS)
    assert result.objective == pytest.approx(opfdist.solve(study, "central").objective, rel=1e-5)
    assert result.interfaces["branch"].item() not in result.ties["branch"].tolist()


def test_every_kind_of_external_source_is_a_substation(tmp_path):
    import pandapower as pp

    with_slack = copy.deepcopy(nets()["hv"])
    with_slack.ext_grid = with_slack.ext_grid.drop(2)
    pp.create_gen(with_slack, 2, 0, slack=True)
    pp.to_json(with_slack, tmp_path / "slack.json")
    write_case(grids()["hv"], tmp_path / "hv.m")
    for feeder, first in (with_slack, 0), (tmp_path / "slack.json", 0), (tmp_path / "hv.m", 7):
        grid = opfdist.load(four_levels(hv={"case": feeder, "at": {first: 0, 1: 1, 2: 2}}))
        assert (grid.gen["operator"] == "hv").sum() == 1 and grid.bus["is_reference"].sum() == 1


def test_a_source_stays_when_the_user_says_so():
    grid = opfdist.load(four_levels(hv={"at": {1: 1, 2: 2}, "keep_sources": [0]}))
    assert grid.gen.query("operator == 'hv' and table == 'ext_grid'")["index"].tolist() == [0]
    assert grid.bus["is_reference"].sum() == 1


def test_a_direct_join_of_different_levels_warns():
    with pytest.warns(InputWarning, match="joins its bus 1 of 12.66 kV to bus 5 of 345 kV"):
        opfdist.load(small(transformer=False)[0])


def test_a_default_transformer_carries_the_grids_below_its_feeder():
    study, _ = small()
    study.add_feeder("town", case("case33bw"), [2, 3], parent="north", copies=3)
    result = opfdist.solve(study, "central")
    assert result.status == "optimal"
    assert result.interfaces["loading_percent"].max() < 70
    assert result.interfaces["bus"].tolist() == [5, 1002, 1003, 1002]


def test_a_tie_carries_power_sideways_within_its_agreement():
    def solved(**keys):
        study, north = small()
        north.add_pv(18, 4)
        study.add_feeder("east", case("case69"), 5)
        return opfdist.solve(study.add_tie({"north": 18, "east": 27}, 2.0, r_ohm=1.0, **keys), **ONE_PROCESS)

    free, held = solved(), solved(limits={"p_max_mw": 1.0})
    tie = free.branch.set_index("name").loc["north to east"]
    current_ka = np.hypot(tie.p_from_mw, tie.q_from_mvar) / (12.66 * free.interfaces["vm_pu"].iloc[-1])
    assert tie.p_from_mw > 1.1 and tie.p_from_mw + tie.p_to_mw == pytest.approx(1.0 * current_ka**2)
    assert held.interfaces["p_mw"].iloc[-1] == pytest.approx(1.0, abs=1e-4) and held.objective > free.objective


AGREED = {"hv": {"limits": [{"p_max_mw": 10.0}, {"bus": 1, "q_min_mvar": 5.0}]}, "lv": {"limits": {"p_min_mw": 0.12}}}


def test_agreed_limits_hold_at_a_point_and_in_total_and_in_a_split_folder(tmp_path):
    opfdist.split(four_levels(**AGREED), tmp_path / "parts")
    assert set(opfdist.load(tmp_path / "parts").agreements) == set(opfdist.load(four_levels(**AGREED)).agreements)
    for result in opfdist.solve(four_levels(**AGREED), "central"), opfdist.solve(tmp_path / "parts", **ONE_PROCESS):
        hv, lv = (result.interfaces.query(f"operator == '{name}'") for name in ("hv", "lv"))
        assert result.status == "optimal"
        assert (hv["p_mw"].sum(), lv["p_mw"].sum()) == pytest.approx((10, 0.12), abs=1e-4)
        assert hv.query("bus == 1")["q_mvar"].item() == pytest.approx(5, abs=1e-3)


def test_an_agreement_that_cannot_be_met_or_cut_is_named():
    result = opfdist.solve(four_levels(lv={"limits": {"p_max_mw": -1}}), "central", model="dc")
    assert result.status == "infeasible"
    grid = opfdist.load(four_levels(**AGREED))
    with pytest.raises(InputError, match="start in different regions"):
        opfdist.solve(grid, partition={bus: 1 + (bus == 1) for bus in grid.bus.index})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"hv": {"parent": "lv"}}, "the parents form a loop, .*'lv' below 'mv' below 'hv' below 'lv'"),
        ({"lv": {"parent": "lv"}}, "loop, .*'lv' below 'lv'"),
        ({"lv": {"parent": "mw"}}, "feeder 'lv': parent names 'mw', which is no operator"),
        ({"mv": {"copies": 2}}, "It has copies, so name one, such as mv-1"),
        ({"lv": {"at": 9}}, "feeder 'lv': at: mv has no bus 9"),
        ({"hv": {"at": {0: 0}}}, "at names the substations 0, but those of hv are 0, 1, 2"),
        ({"hv": {"keep_sources": [5]}}, "keep_sources names bus 5, but the external sources are at 0, 1, 2"),
        ({"mv": {"keep_sources": [0]}}, "no substation is left"),
        ({"mv": {"limits": {"bus": 2, "p_max_mw": 1}}}, "limits names bus 2, but the substations are 0"),
        ({"mv": {"limits": {"p_min_mw": 2, "p_max_mw": 1}}}, "limits: p_min_mw is above p_max_mw"),
        ({"mv": {"limits": [{"p_max_mw": 1}, {"q_max_mvar": 1}]}}, "two entries for the total"),
        ({"mv": {"step": 60}}, "step must be a length of time"),
    ],
)
def test_a_fault_in_the_tree_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        opfdist.load(four_levels(**keys))


@pytest.mark.parametrize(
    ("between", "message"), [({"hv": 3, "mv": 1}, "110 and 20 kV"), ({"hv": 3, "x": 1}, "between names 'x'")]
)
def test_a_fault_in_a_tie_is_named(between, message):
    with pytest.raises(InputError, match=f"tie 1: .*{message}"):
        opfdist.load(four_levels().add_tie(between, 1.0))


@pytest.mark.parametrize("how", ["voltage", "column", "simbench"])
def test_the_operators_of_one_net_are_found(how):
    net, partition = copy.deepcopy(one_net()), "operator:owner" if how == "column" else "operator"
    net.bus = net.bus.iloc[::-1]
    if how == "simbench":
        net.bus["voltLvl"] = net.bus.owner.map({"transmission": 1, "hv": 3, "mv": 5, "lv": 7})
        net.bus["subnet"] = net.bus.voltLvl.map({1: "EHV1_HV1", 3: "EHV1_HV1", 5: "MV1.101_Feeder2", 7: "LV2.101"})
    result = opfdist.solve(net, "interior-point", partition=partition, **ONE_PROCESS)
    assert result.objective == pytest.approx(merged_optimum().objective, rel=1e-7)
    assert (
        result.operators["operator"].tolist()
        == {
            "voltage": ["380 kV at bus 2", "110 kV at bus 6", "20 kV at bus 10", "0.4 kV at bus 14"],
            "column": ["transmission", "hv", "mv", "lv"],
            "simbench": ["EHV1", "HV1", "MV1.101", "LV2.101"],
        }[how]
    )
    assert (result.regions, len(result.interfaces)) == (4, 5)


@pytest.mark.parametrize(
    ("partition", "message"), [("operator", "all buses belong to one operator"), ("operator:zonne", "mean zone")]
)
def test_operators_that_cannot_be_found_are_refused(partition, message):
    with pytest.raises(InputError, match=message):
        opfdist.solve(case("case9"), partition=partition)


def with_simbench_profiles(name):
    """Two days of six-hour periods, in the layout of SimBench."""
    net = copy.deepcopy(nets()[name])
    net.load["profile"], net.sgen["profile"] = "H0", ["PV", None]
    times = {"time": pd.date_range("2016-06-20", periods=8, freq="6h").strftime("%d.%m.%Y %H:%M")}
    load = pd.DataFrame(times | {"H0_pload": np.arange(1, 9) / 8, "H0_qload": 0.5})
    net["profiles"] = {"load": load, "renewables": pd.DataFrame(times | {"PV": [0, 0.4, 0.8, 0] * 2})}
    return net


def test_each_grid_follows_its_own_profile():
    mv = {"case": with_simbench_profiles("mv"), "load_scale": 0.5, "generation_scale": 2, "curtailment_cost": 9}
    study = four_levels(mv=mv | {"profile": "simbench:2016-06-20"}, lv={"profile": day(720, [0.2, 0.6])})
    result = opfdist.solve(study, "central", model="dc", profile="simbench:2016-06-21", step="12h")
    by = result.operators.pivot(index="time", columns="operator")
    np.testing.assert_allclose(by["load_mw", "mv"], 0.5 * 4 * 40 / 15 * np.array([5.5, 7.5]) / 8)
    np.testing.assert_allclose(by["load_mw", "lv"], 4 * 0.63 / 15 * np.array([0.2, 0.6]))
    np.testing.assert_allclose(by["load_mw", "hv"], 4 * 200 / 15)
    np.testing.assert_allclose(result.gen.query("operator == 'mv' and index == 0")["p_max_mw"], [0.8, 1.6])
    assert "have no profile, and are the same in every period: transmission, hv" in result.notes[-1]


def test_a_study_file_with_profiles_is_solved_over_its_periods(tmp_path):
    (tmp_path / "top.csv").write_text("time,load\n00:00,0.5\n01:00,0.7\n")
    day(30, [0.2, 0.4, 0.6, 0.8]).to_csv(tmp_path / "north.csv", index=False)
    text = 'transmission = "case9"\nprofile = "top.csv"\nstep = "1h"\n[[feeder]]\nname = "north"\ncase = "case33bw"\n'
    (tmp_path / "study.toml").write_text(text + 'at = 5\nprofile = "north.csv"\n')
    result = opfdist.compare(tmp_path / "study.toml", "interior-point", model="dc", horizon=2, **ONE_PROCESS)["central"]
    np.testing.assert_allclose(result.operators["load_mw"], [157.5, 0.3 * 3.715, 220.5, 0.7 * 3.715])


@pytest.mark.parametrize(
    ("lv", "message"),
    [
        ({"profile": day(30, [1] * 4)}, 'steps clash: lv has 30 min, and mv has 60 min. .* step = "60min"'),
        ({"profile": day(60, [1] * 2, "2016-06-22")}, "times clash: lv has 2 periods from 2016-06-22"),
        ({"profile": day(40, [1] * 3), "step": "1h"}, "profile of lv: The step 1h is not a whole multiple"),
        ({"profile": day(30, [1] * 3), "step": "1h"}, "3 periods of 30 min do not fill whole steps"),
        ({"profile": "simbench"}, "profile of lv: The profile `simbench` needs"),
    ],
)
def test_profiles_that_clash_are_refused(lv, message):
    with pytest.raises(InputError, match=message):
        opfdist.solve(four_levels(lv=lv, mv={"profile": day(60, [1, 1])}))

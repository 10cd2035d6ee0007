"""What an outage takes away and what it cuts off, against pandapower's power flow and sums by hand."""

from copy import deepcopy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from tests.core.random_grids import random_grid
from tests.operation.cases import case, changed

FAULTS = Path(__file__).parents[1] / "data" / "faults"
ALONE = {"workers": 1}
LINE = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "c_nf_per_km": 10, "max_i_ka": 0.5, "max_loading_percent": 100}


def outage_table(*rows, **columns):
    return pd.DataFrame(rows, columns=["outage", "element", "id"]).assign(**columns)


@pytest.mark.parametrize(("name", "cost"), [("parallel_circuits.json", 3400), ("nminus1_loading.json", 2600)])
def test_one_circuit_fails_at_a_time_within_the_emergency_rating(name, cost):
    result = opfdist.solve(FAULTS / name, model="dc", outages="branches", **ALONE)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-3))
    assert result.extras["outages_skipped"] == 0 and result.message.endswith("all secure.")


def test_a_table_says_how_many_circuits_fail():
    listed, grid = outage_table(("a", "line", 0)), opfdist.load(FAULTS / "parallel_circuits.json")
    with pytest.warns(match="only one of the parallel circuits of line 0"):
        assert opfdist.solve(grid, model="dc", outages=listed, **ALONE).objective == pytest.approx(3400, rel=1e-3)
    result = opfdist.solve(grid, model="dc", outages=listed.assign(circuits=2), **ALONE)
    assert "Checked 0 of 1 outage. Skipped 1 because it splits the grid" in result.message
    with pytest.raises(InputError, match="circuits is 3, but line 0 has 2"):
        opfdist.solve(grid, outages=listed.assign(circuits=3))


def test_a_three_winding_transformer_fails_as_one():
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (110, 20, 10))
    pp.create_poly_cost(net, pp.create_ext_grid(net, hv, vm_pu=1.02), "ext_grid", 20)
    for _ in range(2):
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_loads(net, [mv, lv], [40, 20], [5, 3])
    unit = pp.create_sgen(net, mv, 0, controllable=True, min_p_mw=0, max_p_mw=30, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, unit, "sgen", 80)
    result = opfdist.solve(net, outages="branches", **ALONE)
    assert result.message.endswith("Checked 2 outages: all secure.")
    net.sgen["p_mw"] = result.gen["p_mw"].iloc[-1]
    pp.runpp(net)
    assert result.objective == pytest.approx(20 * net.res_ext_grid["p_mw"][0] + 80 * net.sgen["p_mw"][0])
    net.trafo3w.loc[0, "in_service"] = False
    pp.runpp(net)
    assert net.res_trafo3w["loading_percent"][1] == pytest.approx(100, abs=1e-2)


def spurs():
    """A ring with a double line, an empty spur, and a spur to a small ring that has a load, a unit and a shunt."""
    net = pp.create_empty_network()
    pp.create_buses(net, 8, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.02), "ext_grid", 20)
    for near, far in (0, 1), (1, 2), (2, 0), (2, 3), (1, 4), (4, 5), (5, 6), (6, 4), (3, 7):
        pp.create_line_from_parameters(net, near, far, 20, **LINE, parallel=1 + (near == 0), name=f"L{near}{far}")
    pp.create_loads(net, [1, 2, 5], [60, 55, 12], [10, 10, 3], name=["town", "works", "farm"])
    for bus, cost, most in (2, 50, 90), (6, 10, 5):
        unit = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=0, max_p_mw=most, min_q_mvar=0, max_q_mvar=0)
        pp.create_poly_cost(net, unit, "sgen", cost)
    for bus in 1, 5, 7:
        pp.create_shunt(net, bus, -4, 0.1, name=f"bank {bus}")
    return net


@pytest.mark.filterwarnings("ignore:.*parallel circuits")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ac", {}),
        ("ac", {"no_screening": True, "regions": 3}),
        ("ac", {"no_screening": True, "control": "shunts", "method": "central"}),
        ("dc", {"regions": 3, "method": "interior-point", "no_screening": True}),
    ],
)
def test_pandapowers_power_flow_confirms_what_remains(model, options):
    net = spurs()
    rows = [("line", 0), ("line", 3), ("line", 4), ("load", 1), ("shunt", 0)]
    listed = outage_table(*((f"{table} {index}", table, index) for table, index in rows))
    result = opfdist.solve(net, model=model, outages=listed, islanding=True, **options, **ALONE)
    assert result.status == "optimal" and "all secure. Load is lost in 2 of them, up to 55 MW." in result.message
    net.sgen["p_mw"] = result.gen["p_mw"].to_numpy()[1:]
    if "control" in options:
        net.shunt["step"] = result.controls.sort_values("id")["position"].to_numpy()
    for (table, index), row in zip(rows, result.outages.itertuples(), strict=True):
        after = deepcopy(net)
        after[table].loc[index, "parallel" if row.outage == "line 0" else "in_service"] = (
            1 if row.outage == "line 0" else False
        )
        (pp.runpp if model == "ac" else pp.rundcpp)(after)
        assert row.lost_load_mw == pytest.approx(127 - after.res_load["p_mw"].sum(), abs=1e-4)
        assert row.max_loading_percent == pytest.approx(
            after.res_line["loading_percent"].max(), rel=0.03 if model == "dc" else 1e-4
        )
        if model == "ac":
            voltages = after.res_bus["vm_pu"]
            assert (row.vm_min_pu, row.vm_max_pu) == pytest.approx((voltages.min(), voltages.max()), abs=1e-5)


def test_the_headline_counts_what_was_skipped_and_empty_buses_split_nothing():
    result = opfdist.solve(spurs(), model="dc", outages="branches", **ALONE)
    assert result.outages.query("status == 'skipped'")["outage"].tolist() == ["line 4"]
    assert (result.extras["outages"], result.extras["outages_skipped"]) == (8, 1)
    assert "Checked 8 of 9 outages: 8 secure. Skipped 1" in result.message and "all secure" not in str(result)
    assert "8 of 9" in str(result).replace(result.message, "")


@pytest.mark.parametrize("options", [{}, {"regions": 2, "no_screening": True}])
def test_a_unit_that_is_cut_off_counts_as_lost_even_at_the_reference_bus(options):
    """Each of case9's units hangs on one branch."""
    grid = changed(opfdist.load("case9"), "branch", slice(None), rate_from_mva=np.inf, rate_to_mva=np.inf)
    grid.gen["p_max_mw"] = [200.0, 160.0, 200.0]
    options = options | {"model": "dc", "correction": "30%"} | ALONE
    cut = outage_table(*((f"unit {gen}", "branch", branch) for gen, branch in ((1, 1), (2, 7), (3, 4))))
    result, expected = (opfdist.solve(grid, outages=lost, islanding=True, **options) for lost in (cut, "generators"))
    assert result.objective == pytest.approx(expected.objective, rel=1e-6) and result.objective > 5217
    assert result.bus["lam_p"].iloc[4] == pytest.approx(expected.bus["lam_p"].iloc[4], rel=1e-3)


def test_islanding_goes_with_a_study_its_agreements_periods_and_scenarios():
    study = opfdist.Study("case9")
    study.add_feeder("f", "case15da", at=5, limits={"p_min_mw": 0.1})
    grid = opfdist.load(study)
    interface = grid.branch.index[grid.branch["own_id"] < 0][0]
    options = {
        "outages": outage_table(("feeder", "branch", interface)),
        "profile": pd.DataFrame({"time": [1, 2], "load": [1.0, 0.5]}),
        "scenarios": pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, "load": [1.0, 0.9]}),
    }
    for no_screening in (False, True):
        result = opfdist.solve(grid, model="dc", islanding=True, no_screening=no_screening, **options, **ALONE)
        assert result.status == "optimal"
        assert result.outages["lost_load_mw"].tolist() == pytest.approx(1.2264 * np.array([1, 0.5, 0.9, 0.45]))


@pytest.mark.parametrize("least", [0, -40])
def test_a_dc_line_that_is_cut_off_stops_and_one_that_must_move_is_an_action(least):
    net = spurs()
    no_q = {f"{side}_q_{end}_mvar": 0 for side in ("min", "max") for end in ("from", "to")}
    pp.create_dcline(net, 0, 3, 10, 1, 0.1, 1, 1, max_p_mw=40, min_p_mw=least, **no_q)
    net.line.loc[[1, 2], "max_i_ka"], net.sgen.loc[0, "max_p_mw"] = 0.3, 1
    listed = outage_table(("ring", "line", 2), ("spur", "line", 3))
    result = opfdist.solve(net, outages=listed, islanding=True, regions=2, no_screening=True, **ALONE)
    assert result.status == "optimal"
    ends = result.actions.query("element == 'dcline'")
    assert ends[["outage", "bus", "file_id"]].to_numpy().tolist() == [["ring", 0, "dcline 0"], ["ring", 3, "dcline 0"]]
    after = deepcopy(net)
    after.line.loc[2, "in_service"], after.sgen["p_mw"] = False, result.gen["p_mw"].to_numpy()[1:]
    after.dcline["in_service"] = False
    pp.create_sgens(after, ends["bus"], ends["p_mw"].to_numpy())
    pp.runpp(after)
    assert result.outages["max_loading_percent"][0] == pytest.approx(after.res_line["loading_percent"].max(), rel=1e-4)
    screened = opfdist.solve(net, outages=listed, islanding=True, **ALONE)
    assert screened.objective == pytest.approx(result.objective, rel=1e-6)


def test_a_change_in_q_that_no_regulator_makes_is_an_action():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.02), "ext_grid", 30)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 10, 0.3, 0.4, 0, 1)
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=6, min_q_mvar=-4, max_q_mvar=4)
    result = opfdist.solve(net, outages="branches", **ALONE)
    assert result.outages["action"].tolist() == ["set-points"] * 2
    net.line.loc[0, "in_service"] = False
    for points, holds in ((result.gen, False), (result.actions.query("outage == 'line 0'"), True)):
        net.sgen.loc[0, ["p_mw", "q_mvar"]] = points[["p_mw", "q_mvar"]].iloc[1].to_numpy()
        pp.runpp(net)
        assert (net.res_bus["vm_pu"].max() <= 1.05 + 1e-6) == holds


def test_a_correction_is_in_the_actions():
    result = opfdist.solve("case9", model="dc", outages="generators", correction="100%", **ALONE)
    assert set(result.outages["action"]) == {"redispatch"}
    assert result.actions.groupby("outage")["p_mw"].sum().tolist() == pytest.approx([315] * 3)


@pytest.mark.parametrize(
    ("charge", "options", "status"),
    [
        (0.0, {}, "infeasible"),
        (14.0, {"method": "central"}, "infeasible"),
        (16.0, {}, "optimal"),
        (16.0, {"no_screening": True, "regions": 2, "time_blocks": 2}, "optimal"),
    ],
)
def test_storage_backs_up_an_outage_only_with_its_charge(charge, options, status):
    """Two units give 300 of 315 MW, so the battery must give 15 MW for an hour."""
    grid = changed(case("case9"), "gen", slice(None), p_max_mw=150.0)
    battery = pd.DataFrame({"bus": [5], "capacity_mwh": charge + 0.001, "power_mw": 100, "initial_mwh": charge})
    day = {"profile": pd.DataFrame({"time": [1, 2], "load": [0.8, 1.0]}), "storage": battery}
    result = opfdist.solve(grid, model="dc", outages="generators", correction="100%", **day, **options, **ALONE)
    assert result.status == status
    if status == "optimal":
        assert result.storage["e_start_mwh"][1] >= 15 - 1e-3


def test_the_charge_that_an_outage_needs_is_a_limit_with_a_price():
    """Cheap energy comes later, so the battery would rather be empty by the second period."""
    grid = changed(case("case9"), "gen", slice(None), p_max_mw=150.0)
    battery = pd.DataFrame({"bus": [5], "capacity_mwh": 40, "power_mw": 100, "round_trip_efficiency": 0.81})
    scenarios = pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, "load": [1.0, 0.99]})
    day = {"profile": pd.DataFrame({"time": [1, 2, 3], "load": [1.0, 1.0, 0.3]}), "storage": battery}
    result = opfdist.solve(
        grid, model="dc", outages="generators", correction="100%", scenarios=scenarios, **day, **ALONE
    )
    assert result.storage["e_start_mwh"][[1, 4]].tolist() == pytest.approx([15 / 0.9, 11.85 / 0.9], rel=1e-3)
    assert result.limits.query("limit == 'charge_min' and outage != ''")["price"].sum() > 0.1


def test_an_empty_battery_does_not_hold_back_the_other_units_response():
    battery = pd.DataFrame({"bus": [5], "capacity_mwh": 0.001, "power_mw": 100, "initial_mwh": 0})
    options = {"model": "dc", "outages": "generators", "profile": pd.DataFrame({"time": [1, 2], "load": 1.0})} | ALONE
    result, without = opfdist.solve("case9", storage=battery, **options), opfdist.solve("case9", **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(without.objective, rel=1e-5))


def test_each_end_has_its_own_emergency_rating_in_a_split_folder_too(tmp_path):
    grid = changed(case("case9"), "branch", slice(None), rate_emergency_mva=400.0, rate_emergency_to_mva=200.0)
    opfdist.split(grid, tmp_path / "split", regions=3)
    joined = opfdist.load(tmp_path / "split")
    columns = ["rate_emergency_mva", "rate_emergency_to_mva", "circuits", "file_id"]
    assert joined.branch[columns].to_dict() == grid.branch[columns].to_dict()
    result = opfdist.solve(joined, model="dc", outages=outage_table(("a", "gen", 3)), regions=3, **ALONE)
    assert result.outages["max_loading_percent"][0] == pytest.approx(
        result.gen["p_mw"].dot([0, 1, 300 / 550]) / 2, rel=1e-3
    )


def test_a_table_names_elements_by_name_or_file_id():
    listed = outage_table(
        ("a", "line", "l12"), ("b", "branch", "line 2"), ("c", "load", "farm"), ("c", "shunt", "bank 5")
    )
    result = opfdist.solve(spurs(), model="dc", outages=listed, **ALONE)
    assert result.outages["file_id"].tolist() == ["line 1", "line 2", "load 2, shunt 1"]
    assert result.gen["file_id"].tolist() == ["ext_grid 0", "sgen 0", "sgen 1"]
    assert all("file_id" in result.tables[name] for name in ("bus", "branch", "dcline", "ties", "limits", "actions"))
    net = spurs()
    net.line["name"] = "L12"
    with pytest.raises(InputError, match="'l12' names more than one line"):
        opfdist.solve(net, outages=listed)


def test_a_matpower_bus_has_one_load_and_one_shunt():
    listed = outage_table(("shunt", "shunt", 9), ("load", "load", 3))
    result = opfdist.solve("case14", outages=listed, **ALONE)
    assert result.outages["lost_load_mw"].tolist() == pytest.approx([0, 94.2])
    assert result.outages["file_id"].tolist() == ["9", "3"]


def test_a_name_may_start_with_a_hash():
    result = opfdist.solve("case9", model="dc", outages=FAULTS / "outages_with_hash.csv", **ALONE)
    assert result.outages["outage"].tolist() == ["# 1", "# 2", "last"]


@pytest.mark.parametrize("seed", range(3))
def test_screening_and_regions_agree_on_random_grids_with_outages_of_every_kind(seed):
    grid, random = random_grid(seed), np.random.default_rng(seed)
    grid.branch["circuits"] = random.integers(1, 3, len(grid.branch))
    grid.branch[["angle_min_degree", "angle_max_degree"]] = -np.inf, np.inf
    rows = [("a load", "load", grid.load.index[0], 1)]
    for bus in random.choice(grid.bus.index, 3, replace=False):
        around = grid.branch[(grid.branch["from_bus"] == bus) | (grid.branch["to_bus"] == bus)]
        rows += [(f"bus {bus}", "branch", number, count) for number, count in around["circuits"].items()]
        rows.append((f"near {bus}", "branch", around.index[0], 1))
    options = {"outages": pd.DataFrame(rows, columns=["outage", "element", "id", "circuits"]), "islanding": True}
    options |= {
        "model": "dc" if seed % 2 else "ac",
        "correction": "5%",
        "shed_cost": 1000,
        "overload_cost": 500,
    } | ALONE
    screened = opfdist.solve(grid, "central", **options)
    cut = opfdist.solve(grid, regions=3, no_screening=True, **options)
    assert (screened.status, cut.status) == ("optimal", "optimal")
    assert cut.objective == pytest.approx(screened.objective, rel=1e-5)

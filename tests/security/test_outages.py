"""N-1 security, against the values of a separate central model and against pandapower's power flow."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from tests.grid.cases import edited
from tests.operation.cases import PGLIB30, case, changed
from tests.studies.studies import INPUTS

PGLIB5 = "pglib_opf_case5_pjm"
BRANCHES, SOFT = {"outages": "branches"}, {"overload_cost": 500, "shed_cost": 1000}
# `scripts/benchmark.py security_references` runs these and the larger ones under every method.
REFERENCES = [
    (PGLIB5, "dc", BRANCHES, 22869.5960),
    (PGLIB5, "ac", BRANCHES, 22868.8295),
    (PGLIB5, "dc", BRANCHES | {"correction": "10%"}, 21312.4242),
    (PGLIB5, "ac", BRANCHES | {"correction": "10%"}, 21340.0637),
    (PGLIB5, "ac", BRANCHES | {"hold_voltages": True}, 22931.8401),
    (PGLIB5, "ac", BRANCHES | {"emergency_rating": 1.2}, 21130.6530),
    (PGLIB5, "dc", {"outages": "n-1"} | SOFT, 198713.771),
    (PGLIB5, "ac", {"outages": "n-1"} | SOFT, 215334.512),
    (PGLIB30, "dc", BRANCHES | {"overload_cost": 500}, 107226.648),
    (PGLIB30, "dc", {"outages": "n-1", "correction": "10%", "emergency_rating": 1.2} | SOFT, 297716.049),
]
LISTED = ["outage", "element", "id"]
RUNS = [("aladin", 3, False), ("interior-point", 1, True), ("central", 1, False)]


@pytest.mark.parametrize("number", range(len(REFERENCES)))
def test_references(number):
    (name, model, options, expected), (method, regions, is_whole) = REFERENCES[number], RUNS[number % 3]
    result = opfdist.solve(
        case(name), method, model=model, regions=regions, workers=1, no_screening=is_whole, **options
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-6))
    paid = result.extras["generation_cost"] + result.outages["cost"].sum()
    assert paid + (result.shed.query("outage == ''")["cost"].sum() if "shed" in result.tables else 0) == pytest.approx(
        expected, rel=1e-5
    )
    assert result.extras["insecure"] == (result.outages["status"] == "insecure").sum()
    assert result.outages["max_loading_percent"].max() <= 100.001 or "overload_cost" in options


def test_admm_and_prices_that_include_security():
    grid, options = case(PGLIB5), {"model": "dc", **BRANCHES}
    assert opfdist.solve(grid, "admm", **options).objective == pytest.approx(22869.5960, rel=1e-3)
    result = opfdist.solve(grid, **options)
    more = opfdist.solve(changed(grid, "load", 4, p_mw=401.0), "central", **options)
    assert result.bus["lam_p"][3] == pytest.approx(more.objective - result.objective, rel=1e-3)
    assert set(result.limits.query("limit == 'rating'")["outage"]) == set(
        result.outages.query("status == 'binding'")["outage"]
    )
    assert "outage" not in result.bus and len(result.bus) == 5


@pytest.mark.parametrize(("name", "options"), [("case9", {}), ("case14", {"correction": "20%", "hold_voltages": True})])
def test_pandapowers_power_flow_confirms_each_outage(name, options):
    net = getattr(pandapower.networks, name)()
    net.line["max_loading_percent"] = 90.0
    listed = pd.DataFrame({"outage": list("abcc"), "element": "line", "id": [1, 2, 4, 5]})[
        : 2 if name == "case9" else 4
    ]
    result = opfdist.solve(net, outages=listed, no_screening=True, **options)
    assert result.status == "optimal" and len(result.outages) == listed["outage"].nunique()
    for row in result.outages.itertuples():
        after = deepcopy(net)
        after.line.loc[listed.query("outage == @row.outage")["id"], "in_service"] = False
        assert_confirmed(after, result, row, 0.9)


def assert_confirmed(after, result, row, allowed):
    points = result.actions[result.actions["outage"] == row.outage]
    for gen, p_mw, vm_pu in zip(result.gen.itertuples(), points["p_mw"], points["vm_pu"], strict=True):
        after[gen.table].loc[gen.index, ["p_mw", "vm_pu"]] = p_mw, vm_pu
    pp.runpp(after, tolerance_mva=1e-9)
    voltages = after.res_bus["vm_pu"]
    assert (row.vm_min_pu, row.vm_max_pu) == pytest.approx((voltages.min(), voltages.max()), abs=1e-6)
    assert after.res_ext_grid["p_mw"][0] == pytest.approx(after.ext_grid["p_mw"][0], abs=1e-3)
    loading = max(after.res_line["loading_percent"].max() / allowed, after.res_trafo["loading_percent"].max())
    assert row.max_loading_percent == pytest.approx(loading, abs=1e-3)


def test_pandapowers_power_flow_confirms_the_set_points_that_screening_finds():
    net = pandapower.networks.case30()
    net.line["max_loading_percent"] = 200.0
    result = opfdist.solve(net, outages="branches", workers=1, **SOFT)
    acted_on = result.outages.query("action == 'set-points'")
    assert result.status == "optimal" and len(acted_on) > result.extras["outages_in_problem"]
    for row in acted_on.itertuples():
        after = deepcopy(net)
        after.line.loc[int(row.outage.removeprefix("line ")), "in_service"] = False
        assert_confirmed(after, result, row, 2.0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pglib_opf_case24_ieee_rts", {"model": "dc", "correction": "30%", "emergency_rating": 0.8}),
        ("case30", {"correction": "30%", "hold_voltages": True, "emergency_rating": 1.5}),
    ],
)
def test_screening_finds_corrections_itself_and_ends_at_the_full_problems_cost(name, options):
    options = options | {"outages": "n-1", "workers": 1} | SOFT
    screened, whole = (opfdist.solve(name, no_screening=is_whole, **options) for is_whole in (False, True))
    assert (screened.status, screened.objective) == ("optimal", pytest.approx(whole.objective, rel=1e-5))
    acted_on = screened.outages["action"].str.startswith("set-points").sum()
    assert screened.extras["outages_in_problem"] < min(acted_on, 20)


def test_a_soft_rating_of_a_few_kva_neither_stalls_the_rounds_nor_counts_as_passed():
    lost = {"branch": [228, 227, 27, 26, 230, 229, 549, 232, 11, 12], "gen": [3, 1, 26, 25, 2, 20]}
    listed = pd.DataFrame([(f"{kind} {n}", kind, n) for kind in lost for n in lost[kind]], columns=LISTED)
    options = {"no_screening": True, "voltage_cost": 1000, "workers": 1, "max_iter": 60} | SOFT
    result = opfdist.solve("case_ACTIVSg500", "interior-point", outages=listed, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(659282.4, rel=1e-4))  # Ipopt's
    assert result.extras["insecure"] == 10 and result.shed["amount"].min() > 1e-3


@pytest.mark.parametrize(("model", "regions"), [("ac", 1), ("ac", 2), ("dc", 1), ("dc", 3)])
def test_leaving_out_repeated_rows_changes_only_the_floats(monkeypatch, model, regions):
    listed = pd.DataFrame([(f"branch {n}", "branch", n) for n in (1, 2, 4, 5, 11, 12)], columns=LISTED)
    options = {"model": model, "regions": regions, "outages": listed, "no_screening": True, "workers": 1} | SOFT
    monkeypatch.setattr("opfdist.dimensions.outages.dimension._AGENT_BUSES", 1)
    results = []
    for many in (1, 10**6):
        monkeypatch.setattr("opfdist.methods.newton.repeats._MANY", many)
        results.append(opfdist.solve("case30", "interior-point", **options))
    lean, whole = results
    assert (lean.status, lean.objective) == ("optimal", pytest.approx(whole.objective, rel=1e-7))
    assert abs(lean.iterations - whole.iterations) <= 1
    assert lean.floats_sent / lean.iterations < whole.floats_sent / whole.iterations


def test_an_outage_that_splits_one_of_several_islands_is_skipped():
    net = pandapower.networks.case9()
    other = pp.create_bus(net, 345.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, other)
    pp.create_load(net, other, 5.0)
    result = opfdist.solve(net, model="dc", **BRANCHES)
    assert result.status == "optimal" and (result.outages["action"] == "it splits the grid").sum() == 3


def test_further_starts_reach_the_reference_among_several_local_optima():
    loads = pd.DataFrame({"scenario": list("abc"), "probability": [0.3, 0.5, 0.2], "load": [0.8, 0.95, 1.05]})
    result = opfdist.solve(case(PGLIB5), "central", scenarios=loads, recourse="5%", shed_cost=1000, starts=4)
    assert result.objective == pytest.approx(33728.6199, rel=1e-6) and max(result.extras["start_objectives"]) > 33800
    result = opfdist.solve(case(PGLIB5), starts=1, hold_voltages=True, **BRANCHES)
    assert result.objective == pytest.approx(22931.8401, rel=1e-6) and len(result.extras["start_objectives"]) == 2


def test_a_contingency_table_with_rate_c_and_participation(tmp_path):
    grid = edited(tmp_path, "mpc.branch(:, RATE_C) = 500; mpc.gen(:, APF) = [0; 0; 1];")
    (tmp_path / "contab.m").write_text(
        "function chgtab = contab\ndefine_constants;\nchgtab = [\n1 0 CT_TGEN 2 GEN_STATUS CT_REP 0;\n"
        "2 0 CT_TBRCH 7 BR_STATUS CT_REP 0;\n];\n"
    )
    result = opfdist.solve(grid, model="dc", outages=tmp_path / "contab.m", no_screening=True)
    assert result.outages[["outage", "action"]].to_numpy().tolist() == [
        ["1", "set-points"],
        ["2", "it splits the grid"],
    ]
    before = result.gen["p_mw"].to_numpy()
    assert result.actions["p_mw"].tolist() == pytest.approx([before[0], 0, before[1] + before[2]], abs=1e-3)
    assert result.outages["max_loading_percent"][0] < 40


def test_hard_limits_that_cannot_be_met_name_the_outage_and_the_flag():
    result = opfdist.solve(case(PGLIB5), model="dc", outages="n-1")
    assert result.status == "infeasible" and "cannot be met in outage" in result.message
    assert "--shed-cost" in result.message and "gen 5" in set(result.relaxed["outage"])


def test_a_problem_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr("opfdist.opf.memory.machine_bytes", lambda: 1e6)
    with pytest.raises(InputError, match="39 states of the grid at once need .* Leave out --no-screening"):
        opfdist.solve(case(PGLIB30), no_screening=True, **BRANCHES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outages": "n-2"}, "'n-2' is not n-1, branches, generators or a file"),
        ({"outages": pd.DataFrame({"outage": ["a"], "element": "branch", "id": 77})}, "has no branch 77"),
        ({"outages": pd.DataFrame({"outage": ["a"], "element": "bus", "id": 1})}, "'bus' is not one of branch, gen"),
        ({"outages": pd.DataFrame({"outage": ["a", "A."], "element": "branch", "id": [1, 2]})}, "'A.' is nearly 'a'"),
        ({"outages": INPUTS / "plain.m"}, "not a contingency table"),
        ({"outages": "contab_ACTIVSg200"}, "names branch 8, which plain does not have"),
        ({"correction": "10%"}, "correction needs outages"),
        (BRANCHES | {"correction": "much"}, "correction must be a share of Pmax"),
        (BRANCHES | {"hold_voltages": True, "model": "dc"}, "hold_voltages needs the AC model"),
        (BRANCHES | {"checkpoint": "x.npz"}, "checkpoint and resume apply to a single solve"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        opfdist.solve(INPUTS / "plain.m", **options)


def test_a_time_limit_never_ends_optimal_with_untested_outages():
    result = opfdist.solve(case(PGLIB30), model="dc", overload_cost=500, time_limit=1e-3, **BRANCHES)
    assert result.status == "time_limit" and not np.isnan(result.iterations)

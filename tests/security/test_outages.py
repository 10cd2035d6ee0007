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
        after, points = deepcopy(net), result.actions.query("outage == @row.outage").reset_index()
        after.line.loc[listed.query("outage == @row.outage")["id"], "in_service"] = False
        for gen, p_mw, vm_pu in zip(result.gen.itertuples(), points["p_mw"], points["vm_pu"], strict=True):
            after[gen.table].loc[gen.index, ["p_mw", "vm_pu"]] = p_mw, vm_pu
        pp.runpp(after, tolerance_mva=1e-9)
        voltages = after.res_bus["vm_pu"]
        assert (row.vm_min_pu, row.vm_max_pu) == pytest.approx((voltages.min(), voltages.max()), abs=1e-6)
        assert after.res_ext_grid["p_mw"][0] == pytest.approx(after.ext_grid["p_mw"][0], abs=1e-3)
        loading = max(after.res_line["loading_percent"].max() / 0.9, after.res_trafo["loading_percent"].max())
        assert row.max_loading_percent == pytest.approx(loading, abs=1e-3)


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
    monkeypatch.setattr("opfdist.engine.memory.machine_bytes", lambda: 1e6)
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
        (BRANCHES | {"bound": True}, "outages do not go with bound"),
        (BRANCHES | {"checkpoint": "x.npz"}, "checkpoint and resume apply to a single solve"),
        (BRANCHES | {"profile": pd.DataFrame({"time": [1, 2], "load": 1}), "horizon": 1}, "do not go with a horizon"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        opfdist.solve(INPUTS / "plain.m", **options)


def test_a_time_limit_never_ends_optimal_with_untested_outages():
    result = opfdist.solve(case(PGLIB30), model="dc", overload_cost=500, time_limit=1e-3, **BRANCHES)
    assert result.status == "time_limit" and not np.isnan(result.iterations)

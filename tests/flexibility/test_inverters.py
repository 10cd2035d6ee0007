"""Limits on apparent power and on the power factor, and capability curves that follow the dispatch."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import opfdist
from tests.flexibility.reference import TOLERANCES, Reference, agreeing, day, solved


def limited(kind):
    grid = opfdist.load("case9")
    grid.load["q_mvar"] *= 2
    if kind in ("apparent power", "dc", "all"):
        grid.gen.loc[2, "s_max_mva"] = 110.0
    if kind in ("power factor", "all"):
        grid.gen.loc[1, "cos_phi_min"] = 0.95
    if kind in ("curve", "all"):
        grid.gen["q_curve"] = [None, None, [(0, -5, 5), (60, -8, 10), (150, -4, 4), (300, -1, -1)]]
    if kind == "curve":
        grid.gen.loc[2, "q_max_mvar"] = 10.0
    return grid


@cache
def expected(kind):
    reference = Reference(limited(kind), is_dc=kind == "dc")
    p, q = reference.p, reference.q
    if kind in ("apparent power", "dc"):
        reference.require(p[0, 2] ** 2 + q[0, 2] ** 2 <= 110**2)
    if kind == "power factor":
        reference.require(q[0, 1] ** 2 <= np.tan(np.arccos(0.95)) ** 2 * p[0, 1] ** 2)
    if kind == "curve":  # the optimum lies between the second point and the third
        along = (p[0, 3] - 60) / 90
        reference.require(along >= 0, along <= 1, q[0, 3] <= 10 - 6 * along, q[0, 3] >= -8 + 4 * along)
    return reference.optimum()


@pytest.mark.parametrize("method", TOLERANCES)
@pytest.mark.parametrize(
    ("kind", "limit"),
    [("apparent power", "s_max"), ("dc", "s_max"), ("power factor", "cos_phi_min"), ("curve", "capability_max")],
)
def test_against_a_separate_model(kind, limit, method):
    result = agreeing(expected(kind), limited(kind), method, model="dc" if kind == "dc" else "ac")
    assert method == "admm" or limit in result.limits["limit"].values


def test_the_price_of_a_rating_is_what_easing_it_saves():
    with opfdist.prepare(limited("apparent power"), "central") as problem:
        first = problem.solve()
        row = first.limits.query("limit == 's_max'").iloc[0]
        problem.grid.gen.loc[2, "s_max_mva"] += 0.1
        assert (row["value"], row["bound"], row["unit"]) == (pytest.approx(110), pytest.approx(110), "MVA")
        assert first.objective - problem.solve().objective == pytest.approx(0.1 * row["price"], rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_any_curve_is_followed_and_used_to_its_edge(seed):
    """Unit 3 is paid for Q, so it gives the most that its curve allows. Random curves have dents."""
    random, grid = np.random.default_rng(seed), opfdist.load("case9")
    points = np.column_stack([[40, 70, 100, 130], random.uniform(-20, -5, 4), random.uniform(0, 8, 4)])
    grid.gen["q_curve"] = [None, None, points]
    grid.gen.loc[3, "cost_q"] = type(grid.gen.at[3, "cost_p"])((0.0, -2.0))
    unit = solved(grid, "interior-point").gen.iloc[2]
    assert -0.01 < unit["q_mvar"] - np.interp(unit["p_mw"], points[:, 0], points[:, 2]) < 1e-4


def test_the_diagnosis_names_the_rating():
    grid = opfdist.load("case9")
    grid.gen["s_max_mva"] = 100.0
    result = opfdist.solve(grid, "central")
    assert result.status == "infeasible" and "the apparent power of gen" in result.message
    assert set(result.relaxed["limit"]) == {100}


def test_they_hold_in_the_relaxation_after_outages_and_in_a_split_folder(tmp_path):
    grid = limited("all")
    grid.gen.at[3, "q_curve"] = [(0, 2, 25), (100, -8, 40), (300, -1, 10)]  # it holds no Q of 0 at no P
    whole = solved(grid, bound=True)
    assert 0.99 * whole.objective < whole.extras["lower_bound"] <= whole.objective
    opfdist.split(grid, tmp_path / "split", regions=2)
    assert opfdist.solve(tmp_path / "split", workers=1).objective == pytest.approx(whole.objective, rel=1e-6)
    lost = pd.DataFrame({"outage": ["a"], "element": "gen", "id": 3})
    grid.gen.loc[1, "cos_phi_min"] = 0.8
    after = solved(grid, outages=lost, correction="100%").actions.set_index("gen")
    assert np.hypot(*after.loc[2, ["p_mw", "q_mvar"]]) <= 110 + 1e-4


def test_a_study_has_inverters_that_rest_at_night():
    study = opfdist.Study("case9")
    study.add_feeder("north", "case15da", at=5).add_pv(6, 1.0, s_max_mva=1.0, cos_phi_min=0.9).add_battery(
        3, 0.2, 0.4, s_max_mva=0.2
    )
    gen = opfdist.solve(study, profile=day([1, 1, 1], pv=[0, 0.2, 1]), horizon=1, workers=1).gen
    pv, battery = (gen[gen["table"] == kind] for kind in ("pv", "battery"))
    assert pv["q_mvar"].abs().tolist()[:2] == pytest.approx([0, 0.2 * np.tan(np.arccos(0.9))], abs=1e-3)
    assert np.hypot(pv["p_mw"], pv["q_mvar"]).tolist()[2] == pytest.approx(1, abs=1e-4)
    assert np.hypot(battery["p_mw"], battery["q_mvar"]).max() == pytest.approx(0.2, abs=1e-4)


def small_net():
    net = pp.create_empty_network()
    a, b = pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, a, b, 5, 0.3, 0.3, 0, 1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, a), "ext_grid", 50)
    pp.create_load(net, b, 3.0, 2.0)
    pp.create_sgen(net, b, 0.2, sn_mva=1.0, controllable=True, min_p_mw=0, max_p_mw=1, min_q_mvar=-1, max_q_mvar=1)
    return net


def test_runopp_keeps_pandapowers_meaning_and_says_so():
    net = small_net()

    def apparent(**options):
        notes = opfdist.runopp(net, **options).notes
        return np.hypot(*net.res_sgen.loc[0, ["p_mw", "q_mvar"]]), any("sn_mva of sgen_0" in note for note in notes)

    assert apparent() == (pytest.approx(np.sqrt(2), abs=1e-3), True)
    assert apparent(inverter_limits=True) == (pytest.approx(1, abs=1e-4), False)
    net.sgen.loc[0, "sn_mva"] = 0.5
    assert apparent(inverter_limits=True) == (pytest.approx(0.5, abs=1e-4), False)


def test_a_nets_curve_follows_the_dispatch_when_asked():
    net = small_net()
    net.sgen[["sn_mva", "reactive_capability_curve", "id_q_capability_characteristic"]] = np.nan, True, 0
    points = {"p_mw": [0, 0.2, 1], "q_min_mvar": -0.1, "q_max_mvar": [0.9, 0.9, 0.3]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    for is_asked, q_mvar in ((False, 0.9), (True, 0.3)):
        result = solved(net, inverter_limits=is_asked)
        assert result.gen["q_mvar"].iloc[-1] == pytest.approx(q_mvar, abs=1e-3)
        assert any("whatever P is dispatched" in note for note in result.notes) != is_asked


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"s_max_mva": 0.0}, "s_max_mva is 0"),
        ({"cos_phi_min": 90.0}, "at most 1"),
        ({"cos_phi_min": 0.9, "p_min_mw": -5.0}, "keeps one sign"),
        ({"q_curve": [[(5, 0, 1), (1, 0, 1)]] * 3}, "rising order"),
        ({"q_curve": "wide"}, "list of points"),
    ],
)
def test_bad_limits_are_refused(edit, cause):
    grid = opfdist.load("case9")
    for column, cells in edit.items():
        grid.gen[column] = cells
    with pytest.raises(opfdist.InputError, match=f"(?s)gen row 1.*{cause}"):
        opfdist.solve(grid)

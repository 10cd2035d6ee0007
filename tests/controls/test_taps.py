"""Continuous taps, shifts and shunts, against reference values and pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import opfdist
from opfdist.cells.check import excesses
from opfdist.cells.state import own_states
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case
from tests.controls import nets

ALL = "taps,shifts,shunts"
STAR = {"tap_at_star_point": True}
CROSS = {"tap_changer_type": "Ratio", "tap_step_percent": 1.0, "tap_step_degree": 70.0}
CHORD = {"tap_step_degree": np.nan, "tap_step_percent": 1.0}


def scattered(net):
    """A partition in which nearly every branch is a tie."""
    return {bus: bus % 3 + 1 for bus in net.bus.index}


@pytest.mark.parametrize(
    ("case", "objective", "method", "regions", "expected"),
    [
        ("case14", "cost", "aladin", 5, 8078.67225),
        ("case14", "cost", "admm", 2, 8078.67225),
        ("case14", "losses", "interior-point", 3, 0.492483),
        ("case57", "cost", "central", None, 41685.0181),
        ("case57", "losses", "aladin", 4, 10.080049),
        ("case118", "cost", "aladin", 3, 129615.045),
        ("case118", "losses", "central", None, 8.966036),
    ],
)
def test_references(case, objective, method, regions, expected):
    result = opfdist.solve(case, method, regions=regions, control="taps", objective=objective, workers=1)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected, rel=1e-3 if method == "admm" else 1e-5)


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (nets.substation, ({"tap_side": "lv"}, {"tap_side": "mv"}, {"tap_side": "lv"})),
        (nets.substation, ({}, STAR, CHORD)),
        (nets.substation, ({}, STAR | {"tap_side": "lv", "tap_step_degree": 30.0}, CROSS | {"tap_side": "lv"})),
        (nets.mv_feeders, ()),
        (nets.meshed, ()),
    ],
)
def test_runpp_reproduces_the_voltages(make, changes):
    net = make(*changes)
    before = net.trafo.tap_pos.copy()
    opfdist.runopp(net, control=ALL, partition=scattered(net), workers=1)
    assert (net.trafo.tap_pos - before).abs().max() > 0.5
    assert nets.voltage_gap(net) < 1e-6


def test_runopp_hands_back_whole_steps():
    net = nets.substation()
    result = opfdist.runopp(net, control=ALL, discrete=True, regions=2, workers=1)
    positions = np.concatenate([net.trafo.tap_pos, net.trafo3w.tap_pos, net.shunt.step])
    assert (positions % 1 == 0).all() and sorted(positions) == sorted(result.controls.position)
    assert net.trafo.tap_pos[1] == net.trafo.tap_pos[2]  # in parallel, though they stood apart
    assert nets.voltage_gap(net) < 1e-6
    flow = copy.deepcopy(net)
    pp.runpp(flow, init="dc", numba=False)
    assert np.allclose(net.res_shunt.q_mvar, flow.res_shunt.q_mvar, atol=1e-5)


def test_a_shifter_relieves_a_dc_grid():
    grid = opfdist.load("pglib_opf_case5_pjm")
    table = pd.DataFrame({"element": ["branch"], "id": 6, "control": "shift", "low": -10, "high": 10})
    options = {"model": "dc", "workers": 1}
    cut = opfdist.solve(grid, partition={bus: 1 + (bus == 5) for bus in grid.bus.index}, control=table, **options)
    assert cut.objective == pytest.approx(14810, rel=1e-6)  # the merit order: no line binds
    grid.branch.loc[6, "shift_degree"] = cut.controls.value[0]
    assert opfdist.solve(grid, "central", **options).objective == pytest.approx(14810, rel=1e-6)
    assert "stay put" in " ".join(opfdist.solve("case14", "central", control="taps", **options).notes)


def test_an_angle_limit_on_a_tie_sees_the_controls():
    grid = opfdist.load("case14")
    grid.branch.loc[10, ["shift_degree", "angle_min_degree", "angle_max_degree"]] = 1.0, -2.0, 2.0
    sides = {bus: 1 + (bus > 5) for bus in grid.bus.index}
    cut, whole = (opfdist.solve(grid, m, partition=sides, control=ALL, workers=1) for m in ("aladin", "central"))
    assert cut.objective == pytest.approx(whole.objective, rel=1e-6)
    assert cut.branch.angle_degree[9] == pytest.approx(2, abs=1e-2)
    assert opfdist.solve(grid, partition=sides, control=ALL, warm_start=whole, workers=1).iterations <= 3


def test_the_price_of_a_range_is_what_a_further_step_saves():
    def solve(low):
        table = pd.DataFrame({"element": ["branch"], "id": 8, "low": low, "high": 1.1, "step": 0.0001})
        return opfdist.solve("case14", "central", control=table, tol=1e-8)

    narrow, wider = solve(1.05), solve(1.0499)
    (price,) = narrow.limits.price[narrow.limits.limit == "tap_min"]
    assert price == pytest.approx(narrow.objective - wider.objective, rel=1e-2)


def test_the_check_sees_positions():
    result = opfdist.solve("case14", "central", control=ALL)
    (cell,) = read_case("case14", Statement(control=ALL)).cells()
    for name, at, kind in (("tap_position", 7, "tap_range"), ("shunt_position", 8, "shunt_range")):
        states = own_states([cell], result.state.solutions[0])
        assert max(own.amount.max() for own in excesses(cell, states).values()) < 1e-6
        getattr(states[()], name)[at] += 20
        found = excesses(cell, states)
        assert found[kind].amount.max() > 0.1 and found["q_balance"].amount.max() > 0.1


def test_a_split_folder_keeps_each_changer_with_its_owner(tmp_path):
    net = nets.substation({"tap_side": "lv"}, {"tap_side": "mv"})
    opfdist.split(net, tmp_path, partition=scattered(net))
    whole, split = (opfdist.solve(case, "interior-point", control=ALL, workers=1) for case in (net, tmp_path))
    assert split.objective == pytest.approx(whole.objective, rel=1e-6) and split.violation < 1e-6
    assert sorted(split.controls.id) == sorted(whole.controls.id)
    assert split.controls.query("element == 'trafo' and control == 'tap'").position.nunique() == 1
    assert opfdist.load(tmp_path).branch.tap_changer.equals(opfdist.load(net).branch.tap_changer)


def test_a_study_controls_its_interfaces_and_its_nets():
    study = opfdist.Study("case14")
    study.add_feeder("rural", "case33bw", at=9)
    study.add_feeder("town", nets.mv_feeders(), at=4)
    cut, whole = (opfdist.solve(study, method, control="taps", workers=1) for method in ("aladin", "central"))
    assert cut.status == "optimal" and cut.objective == pytest.approx(whole.objective, rel=1e-6)
    assert {("rural", "branch"), ("town", "trafo")} <= set(
        zip(cut.controls.operator, cut.controls.element, strict=True)
    )


def test_a_grid_may_lack_the_columns():
    grid = opfdist.load("case14")
    grid.branch.drop(columns=["has_tap", "tap_changer", "phase_shifter"], inplace=True)
    assert opfdist.solve(grid, "central", control="taps").objective == pytest.approx(8078.67225, rel=1e-6)


def test_a_tap_on_an_idle_winding_passes_the_check():
    result = opfdist.solve("pglib_opf_case588_sdet", "interior-point", control="taps", max_iter=60, workers=1)
    assert result.status == "optimal"

"""Changers with uneven steps, against pandapower's power flow and against grids that are set to each step by hand."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import opfdist
from opfdist.grid.changers import branch_changer, shunt_changer
from opfdist.models.components.step_tables import Curves
from tests.controls import nets

STEPS = np.arange(-4, 5)
# A symmetrical phase shifter, whose reactance more than doubles towards its ends.
DEGREES = 2 * np.degrees(np.arctan(0.015 * STEPS * (1 + 0.1 * np.abs(STEPS))))
STRETCH = 1 + 0.08 * STEPS**2


def set_to(grid, place, ratios, is_at_to_bus):
    """Set branch 8 of case9 to a step, and return its impedance at each."""
    impedances = (0.0085 * (1 + 0.02 * STEPS) + 0.072j * STRETCH) / (np.abs(ratios) ** 2 if is_at_to_bus else 1)
    ratio, impedance = ratios[place], impedances[place]
    grid.branch.loc[8, ["tap", "shift_degree"]] = abs(ratio), np.degrees(np.angle(ratio))
    grid.branch.loc[8, ["r_pu", "x_pu"]] = impedance.real, impedance.imag
    grid.branch.loc[8, ["b_from_pu", "b_to_pu"]] = 0.1 * abs(ratio) ** 2 if is_at_to_bus else 0.1
    return impedances


def with_shifter(place=4, is_at_to_bus=False):
    grid = opfdist.load("case9")
    ratios = (1 + 0.001 * STEPS**2) * np.exp(1j * np.radians(DEGREES))
    impedances = set_to(grid, place, ratios, is_at_to_bus)
    grid.branch.loc[8, ["rate_from_mva", "rate_to_mva"]] = 45.0
    grid.branch.at[8, "phase_shifter"] = branch_changer(
        "shift", ratios, impedances, -4, ratios[place], impedances[place], is_at_to_bus=is_at_to_bus
    )
    return grid


SIDES = {bus: 1 + (bus in (2, 3, 6, 7, 8)) for bus in range(1, 10)}  # the shifter lies on a tie


@pytest.mark.parametrize(
    ("model", "place", "is_at_to_bus", "method"),
    [
        ("ac", 0, False, "aladin"),
        ("ac", 5, True, "interior-point"),
        ("dc", 0, True, "aladin"),
        ("dc", 4, False, "admm"),
    ],
)
def test_a_tie_gives_the_optimum_of_the_grid_set_to_its_step(model, place, is_at_to_bus, method):
    options = {"model": model, "workers": 1}
    table = pd.DataFrame({"element": ["branch"], "id": 8, "control": "shift"})
    is_discrete = method != "admm"
    grid = with_shifter(place, is_at_to_bus)
    whole = opfdist.solve(grid, "central", control=table, discrete=is_discrete, **options)
    cut = opfdist.solve(grid, method, partition=SIDES, control=table, discrete=is_discrete, **options)
    assert (whole.status, cut.status) == ("optimal", "optimal")
    assert cut.objective == pytest.approx(whole.objective, rel=1e-5 if is_discrete else 1e-3)
    if is_discrete:
        by_hand = opfdist.solve(with_shifter(int(cut.controls.position[0]) + 4, is_at_to_bus), "central", **options)
        assert cut.controls.position[0] != place - 4
        assert cut.objective == pytest.approx(by_hand.objective, rel=1e-6)
        assert np.allclose(cut.branch.p_from_mw, by_hand.branch.p_from_mw, atol=0.02)


@pytest.mark.parametrize(("model", "is_at_to_bus"), [("ac", False), ("ac", True), ("dc", False)])
def test_a_split_folder_carries_the_table(tmp_path, model, is_at_to_bus):
    grid, options = with_shifter(5, is_at_to_bus), {"control": "shifts", "model": model, "workers": 1}
    grid.branch.loc[8, "table"] = "trafo"
    opfdist.split(grid, tmp_path, partition=SIDES)
    assert opfdist.load(tmp_path).branch.phase_shifter[8] == grid.branch.phase_shifter[8]
    split, whole = opfdist.solve(tmp_path, "interior-point", **options), opfdist.solve(grid, "central", **options)
    assert split.status == "optimal" and split.violation < 1e-5
    assert split.objective == pytest.approx(whole.objective, rel=1e-6)
    if model == "ac":
        assert np.allclose(split.branch.p_to_mw, whole.branch.p_to_mw, atol=0.02)


def test_what_a_tie_cannot_state_is_refused(tmp_path):
    grid = with_shifter(0)
    opfdist.split(grid, tmp_path, partition=SIDES)
    with pytest.raises(opfdist.InputError, match="branch 8: .* below 60%"):
        opfdist.solve(tmp_path, control="shifts", workers=1)
    grid.branch.loc[8, "angle_max_degree"] = 20.0
    with pytest.raises(opfdist.InputError, match="branch 8: .* under an angle limit"):
        opfdist.solve(grid, control="shifts", workers=1)


def test_outages_and_periods_hold_the_positions():
    profile = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=2, freq="h"), "load": [0.6, 0.7]})
    options = {
        "outages": pd.DataFrame({"outage": ["line"], "element": "branch", "id": 5}),
        "profile": profile,
        "workers": 1,
    }
    options |= {"overload_cost": 50}
    moved = opfdist.solve(with_shifter(1), partition=SIDES, control="shifts", move_cost=5000, **options)
    assert moved.status == "optimal" and np.ptp(moved.controls.position) < 1e-3
    held = pd.DataFrame({"element": ["branch"], "id": 8, "control": "shift"})
    assert moved.objective == pytest.approx(
        opfdist.solve(with_shifter(6), "central", control=held, max_moves=0, **options).objective, rel=1e-5
    )
    at_steps = [opfdist.solve(with_shifter(place), "central", **options).objective for place in (1, 4, 7)]
    assert moved.objective <= min(at_steps) * (1 + 1e-6) and moved.objective < max(at_steps) - 1


def tabled_net(side="hv", at_star=False):
    net = nets.substation({"tap_side": side}, {"tap_side": "mv", "tap_at_star_point": at_star})
    steps = np.arange(-6, 7)
    ratios = 1 + 0.012 * steps + 0.002 * np.sin(2 * steps)
    shifter = {"voltage_ratio": 1.0, "angle_deg": 0.4 * steps + 0.01 * steps**3, "vk_percent": 10 + 0.15 * steps**2}
    tap = {"voltage_ratio": ratios, "angle_deg": 0.0, "vk_percent": 12 + 0.2 * steps}
    fixed = net.trafo3w.filter(regex=r"^vkr?_.v_percent$").iloc[0].to_dict()
    parts = [shifter | {"vkr_percent": 0.2}, tap | {"vkr_percent": 0.4 + 0.01 * steps}, tap | fixed]
    net.trafo_characteristic_table = pd.concat(
        [pd.DataFrame(part | {"id_characteristic": number, "step": steps}) for number, part in enumerate(parts)],
        ignore_index=True,
    )
    for table, numbers in (("trafo", [0, 1, 1]), ("trafo3w", [2])):
        net[table]["tap_dependency_table"], net[table]["id_characteristic_table"] = True, numbers
    net.shunt_characteristic_table = pd.DataFrame(
        {"id_characteristic": 0, "step": range(7), "q_mvar": [0, -1, -1.5, -4, -5, -9, -10], "p_mw": np.arange(7) / 500}
    )
    net.shunt.loc[2, ["step_dependency_table", "id_characteristic_table", "step"]] = True, 0, 1
    return net


@pytest.mark.parametrize(
    ("side", "at_star", "is_discrete"), [("hv", False, True), ("lv", True, True), ("lv", False, False)]
)
def test_runpp_reproduces_a_net_with_characteristics(side, at_star, is_discrete):
    net = tabled_net(side, at_star)
    partition = {bus: bus % 3 + 1 for bus in net.bus.index}
    result = opfdist.runopp(net, control="taps,shifts,shunts", discrete=is_discrete, partition=partition, workers=1)
    assert len(result.controls) == 7 and net.shunt.step[2] > 1
    assert net.trafo.tap_pos[1] == net.trafo.tap_pos[2] and net.trafo3w.tap_pos[0] != 1
    assert nets.voltage_gap(net) < (1e-6 if is_discrete else 1e-4)


def test_an_impedance_curve_moves_with_its_tap():
    net = nets.mv_feeders()
    net.trafo = net.trafo.drop(columns="tap_dependency_table").assign(tap_changer_type="Ratio")  # as in pandapower 2
    curve = pp.control.Characteristic(net, [-6, 0, 6], [10.0, 12.0, 15.0])
    net.trafo["tap_dependent_impedance"], net.trafo["vk_percent_characteristic"] = True, curve.index
    opfdist.runopp(net, control="taps", discrete=True, method="central")
    assert (net.trafo.tap_pos != 1).any()
    net.trafo["vk_percent"], net.trafo["tap_dependent_impedance"] = curve(net.trafo.tap_pos), False
    assert nets.voltage_gap(net) < 1e-6


def test_a_study_keeps_the_table_on_its_own_base():
    found = []
    for base in (100, 2):
        study, net = opfdist.Study("case14"), tabled_net()
        net.sn_mva = base
        study.add_feeder("town", net, at=4)
        found.append(opfdist.solve(study, "central", control="shifts,shunts", workers=1))
    assert found[0].status == "optimal" and found[0].objective == pytest.approx(found[1].objective, rel=1e-7)
    assert ("town", "trafo") in zip(found[0].controls.operator, found[0].controls.element, strict=True)


def test_curves_meet_each_step_and_never_overshoot():
    random = np.random.default_rng(1)
    for count in random.integers(2, 40, 20):
        values = np.cumsum(random.choice([0, 1, 1, 5], count))[:, None] * 1.0
        curves = Curves(-3.0, values)
        fine = np.array([curves.at(at)[0] for at in -3 + np.arange(4 * count - 3) / 4])
        assert np.allclose(fine[::4], values[:, 0]) and (np.diff(fine) >= -1e-12).all()


def test_even_steps_get_an_even_law_and_senseless_ones_none():
    winding = 1 + 0.01 * STEPS
    far = branch_changer("tap", 1 / winding, 0.1j * winding**2, -4, 1 / 1.005, 0.1j * 1.005**2)
    assert (far.law, far.is_at_to_bus, far.position) == ("ratio", True, pytest.approx(0.5))
    assert branch_changer("shift", -np.exp(0.02j * STEPS), 0.1j, 0, -1, 0.1j).law == "angle"
    assert branch_changer("tap", winding, 0.1j * STEPS, 0, 1, 0.1j) is None
    assert branch_changer("tap", np.ones(9), 0.1j, 0, 1, 0.1j) is None
    assert shunt_changer(0, [0, 5, 10], 0, 5).law == "power"
    bank = shunt_changer(0, [0, 5, 15], 0, 10)
    assert (bank.law, bank.position) == ("table", 1.5)
    assert "only for the positions 0 to 2" in replace(bank, highest=3.0).fault("shunt")


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("element,id,low (Mvar),high (Mvar),step (Mvar)\nbus,9,0,30,5\nbranch,8,,,", 6),
        ("element,id,Min [kvar],max_kvar,step\nbus,9,0,30000,5000 kvar", 6),
        ("element,id,low (pu),high (%),step\nbranch,8,0.95,105,1.25 %", 8),
    ],
)
def test_a_control_table_takes_units(tmp_path, text, steps):
    (tmp_path / "controls.csv").write_text(text, encoding="utf-8")
    row = opfdist.solve("case14", "central", control=tmp_path / "controls.csv").controls.iloc[-1]
    assert row.max_position - row.min_position == steps


def test_a_control_table_takes_degrees():
    table = pd.DataFrame({"element": ["branch"], "id": 8, "control": "shift", "low (deg)": -4, "high": "6°"})
    row = opfdist.solve("case14", "central", control=table).controls.iloc[0]
    assert (row.min_position, row.max_position) == (-4, 6)


def test_a_unit_that_does_not_fit_its_row_is_refused():
    table = pd.DataFrame({"element": ["branch"], "id": 8, "low (Mvar)": 0.95})
    with pytest.raises(opfdist.InputError, match="Mvar, which does not fit"):
        opfdist.solve("case14", "central", control=table)

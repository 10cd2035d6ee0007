"""What a net's tables become in the Grid, and what is refused."""

import subprocess
import sys
from math import inf, nan

import pandapower as pp
import pandas as pd
import pytest

from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.pandapower import reader
from tests.pandapower import nets


def row(table, name, index):
    return table[(table.table == name) & (table["index"] == index)].squeeze()


def test_telling_a_net_needs_no_pandapower():
    code = (
        "import sys; from opfdist.formats.pandapower.reader import is_net; assert not is_net({}); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "pandapower" not in modules.split()
    assert reader.is_net(nets.ring())


def test_buses_keep_the_users_indices():
    grid = load(nets.switches())
    assert grid.fused == {12: 1}
    assert set(grid.bus.index[~grid.bus.is_internal]) == {40, 7, 1, 3, 25, 31, 50, 51}
    assert grid.bus["name"][grid.bus.is_internal].tolist() == ["open end of line 22", "open end of line 21"]
    assert row(grid.load, "load", 12).bus == 1
    assert not grid.bus.in_service[51]
    assert "bus 51: left out, with no path to a slack." in grid.notes


def test_a_huge_index_takes_no_memory():
    net = nets.ring()
    net.bus = net.bus.rename(index={7: 10**14})
    for table, column in (("line", "from_bus"), ("line", "to_bus"), ("load", "bus")):
        net[table][column] = net[table][column].astype("int64").replace(7, 10**14)
    assert row(load(net).load, "load", 7).bus == 10**14


def test_fused_buses_and_gens_keep_every_voltage_limit():
    net = nets.switches()
    net.bus.loc[12, "max_vm_pu"], net.bus.loc[1, "min_vm_pu"] = 1.03, 0.97
    net.gen["min_vm_pu"], net.gen["max_vm_pu"] = 0.99, nan
    limits = load(net).bus[["vm_min_pu", "vm_max_pu"]]
    assert limits.loc[[1, 3, 40]].to_numpy().tolist() == [[0.97, 1.03], [0.99, 1.08], [1.02, 1.02]]


def test_scaling_applies_to_fixed_powers_and_never_to_limits():
    net = nets.fixed_gens()
    net.gen["scaling"] = 0.5
    gen = load(net).gen
    assert row(gen, "gen", 5).p_max_mw == 60
    assert row(gen, "gen", 6)[["p_min_mw", "p_max_mw"]].tolist() == [6, 6]


def test_storage_is_an_injection_with_energy_behind_it():
    grid = load(nets.flexible())
    battery = row(grid.gen, "storage", 1)
    assert battery[["sign", "p_min_mw", "p_max_mw"]].tolist() == [-1, -4, 5]
    assert battery.cost_p(3.0) == 60
    assert grid.storage.loc[1, ["gen", "e_min_mwh", "e_max_mwh", "e_initial_mwh"]].tolist() == [battery.name, 2, 20, 8]
    assert row(grid.load, "storage", 0)[["p_mw", "is_demand"]].tolist() == [1.6, False]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, [nan, 1, 1, 0]),
        ({"final_soc_percent": 50, "charge_efficiency": 0.9, "self_discharge_per_h": 0.01}, [10, 0.9, 1, 0.01]),
        ({"efficiency_percent": 95, "discharge_efficiency": 0.8}, [nan, 0.95, 0.8, 0]),
        ({"efficiency_percent": 0.95, "self-discharge_percent_per_day": 0.24}, [nan, 0.95, 0.95, 1e-4]),
    ],
)
def test_further_storage_columns(columns, expected):
    net = nets.flexible()
    net.storage = net.storage.assign(**columns)
    found = load(net).storage.loc[
        1, ["e_final_mwh", "charge_efficiency", "discharge_efficiency", "self_discharge_per_h"]
    ]
    assert found.tolist() == pytest.approx(expected, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("none", [nan, 0.0, inf])
def test_ways_to_state_no_current_limit(none):
    net = nets.ring()
    net.line["max_loading_percent"] = none
    assert (load(net).branch.rate_to_mva == inf).all()


def test_transformers_that_share_a_characteristic_keep_their_own_steps():
    net = nets.characteristics()
    net.trafo.loc[1, ["tap_dependency_table", "id_characteristic_table"]] = True, 4
    branch = load(net).branch
    assert [row(branch, "trafo", index).tap for index in (0, 1)] == pytest.approx([0.98, 1.0])


def test_a_capability_curve_gives_the_q_limits_at_the_set_point():
    net = nets.ring()
    curve = {"id_q_capability_curve": 2, "p_mw": [0, 40], "q_min_mvar": [-20, -12], "q_max_mvar": [24, 8]}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    net.gen.loc[5, ["reactive_capability_curve", "id_q_capability_characteristic"]] = True, 2
    assert row(load(net).gen, "gen", 5)[["q_min_mvar", "q_max_mvar"]].tolist() == [-18, 20]
    net.gen.loc[5, "id_q_capability_characteristic"] = 3
    with pytest.raises(InputError, match="gen 5: .* not in q_capability_curve_table"):
        load(net)
    net.gen.loc[5, "id_q_capability_characteristic"] = None
    assert "gen 5: no capability curve applies" in load(net).notes[0]


def test_taps_of_pandapower_2_are_read():
    net = nets.transformers()
    expected = load(net).branch
    net.trafo["tap_phase_shifter"] = net.trafo.pop("tap_changer_type") == "Ideal"
    pd.testing.assert_frame_equal(load(net).branch, expected)


def test_rows_out_of_service_may_hold_anything():
    net = nets.transformers()
    net.trafo.loc[1, ["in_service", "vk_percent", "sn_mva"]] = False, 0.0, nan
    pp.create_svc(net, 7, 1, -10, 1.0, 90, in_service=False)
    assert not row(load(net).branch, "trafo", 1).in_service


def changed(build, table, index, column, value):
    net = build()
    net[table] = net[table].astype(object)
    if column not in net[table]:
        net[table][column] = None
    net[table].at[index, column] = value
    return net


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((nets.ring, "load", 7, "const_z_p_percent", 50), "load 7: the power is constant"),
        ((nets.ring, "ext_grid", 0, "vm_pu", 1.09), "bus 40: the voltage is held at a vm_pu outside"),
        ((nets.flexible, "sgen", 0, "max_p_mw", 5), "sgen 0: the fixed power lies outside"),
        ((nets.flexible, "sgen", 1, "controllable", False), "sgen 1: its cost is left out"),
        ((nets.flexible, "storage", 1, "soc_percent", 1), "storage 1: soc_percent lies outside"),
        ((nets.transformers, "trafo", 0, "tap_changer_type", None), "trafo 0: tap_pos has no effect"),
        ((nets.three_winding, "trafo3w", 0, "tap_at_star_point", True), "trafo3w 0: tap_pos has no effect"),
        ((nets.transformers, "trafo", 0, "tap_side", False), "because tap_side is empty"),
        ((nets.transformers, "trafo", 0, "tap_dependent_impedance", True), "tap_dependent_impedance has no effect"),
        ((nets.dc_line, "dcline", 0, "p_mw", 0), "dcline 0: p_mw is 0"),
        ((nets.no_costs, "bus", 7, "name", "any"), "each MW generated costs 1"),
    ],
)
def test_decisions_are_noted(change, message):
    assert message in " ".join(load(changed(*change)).notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((nets.ring, "load", 7, "bus", 99), "load 7: bus names bus 99, which does not exist"),
        ((nets.ring, "load", 7, "bus", 7.5), "load 7: bus must be a whole number"),
        ((nets.ring, "load", 7, "p_mw", nan), "load 7: p_mw is empty"),
        ((nets.ring, "load", 7, "p_mw", "2,5"), "load 7: p_mw must be a finite number, not '2,5'"),
        ((nets.ring, "load", 7, "in_service", "maybe"), "load 7: in_service must be true or false"),
        ((nets.ring, "bus", 7, "vn_kv", 0), "bus 7: vn_kv must be a positive number"),
        ((nets.ring, "gen", 5, "min_p_mw", 70), "gen 5: no value lies between min_p_mw and max_p_mw"),
        ((nets.ring, "gen", 5, "min_vm_pu", 1.09), "bus 3: no voltage meets"),
        ((nets.ring, "line", 9, "length_km", 0), "line 9: its impedance is zero"),
        ((nets.ring, "line", 9, "max_loading_percent", -1), "line 9: max_loading_percent is negative"),
        ((nets.ring, "ext_grid", 0, "in_service", False), "no slack"),
        ((nets.ring, "poly_cost", 1, "element", 0), "poly_cost 1: element names gen 0, which does not exist"),
        ((nets.ring, "poly_cost", 1, "et", "line"), "poly_cost 1: et must be"),
        ((nets.fixed_gens, "poly_cost", 2, "element", 5), "poly_cost 2: its element has an earlier cost row"),
        ((nets.dc_line, "poly_cost", 2, "cq1_eur_per_mvar", 1), "dcline 0: a cost of reactive power"),
        ((nets.piecewise_costs, "pwl_cost", 1, "points", [[0, 5, 9], [5, 9, 1]]), "pwl_cost 1: .* convex"),
        ((nets.piecewise_costs, "pwl_cost", 1, "points", [[0, 5, 1], [6, 9, 2]]), "pwl_cost 1: each segment"),
        ((nets.piecewise_costs, "pwl_cost", 1, "points", "print(1)"), "pwl_cost 1: points must be a list"),
        ((nets.switches, "switch", 4, "bus", 40), "switch 4: its bus is not an end of its element"),
        ((nets.switches, "bus", 1, "vn_kv", 20), "switch 0: it is closed between buses of different vn_kv"),
        ((nets.transformers, "trafo", 0, "vkr_percent", 20), "trafo 0: vk_percent is 0 or smaller"),
        ((nets.transformers, "trafo", 2, "tap_step_percent", 1), "trafo 2: an ideal phase shifter"),
        ((nets.transformers, "trafo", 0, "tap_side", True), "trafo 0: tap_side must be hv or lv"),
        ((nets.characteristics, "trafo", 0, "tap_pos", 1), "trafo 0: trafo_characteristic_table needs"),
    ],
)
def test_faults_name_the_table_the_index_and_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        load(changed(*change))


def test_all_faults_come_at_once_and_name_what_is_not_modelled():
    net = changed(nets.ring, "load", 7, "bus", 99)
    pp.create_svc(net, 7, 1, -10, 1.0, 90)
    pp.create_tcsc(net, 7, 12, 1, -10, 5, 140)
    pp.create_ssc(net, 7, 0, 5)
    with pytest.raises(InputError, match=r"(?s)4 faults.*load 7.*svc 0: static var.*ssc 0.*tcsc 0"):
        load(net)


def test_voltages_held_apart_at_one_bus_are_refused():
    net = nets.ring()
    pp.create_gen(net, 40, 5, vm_pu=1.0, controllable=False)
    with pytest.raises(InputError, match="bus 40: .* hold different vm_pu"):
        load(net)


def test_a_name_always_gives_the_same_net():
    first, second = (
        reader.read_named(f"pandapower:{name}")
        for name in ("kerber_landnetz_kabel_1", "Create_Kerber_Landnetz_Kabel_1")
    )
    pd.testing.assert_frame_equal(first.branch, second.branch)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pandapower:mv_oberhein", "Did you mean mv_oberrhein"),
        ("pandapower:from_json", "no such net"),
        ("pandapower:sorted_from_json", "no such net"),
        ("matpower:case9", "must start with"),
    ],
)
def test_unknown_names_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        reader.read_named(name)


def test_simbench_codes_are_suggested():
    pytest.importorskip("simbench")
    with pytest.raises(InputError, match="Did you mean 1-MV-rural--0-sw"):
        reader.read_named("simbench:1-MV-rural-0-sw")


def test_a_missing_simbench_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match="pip install simbench"):
        reader.read_named("simbench:1-MV-rural--0-sw")

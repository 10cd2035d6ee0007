"""A study becomes one grid, which an independent model agrees with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pypower.api import ppoption, runpf

import opfdist
from opfdist.formats.matpower.reader import read_case
from opfdist.formats.matpower.writer import write_case
from opfdist.formats.partition import read_partition
from opfdist.grid.per_unit import to_network
from opfdist.grid.summary import summarise
from tests.multistage.samples import profile
from tests.studies.studies import PANDAPOWER, ROOT, THREE, case, small, solved


@pytest.mark.parametrize("path", [THREE, PANDAPOWER])
@pytest.mark.parametrize(("method", "within"), [("aladin", 1e-6), ("interior-point", 1e-6), ("admm", 1e-3)])
def test_distributed_methods_match_central(path, method, within):
    result = solved(path, method)
    assert (result.status, result.regions) == ("optimal", 4)
    assert result.objective == pytest.approx(solved(path).objective, rel=within)
    assert (result.bus["region"] == result.bus["operator"]).all()
    assert result.ties["branch"].tolist() == result.interfaces["branch"].tolist()


def test_the_converted_file_costs_the_same(tmp_path):
    write_case(case(THREE), tmp_path / "whole.m")
    again = opfdist.solve(tmp_path / "whole.m", "central")
    assert again.objective == pytest.approx(solved(THREE).objective, rel=1e-8)
    assert again.bus["bus"].tolist() == solved(THREE).bus["bus"].tolist()


def power_flow(name, result, operator, held, loads=()):
    """Run PYPOWER on one operator's own case, on its own base, with the result's injections at its own buses."""
    grid, gens = case(name), result.gen[result.gen["operator"] == operator]
    demand = (grid.load["p_mw"] + 1j * grid.load["q_mvar"]).reindex(grid.bus.index, fill_value=0)
    sign = np.where(gens["table"].isin(["battery", "flexible_load"]), 1, -1)
    for bus, power in zip(gens["own_bus"], sign * (gens["p_mw"] + 1j * gens["q_mvar"]), strict=True):
        demand[bus] += power
    for bus, power in loads:
        demand[bus] += power
    bus, branch = np.zeros((len(grid.bus), 13)), np.zeros((len(grid.branch), 13))
    bus[:, [0, 4, 5]], bus[:, [1, 6, 7]] = grid.bus.reset_index()[["bus", "gs_mw", "bs_mvar"]], 1
    bus[:, 2], bus[:, 3], bus[0, 1] = demand.to_numpy().real, demand.to_numpy().imag, 3
    columns = ["from_bus", "to_bus", "r_pu", "x_pu", "b_from_pu", "tap", "in_service"]
    branch[:, [0, 1, 2, 3, 4, 8, 10]] = grid.branch[columns].to_numpy(float) * [1, 1, 1, 1, 2, 1, 1]
    slack = np.zeros((1, 21))
    slack[0, [0, 3, 4, 5, 7]] = 1, 1e3, -1e3, held, 1
    given = {"version": "2", "baseMVA": grid.base_mva, "bus": bus, "gen": slack, "branch": branch}
    flow, converged = runpf(given, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return flow["bus"][:, 7], complex(*flow["gen"][0, 1:3])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")
def test_an_independent_power_flow_confirms_the_voltages():
    result = solved(THREE, "aladin")
    vm, interfaces = result.bus.groupby("operator")["vm_pu"], result.interfaces.set_index("operator")
    for operator, name in {"north": "case33bw", "east": "case69", "south": "case141"}.items():
        link = interfaces.loc[operator]
        voltages, drawn = power_flow(name, result, operator, link["feeder_vm_pu"])
        np.testing.assert_allclose(voltages, vm.get_group(operator), atol=1e-6)
        joint = case(THREE).branch.loc[link["branch"]]
        impedance, current = complex(joint["r_pu"], joint["x_pu"]), (drawn / 100 / voltages[0]).conjugate()
        above = voltages[0] + impedance * current
        assert joint["tap"] * abs(above) == pytest.approx(link["vm_pu"], abs=1e-6)
        assert 100 * above * current.conjugate() == pytest.approx(complex(link["p_mw"], link["q_mvar"]), abs=1e-4)
    loads = [*zip(interfaces["bus"], interfaces["p_mw"] + 1j * interfaces["q_mvar"], strict=True), (12, -11.2 - 7.5j)]
    voltages, unplanned = power_flow("case30", result, "transmission", result.bus["vm_pu"][0], loads)
    np.testing.assert_allclose(voltages, vm.get_group("transmission"), atol=1e-6)
    assert abs(unplanned) < 1e-3


def test_pandapower_confirms_a_feeder_with_two_substations_and_switches():
    import pandapower
    from pandapower import networks

    net = networks.mv_oberrhein()
    study = opfdist.Study("case14")
    study.add_feeder("rhine", net, dict(zip(net.ext_grid["bus"], (9, 13), strict=True)), load_scale=0.5)
    result = opfdist.solve(study, "central")
    assert result.interfaces["bus"].tolist() == [9, 13]
    net.load["scaling"] *= 0.5
    net.ext_grid["vm_pu"] = result.interfaces.set_index("feeder_bus")["feeder_vm_pu"][net.ext_grid["bus"]].to_numpy()
    pandapower.runpp(net, numba=False)
    own = result.bus[result.bus["operator"] == "rhine"].set_index("own_bus")
    np.testing.assert_allclose(own["vm_pu"][net.bus.index], net.res_bus["vm_pu"], atol=1e-6)
    assert own["name"][net.bus.index].tolist() == net.bus["name"].tolist()


def meshed_dso():
    import pandapower as pp

    net = pp.create_empty_network(name="dso")
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    for bus in 0, 2:
        pp.create_ext_grid(net, bus)
        pp.create_line(net, bus, 1, 10, "243-AL1/39-ST1A 110.0")
    pp.create_load(net, 1, 10, 2)
    return net


@pytest.mark.parametrize("at", [5, {0: 5, 2: 7}])
def test_a_second_substation_in_one_island_does_not_stay_as_a_source(tmp_path, at):
    from pandapower.converter.matpower import to_mpc

    to_mpc(meshed_dso(), str(tmp_path / "dso.mat"), init="flat", mode="opf")
    for feeder, places in (meshed_dso(), at), (tmp_path / "dso.mat", 5):
        result = opfdist.solve(small(feeder, at=places)[0], "central")
        assert set(result.gen["operator"]) == {"transmission"}
        assert len(result.interfaces) == 2 and result.interfaces["p_mw"].sum() == pytest.approx(10, abs=0.1)


def test_reference_buses_in_one_island_all_lose_their_sources():
    feeder = opfdist.load(meshed_dso())
    feeder.bus.loc[2, "is_reference"] = True
    gen = feeder.gen.assign(table="", index=-1)
    result = opfdist.solve(small(replace(feeder, gen=gen))[0], "central")
    assert set(result.gen["operator"]) == {"transmission"}
    assert result.interfaces["p_mw"].tolist() == pytest.approx([5, 5], abs=0.05)


def test_fused_buses_keep_their_own_numbers_and_take_resources():
    feeder = replace(case("case33bw"), fused={40: 18})
    study, north = small(feeder)
    north.add_pv(40, 0.5)
    result = opfdist.solve(study, "central")
    bus = result.bus.set_index("bus")
    assert (bus.at[1040, "own_bus"], bus.at[1040, "vm_pu"]) == (40, bus.at[1018, "vm_pu"])
    assert result.gen["bus"].iloc[-1] == 1018


def test_the_source_goes_and_its_voltage_is_freed():
    grid = opfdist.load(small()[0])
    assert grid.gen["operator"].tolist() == ["transmission"] * 3
    assert grid.bus.loc[1001, ["is_reference", "vm_min_pu", "vm_max_pu", "own_id"]].tolist() == [False, 0.9, 1.1, 1]
    assert grid.branch.loc[11:, "own_id"].tolist() == list(range(1, 38))


def test_a_second_generator_at_the_substation_stays_with_a_note():
    feeder = case("case33bw")
    grid = opfdist.load(small(replace(feeder, gen=pd.concat([feeder.gen, feeder.gen.rename({1: 2})])))[0])
    assert grid.gen["own_id"].tolist() == [1, 2, 3, 2]
    assert "share a bus with the substation's source" in grid.notes[0]


@pytest.mark.parametrize(
    ("keys", "load_mw"), [({}, 318.715), ({"replace_load": True}, 228.715), ({"load_scale": 2, "copies": 3}, 337.29)]
)
def test_loads_add_replace_and_scale(keys, load_mw):
    assert summarise(opfdist.load(small(**keys)[0]))["load_mw"] == pytest.approx(load_mw)


def test_a_given_transformer_is_converted_to_the_common_base():
    given = {"sn_mva": 20, "vk_percent": 5, "vkr_percent": 3, "tap": 0.97, "shift_degree": 150}
    grid = opfdist.load(small(transformer=given)[0])
    assert grid.branch.loc[10, ["r_pu", "x_pu", "tap", "rate_to_mva"]].tolist() == pytest.approx([0.15, 0.2, 0.97, 20])
    unshifted = opfdist.solve(small(transformer=given | {"shift_degree": 0})[0], "central")
    assert opfdist.solve(grid).objective == pytest.approx(unshifted.objective, rel=1e-6)


@pytest.mark.parametrize("feeder", ["case15da", "case33bw", "case69", "case85", "case118zh", "case141", "case16ci"])
def test_the_default_transformer_keeps_a_feeder_feasible(feeder):
    result = opfdist.solve(small(feeder, vm_min_pu=0.9, vm_max_pu=1.1)[0], "central")
    assert result.status == "optimal"
    assert result.interfaces["loading_percent"].max() < 70


def test_copies_are_read_once_and_go_to_the_buses_in_turn(monkeypatch):
    read = []
    monkeypatch.setattr("opfdist.formats.load.read_case", lambda path: read.append(path.stem) or read_case(path))
    study = opfdist.Study("case9")
    study.add_feeder("a", "case69", [5, 7, 9], copies=300).add_battery(27, 1, 2)
    study.add_feeder("b", "case69", 4)
    grid = opfdist.load(study)
    assert read == ["case9", "case69"]
    assert grid.operators[:3] + grid.operators[-2:] == ["transmission", "a-1", "a-2", "a-300", "b"]
    assert grid.branch.loc[10:13, "from_bus"].tolist() == [5, 7, 9, 5]
    assert grid.gen.loc[grid.storage["gen"], "bus"].tolist() == [1000 * copy + 27 for copy in range(1, 301)]


def test_a_study_can_be_a_feeder():
    inner = opfdist.Study(case("case33bw"))
    inner.add_feeder("street", "case15da", 3, load_scale=0.1)
    result = opfdist.solve(small(inner)[0], "central")
    assert result.status == "optimal"
    assert result.operators["operator"].tolist() == ["transmission", "north"]
    assert result.bus["own_bus"].iloc[-1] == 1015


@pytest.mark.parametrize("count", [1, 2, 3, 5, 6, 9])
def test_a_number_of_regions_groups_or_cuts_whole_operators(count):
    study, _ = small(copies=4)
    study.add_feeder("large", "case141", 7)
    grid = opfdist.load(study)
    regions = pd.Series(read_partition(grid, to_network(grid), count).assignment, grid.bus.index)
    assert regions.nunique() == count
    if count <= 6:
        assert (regions.groupby(grid.bus["operator"]).nunique() == 1).all()
    if count >= 6:
        assert (grid.bus["operator"].groupby(regions).nunique() == 1).all()
    assert count == 1 or regions[1] not in regions.loc[1001:].to_numpy()


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_the_operators_figures_add_up(model):
    result = opfdist.solve(case(THREE), "central", model=model)
    table = result.operators.set_index("operator")
    assert table["cost"].sum() == pytest.approx(result.objective)
    np.testing.assert_allclose(table["generation_mw"] + table["import_mw"], table["load_mw"] + table["losses_mw"])
    np.testing.assert_allclose(table["import_mw"][1:], result.interfaces["p_mw"])
    assert table[["import_mw", "payment"]].sum().abs().max() < 1e-9
    pv = result.gen.query("operator == 'north' and table == 'pv'")
    assert table.at["north", "curtailment_mw"] == pytest.approx(5.5 - pv["p_mw"].sum(), abs=1e-6)
    assert table["vm_max_pu"].to_dict() == result.bus.groupby("operator")["vm_pu"].max().to_dict()


def test_resources_follow_their_costs():
    """Without losses or congestion, each resource's marginal cost meets the one price."""
    study, north = small()
    north.add_pv(5, 2, cost=20, cost_quadratic=2, curtailment_cost=1).add_battery(6, 2, 4, cost_quadratic=10)
    north.add_flexible_load(7, 2, 22, cost_quadratic=1.5)
    result = opfdist.solve(study, "central", model="dc")
    price, (pv, charge, served) = result.interfaces["lam_p"][0], result.gen["p_mw"][3:]
    assert [19 + 4 * pv, -20 * charge, 22 + 3 * (2 - served)] == pytest.approx([price] * 3, abs=1e-4)
    shed = 2 - served
    cost = 20 * pv + 2 * pv**2 + (2 - pv) + 10 * charge**2 + 22 * shed + 1.5 * shed**2
    assert result.operators.loc[1, ["cost", "shed_mw"]].tolist() == pytest.approx([cost, shed])


def test_fixed_generation_is_scaled_and_may_be_curtailed():
    feeder = case("case33bw")
    sgen = feeder.load.loc[[18]].assign(p_mw=-1.0, q_mvar=0.0, is_demand=False, table="sgen", index=0).rename({18: 99})
    feeder = replace(feeder, load=pd.concat([feeder.load, sgen]))
    result = opfdist.solve(small(feeder, generation_scale=9, curtailment_cost=50)[0], "central")
    north = result.operators.iloc[1]
    assert north["curtailment_mw"] > 1
    taps = [
        opfdist.load(small(feeder, generation_scale=3, curtailment_cost=cost)[0]).branch.at[10, "tap"]
        for cost in (None, 50)
    ]
    assert taps[0] == taps[1] > opfdist.load(small()[0]).branch.at[10, "tap"]
    assert north["curtailment_mw"] + north["generation_mw"] == pytest.approx(9)
    assert north["cost"] == pytest.approx(50 * north["curtailment_mw"])


@pytest.mark.filterwarnings("error::opfdist.InputWarning")
def test_a_batterys_cost_falls_on_what_it_gives_so_that_wasting_energy_does_not_pay():
    study, north = small()
    north.add_battery(3, 1.0, 2.0, cost=1)
    result = opfdist.solve(study, "central", profile=pd.read_csv(ROOT / "grids/day.csv").iloc[::6])
    given = -result.gen.query("table == 'battery'")["p_mw"].clip(upper=0).sum()
    assert result.operators.query("operator == 'north'")["cost"].sum() == pytest.approx(given) and given > 0.1


def test_a_study_runs_over_several_periods():
    study, north = small(load_scale=0.8)
    north.add_battery(3, 1.0, 2.0, efficiency=1)
    profile = pd.read_csv(ROOT / "grids/day.csv").iloc[::6]
    central, result = (opfdist.solve(study, method, profile=profile) for method in ("central", "aladin"))
    assert result.objective == pytest.approx(central.objective, rel=1e-6)
    assert 6 * result.operators["cost"].sum() == pytest.approx(result.objective)
    assert len(result.interfaces) == result.interfaces["time"].nunique() == 4
    charging = result.gen.query("table == 'battery'")["p_mw"]
    assert charging.max() > 0.1 and charging.sum() == pytest.approx(0, abs=1e-4)


def test_a_study_takes_a_horizon_and_shows_each_operator_once():
    study, feeder = small("case15da")
    feeder.add_battery(bus=5, p_mw=0.2, e_mwh=1)
    options = {"model": "dc", "profile": profile([0.6, 0.8, 1.0])}
    result = opfdist.solve(study, horizon=2, **options)
    assert (result.status, result.extras["steps"], len(result.operators)) == ("optimal", 2, 6)
    assert result.objective == pytest.approx(opfdist.solve(study, "central", **options).objective, rel=1e-3)
    assert str(result).count("north") == 1

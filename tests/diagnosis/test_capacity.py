"""The proof of infeasibility that needs no solve."""

from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.grid.capacity import balances
from opfdist.grid.per_unit import to_network
from opfdist.models.component import State
from opfdist.models.forms import find_form
from opfdist.models.forms.base import branch_limits
from opfdist.opf.diagnosis import capacity_shortage
from tests.grid.cases import INPUTS, READABLE, edited

# Bus 6, with 45 MW of load, becomes an island that a DC line from bus 1 feeds.
FED_BY_DC = "mpc.branch(7, BR_STATUS) = 0; mpc.dcline = [1 6 1 0 0 0 0 1 1 0 {} -50 50 -50 50 1 0.1];"


def shortage(folder, statements, model="ac"):
    return capacity_shortage(to_network(edited(folder, statements)), find_form(model))


@pytest.mark.parametrize("method", ["central", "aladin"])
@pytest.mark.parametrize("model", ["ac", "dc"])
def test_an_overloaded_case_gets_both_totals(method, model):
    result = opfdist.solve(INPUTS / "refuse_overloaded.m", method, model=model, partition="area")
    assert (result.status, result.iterations) == ("infeasible", 0)
    assert result.message.startswith("The load is 825 MW, but the generators can supply at most 500 MW: 325 MW short.")
    assert result.capacity.loc[0, ["load_mw", "generation_mw", "gap_mw"]].tolist() == pytest.approx([825, 500, 325])


@pytest.mark.parametrize("path", READABLE, ids=lambda path: path.stem)
def test_feasible_cases_pass(path):
    network = to_network(opfdist.load(path))
    assert capacity_shortage(network, find_form("ac")) is capacity_shortage(network, find_form("dc")) is None


def test_the_island_that_is_short_is_named(tmp_path):
    message = shortage(tmp_path, "mpc.branch(7, BR_STATUS) = 0;").message
    assert message.startswith("In the island of bus 6, the load is 45 MW, but the generators can supply at most 0 MW")


def test_a_dc_line_brings_what_is_left_after_its_loss(tmp_path):
    assert shortage(tmp_path, FED_BY_DC.format(52)) is None
    assert "DC lines bring at most 44 MW: 1 MW short" in shortage(tmp_path, FED_BY_DC.format(50)).message


def test_islands_that_a_dc_line_joins_are_short_together(tmp_path):
    found = shortage(tmp_path, FED_BY_DC.format(100) + "mpc.gen(:, PMAX) = 90;")
    assert found.tables["capacity"].loc[0, ["buses", "gap_mw"]].tolist() == pytest.approx([6, 275 + 1 - 270])


def test_minimum_output_in_excess(tmp_path):
    assert shortage(tmp_path, "mpc.gen(:, PMIN) = 92;", "dc").message.endswith("at least 276 MW: 1 MW too much.")
    assert shortage(tmp_path, "mpc.gen(:, PMIN) = 92;") is None  # the losses take it
    assert "too much" in shortage(tmp_path, "mpc.gen(:, PMIN) = 120;").message


@pytest.mark.parametrize("source", ["mpc.bus(3, GS) = -10;", "mpc.branch(:, BR_R) = -0.02;"])
def test_a_grid_that_produces_power_is_not_called_short(tmp_path, source):
    tight = "mpc.gen(:, PMAX) = 91.5;"
    assert shortage(tmp_path, tight) is not None
    assert opfdist.solve(edited(tmp_path, tight + source), "central").status == "optimal"


@pytest.mark.parametrize("seed", range(20))
def test_the_losses_of_any_point_lie_within_their_bounds(seed):
    rng = np.random.default_rng(seed)
    network = to_network(opfdist.load(INPUTS / "tap_and_shifter.m"))
    buses, branches = network.buses, network.branches.take(np.array([seed % 7]))
    z, other, near, far = rng.normal(0, 0.1, (4, 1)) + 1j * rng.normal(0, 0.1, (4, 1))
    changes = {"z_from": z, "z_to": z if seed % 2 else other, "shunt_from": near, "shunt_to": far}
    branches = replace(branches, **changes, tap=rng.uniform(0.8, 1.2, 1), limits_current=np.array([seed % 4 < 2]))
    network = replace(network, branches=branches)
    for _ in range(50):
        vm = np.where(rng.random(len(buses)) < 0.5, buses.vm_min, buses.vm_max)
        state = State(vm=vm, va=rng.normal(0, rng.choice([0.01, 2]), len(buses)))
        flows = find_form("ac").branch_flows(network, state)
        rates = np.abs(flows) / branch_limits(network, state) * [branches.rate_from, branches.rate_to]
        sums = balances(replace(network, branches=replace(branches, rate_from=rates[0], rate_to=rates[1])), False)
        least, most = sums.losses.sum(axis=1)
        assert least - 1e-9 <= flows.real.sum() <= most + 1e-9

"""What a profile's prices and a scenario's columns do to the figures beneath them, and how many periods fit."""

import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import opfdist
from opfdist.errors import InputError, InputWarning
from opfdist.grid.per_unit import to_network
from opfdist.opf import memory

FAULTS = Path(__file__).parents[1] / "data" / "faults"


@pytest.fixture(scope="module")
def feeder():
    """8 MW of load, 6 MW of free PV, and imports at 30."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 30)
    pp.create_line_from_parameters(net, 0, 1, 2, 0.1, 0.1, 0, 1)
    pp.create_load(net, 1, 8)
    pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=6, min_q_mvar=0, max_q_mvar=0)
    return opfdist.load(net)


def cost(grid, profile, scenarios):
    day = pd.DataFrame({"time": ["00:00", "12:00"], **profile})
    both = pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, **scenarios})
    return opfdist.solve(grid, "central", model="dc", profile=day, scenarios=both).objective


@pytest.mark.parametrize("profile", [{"sgen": [0, 1]}, {"sgen_0_mw": [0, 6]}])
@pytest.mark.parametrize("column", ["sgen", "sgen_0"])
def test_a_scenarios_availability_multiplies_the_profiles(feeder, profile, column):
    assert cost(feeder, profile, {column: [0.5, 1]}) == pytest.approx(12 * 30 * (8 + (5 + 2) / 2))


def test_a_scenarios_price_does_not_erase_the_profiles(feeder):
    day = {"sgen": [0, 1], "price": [10, 50]}
    assert cost(feeder, day, {"price": ["100%", "200%"]}) == pytest.approx(1.5 * 12 * (8 * 10 + 2 * 50))
    assert cost(feeder, {"sgen": [0, 1]}, {"price": [20, 40]}) == pytest.approx(12 * 30 * (8 + 2))
    with pytest.raises(InputError, match="row 1: one price for all periods would erase the profile's"):
        cost(feeder, day, {"price": [20, 40]})
    with pytest.warns(InputWarning, match="its price replaces the profile's"):
        assert cost(feeder, day | {"price": 5}, {"price": [20, 40]}) == pytest.approx(12 * 30 * (8 + 2))


def test_a_battery_without_costs_is_not_paid_to_charge(tmp_path):
    case, prices = FAULTS / "battery_without_costs.json", FAULTS / "battery_prices.csv"
    assert opfdist.solve(case, model="dc", profile=prices).objective == pytest.approx(1433.72, abs=0.01)
    opfdist.split(case, out=tmp_path / "split", regions=2, profile=prices)
    assert opfdist.solve(tmp_path / "split", model="dc").objective == pytest.approx(1433.72, abs=0.01)


def test_the_column_load_scales_a_matpower_cases_negative_load():
    grid = opfdist.load("case9")
    grid.load.loc[5, "p_mw"] = -20.0
    result = opfdist.solve(grid, "central", model="dc", profile=pd.DataFrame({"time": [1, 2], "load": [1, 0.5]}))
    assert result.period["load_mw"].tolist() == pytest.approx([205, 102.5])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process's address space")
def test_the_program_itself_counts_against_a_limit_on_the_address_space(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (10**9, 10**9))
    assert memory.process_bytes() < 0.9e9
    monkeypatch.setattr(memory, "process_bytes", lambda: 1e6)
    network = to_network(opfdist.load("case9"))
    memory.require_memory(network, 6000, 8, "periods", "", processes=2)
    with pytest.raises(InputError, match="holds at most 5,"):
        memory.require_memory(network, 6000, 8, "periods", "", processes=1)

"""Grids that users have edited in Python, and their islands."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.errors import InputError, InputWarning
from opfdist.formats.load import load
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import Grid, make_table
from opfdist.grid.islands import find_islands
from opfdist.grid.summary import summarise
from tests.grid.cases import INPUTS


@pytest.fixture
def grid():
    return load(INPUTS / "plain.m")


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("gen", "p_max_mw", np.nan, "gen row 1: p_max_mw is NaN, but must be a finite number or inf"),
        ("gen", "p_max_mw", "many", "gen column p_max_mw must hold a number"),
        ("gen", "in_service", 1, "must hold True or False"),
        ("gen", "cost_p", 3.0, "cost_p is a float"),
        ("gen", "pc1_mw", 3.0, "capability curve"),
        ("gen", "ramp_mw_per_h", -1.0, "must be 0 or more"),
        ("branch", "tap", 0.0, "tap is 0, but must be above 0"),
        ("branch", "x_pu", np.inf, "x_pu is inf"),
        ("load", "p_mw", 1e308, "p_mw is 1e.308, but must be within"),
        ("gen", "p_min_mw", 1e308, "p_min_mw is 1e.308, but must be within"),
        ("gen", "cost_p", Polynomial((0, 1e308)), "coefficient beyond"),
        ("gen", "cost_p", Polynomial((1,) * 200), "degree 199"),
        ("gen", "cost_p", PiecewiseLinear(((0, 0), (1e-300, 1))), "slope beyond"),
        ("branch", "tap", 1e-300, "must be at least"),
        ("bus", "vm_min_pu", 94.0, "vm_min_pu is 94, but must be at most 2"),
        ("load", "bus", 77, "bus 77 is not in the bus table"),
        ("bus", "in_service", False, "no bus is in service"),
    ],
)
def test_a_bad_edit_is_named(grid, table, column, value, message):
    getattr(grid, table)[column] = value
    with pytest.raises(InputError, match=message):
        load(grid)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"profile": pd.DataFrame({"time": ["0:00", "1:00"], "load": [1, 0.9]})}])
def test_a_vast_limit_is_none(grid, options):
    costs = []
    for limit in (np.inf, 1e9, 1e308):
        grid.gen.loc[1, ["p_max_mw", "q_min_mvar"]] = limit, -limit
        costs.append(opfdist.solve(grid, "central", **options).objective)
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-8)


def test_a_vanishing_impedance_and_a_vast_base_are_refused(grid):
    grid.branch.loc[1, ["r_pu", "x_pu"]] = 1e-320
    with pytest.raises(InputError, match="(?s)base power is 1e.300.*branch row 1: r and x are both 0"):
        load(replace(grid, base_mva=1e300))


def test_names_become_text_and_a_misspelt_column_gets_a_warning(grid):
    grid.gen["name"] = pd.Series([7, None, "C"], grid.gen.index, object)
    grid.gen["p_max"] = 10.0
    with pytest.warns(InputWarning, match="gen column p_max is not used. Did you mean p_max_mw"):
        assert load(grid).gen["name"].tolist() == ["7", "", "C"]


def test_missing_columns_and_storage_are_checked(grid):
    with pytest.raises(InputError, match="the bus table has no column area"):
        load(replace(grid, bus=grid.bus.drop(columns="area")))
    storage = make_table("storage", [1, 2], gen=[1, 9], e_max_mwh=5, e_initial_mwh=[6, 1], charge_efficiency=[1, 90])
    with pytest.raises(InputError, match="has 3 faults"):
        load(replace(grid, storage=storage))


def test_many_faults_of_a_kind_are_counted():
    grid = load("case118")
    grid.branch["tap"] = -1.0
    with pytest.raises(InputError, match="(?s)186 faults.*and 176 more of this kind in branch"):
        load(grid)


def test_a_new_island_takes_its_largest_generator_as_reference(grid):
    grid.branch.loc[[4, 5], "in_service"] = False
    settled = load(grid)
    assert settled.bus.index[settled.bus.is_reference].tolist() == [1, 4]
    assert summarise(settled)["islands"] == 2
    assert grid.bus.is_reference.sum() == 1
    assert load(settled) is settled


def test_an_island_with_nothing_on_it_is_left_out(grid):
    grid.branch.loc[7, "in_service"] = False
    assert load(grid).bus.loc[6, ["in_service", "is_reference"]].all()  # its load is still to be served
    grid.load.loc[6, "in_service"] = False
    settled = load(grid)
    assert not settled.bus.in_service[6]
    assert "left out: 6" in settled.notes[0]


def test_two_references_in_one_island_are_noted(grid):
    grid.bus.loc[4, "is_reference"] = True
    assert load(grid).notes == ("These reference buses share an island, and each keeps its angle: 1, 4.",)


@pytest.mark.parametrize("seed", range(5))
def test_islands_are_the_connected_components(seed):
    ends = np.random.default_rng(seed).integers(300, size=(2, 200))
    branch = make_table("branch", range(200), from_bus=ends[0], to_bus=ends[1])
    island = find_islands(Grid("g", 1, make_table("bus", range(300)), make_table("load"), make_table("gen"), branch))
    graph = nx.empty_graph(300)
    graph.add_edges_from(ends.T.tolist())
    assert island.tolist() == [min(nx.node_connected_component(graph, bus)) for bus in range(300)]

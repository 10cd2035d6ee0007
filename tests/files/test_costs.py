"""A table of costs, for any kind of case."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pypower.api import case9

import opfdist
from opfdist import InputError

CASE9 = pd.DataFrame({"gen": [1, 2, 3], "c2": [0.11, 0.085, 0.1225], "c1": [5, 1.2, 1], "c0": [150, 600, 335]})
OPTIMUM = 5296.69  # MATPOWER's


def without_costs():
    return {name: value for name, value in case9().items() if name != "gencost"}


def test_a_table_gives_a_case_its_costs_back(tmp_path):
    result = opfdist.solve(without_costs(), regions=2, costs=CASE9)
    assert result.objective == pytest.approx(OPTIMUM, abs=0.01) and not result.notes
    opfdist.split(without_costs(), tmp_path / "parts", regions=2, costs=CASE9)
    assert opfdist.solve(tmp_path / "parts").objective == pytest.approx(OPTIMUM, abs=0.01)
    with pytest.raises(InputError, match="a cost table holds the owners' own data"):
        opfdist.solve(tmp_path / "parts", costs=CASE9)


def test_other_units_keep_their_own_costs(tmp_path):
    (tmp_path / "c.csv").write_text("Unit;Cost (ct/kWh);P max (kW)\ngen 2;0,1;200000\n")
    grid = opfdist.load("case9")
    result = opfdist.solve(grid, "central", model="dc", costs=tmp_path / "c.csv")
    first, second, third = result.gen["p_mw"]
    assert second == pytest.approx(200)
    assert result.objective == pytest.approx(
        np.polyval([0.11, 5, 150], first) + 200 + np.polyval([0.1225, 1, 335], third)
    )
    assert grid.gen.at[2, "p_max_mw"] == 300


def test_a_load_is_priced_and_limited_in_its_own_sign():
    net = pandapower.networks.case9()
    index = pp.create_load(net, 4, 0, controllable=True, min_p_mw=0, max_p_mw=50, min_q_mvar=0, max_q_mvar=0)
    costs = pd.DataFrame({"gen": [f"load {index}"], "cost": [-1000], "p_max_mw": [20]})
    result = opfdist.solve(net, "central", model="dc", costs=costs)
    assert result.gen.query("table == 'load'")["p_mw"].item() == pytest.approx(20)


def test_in_a_study_only_the_grids_without_costs_must_be_priced():
    study = opfdist.Study(without_costs())
    study.add_feeder("a", "case33bw", at=5).add_pv(18, 0.5, cost=10)
    with pytest.raises(InputError, match="need a row too: gen 3.$"):
        opfdist.solve(study, costs=CASE9[:2])
    own = opfdist.Study("case9")
    own.add_feeder("a", "case33bw", at=5).add_pv(18, 0.5, cost=10)
    priced = opfdist.coordination_value(study, "central", model="dc", costs=CASE9)
    expected = opfdist.coordination_value(own, "central", model="dc")
    assert priced.extras["uncoordinated_cost"] == pytest.approx(expected.extras["uncoordinated_cost"])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"gen": [1, 2, 4]}, "row 3: gen '4' is not a generator"),
        ({"gen": [1, 2, 2]}, "row 3: gen 2 is listed a second time"),
        ({"c1": [1, None, 1]}, "row 2: cost is empty"),
        ({"c2": [1, -1, 1]}, "row 2: quadratic is negative"),
        ({"p_max_mw": [5, None, None]}, "row 1: p_min_mw is above p_max_mw"),
        ({"startup": 7.5}, "the column 'startup' is not known"),
    ],
)
def test_faults_name_their_row(columns, cause):
    with pytest.raises(InputError, match=cause):
        opfdist.solve("case9", costs=CASE9.assign(**columns))

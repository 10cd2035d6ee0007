"""The fair comparison of planning alone, offers and the joint optimum."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure

import opfdist
from tests.questions.judge import cigre
from tests.studies.studies import case, small

pytestmark = pytest.mark.filterwarnings("ignore::opfdist.InputWarning")


def by_scheme(result, column="total"):
    return result.schemes.set_index("scheme")[column]


def sunny_net():
    """CIGRE's grid with a large plant, below a substation whose voltage is higher than its operator expects."""
    net = cigre()
    net.sgen.loc[net.sgen["p_mw"].idxmax(), "p_mw"] = 4.5
    net.ext_grid["vm_pu"] = 1.04
    net.bus["operator"] = np.where(net.bus["vn_kv"] > 100, "above", "town")
    return net


@cache
def sunny(**given):
    options = {"partition": "operator", "curtailment_cost": 80, "voltage": 0.97}
    return opfdist.coordination_value(sunny_net(), "central", **options | given)


@pytest.mark.parametrize("given", [{}, {"voltage_cost": 2.0}])
def test_a_power_flow_at_each_schemes_set_points_gives_its_figures(given):
    result, net = sunny(**given), sunny_net()
    available = net.sgen["p_mw"].copy()
    for row in result.schemes.itertuples():
        plants = result.scheme_load.query("scheme == @row.scheme and table == 'sgen'").set_index("index")
        net.sgen["p_mw"] = available - plants["curtailment_mw"]
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        over = (net.res_bus["vm_pu"] - 1.05)[lambda amount: amount > 1e-5]
        assert row.cost == pytest.approx(net.res_ext_grid["p_mw"].sum() + 80 * plants["curtailment_mw"].sum(), rel=1e-6)
        assert row.penalty == pytest.approx(100 * result.extras["voltage_price"] * over.sum(), rel=1e-4)
        assert row.limits_broken == len(over) and (len(over) > 0) == bool(given)
    assert by_scheme(result)["joint"] == pytest.approx(result.objective, rel=1e-5)
    assert by_scheme(result)["joint"] <= by_scheme(result).min() * (1 + 1e-5)


def test_the_headline_gives_no_saving_against_a_plan_that_breaks_limits_for_free():
    result = sunny()
    assert result.extras["saving"] < -10 and result.extras["uncoordinated_violation"] > 0.01  # the released keys
    assert result.extras["saving_against_alone"] == pytest.approx(0, abs=1e-2)  # the town can mend it all by itself
    assert f"{result.extras['saving']:.9g}" not in str(result) and "saving against planning alone" in str(result)
    assert "the price was chosen" in result.notes[0]
    stored = replace(result, tables={name: rows for name, rows in result.tables.items() if "scheme" not in name})
    stored.extras = {key: value for key, value in result.extras.items() if "against" not in key}
    assert "saving" not in str(stored)


def test_what_an_operator_cannot_mend_is_priced_and_charged_to_it():
    study, _ = small("case15da", transformer={"tap": 1.0}, vm_max_pu=1.03)
    result = opfdist.coordination_value(study, "central")
    alone = result.scheme_bus.query("scheme == 'alone' and operator == 'north'")
    over = (alone["vm_pu"] - 1.03)[lambda amount: amount > 1e-5]
    assert by_scheme(result, "limits_broken").tolist() == [len(over), len(over), 0] and len(over) > 0
    assert by_scheme(result, "penalty")["alone"] == pytest.approx(100 * result.extras["voltage_price"] * over.sum())
    own = result.scheme_operators
    assert own.query("scheme == 'alone'")["penalty"].tolist() == pytest.approx(
        [0, by_scheme(result, "penalty")["alone"]]
    )
    assert own.groupby("scheme")["total"].sum().to_dict() == pytest.approx(by_scheme(result).to_dict())
    assert own.query("scheme == 'joint'")["gain"].sum() == pytest.approx(result.extras["saving_against_alone"])
    assert set(result.scheme_limits["kind"]) == {"overvoltage"} and "is penalties" in str(result)
    result.plot("schemes", ax := Figure().subplots())
    assert len(ax.patches) == 6


def behind_a_spur(lines=1):
    """A feeder whose load of 4 MW may be shed at 100 a MWh, behind lines of 3 MW that it does not know."""
    grid = case("case9")
    bus = grid.bus._append(grid.bus.loc[[5]].rename({5: 10}))
    spur = grid.branch.loc[[1] * lines].assign(from_bus=5, to_bus=10, rate_from_mva=3.0, rate_to_mva=3.0)
    spur = spur.assign(rate_emergency_mva=np.inf).set_axis(pd.Index(range(10, 10 + lines), name=grid.branch.index.name))
    study = opfdist.Study(replace(grid, bus=bus, branch=grid.branch._append(spur)))
    town = study.add_feeder("town", case("case15da"), 10)
    return study, town


@pytest.mark.parametrize("depth", [1, 2])
def test_offers_relieve_a_line_above_that_planning_alone_overloads(depth):
    study, town = behind_a_spur()
    owner = town if depth == 1 else study.add_feeder("village", case("case15da"), 2, parent="town", load_scale=0.5)
    owner.add_flexible_load(2, 4, 100)
    result = opfdist.coordination_value(study, "central", model="dc", price=25, overload_cost=500)
    too_much = 4 + 1.2264 * (1 + (depth - 1) / 2) - 3
    assert by_scheme(result, "penalty").tolist() == pytest.approx([500 * too_much, 0, 0], rel=1e-4)
    assert by_scheme(result)["offers"] == pytest.approx(result.objective, rel=1e-6)


def test_outages_are_priced_in_each_scheme():
    """Two lines carry the feeder's 5.2 MW, but either alone does not."""
    study, town = behind_a_spur(2)
    town.add_flexible_load(2, 4, 100)
    outages = pd.DataFrame({"outage": ["a", "b", "c"], "element": "branch", "id": [10, 11, 3]})
    result = opfdist.coordination_value(study, "central", model="dc", price=25, outages=outages)
    assert sorted(result.scheme_limits["outage"]) == ["a", "b"] and set(result.scheme_limits["scheme"]) == {"alone"}
    assert by_scheme(result, "penalty")["alone"] == pytest.approx(
        2 * 2.2264 * result.extras["overload_price"], rel=1e-4
    )
    assert by_scheme(result)["offers"] == pytest.approx(result.objective, rel=1e-5)


def test_redispatch_counts_the_price_of_leaving_the_schedule():
    study, town = behind_a_spur()
    town.add_flexible_load(2, 4, 100)
    result = opfdist.coordination_value(study, "central", model="dc", price=1, objective="redispatch")
    own = result.scheme_operators.set_index(["scheme", "operator"])["cost"]
    assert own["joint", "town"] == pytest.approx(100 * 2.2264, rel=1e-4) == own["offers", "town"]
    assert own["joint"].sum() == pytest.approx(result.objective) and by_scheme(result).idxmax() == "alone"


def test_the_operators_alone_keep_their_taps_on_whole_steps():
    study, north = small("case15da")
    north.add_pv(13, 1.0)
    result = opfdist.coordination_value(study, "central", control="taps", discrete=True)
    positions = result.scheme_controls["position"]
    assert set(result.scheme_controls["scheme"]) == {"alone", "offers", "joint"}
    assert positions.to_numpy() == pytest.approx(positions.round().to_numpy(), abs=1e-6)


def test_a_battery_is_offered_and_delivered_within_its_energy():
    study, north = small("case15da")
    north.add_battery(6, 1.0, 2.0, cost=0.1)
    day = pd.DataFrame({"time": ["00:00", "01:00", "02:00"], "load": [0.5, 1.0, 0.6]})
    result = opfdist.coordination_value(study, "central", model="dc", profile=day)
    for _, battery in result.scheme_gen.query("table == 'battery'").groupby("scheme"):
        drawn = battery["p_mw"].to_numpy()
        charge = 1 + np.cumsum(np.where(drawn > 0, 0.95 * drawn, drawn / 0.95))
        assert drawn[1] < -0.9 and charge.min() > -1e-5 and charge.max() < 2 + 1e-5 and charge[-1] > 1 - 1e-5
    assert by_scheme(result).to_numpy() == pytest.approx(result.objective, rel=1e-6)

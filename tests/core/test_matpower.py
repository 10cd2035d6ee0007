"""The main methods, with their defaults, against MATPOWER's costs."""

from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import opfdist

DATA = Path(__file__).parents[1] / "data"
COSTS = pd.read_csv(DATA / "matpower_cases.csv", index_col=0)
CASES = ["case9", "case14", "case30", "case39", "case57", "case118", "case300"]
load = cache(opfdist.load)


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("case", CASES)
def test_costs_and_prices_for_two_to_six_regions(case, model):
    expected = COSTS.loc[case].filter(like=model).item()
    central = opfdist.solve(load(case), "central", model=model)
    assert (central.status, central.objective) == ("optimal", pytest.approx(expected, rel=1e-5))
    for regions in range(2, 7):
        result = opfdist.solve(load(case), "aladin", model=model, regions=regions)
        assert (result.status, result.regions) == ("optimal", regions)
        assert result.objective == pytest.approx(expected, rel=1e-5)
        for price in ("lam_p", "lam_q"):
            assert (result.bus[price] - central.bus[price]).abs().max() < 1e-3 * central.bus.lam_p.max()


@pytest.mark.parametrize("layout", [{"regions": 4}, {"partition": DATA / "case118_4.csv"}])
def test_aladin_on_case118(layout):
    result = opfdist.solve(load("case118"), "aladin", **layout)
    assert (result.method, result.status) == ("aladin", "optimal")
    assert result.consensus <= 1e-6
    assert result.objective == pytest.approx(129660.696, rel=1e-6)
    assert result.iterations <= 40
    assert (result.history.phase == "aladin").any()


def test_a_price_is_the_cost_of_one_more_megawatt():
    grid = opfdist.load("case30")
    before = opfdist.solve(grid, regions=3, tol=1e-8)
    grid.load.loc[8, "p_mw"] += 0.001
    after = opfdist.solve(grid, regions=3, tol=1e-8)
    price = before.bus.set_index("bus").lam_p[8]
    assert (after.objective - before.objective) / 0.001 == pytest.approx(price, rel=1e-2)


def test_a_customised_constraint_acts_alike_under_every_main_method():
    def cap(model):
        import pyomo.core as pyo

        if 2 in model.gens:
            model.cap = pyo.Constraint(expr=model.pg[2] ** 2 + model.qg[2] ** 2 <= 1.0)

    free = opfdist.solve(load("case9"), "central")
    results = [
        opfdist.solve(load("case9"), method, regions=3, customize=cap) for method in ("central", "aladin", "admm")
    ]
    assert results[0].objective > 1.02 * free.objective
    for result, tolerance in zip(results, (0, 1e-6, 1e-3), strict=True):
        assert result.status == "optimal"
        assert result.objective == pytest.approx(results[0].objective, rel=tolerance)
        assert (result.gen.p_mw[1] ** 2 + result.gen.q_mvar[1] ** 2) ** 0.5 == pytest.approx(100, abs=0.01)

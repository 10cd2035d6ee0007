"""An answer must not depend on how a case is written, and `optimal` must hold for each place's own size."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import opfdist
from opfdist.grid.costs import Polynomial
from tests.core.feeders import in_currency, on_base, random_feeder, shuffled, with_unused_units

FAULTS = Path(__file__).parents[1] / "data" / "faults"
METHODS = ("aladin", "interior-point", "admm", "central")
# How each is written, and its currency's rate.
WRITINGS = {
    "large base": (lambda grid: on_base(grid, 1e4), 1),
    "small base": (lambda grid: on_base(grid, 1e-4), 1),
    "small currency": (lambda grid: in_currency(grid, 1e4), 1e4),
    "large currency": (lambda grid: in_currency(grid, 1e-4), 1e-4),
    "shuffled": (lambda grid: shuffled(grid, 0), 1),
    "unused at 1e4": (lambda grid: with_unused_units(grid, 1e4), 1),
    "unused at 1e9": (lambda grid: with_unused_units(grid, 1e9), 1),
    "unused and piecewise": (lambda grid: with_unused_units(grid, 1e9, piecewise=True), 1),
}


@cache
def reference(name):
    grid = opfdist.load(name) if isinstance(name, str) else random_feeder(name)
    return grid, opfdist.solve(grid, "central", tol=1e-7)


def assert_same_answer(result, expected, rate=1):
    """ADMM's tolerance is a hundred times the others'."""
    slack = 100 if result.method == "admm" else 1
    assert result.status == "optimal", result.message
    assert result.objective / rate == pytest.approx(expected.objective, rel=3e-6 * slack)
    dispatch, wanted = (each.gen.set_index("gen").p_mw for each in (result, expected))
    assert (dispatch - wanted.reindex(dispatch.index, fill_value=0)).abs().max() < 3e-4 * slack * wanted.max()
    prices, wanted = (each.bus.set_index("bus").lam_p for each in (result, expected))
    assert (prices / rate - wanted).abs().max() < 3e-4 * slack * wanted.max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("writing", WRITINGS)
@pytest.mark.parametrize("name", ["case14", 3, 34])
def test_the_answer_does_not_depend_on_how_a_case_is_written(name, writing, method):
    (grid, expected), (rewrite, rate) = reference(name), WRITINGS[writing]
    assert_same_answer(opfdist.solve(rewrite(grid), method, regions=3), expected, rate)


@pytest.mark.parametrize("seed", [*range(12), 1139])
def test_rated_feeders_solve_in_few_rounds(seed):
    grid, expected = reference(seed)
    for method in ("aladin", "interior-point"):
        result = opfdist.solve(grid, method, regions=2 + seed % 4)
        assert_same_answer(result, expected)
        assert result.iterations <= 30


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "model", "cost"),
    [
        ("dear_units", "ac", 6737.1136),
        ("dear_units", "dc", 6603.9467),
        ("rated_chain", "ac", 95.66405),
        ("mv_feeder", "ac", 151.167409),
        ("lv_feeder", "ac", 6.849320),
    ],
)
def test_costs_of_a_separate_model(name, model, cost, method):
    result = opfdist.solve(FAULTS / f"{name}.m", method, model=model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=3e-4 if method == "admm" else 2e-6))


@pytest.mark.parametrize("method", ["aladin", "admm"])
def test_a_region_that_knows_only_dear_units_is_scaled_again(tmp_path, method):
    grid, expected = reference("case14")
    opfdist.split(with_unused_units(grid, 1e9), tmp_path, partition={bus: int(bus > 8) for bus in grid.bus.index})
    assert_same_answer(opfdist.solve(tmp_path, method), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("price", [1e5, 1e9])
def test_dear_units_run_where_a_rating_needs_them(method, price):
    grid = opfdist.load(FAULTS / "rated_chain.m")
    grid.branch.loc[1, ["rate_from_mva", "rate_to_mva"]] = 2.5
    shed = [opfdist.solve(with_unused_units(grid, each), how) for each, how in ((1e3, "central"), (price, method))]
    assert shed[1].status == "optimal", shed[1].message
    expected, found = (result.gen.p_mw[2:].sum() for result in shed)
    assert found == pytest.approx(expected, rel=1e-2) and expected > 0.05


def test_a_kilowatt_that_is_missing_at_a_home_fails_the_check():
    def serve_less(model):
        model.pd[30] = model.pd[30].value - 0.9e-5  # on 100 MVA

    result = opfdist.solve(FAULTS / "lv_feeder.m", "central", customize=serve_less)
    assert result.status != "optimal"
    assert result.violation == pytest.approx(0.9e-5, rel=1e-3)
    assert result.relative_violation == result.to_dict()["relative_violation"] > 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_homes_keep_their_dispatch_beside_gigawatts(method):
    feeder = opfdist.load(FAULTS / "lv_feeder.m")
    feeder.gen.loc[[2, 3], "cost_p"] = [Polynomial((0.0, 20.0)), Polynomial((0.0, 60.0))]
    study = opfdist.Study("case118")
    study.add_feeder("street", feeder, at=59)
    result = opfdist.solve(study, method)
    assert result.status == "optimal", result.message
    street, exact = (
        each.gen.query("operator == 'street'") for each in (result, opfdist.solve(study, "central", tol=1e-8))
    )
    assert (street.p_mw / street.p_max_mw).tolist() == pytest.approx((exact.p_mw / exact.p_max_mw).tolist(), abs=0.01)
    assert street.p_mw.iloc[0] > 100 * street.p_mw.iloc[1]  # the cheap unit runs up to the voltage limit


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_ramps_storage_and_the_diagnosis_hold_on_any_base(factor):
    grid = random_feeder(34)
    size = grid.load.p_mw.sum()
    day = pd.DataFrame({"time": ["06:00", "07:00", "08:00"], "load": [0.7, 1.0, 0.8], "price": [40, 120, 70]})
    battery = pd.DataFrame({"bus": [5], "capacity_mwh": size / 5, "power_mw": size / 20, "round_trip_efficiency": 0.9})
    options = {"profile": day, "ramp": "30%", "storage": battery}
    expected = opfdist.solve(grid, "central", **options)
    result = opfdist.solve(on_base(grid, factor), regions=2, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=3e-6))

    tight = replace(grid, branch=grid.branch.assign(rate_from_mva=grid.branch.rate_from_mva / 5))
    usual, other = (opfdist.solve(each, "central").relaxed for each in (tight, on_base(tight, factor)))
    assert other.excess.sum() == pytest.approx(usual.excess.sum(), rel=1e-3)

"""Whole steps, and moves from one period to the next."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.drivers.whole_steps import Search, Trial

TIMES = pd.date_range("2026-01-12 20:00", periods=6, freq="h")
DAY = {
    "profile": pd.DataFrame({"time": TIMES, "load": [1.3, 0.5, 1.2, 0.4, 1.3, 0.6]}),
    "control": "taps",
    "workers": 1,
}


def moves(result):
    """By period and branch."""
    return result.controls.pivot(index="time", columns="branch", values="position").diff().abs().fillna(0)


def test_steps_match_enumeration():
    options = {"objective": "losses", "workers": 1}
    found = opfdist.solve("case14", regions=3, control="taps", tap_range="0.92:1.04:0.06", discrete=True, **options)
    grid, costs = opfdist.load("case14"), []
    for taps in product((0.92, 0.98, 1.04), repeat=3):
        grid.branch.loc[[8, 9, 10], "tap"] = taps
        costs += [own.objective for own in [opfdist.solve(grid, "central", **options)] if own.status == "optimal"]
    assert found.status == "optimal" and found.objective == pytest.approx(min(costs), rel=1e-4)
    assert found.extras["continuous_objective"] < found.objective
    assert set(found.controls.value.round(9)) <= {0.92, 0.98, 1.04}


@pytest.mark.parametrize(("case", "fixed"), [("case57", 11.302215), ("case118", 9.232073)])
def test_steps_keep_most_of_the_saving(case, fixed):
    found = opfdist.solve(case, "central", control="taps", objective="losses", discrete=True)
    assert fixed - found.objective > 0.95 * (fixed - found.extras["continuous_objective"])


@pytest.mark.parametrize("seed", range(10))
def test_the_search_finds_the_best_point_of_a_narrow_valley(seed):
    from scipy.optimize import lsq_linear

    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 3)) * [[5], [1], [0.3]]
    target = matrix @ rng.uniform(-3, 3, 3)

    def solve(lower, upper, _=None):
        x = lsq_linear(matrix, target, (lower, upper + 1e-12), "bvls").x
        return Trial(lower, upper, x.clip(lower, upper), np.sum((matrix @ x - target) ** 2), None)

    search = Search(solve, solve(np.full(3, -4.0), np.full(3, 4.0)), 1e-9)
    search.run()
    least = min(np.sum((matrix @ x - target) ** 2) for x in product(range(-4, 5), repeat=3))
    assert search.best.cost == pytest.approx(least)


def test_no_step_fits():
    grid = opfdist.load("case14")
    grid.bus.loc[[7, 8], ["vm_min_pu", "vm_max_pu"]] = 1.0, 1.001
    table = pd.DataFrame({"element": ["branch"], "id": 8, "low": 0.5, "high": 1.5, "step": 1.0})
    result = opfdist.solve(grid, "central", control=table, discrete=True)
    assert result.status in ("infeasible", "failed") and "No whole steps" in result.message
    assert result.extras["continuous_objective"] > 8000


@pytest.mark.parametrize(
    "options", [{"time_blocks": 3}, {"regions": 2, "horizon": 3}, {"regions": 2, "discrete": True}]
)
def test_a_cap_holds_for_each_day(options):
    result = opfdist.solve("case14", objective="losses", max_moves=2, **DAY, **options)
    daily = moves(result).groupby(TIMES.date).sum()
    assert result.status == "optimal" and result.violation < 1e-5
    assert daily.max().max() == pytest.approx(2, abs=2e-3) and daily.sum().max() > 2.5


def test_a_price_on_moves_is_in_the_objective():
    free, held = (opfdist.solve("case14", "central", **DAY, **more) for more in ({}, {"max_moves": 0}))
    priced, dear = (opfdist.solve("case14", regions=2, move_cost=price, **DAY) for price in (0.05, 1e3))
    assert free.objective < priced.objective < held.objective == pytest.approx(dear.objective, rel=1e-6)
    assert 0.1 < moves(priced).sum().sum() < moves(free).sum().sum()
    paid = priced.objective - priced.extras["generation_cost"]
    assert paid == pytest.approx(0.05 * moves(priced).sum().sum(), rel=2e-2)


def test_a_split_folder_with_its_own_table_under_a_horizon(tmp_path):
    table = pd.DataFrame({"element": ["branch", "bus"], "id": [8, 9], "low": [0.95, 0], "high": [1.05, 30]})
    table["step"], sides = [0.025, 10], {bus: 1 + (bus > 5) for bus in range(1, 15)}
    given = {"profile": DAY["profile"][:3], "control": table, "partition": sides}
    opfdist.split("case14", tmp_path, **given)
    assert [pd.read_csv(path).id.tolist() for path in sorted(tmp_path.glob("*.controls.csv"))] == [[8], [9]]
    options = {"horizon": 2, "discrete": True, "move_cost": 0.1, "workers": 1}
    split, whole = opfdist.solve(tmp_path, **options), opfdist.solve("case14", "central", **given, **options)
    assert split.status == "optimal" and split.objective == pytest.approx(whole.objective, rel=2e-5)
    assert len(split.controls) == 6 and (split.controls.position % 1 == 0).all()
    with pytest.raises(opfdist.InputError, match="Give it to `opfdist split`"):
        opfdist.solve(tmp_path, control=table)


def test_the_search_finds_one_position_that_must_round_away():
    best = np.linspace(0.05, 0.4, 40)

    def solve(lower, upper, _=None):
        x = best.clip(lower, upper)
        return Trial(lower, upper, x, 1000 + np.sum((x - best) ** 2) + 1000 * max(best[5] - x[5], 0), None)

    search = Search(solve, solve(np.full(40, -4.0), np.full(40, 4.0)), 1e-9)
    search.run()
    assert np.flatnonzero(search.best.positions).tolist() == [5]

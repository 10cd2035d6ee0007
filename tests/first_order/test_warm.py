from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.methods.registry import METHODS
from tests.first_order.cases import DATA, ROOT, congested_case9, with_load


@pytest.fixture(scope="module")
def case30():
    grid = opfdist.load("case30")
    return grid, opfdist.solve(grid, "central")


def random_partition(grid, seed):
    return dict(zip(grid.bus.index, np.random.default_rng(seed).permutation(len(grid.bus)) % 3 + 1, strict=True))


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("name", ["case30", "dc_line", "tap_and_shifter", "angle_limits", "mixed_costs", "shift_150"])
def test_an_optimum_stays_one_across_any_cut(name, model):
    """ADMM's first round moves unless the auxiliary nodes and all prices are right. Most branches here are ties."""
    grid = opfdist.load(name if name == "case30" else DATA / "inputs" / f"{name}.m")
    result = central = opfdist.solve(grid, "central", model=model, tol=1e-8)
    for seed in range(2):
        layout = {"model": model, "partition": random_partition(grid, seed)}
        result = opfdist.solve(grid, "admm", warm_start=result, tol=1e-6, max_iter=1, **layout)
        assert max(result.consensus, result.history.stationarity[0]) < 1e-4
        assert result.objective == pytest.approx(central.objective, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gains_from_a_central_result(method):
    grid, model = opfdist.load("case14"), "dc" if "decomposition" in method else "ac"
    start = opfdist.solve(grid, "central", model=model)
    cold, warm = (opfdist.solve(grid, method, model=model, regions=3, warm_start=given) for given in (None, start))
    assert (warm.status, warm.objective) == ("optimal", pytest.approx(start.objective, rel=1e-4))
    assert warm.iterations < cold.iterations


def without_a_branch(grid):
    """As if its row were deleted from the case file, which renumbers the later ones."""
    return replace(grid, branch=grid.branch.drop(3).set_axis(grid.branch.index[:-1]))


def without_a_bus(grid):
    return replace(grid, bus=grid.bus.drop(11), branch=grid.branch[grid.branch.to_bus != 11])


@pytest.mark.parametrize("change", [lambda grid: with_load(grid, 0.99), without_a_branch, without_a_bus])
@pytest.mark.parametrize("is_undone", [False, True])
def test_a_slightly_changed_grid(case30, change, is_undone):
    before, after = (change(case30[0]), case30[0]) if is_undone else (case30[0], change(case30[0]))
    start = opfdist.solve(before, "central")
    cold, warm = (opfdist.solve(after, "aladin", regions=3, warm_start=given) for given in (None, start))
    assert (warm.status, warm.objective) == ("optimal", pytest.approx(cold.objective, rel=1e-5))
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize(("first", "second"), [("dc", "ac"), ("ac", "dc")])
def test_the_other_model(first, second):
    start = opfdist.solve("case14", "aladin", model=first, regions=2)
    warm = opfdist.solve("case14", "aladin", model=second, regions=3, warm_start=start)
    assert warm.objective == pytest.approx(opfdist.solve("case14", "central", model=second).objective, rel=1e-5)


def test_an_infeasible_result_starts_the_repaired_grid():
    start = opfdist.solve(congested_case9(), "admm", regions=3)
    assert (start.status, opfdist.solve("case9", "admm", regions=2, warm_start=start).status) == (
        "infeasible",
        "optimal",
    )


def test_periods_cut_another_way(case30):
    grid, single = case30
    day = {"profile": ROOT / "grids" / "day.csv", "ramp": "8%", "storage": ROOT / "grids" / "storage.csv"}
    central = opfdist.solve(grid, "central", warm_start=single, **day)
    cut = opfdist.solve(grid, "admm", regions=2, time_blocks=3, warm_start=central, max_iter=1, **day)
    assert central.status == "optimal" and max(cut.consensus, cut.history.stationarity[0]) < 2e-3
    assert opfdist.solve(grid, "aladin", warm_start=cut).objective == pytest.approx(single.objective, rel=1e-5)


@pytest.mark.parametrize("case", ["case14", "case57"])
def test_another_grid_is_refused(case30, case):
    with pytest.raises(opfdist.InputError, match="result for case30, which is another grid"):
        opfdist.solve(case, warm_start=case30[1])


def test_a_result_without_a_grid_or_a_state_is_refused(case30):
    grid, result = case30
    with pytest.raises(opfdist.InputError, match="has no grid"):
        opfdist.solve(grid, warm_start=replace(result, tables={}))
    with pytest.raises(opfdist.InputError, match="no solver state"):
        opfdist.solve(grid, warm_start=replace(result, state=None))

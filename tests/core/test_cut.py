"""The cut problem equals the uncut one."""

import pytest

import opfdist
from tests.core.random_grids import random_grid, random_partition


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("seed", range(15))
def test_the_cut_problem_has_the_uncut_solution(seed, model):
    grid = random_grid(seed)
    uncut = opfdist.solve(grid, "central", model=model, tol=1e-8)
    cut = opfdist.solve(grid, "interior-point", model=model, tol=1e-8, partition=random_partition(grid, seed))
    assert (uncut.status, cut.status) == ("optimal", "optimal")
    assert cut.regions > 1
    assert cut.objective == pytest.approx(uncut.objective, rel=1e-8)
    assert cut.gen.p_mw.to_numpy() == pytest.approx(uncut.gen.p_mw.to_numpy(), abs=1e-2)
    assert cut.bus.lam_p.to_numpy() == pytest.approx(uncut.bus.lam_p.to_numpy(), abs=1e-2)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_the_random_grids_have_flow_and_angle_limits_that_bind_on_ties(model):
    flows = angles = 0
    for seed in range(15):
        grid = random_grid(seed)
        result = opfdist.solve(grid, "central", model=model, partition=random_partition(grid, seed))
        ties, va = grid.branch.loc[result.ties.branch], result.bus.set_index("bus").va_degree
        angle = va[ties.from_bus].to_numpy() - va[ties.to_bus].to_numpy()
        angles += ((angle > ties.angle_max_degree - 1e-4) | (angle < ties.angle_min_degree + 1e-4)).sum()
        flows += (result.branch.set_index("branch").loading_percent[ties.index] > 99.99).sum()
    assert flows >= 5
    assert angles >= 5

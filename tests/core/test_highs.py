"""Linear problems under `central`: HiGHS with lazy rows, against SciPy's plain solve and against Ipopt."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import opfdist
from opfdist.grid.costs import Polynomial
from opfdist.problem import highs
from opfdist.problem.linear import Lp
from opfdist.problem.local import Iterate

DAY = {"model": "dc", "profile": "grids/day.csv", "ramp": "10%"}
IPOPT = {"ipopt_options": {"print_level": 0}}


def congested():
    """case30 with linear costs that all differ, and lower ratings."""
    grid = opfdist.load("case30")
    grid.gen["cost_p"] = [Polynomial((0.0, price)) for price in (20.0, 17.5, 10.0, 32.5, 30.0, 27.0)]
    grid.branch[["rate_from_mva", "rate_to_mva"]] *= 0.9
    return grid


def phases(result):
    return list(dict.fromkeys(result.history["phase"]))


def random_lp(seed):
    """Blocks of free variables with from one equation too few to two to spare, and limits on all. A third have none."""
    rng = np.random.default_rng(seed)
    counts, boxed = rng.integers(2, 7, 3), 9
    equations = sparse.block_diag([rng.normal(size=(count + rng.integers(-1, 3), count)) for count in counts])
    limits = sparse.block_diag([np.vstack([np.eye(count), rng.normal(size=(20, count))]) for count in counts])
    on_free = np.vstack([equations.toarray(), limits.toarray(), np.zeros((4, counts.sum()))])
    if seed % 5 == 0:  # the equations no longer determine the free variables
        on_free[: equations.shape[0], 1] = on_free[: equations.shape[0], 0]
    on_boxed = rng.normal(size=(len(on_free), boxed)) * (rng.random((len(on_free), boxed)) < 0.4)
    matrix, reach = np.hstack([on_free, on_boxed]), np.append(np.full(counts.sum(), np.inf), np.ones(boxed))
    values = matrix @ rng.uniform(-1, 1, len(reach))
    room = rng.uniform(0, 2, (2, len(values))) * (np.arange(len(values)) >= equations.shape[0])
    values[-12:] += 4 * (seed % 3 == 0)
    return Lp(rng.normal(size=len(reach)), sparse.csr_array(matrix), -reach, reach, values - room[0], values + room[1])


def passes(lp, start=None, must_stop=lambda: False):
    cold = Iterate.primal(np.zeros(len(lp.cost)), len(lp.row_lower))
    return highs.passes(lp, start or cold, 1e-6, start is not None, must_stop)


@pytest.mark.parametrize("seed", range(30))
def test_random_programmes_against_the_plain_solve(seed):
    lp = random_lp(seed)
    rows, ends = sparse.vstack([lp.matrix, -lp.matrix]), np.append(lp.row_upper, -lp.row_lower)
    plain, found = linprog(lp.cost, rows, ends, bounds=np.column_stack([lp.lower, lp.upper])), [*passes(lp)][-1]
    if found.verdict == "undecided":  # it is unbounded without its limits
        assert seed % 5 == 0
        return
    assert found.verdict == {0: "optimal", 2: "infeasible"}[plain.status]
    if plain.success:
        assert lp.cost @ found.point.x == pytest.approx(plain.fun, abs=1e-6)
        assert found.point.y == pytest.approx(np.subtract(*np.split(-plain.ineqlin.marginals, 2)), abs=1e-5)
        assert [again.verdict for again in passes(lp, found.point)] == ["optimal"]


def test_a_feasible_programme_has_no_refutation():
    lp, rng = random_lp(1), np.random.default_rng(0)
    assert not any(lp.is_refuted_by(rng.normal(size=len(lp.row_lower))) for _ in range(100))


def test_a_pass_can_be_stopped_between_pivots():
    found = next(passes(random_lp(1), must_stop=lambda: True))
    assert found.verdict == "open" and not found.point.x.any()


def test_a_day_has_the_cost_prices_and_limits_that_ipopt_finds():
    ours, ipopt = (opfdist.solve(congested(), "central", **DAY, **options) for options in ({}, IPOPT))
    assert (ours.status, phases(ours), phases(ipopt)) == ("optimal", ["highs"], ["ipopt"])
    assert ours.iterations > 1 and ours.objective == pytest.approx(ipopt.objective, rel=1e-7)
    assert np.ptp(ours.bus["lam_p"]) > 5
    pd.testing.assert_frame_equal(ours.bus, ipopt.bus, atol=1e-3)
    keys = ["time", "element", "id", "limit"]
    pd.testing.assert_frame_equal(*(own.limits.set_index(keys).sort_index() for own in (ours, ipopt)), atol=1e-3)


def test_twin_circuits_both_bind_and_share_their_price():
    grid = congested()
    limits = opfdist.solve(grid, "central", model="dc").limits.query("element == 'branch'")
    line, price = limits.iloc[0][["id", "price"]]
    grid.branch.loc[line, "x_pu"] *= 2
    grid.branch.loc[line, ["rate_from_mva", "rate_to_mva"]] /= 2
    grid = replace(grid, branch=pd.concat([grid.branch, grid.branch.loc[[line]].rename({line: 99})]))
    twins = opfdist.solve(grid, "central", model="dc").limits.query("element == 'branch'").set_index("id")
    assert twins.loc[[line, 99], "price"].tolist() == pytest.approx([price, price])  # a MW on each is two on the line


def test_a_prepared_problem_and_a_warm_start_begin_with_the_limits_that_bound():
    with opfdist.prepare(congested(), "central", **DAY) as problem:
        first = problem.solve()
        problem.grid.load["p_mw"] *= 1.0001
        second = problem.solve()
        fresh = opfdist.solve(problem.grid, "central", **DAY)
    assert second.iterations < fresh.iterations and second.objective == pytest.approx(fresh.objective, rel=1e-9)
    assert opfdist.solve(congested(), "central", **DAY, warm_start=first).iterations == 1


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iter": 1}, "iteration_limit"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"callback": lambda _: True}, "interrupted"),
    ],
)
def test_a_run_that_stops_with_limits_left_out_is_not_optimal(options, status):
    result = opfdist.solve(congested(), "central", model="dc", **options)
    assert (result.status, result.iterations) == (status, 1) and result.violation > 1e-3


def test_a_forgotten_limit_never_ends_optimal(monkeypatch):
    right = opfdist.solve(congested(), "central", model="dc")
    monkeypatch.setattr(
        "opfdist.methods.central.passes",
        lambda *given: [replace(next(highs.passes(*given)), verdict="optimal", error=0.0)],
    )
    result = opfdist.solve(congested(), "central", model="dc")
    assert phases(result) == ["highs", "ipopt"] and result.objective == pytest.approx(right.objective, rel=1e-7)


def test_an_infeasible_case_gets_the_same_diagnosis():
    grid = congested()
    grid.branch[["rate_from_mva", "rate_to_mva"]] *= 0.5
    ours, ipopt = (opfdist.solve(grid, "central", model="dc", **options) for options in ({}, IPOPT))
    assert (ours.status, phases(ours)) == ("infeasible", ["highs"])
    assert ours.message == ipopt.message and "branch" in ours.message


def test_ipopt_takes_over_where_only_the_ratings_bound_the_cost():
    grid = congested()
    grid.gen[["p_min_mw", "p_max_mw"]] = -np.inf, np.inf
    ours, other = opfdist.solve(grid, "central", model="dc"), opfdist.solve(grid, model="dc", regions=2)
    assert phases(ours) == ["ipopt"] and ours.objective == pytest.approx(other.objective, rel=1e-6)


def test_a_quadratic_cost_goes_to_ipopt_and_never_loads_highs():
    code = "opfdist.solve('case9', 'central', model='dc').history['phase'][0], 'highspy' in sys.modules"
    printed = subprocess.check_output([sys.executable, "-c", f"import opfdist, sys; print({code})"], text=True)
    assert printed.split() == ["ipopt", "False"]

"""Each variant is what its name says."""

from functools import cache

import numpy as np
import pytest

import opfdist
from opfdist.errors import InputError
from opfdist.methods import aladin_bfgs
from opfdist.methods.variants.exact_side import Blend, MeritTerms
from opfdist.methods.variants.inner import INNER_SOLVERS
from opfdist.methods.variants.safeguard import Safeguard
from opfdist.methods.variants.secant import update_damped
from opfdist.problem.evaluation import Plan
from opfdist.runtime.agents import Agents

load = cache(opfdist.load)


def solve(case, method, **options):
    return opfdist.solve(load(case), method, workers=1, **{"regions": 2} | options)


@pytest.mark.parametrize("method", ["aladin-active-set", "aladin-qp"])
def test_the_last_rounds_converge_faster_than_linearly(method):
    result = solve("case14", method, tol=1e-8)
    assert result.status == "optimal"
    last = result.history.tail(3)
    assert set(last.phase) == {method.removeprefix("aladin-")}
    errors = np.maximum(last.consensus, last.stationarity).to_numpy()
    assert errors[2] < 1e-4 * errors[0]


def test_qp_needs_no_opening():
    result = solve("case118", "aladin-qp", regions=4)
    assert set(result.history.phase) == {"qp"}
    assert result.round_trips == result.iterations <= 6


def test_failed_local_solves_are_reported_and_never_optimal():
    result = solve("case14", "aladin-active-set", ipopt_options={"max_iter": 0})
    assert result.status == "failed"
    assert "iteration limit" in result.message
    assert "local-failure" in result.history.phase.tolist()


@pytest.mark.parametrize(
    ("descends_up_to", "local_cost", "expected"),
    [
        (1.0, 9.0, (Blend(1.0, 1.0), None)),
        (0.3, 9.0, (Blend(1.0, 0.25), "shortened")),
        (0.0, 9.0, (Blend(1.0, 0.0), "local-only")),
        (0.0, 11.0, (Blend(0.0, 0.0), "prices-only")),
    ],
)
def test_the_safeguard_takes_the_first_step_that_descends(descends_up_to, local_cost, expected):
    def probe(blend):
        """The longer steps cost least, but pay for it with a violation."""
        return (
            MeritTerms(np.zeros(1), 9.0, 0.0) if blend.coupled <= descends_up_to else MeritTerms(np.zeros(1), 5.0, 3.0)
        )

    safeguard = Safeguard(MeritTerms(np.zeros(1), 10.0, 0.0), scale=1.0, longest=1.0)
    assert safeguard.choose(MeritTerms(np.zeros(1), local_cost, 0.0), 0.1, 1.0, probe) == expected


def test_bfgs_evaluates_no_second_derivative(monkeypatch):
    monkeypatch.setattr(Plan, "both_derivatives", lambda _: pytest.fail("A Hessian was evaluated."))
    assert solve("case30", "aladin-bfgs").status == "optimal"
    with pytest.raises(pytest.fail.Exception):
        solve("case30", "aladin")


def test_bfgs_refuses_a_block_that_is_too_large(monkeypatch):
    monkeypatch.setattr(aladin_bfgs, "_LARGEST_BLOCK", 5)
    with pytest.raises(InputError, match="does not suit.*region 1.*more regions"):
        solve("case14", "aladin-bfgs")


def test_damped_updates_stay_positive_definite_and_meet_the_secant_equation():
    random = np.random.default_rng(0)
    for _ in range(50):
        matrix, (step, change) = np.diag(random.uniform(0.5, 2, 4)), random.normal(size=(2, 4))
        believed = step @ matrix @ step
        update_damped(matrix, step, change)
        assert np.linalg.eigvalsh(matrix).min() > 0
        if step @ change >= 0.2 * believed:
            assert matrix @ step == pytest.approx(change)
        else:
            assert step @ matrix @ step == pytest.approx(0.2 * believed)


def run_together(solving, rows, size):
    """Carry the posts of a set of inner solvers, and return their solution."""
    totals = [None] * len(solving)
    while True:
        posts, solution = [], np.zeros(size)
        for agent, message, own in zip(solving, totals, rows, strict=True):
            try:
                posts.append(agent.send(message))
            except StopIteration as end:
                solution[own] += end.value
        if not posts:
            return solution
        by_row = np.zeros(size)
        for post, own in zip(posts, rows, strict=True):
            by_row[own] += 0 if post.rows is None else post.rows
        sums = sum(0 if post.sums is None else post.sums for post in posts)
        totals = [(by_row[own], sums) for own in rows]


@pytest.mark.parametrize("name", INNER_SOLVERS)
@pytest.mark.parametrize("lowest", [0.01, -1.0])
def test_inner_solvers_agree_with_a_direct_solve(name, lowest):
    random, rows = np.random.default_rng(1), [np.array(own) for own in ([0, 1, 2, 3], [2, 3, 4, 5], [0, 3, 5, 6])]
    members, whole, solvers = np.bincount(np.concatenate(rows)), np.zeros((7, 7)), []
    for own in rows:
        turn = np.linalg.qr(random.normal(size=(4, 4)))[0]
        matrix = turn @ np.diag([lowest, 0.3, 7.0, 1e3]) @ turn.T
        whole[np.ix_(own, own)] += matrix
        solvers.append(INNER_SOLVERS[name](matrix, members[own], np.full(4, 3.0)))
    for rhs in random.normal(size=(2, 7)):  # the second reuses the first's directions
        solving = [solver.solve(rhs[own], 1e-8, 30) for solver, own in zip(solvers, rows, strict=True)]
        assert run_together(solving, rows, 7) == pytest.approx(np.linalg.solve(whole, rhs), abs=1e-6)


@pytest.mark.parametrize("inner_solver", INNER_SOLVERS)
def test_bilevel_agents_send_only_their_own_rows_and_sums(monkeypatch, inner_solver):
    trip, resumed = Agents.trip, []

    def watched(agents, handler, messages):
        replies = trip(agents, handler, messages)
        resumed.append(handler.__name__ == "resume")
        for rows, reply in zip(agents.rows, replies, strict=True):
            parts = dict(enumerate(reply)) if isinstance(reply, tuple) else getattr(reply, "__dict__", {0: reply})
            for name, value in parts.items():
                if isinstance(value, np.ndarray) and value.size:
                    assert value.shape == (len(rows),) or (name == "sums" and value.ndim == 1)
        return replies

    monkeypatch.setattr(Agents, "trip", watched)
    result = solve("case30", "aladin-bilevel", regions=3, inner_solver=inner_solver)
    assert result.status == "optimal"
    assert result.history.round_trips.iloc[-1] == len(resumed)
    assert sum(resumed) > 10 * result.iterations

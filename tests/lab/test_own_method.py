"""The interface for users' methods, and what a callback sees. docs/own-method.md runs a whole method on workers."""

import pickle

import numpy as np
import pytest

import opfdist
from tests.lab.qps import as_pyomo, random_qp


def test_an_agent_shows_its_problem_in_its_own_units():
    qp, seen = random_qp(1), []
    qp.H, qp.g = 1e4 * qp.H, 1e4 * qp.g

    def look(agent):
        start = agent.x
        return start, agent.solve(prices=50.0), agent.x, agent.coupling, agent.derivatives(), len(agent.model.x)

    opfdist.solve_separable(*as_pyomo(qp), opfdist.define_method(lambda p: seen.extend(p.each(look)), scaled=False))
    for number, (start, values, x, coupling, at, size) in enumerate(seen):
        rows = qp.A[number][qp.A[number].any(axis=1)]
        assert (start, size) == (pytest.approx(qp.start[number]), 4)
        assert coupling.toarray() == pytest.approx(rows) and values == pytest.approx(rows @ x)
        assert at.hessian.toarray() == pytest.approx(qp.H[number])
        assert at.gradient == pytest.approx(qp.H[number] @ x + qp.g[number])
        assert at.jacobian.toarray() == pytest.approx(np.ones((1, 4)))
        assert at.active.shape[0] == 1 + (x[3] < qp.lower + 1e-6)
    assert len(seen) == 3


def test_agents_that_agree_on_a_dear_point_are_not_optimal():
    def agree_at_any_cost(problem):
        values = np.concatenate(problem.each(opfdist.LocalAgent.values))
        while problem.running:
            targets = values - (problem.row_sum(values) - problem.b) / problem.members
            values = np.concatenate(problem.each(lambda a, t: a.solve(targets=t, rho=1e7), problem.split(targets)))
            problem.report(0 * values)

    result = opfdist.solve_separable(*as_pyomo(random_qp(0)), agree_at_any_cost, max_iter=60)
    assert (result.method, result.status) == ("agree_at_any_cost", "iteration_limit") and result.consensus < 1e-4


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda problem: problem.report(np.zeros(1)), "prices need 7 entries"),
        (lambda problem: problem.each(print, [1]), "an item for each of 3 agents"),
        (lambda problem: problem.end("optimal", ""), "not as 'optimal'"),
    ],
)
def test_misuse_is_named(method, message):
    with pytest.raises(opfdist.InputError, match=message):
        opfdist.solve_separable(*as_pyomo(random_qp(0)), method)


def test_a_callback_sees_the_iterates_and_the_prices():
    rows, angles = [], []

    def watch(row):
        rows.append(row)
        if row.iteration > 1:
            angles.append(row.iterates["region 1"]["va"])

    result = opfdist.solve("case14", model="dc", regions=2, callback=watch)
    own = result.bus[result.bus.region == 1]
    assert np.degrees([angles[-1][bus] for bus in own.bus]) == pytest.approx(own.va_degree.to_numpy(), abs=1e-6)
    assert rows[-1].prices == pytest.approx(result.state.prices)
    assert vars(pickle.loads(pickle.dumps(rows[0]))) == vars(rows[0])
    with pytest.raises(opfdist.InputError, match="only while the callback"):
        _ = rows[0].iterates

"""The batched QP solver, against PIQP and dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from opfdist.applications.households.scenario import synthetic_batteries
from opfdist.models.household import HomeBatch
from opfdist.problem.batch import active_sets, banded
from opfdist.problem.batch.form import compiled
from opfdist.problem.batch.joint import Piqp, by_member, join
from opfdist.problem.local import LocalProblem

HORIZON = 10


def programmes(members):
    parameters = vars(synthetic_batteries(members, 0)) | {
        "step_hours": np.full(members, 0.5),
        "weight": np.ones(members),
    }
    batch = HomeBatch("batch", members, HORIZON, parameters, np.ones(members)).build()
    return compiled(LocalProblem("batch", batch), batch).programmes(parameters)


def priced(qps, prices):
    return replace(qps, gradient=qps.coupling.transposed_times(np.tile(prices[:, None], qps.gradient.shape[1])))


@pytest.mark.parametrize(("members", "passes"), [(5, 12), (160, 12), (5, 1)])
def test_reused_active_sets_give_the_solver_s_answer(members, passes, monkeypatch):
    monkeypatch.setattr(active_sets, "_PASSES", passes)
    qps, random = programmes(members), np.random.default_rng(0)
    sets = active_sets.ActiveSets(qps)
    for scale in (0, 0.1, 1, 1000, 10, 1):
        problem = priced(qps, random.normal(0, scale, HORIZON))
        x, expected = sets.solve(problem), by_member(Piqp(join(problem), 1e-10).solve(), problem)[0]
        assert problem.costs(x) == pytest.approx(problem.costs(expected), rel=1e-7, abs=1e-7)
        values = problem.limited(x)
        assert (values >= problem.lower - 1e-9).all() and (values <= problem.upper + 1e-9).all()


@pytest.mark.parametrize("members", [3, 160])
def test_the_curvature_is_the_slope_of_the_response_to_prices(members):
    qps, random = programmes(members), np.random.default_rng(1)
    sets, prices, change = active_sets.ActiveSets(qps), random.normal(0, 1, HORIZON), random.normal(0, 1e-7, HORIZON)
    before, after = (qps.coupling.times(sets.solve(priced(qps, p))).sum(axis=1) for p in (prices, prices + change))
    curvature = banded.summed_inverse(sets.factorise(qps, 0.0), qps.coupling)
    assert before - after == pytest.approx(curvature @ change, rel=1e-3, abs=1e-10)

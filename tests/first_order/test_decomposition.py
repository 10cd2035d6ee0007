import pytest

import opfdist
from tests.first_order.cases import BASELINES, DATA, matpower_cost

pytestmark = pytest.mark.parametrize("method", BASELINES)


@pytest.mark.parametrize("case", ["case9", "case14", "case30", "case57", "case118"])
def test_dc_costs(method, case):
    result = opfdist.solve(case, method, model="dc", regions=3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(matpower_cost(case, "dc"), rel=1e-3))


def test_piecewise_linear_costs(method):
    grid = opfdist.load(DATA / "inputs" / "mixed_costs.m")
    result, central = (opfdist.solve(grid, name, model="dc", regions=2) for name in (method, "central"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(central.objective, rel=1e-3))


def test_the_ac_model_is_refused(method):
    with pytest.raises(opfdist.InputError, match=rf"{method} needs a convex problem.*region 1.*aladin or admm"):
        opfdist.solve("case9", method, regions=2)


def test_a_shorter_step_and_the_plain_form_take_longer(method):
    default, *slower = (
        opfdist.solve("case9", method, model="dc", regions=2, rho=0.5, **options)
        for options in ({}, {"step_size": 0.1}, {"step_size": 0.1, "plain": True})
    )
    assert default.iterations < slower[0].iterations < slower[1].iterations
    assert [result.objective for result in slower] == pytest.approx([default.objective] * 2, rel=1e-3)


def test_too_long_a_step_diverges(method):
    result = opfdist.solve("case9", method, model="dc", regions=2, rho=1, step_size=10, max_iter=8)
    errors = result.history[["consensus", "stationarity"]].max(axis=1)
    assert result.status != "optimal" and errors.iloc[-1] > errors.iloc[0]

"""An answer must not depend on the units in which a user's models are written."""

import pyomo.environ as pyo
import pytest

import opfdist
from tests.separable.samples import consumers
from tests.separable.scales import PROBLEMS, Writing

METHODS = ("central", "aladin", "interior-point", "admm")
WRITINGS = [
    {},
    {"sizes": (1e-6,), "currency": 1e6},
    {"sizes": (1e6,), "currency": 1e-6},
    {"sizes": (1e-6, 1e6), "row": 1e-6},
    {"penalty": 1e9, "start": 1.0},
]


@pytest.mark.parametrize("number", range(len(PROBLEMS)), ids=[problem.__name__ for problem in PROBLEMS])
@pytest.mark.parametrize("turn", range(len(WRITINGS)))
def test_the_answer_is_right_in_any_units(number, turn):
    """The plain writing gets every method. The others take them in turn, so that each meets each."""
    for method in [METHODS[(number + turn) % len(METHODS)]] if turn else METHODS:
        writing, accuracy = Writing(**WRITINGS[turn]), 1e-3 if method == "admm" else 1e-5
        coupling, cost, values = PROBLEMS[number](writing)
        result = opfdist.solve_separable(writing.models, coupling, method)
        assert result.status == "optimal", (method, result.message)
        assert result.objective / writing.currency == pytest.approx(cost, rel=accuracy, abs=accuracy), method
        found = [pyo.value(variable) for variable in writing.values[: len(values)]]
        assert found == pytest.approx(values, abs=accuracy**0.5), method


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_coupling_row_is_judged_by_its_own_size(factor):
    models = consumers()
    result = opfdist.solve_separable(models, sum(factor * m.x for m in models) == 9 * factor, "admm", max_iter=1)
    shares = result.variables["value"]
    assert result.violation == pytest.approx(factor * abs(shares.sum() - 9))
    assert result.relative_violation == pytest.approx(abs(shares.sum() - 9) / shares.max())


def test_a_small_constraint_that_cannot_hold_does_not_pass():
    writing = Writing(sizes=(1e6,), start=1.0)
    x, y = writing.variable(0, -2, 2), writing.variable(1, -2, 2)
    writing.pay(0, (x - 1) ** 2)
    writing.models[1].rows.add(1e-9 * y**2 <= -1e-9)
    result = opfdist.solve_separable(writing.models, writing.couple(0, x - y, 0), "central")
    assert result.status != "optimal"
    assert result.violation < 1e-7 and result.relative_violation > 0.1

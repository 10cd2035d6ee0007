import pyomo.environ as pyo
import pytest

import opfdist
from tests.separable.samples import consumer, consumers


def refused(models, coupling, *words, **options):
    with pytest.raises(opfdist.InputError) as error:
        opfdist.solve_separable(models, coupling, **options)
    assert all(word in str(error.value) for word in words), error.value


def test_coupling_must_be_linear():
    a, b, _ = consumers()
    refused([a, b], {"area": a.x * b.x == 4}, "area", "not linear")


def test_coupling_must_use_the_models_variables():
    a, b, c = consumers()
    refused([a, b], [a.x == b.x, a.x == c.x], "constraint 1", "x", "none of the models")


@pytest.mark.parametrize("make", [lambda a: True, lambda a: a.x + 1, lambda a: "x == 1", lambda a: None, lambda a: a.x])
def test_coupling_must_be_a_relation(make):
    a, b, _ = consumers()
    refused([a, b], make(a), "must be a relation")
    refused([a, b], [make(a)], "must be a relation")


def test_strict_and_not_finite_relations():
    a, b, _ = consumers()
    refused([a, b], a.x + b.x < 3, "constraint 0", "strict")
    refused([a, b], a.x + b.x == float("nan"), "constraint 0")
    refused([a, b], float("inf") * a.x + b.x == 1, "not finite")


def test_discrete_variables():
    a, b, _ = consumers()
    b.on = pyo.Var(within=pyo.Binary)
    refused({"a": a, "b": b}, a.x == b.on, "model b", "on is discrete")


def test_mixed_senses():
    models = {"buyer": consumer(1, 1), "seller": consumer(1, 2, pyo.maximize)}
    refused(models, [], "model buyer minimises", "model seller maximises")


def test_a_model_may_not_reach_into_another():
    a, b, _ = consumers()
    a.peek = pyo.Constraint(expr=a.x <= b.x)
    refused([a, b], [], "model 0: peek uses x", "not a variable of this model")


def test_models_must_be_distinct_concrete_models():
    a, whole = consumer(1, 1), pyo.ConcreteModel()
    whole.part = pyo.Block()
    refused([], [], "empty")
    refused(a, [], "list of Pyomo models")
    refused([a, "b"], [], "model 1", "not str")
    refused([a, a], [], "one object")
    refused([a, pyo.AbstractModel()], [], "abstract")
    refused([a, whole.part], [], "block part")


def test_options_of_grids_are_refused():
    refused(consumers(), [], "no option 'regions'", regions=2)
    refused(consumers(), [], "admm", method="adm")


@pytest.mark.parametrize("method", ["dual-decomposition", "primal-decomposition"])
def test_the_baselines_name_what_is_not_convex(method):
    a, b, _ = consumers()
    b.fine = pyo.Constraint(expr=pyo.exp(b.x) <= 50)
    b.outside = pyo.Constraint(expr=b.x**2 >= 1)
    refused([a, b], a.x == b.x, "outside of model 1 is not convex", "aladin", method=method)
    refused([consumer(-1, 1, upper=3)], [], "the objective of model 0", method=method)


def test_a_warm_start_from_another_problem():
    a, b, _ = consumers()
    result = opfdist.solve_separable([a, b], a.x == b.x)
    refused([a, b], [], "warm_start", warm_start=result)
    other = pyo.ConcreteModel()
    other.y = pyo.Var()
    refused([a, other], a.x == other.y, "another problem", warm_start=result)

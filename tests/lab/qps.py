"""Small seeded QPs: minimise Σ ½xᵢᵀHᵢxᵢ + gᵢᵀxᵢ subject to Σ Aᵢxᵢ = b, Σⱼxᵢⱼ = 1 and xᵢ₃ ≥ its bound."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

SIZE = 4
TERMS = [[(0, 0), (1, 0)], [(1, 1), (2, 0)], [(0, 1), (1, 2), (2, 1)]]  # by row: an agent and its variable


def random_qp(seed, terms=TERMS):
    random, count = np.random.default_rng(seed), 1 + max(agent for row in terms for agent, _ in row)
    roots, coupling = random.normal(size=(count, SIZE, SIZE)), np.zeros((count, len(terms), SIZE))
    for row, entries in enumerate(terms):
        for agent, column in entries:
            coupling[agent, row, column] = random.uniform(0.5, 2) * random.choice([-1, 1])
    return SimpleNamespace(
        H=roots @ roots.transpose(0, 2, 1) + np.eye(SIZE),
        g=3 * random.normal(size=(count, SIZE)),
        A=coupling,
        b=random.normal(size=len(terms)),
        start=random.uniform(0.6, 1, (count, SIZE)),
        lower=0.5,
    )


def as_pyomo(qp):
    models = []
    for hessian, gradient, start in zip(qp.H, qp.g, qp.start, strict=True):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(SIZE), initialize=dict(enumerate(start)))
        model.x[3].setlb(qp.lower)
        x = np.array(list(model.x.values()))
        model.cost = pyo.Objective(expr=x @ hessian @ x / 2 + gradient @ x)
        model.total = pyo.Constraint(expr=sum(x) == 1)
        models.append(model)
    rows = [
        sum(float(qp.A[i, row, j]) * models[i].x[j] for i, j in np.argwhere(qp.A[:, row])) == float(rhs)
        for row, rhs in enumerate(qp.b)
    ]
    return models, rows

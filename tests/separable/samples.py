"""Small problems that are no grid, with answers known in closed form."""

import numpy as np
import pyomo.environ as pyo

CURVATURES, WISHES = np.array([1.0, 2.0, 4.0]), np.array([5.0, 4.0, 6.0])


def consumer(curvature, wish, sense=pyo.minimize, upper=None):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, upper), initialize=1)
    model.regret = pyo.Objective(expr=int(sense) * curvature / 2 * (model.x - wish) ** 2, sense=sense)
    return model


def consumers(sense=pyo.minimize, upper=None):
    return [consumer(float(a), float(wish), sense, upper) for a, wish in zip(CURVATURES, WISHES, strict=True)]


def rationed(total):
    """Return the shares and the summed regret when Σx = total, and the regret's slope in the total."""
    price = (total - WISHES.sum()) / (1 / CURVATURES).sum()
    shares = WISHES + price / CURVATURES
    return shares, float((CURVATURES / 2 * (shares - WISHES) ** 2).sum()), price

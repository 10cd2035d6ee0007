"""Small problems with known answers, which can be written in any units.

Each takes a `Writing`, and returns its coupling rows as (lower, body, upper), its cost and its variables' values.
"""

from dataclasses import dataclass, field
from itertools import cycle

import numpy as np
import pyomo.environ as pyo

from tests.separable.samples import CURVATURES, WISHES, rationed


@dataclass
class Writing:
    sizes: tuple = (1.0,)  # of the variables, in turn
    currency: float = 1.0
    row: float = 1.0  # a factor on each coupling row
    start: float | None = None  # in the problem's natural units
    penalty: float = 0.0  # the price of a relief for each coupling row, which never pays
    values: list = field(default_factory=list)

    def __post_init__(self):
        self.models, self._sizes = [pyo.ConcreteModel() for _ in range(3)], cycle(self.sizes)
        for model in self.models:
            model.x, model.rows = pyo.VarList(), pyo.ConstraintList()
            model.cost = pyo.Objective(expr=0)

    def variable(self, agent, lower=None, upper=None):
        """Return a new variable, as an expression in natural units."""
        x, size = self.models[agent].x.add(), next(self._sizes)
        x.lower, x.upper, start = (None if at is None else at * size for at in (lower, upper, self.start))
        x.set_value(start, skip_validation=True)
        self.values.append(x / size)
        return x / size

    def pay(self, agent, cost):
        self.models[agent].cost.expr += self.currency * cost

    def couple(self, lower, body, upper):
        if self.penalty:
            relief = self.variable(1, 0)
            self.pay(1, self.penalty * relief)
            body = body - relief
        low, high = (None if at is None else at * self.row for at in (lower, upper))
        return self.row * body == low if low == high else pyo.inequality(low, self.row * body, high)


def steep_at_the_bound(w):
    x, y, copy = w.variable(0, 0), w.variable(0), w.variable(1)
    w.pay(0, x - 2 * pyo.sqrt(x))
    w.pay(1, copy**2)
    return [w.couple(0, y - copy, 0)], -1, [1]


def log_utilities(w):
    shares = [w.variable(agent, 1e-6) for agent in range(2)]
    for agent, weight in enumerate((1, 3)):
        w.pay(agent, -weight * pyo.log(shares[agent]))
    return [w.couple(None, sum(shares), 4)], -3 * np.log(3), [1, 3]


def reciprocals(w):
    shares = [w.variable(agent, 1e-9) for agent in range(3)]
    for agent, share in enumerate(shares):
        w.pay(agent, (agent + 1) ** 2 / share)
    return [w.couple(6, sum(shares), 6)], 6, [1, 2, 3]


def flat_at_the_start(w):
    x, y = w.variable(0), w.variable(1)
    w.pay(0, x**4)
    w.pay(1, y**4 / 8)
    return [w.couple(3, x + y, 3)], 3, [1, 2]


def quadratic(w):
    shares = [w.variable(agent, 0) for agent in range(3)]
    for agent, share in enumerate(shares):
        w.pay(agent, float(CURVATURES[agent]) / 2 * (share - float(WISHES[agent])) ** 2)
    values, cost, _ = rationed(9)
    return [w.couple(None, sum(shares), 9)], cost, values


def merit_order(w):
    """Linear, with an idle supplier, and limits that are rows."""
    supplies = [w.variable(agent, 0) for agent in range(3)]
    for agent, supply in enumerate(supplies):
        w.pay(agent, (agent + 1) * supply)
        w.models[agent].rows.add(supply <= 2)
    return [w.couple(3, sum(supplies), 3)], 4, [2, 1, 0]


def discs(w):
    """One agent has no cost, and one coupling row is zero at the solution."""
    points = [(w.variable(agent), w.variable(agent)) for agent in range(2)]
    for model, (across, up), centre in zip(w.models, points, (-0.6, 0.6), strict=False):
        model.rows.add((across - centre) ** 2 + up**2 <= 1)
    w.pay(0, -points[0][1])
    return [w.couple(0, left - right, 0) for left, right in zip(*points, strict=True)], -0.8, [0, 0.8, 0, 0.8]


def no_cost_at_the_rim(w):
    """The cost is zero at the solution, but the row that holds it there is not."""
    x, y = w.variable(0), w.variable(1)
    w.models[1].rows.add((y - 1) ** 2 <= 1)
    w.pay(0, x)
    return [w.couple(0, y - x, 0)], 0, [0, 0]


def nothing_to_do(w):
    """All values and the cost are zero, so no size can be read from the solution."""
    x, y = w.variable(0, 0), w.variable(1)
    w.pay(0, x)
    w.pay(1, y**2)
    return [w.couple(0, x - y, 0)], 0, [0, 0]


PROBLEMS = (
    steep_at_the_bound,
    log_utilities,
    reciprocals,
    flat_at_the_start,
    quadratic,
    merit_order,
    discs,
    no_cost_at_the_rim,
    nothing_to_do,
)

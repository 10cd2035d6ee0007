"""One agent as a method sees it: its model, coupling matrix, proximal solve and derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.base import Setup, Side, begins, scaled_problem
from opfdist.methods.newton.local import Failure, LocalSolver
from opfdist.problem.ipopt import Augmentation
from opfdist.problem.local import Iterate, LocalProblem
from opfdist.runtime.operations import operation

_EXACT_BARRIER = 1e-11  # on the scaled cost: as near to none as rounding allows
_FINEST_ACCURACY = 1e-10  # rounding errors keep local solves from doing better
_ROUNDING = 1e-14  # times the largest penalty or price, which magnifies those errors


@dataclass(frozen=True)
class Derivatives:
    """Those at an agent's last solution."""

    gradient: Array  # of its cost
    hessian: sparse.csr_array  # of its Lagrangian
    jacobian: sparse.csr_array  # of all its constraints
    active: sparse.csr_array  # the Jacobian of its equations, and of the bounds and inequalities that bind


@dataclass(frozen=True)
class Optimality:
    """How far an agent's last solution is from being optimal at some prices, on the scaled problem."""

    values: Array  # Aᵢyᵢ
    cost: float  # in its own units
    dual_error: float
    barrier_cost: float  # the most that the barrier adds to the cost
    failure: Failure | None


@begins("local.begin")
class LocalAgent(Side):
    """An agent, in the process where it lives. A method may set further attributes, to keep things between rounds.

    Its variables are the model's free ones, and one more for each coupling row in which it has several terms.
    """

    def __init__(self, local: LocalProblem, setup: Setup, scaled: bool = True) -> None:
        super().__init__(local, setup)
        self._solver, self._is_scaled = LocalSolver(local, setup), scaled
        # The solver always works on the scaled problem. These turn its numbers into those that the method sees.
        self._unit = np.ones(local.nlp.size) if scaled else local.nlp.units
        self._row_unit = np.ones(len(setup.row_units)) if scaled else setup.row_units
        self._cost_unit = 1.0 if scaled else 1 / setup.scale
        self._solved: tuple[Augmentation, float] | None = None  # the last objective that was minimised, and its τ
        self.failure: Failure | None = None  # of the last solve, with its `message`

    @classmethod
    def from_setup(cls, local: LocalProblem, setup: Setup) -> Self:
        return cls(scaled_problem(local, setup), setup, scaled=setup.shows_scaled)

    @property
    def name(self) -> str:
        return self.local.name

    @property
    def model(self) -> Any:
        """The Pyomo model, to be read. Its variables do not follow the iterates."""
        return self.local.subproblem.model

    @cached_property
    def coupling(self) -> sparse.csr_array:
        """Aᵢ, with only the rows that the agent enters."""
        coupling = self.local.coupling
        entries = coupling.coefficients * self._row_unit / self._unit[coupling.columns]
        return sparse.csr_array(
            (entries, coupling.columns, np.arange(len(coupling.rows) + 1)), (len(coupling.rows), coupling.size)
        )

    @property
    def start(self) -> Array:
        """The model's start, or the warm start."""
        if self._is_scaled or self.setup.start is not None:
            return self._unit * self.local.iterate(self.setup.start).x
        nlp = self.local.extraction.nlp
        return np.clip(nlp.start, nlp.lower, nlp.upper)

    @property
    def x(self) -> Array:
        """The last solution, and before the first one the start."""
        return self.start if self._solved is None else self._unit * self._solver.iterate().x

    @property
    def cost(self) -> float:
        """fᵢ at the last solution, in its own units."""
        return self._solver.objective

    @operation("local.values")
    def values(self) -> Array:
        """Return Aᵢx."""
        return self._row_unit * self.local.coupling.times(self.x / self._unit)

    @operation("local.solve")
    def solve(
        self,
        prices: Array | float = 0.0,
        targets: Array | float = 0.0,
        rho: Array | float = 0.0,
        centre: Array | float = 0.0,
        sigma: Array | float = 0.0,
        barrier: float | None = None,
    ) -> Array:
        """Minimise fᵢ(y) + pricesᵀAᵢy + ½Σ rho·(Aᵢy − targets)² + ½Σ sigma·(y − centre)², and return Aᵢy.

        The agent's own constraints hold, its inequalities through a logarithmic `barrier`, by default the least
        that rounding allows. If the solve fails, the agent stays where it was, and `failure` says why.
        """
        objective = self._objective(prices, targets, rho, centre, sigma)
        if barrier is None:
            largest = max(np.max(objective.curvature, initial=0), np.abs(objective.linear).max(initial=0))
            barrier = max(_EXACT_BARRIER, _ROUNDING * float(largest))
        self.failure = self._solver.solve(objective, barrier, max(barrier, _FINEST_ACCURACY))
        if self.failure is None:
            self._solved = objective, barrier
        return self._row_unit * self.local.coupling.times(self._solver.iterate().x)

    def derivatives(self) -> Derivatives:
        """A limit is active if its multiplier exceeds its gap."""
        functions, nlp, point = self.local.functions, self.local.nlp, self._solver.iterate()
        gradient, entries, curvature = functions.second(point.x, point.y, self.setup.scale)
        per_unit, row_units = sparse.diags_array(1 / self._unit), 1.0 if self._is_scaled else nlp.row_units
        rows = functions.jacobian_pattern[0]
        jacobian = functions.jacobian_matrix(entries * np.broadcast_to(row_units, nlp.row_count)[rows]) @ per_unit
        values = np.append(point.x, functions.values(point.x)[1])
        lower, upper = np.append(nlp.lower, nlp.row_lower), np.append(nlp.upper, nlp.row_upper)
        multipliers = np.append(point.z_upper - point.z_lower, point.y)
        is_active = (lower == upper) | (-multipliers > values - lower) | (multipliers > upper - values)
        return Derivatives(
            self._cost_unit * self.setup.scale * gradient / self._unit,
            sparse.csr_array(self._cost_unit * per_unit @ functions.hessian_matrix(curvature) @ per_unit),
            sparse.csr_array(jacobian),
            sparse.vstack([sparse.eye_array(nlp.size), jacobian], format="csr")[np.flatnonzero(is_active)],
        )

    def iterate(self) -> Iterate:
        return self._solver.iterate().scaled(1 / self.setup.scale)

    def _objective(self, prices: Any, targets: Any, rho: Any, centre: Any, sigma: Any) -> Augmentation:
        """Return the objective of `solve` on the scaled problem."""
        coupling, row_unit, cost_unit = self.local.coupling, self._row_unit, self._cost_unit
        rho, sigma = rho * row_unit**2 / cost_unit, sigma * self._unit**2 / cost_unit
        curvature = coupling.gram(rho) + sigma
        pull = coupling.transposed_times(rho * (targets / row_unit)) + sigma * (centre / self._unit)
        linear = coupling.transposed_times(prices * row_unit / cost_unit)
        return Augmentation(self.setup.scale, linear, curvature, pull / np.where(curvature > 0, curvature, 1))


@operation("local.optimality")
def optimality(agent: LocalAgent, prices: Array, sizes: Array) -> Optimality:
    """Measure how far the agent's last solution is from optimal at these prices.

    The solution is stationary for the objective that it minimised. So the dual error is the difference between the
    gradients of that objective and of the Lagrangian.
    `sizes` are those of the rows' prices, against which the errors of the coupled variables count.
    """
    coupling, x = agent.local.coupling, agent._solver.iterate().x
    if agent._solved is None:
        return Optimality(coupling.times(x), agent.cost, np.inf, 0.0, agent.failure)
    extra, barrier = agent._solved
    errors = coupling.transposed_times(prices) - extra.linear - extra.curvature * (x - extra.centre)
    against = np.abs(coupling.transposed_times(np.sign(coupling.coefficients) * sizes))
    error = float(np.abs(errors / np.where(against > 0, against, 1)).max(initial=0))
    return Optimality(coupling.times(x), agent.cost, error, barrier * len(x), agent.failure)

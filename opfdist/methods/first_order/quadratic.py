"""An agent that solves only quadratic models of its problem."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Setup, begins
from opfdist.methods.first_order.side import Offer, PenaltySide, Task
from opfdist.methods.newton.local import LocalSolver
from opfdist.problem.functions import Functions
from opfdist.problem.local import Iterate, LocalProblem

_TRUSTED_ERROR = 10.0  # of a model at its own solution, relative to the multipliers. Beyond it, steps run away


class QuadraticModel:
    """Stands in for `Functions`: linearised constraints, and a cost with the Lagrangian's convexified Hessian.

    Until `expand` and after `drop`, it is the functions themselves.
    """

    def __init__(self, functions: Functions, scale: float) -> None:
        self._true, self._scale = functions, scale
        self._centre: Array | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._true, name)

    @property
    def is_expanded(self) -> bool:
        return self._centre is not None

    def expand(self, at: Iterate) -> None:
        self._centre, (self._cost, self._rows) = at.x, self._true.values(at.x)
        self._gradient, self._slopes, hessian = self._true.second(at.x, at.y, self._scale)
        self._curvatures, self._jacobian = hessian / self._scale, self._true.jacobian_matrix(self._slopes)
        self.shift(0.0)

    def shift(self, amount: float) -> None:
        """Add to the diagonal of the scaled Hessian."""
        self._curvatures[self._true.hessian_diagonal] += amount / self._scale
        self._hessian = self._true.hessian_matrix(self._curvatures)

    def drop(self) -> None:
        self._centre = None

    def values(self, x: Array) -> tuple[float, Array]:
        if self._centre is None:
            return self._true.values(x)
        step = x - self._centre
        return self._cost + step @ (self._gradient + self._hessian @ step / 2), self._rows + self._jacobian @ step

    def first(self, x: Array) -> tuple[Array, Array]:
        if self._centre is None:
            return self._true.first(x)
        return self._gradient + self._hessian @ (x - self._centre), self._slopes.copy()

    def second(self, x: Array, multipliers: Array, weight: float) -> tuple[Array, Array, Array]:
        if self._centre is None:
            return self._true.second(x, multipliers, weight)
        return *self.first(x), weight * self._curvatures

    def error(self, at: Iterate) -> float:
        """Return how far the model's constraints, and its Lagrangian's gradient, are from the true ones."""
        (gradient, slopes), (true_gradient, true_slopes) = self.first(at.x), self._true.first(at.x)
        dual = self._scale * (gradient - true_gradient) + self._true.jacobian_matrix(slopes - true_slopes).T @ at.y
        return float(np.abs(np.append(dual, self.values(at.x)[1] - self._true.values(at.x)[1])).max(initial=0))


@begins("quadratic.begin")
class QuadraticSide(PenaltySide):
    """A model can have no solution, or one far beyond where it holds. The agent then solves its true problem once."""

    def __init__(self, local: LocalProblem, setup: Setup, scaled: bool = True) -> None:
        super().__init__(local, setup, scaled)
        self._model, modelled = QuadraticModel(local.functions, setup.scale), copy(local)
        modelled.functions = self._model  # type: ignore[assignment]
        self._solver = LocalSolver(modelled, setup)

    @property
    def cost(self) -> float:
        return self.local.functions.values(self._solver.iterate().x)[0]

    def offer(self, task: Task) -> Offer:
        if task.renew or not self._model.is_expanded:
            penalties = self.penalties if task.penalties is None else task.penalties
            self._model.expand(self._solver.iterate())
            self._solver.refresh()
            if shift := self._solver.convexifying_shift(self.local.coupling.gram(np.asarray(penalties))):
                self._model.shift(shift)
                self._solver.refresh()
        before = self._solver.save()
        offer = super().offer(task)
        error = self._model.error(self._solver.iterate())
        if offer.failure is None and error <= _TRUSTED_ERROR * max(np.abs(self._solver.iterate().y).max(initial=0), 1):
            return replace(offer, model_error=error)
        self._model.drop()
        self._solver.restore(before)
        self._solver.refresh()
        return replace(super().offer(task), left_model=True)

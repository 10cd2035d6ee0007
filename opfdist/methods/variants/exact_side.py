"""An agent's side of ALADIN with exact inequalities: the local step, the quadratic model and the merit's terms."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.aladin import AladinSide
from opfdist.methods.base import Setup
from opfdist.problem.ipopt import Augmentation, Outcome, solve_nlp
from opfdist.problem.local import Iterate, LocalProblem

# A limit that barely binds keeps a gap of √(gap·z), so the product must be near the square of the tolerance.
_COMPLEMENTARITY = 1e-12


@dataclass(frozen=True)
class LocalStep:
    prices: Array
    rho: float


@dataclass(frozen=True)
class Position:
    """An agent's terms of the ℓ1 merit function at one point."""

    share: Array  # A·x
    cost: float
    violation: float  # summed over its own constraints and bounds


@dataclass(frozen=True)
class LocalSolution:
    """After a failure, y is what it was before."""

    position: Position
    stationarity: float  # the largest entry of ρΣ(y − x), which is what y leaves of the KKT conditions
    proximal: float  # (ρ/2)‖y − x‖²_Σ
    multiplier: float  # the largest
    failure: str | None


@dataclass(frozen=True)
class Blend:
    """The point x + α₁(y − x) + α₂Δy."""

    local: float
    coupled: float


@dataclass(frozen=True)
class Model:
    """Minimise ½ΔyᵀHΔy + gᵀΔy subject to lower ≤ CΔy ≤ upper. C has a row for each variable, then the Jacobian."""

    hessian: sparse.csr_array
    gradient: Array
    limits: sparse.csr_array
    lower: Array
    upper: Array
    multipliers: Array  # κ: positive where an upper limit is active, negative at a lower one, zero where inactive

    def active_values(self) -> Array:
        """Return the entries of CΔy that keep the equations and active limits met, and NaN for inactive limits."""
        active = (self.multipliers != 0) | (self.lower == self.upper)
        return np.where(active, np.where(self.multipliers > 0, self.upper, self.lower), np.nan)


class ExactSide(AladinSide):
    """Leaves the barrier's state alone, so that barrier rounds can go on from where they stopped."""

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        nlp = local.nlp
        self._lower, self._upper = np.append(nlp.lower, nlp.row_lower), np.append(nlp.upper, nlp.row_upper)
        self._weights = self.proximal_weights()
        self._entered = False
        self.step = np.zeros(nlp.size)  # Δy, which the coupled step sets

    def iterate(self) -> Iterate:
        return self._y.scaled(1 / self.setup.scale) if self._entered else super().iterate()

    def enter(self, from_barrier: bool) -> Position:
        """Take x and y from the barrier's point, or else from the run's start."""
        start = self.local.iterate(self.setup.start).scaled(self.setup.scale)
        self._y = self.barrier.iterate() if from_barrier else start
        self._x, self._entered = self._y.x, True
        return self._position(self._x)

    def leave(self, _: None) -> None:
        self._entered = False

    def solve_exactly(self, message: LocalStep) -> LocalSolution:
        """y = argmin f(y) + λᵀAy + (ρ/2)‖y − x‖²_Σ over the agent's own constraints."""
        curvature = message.rho * self._weights
        extra = Augmentation(self.setup.scale, self.local.coupling.transposed_times(message.prices), curvature, self._x)
        outcome = self._run_ipopt(extra, warm=True)
        if not outcome.solved:
            outcome = self._run_ipopt(extra, warm=False)
        if outcome.solved:
            self._y = outcome.iterate
        distance = self._y.x - self._x
        return LocalSolution(
            self._position(self._y.x),
            float(np.abs(curvature * distance).max(initial=0)),
            float(curvature @ distance**2) / 2,
            float(np.abs(self._multipliers()).max(initial=0)),
            None if outcome.solved else outcome.message,
        )

    def _run_ipopt(self, extra: Augmentation, warm: bool) -> Outcome:
        nlp, tol = self.local.nlp, max(1e-3 * self.setup.tol, 1e-11)
        options = {
            "tol": tol,
            "acceptable_tol": 100 * tol,
            "compl_inf_tol": _COMPLEMENTARITY,
            "mu_init": 1e-7 if warm else 1e-2,
            "max_iter": 200,
            "nlp_scaling_method": "none",
        }
        start = replace(self._y, x=np.clip(self._x, nlp.lower, nlp.upper))
        return solve_nlp(self.local.functions, start, self.setup.settings, options, extra=extra, warm=warm)

    def model(self) -> Model:
        """Return the model at y, with the exact Hessian. A limit is active if its multiplier exceeds its gap."""
        functions, y, scale = self.local.functions, self._y, self.setup.scale
        gradient, jacobian, hessian = functions.second(y.x, y.y, scale)
        limits = sparse.vstack([sparse.eye_array(len(y.x)), functions.jacobian_matrix(jacobian)], format="csr")
        values, multipliers = np.append(y.x, functions.values(y.x)[1]), self._multipliers()
        lower, upper = self._lower - values, self._upper - values
        active = (lower == upper) | (-multipliers > np.abs(lower)) | (multipliers > np.abs(upper))
        return Model(functions.hessian_matrix(hessian), scale * gradient, limits, lower, upper, multipliers * active)

    def probe(self, blend: Blend) -> Position:
        return self._position(self._blended(blend))

    def move(self, blend: Blend) -> None:
        self._x = self._blended(blend)

    def _blended(self, blend: Blend) -> Array:
        return self._x + blend.local * (self._y.x - self._x) + blend.coupled * self.step

    def _position(self, x: Array) -> Position:
        cost, rows = self.local.functions.values(x)
        values = np.append(x, rows)
        violation = np.abs(values - np.clip(values, self._lower, self._upper)).sum()
        return Position(self.local.coupling.times(x), cost, float(violation))

    def _multipliers(self) -> Array:
        return np.append(self._y.z_upper - self._y.z_lower, self._y.y)

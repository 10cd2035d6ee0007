"""An agent's side of ALADIN with exact inequalities: the local step, the quadratic model and the merit's terms."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.base import Setup
from opfdist.methods.newton.local_step import LocalStepSide
from opfdist.problem.ipopt import Augmentation, Outcome, solve_nlp
from opfdist.problem.kkt import Kkt
from opfdist.problem.local import Iterate, LocalProblem
from opfdist.runtime.operations import operation

# A limit that barely binds keeps a gap of √(gap·z), so the product must be near the square of the tolerance.
_COMPLEMENTARITY = 1e-12
_LOCAL_ACCURACY, _FINEST = 1e-3, 1e-11  # Ipopt's tolerance: a share of the run's, down to what rounding allows
_WARM_TAU, _COLD_TAU = 1e-7, 1e-2  # mu_init: a warm solve should keep its active set


@dataclass(frozen=True)
class MeritTerms:
    """The terms of the ℓ1 merit function at one point, of an agent or of them all."""

    share: Array  # A·x, or the mismatch of all
    cost: float
    violation: float  # summed over the constraints and bounds


@dataclass(frozen=True)
class LocalSolution:
    """After a failure, y is what it was before."""

    terms: MeritTerms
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


def positive_eigenvalues(matrix: sparse.sparray, primal: int) -> int:
    """Return their number, or -1 if the matrix is singular. Rows after the first `primal` are constraints."""
    lower, size = sparse.tril(matrix, format="coo"), matrix.shape[0]
    kkt = Kkt([(lower.row.astype(int), lower.col.astype(int))], size, primal, np.empty(0, int))
    return kkt.factorise([lower.data], np.zeros(size))


class ExactSide(LocalStepSide):
    """Leaves the barrier's state alone, so that barrier rounds can go on from where they stopped."""

    may_join = False  # the exact rounds ask each agent

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        nlp = local.nlp
        self._lower, self._upper = np.append(nlp.lower, nlp.row_lower), np.append(nlp.upper, nlp.row_upper)
        self._entered = False
        self.step = np.zeros(nlp.size)  # Δy, which the coupled step sets

    def iterate(self) -> Iterate:
        return self._y.scaled(1 / self.setup.scale) if self._entered else super().iterate()

    @operation("exact.enter")
    def enter(self, from_barrier: bool) -> MeritTerms:
        """Take x and y from the barrier's point, or else from the run's start."""
        start = self.local.iterate(self.setup.start).scaled(self.setup.scale)
        self._y = self.barrier.iterate() if from_barrier else start
        self._x, self._entered = self._y.x, True
        return self._merit_terms(self._x)

    @operation("exact.leave")
    def leave(self) -> None:
        self._entered = False

    @operation("exact.solve_exactly")
    def solve_exactly(self, prices: Array, rho: float) -> LocalSolution:
        """y = argmin f(y) + λᵀAy + (ρ/2)‖y − x‖²_Σ over the agent's own constraints."""
        curvature = rho * self._sigma
        extra = Augmentation(self.setup.scale, self.local.coupling.transposed_times(prices), curvature, self._x)
        outcome = self._run_ipopt(extra, warm=True)
        if not outcome.solved:
            outcome = self._run_ipopt(extra, warm=False)
        if outcome.solved:
            self._y = outcome.iterate
        distance = self._y.x - self._x
        return LocalSolution(
            self._merit_terms(self._y.x),
            float(np.abs(curvature * distance).max(initial=0)),
            float(curvature @ distance**2) / 2,
            float(np.abs(self._multipliers()).max(initial=0)),
            None if outcome.solved else outcome.message,
        )

    def _run_ipopt(self, extra: Augmentation, warm: bool) -> Outcome:
        nlp, tol = self.local.nlp, max(_LOCAL_ACCURACY * self.setup.tol, _FINEST)
        options = {
            "tol": tol,
            "acceptable_tol": 100 * tol,
            "compl_inf_tol": _COMPLEMENTARITY,
            "mu_init": _WARM_TAU if warm else _COLD_TAU,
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

    @operation("exact.probe")
    def probe(self, blend: Blend) -> MeritTerms:
        return self._merit_terms(self._blended(blend))

    @operation("exact.move")
    def move(self, blend: Blend) -> None:
        self._x = self._blended(blend)

    def _blended(self, blend: Blend) -> Array:
        return self._x + blend.local * (self._y.x - self._x) + blend.coupled * self.step

    def _merit_terms(self, x: Array) -> MeritTerms:
        cost, rows = self.local.functions.values(x)
        values = np.append(x, rows)
        violation = np.abs(values - np.clip(values, self._lower, self._upper)).sum()
        return MeritTerms(self.local.coupling.times(x), cost, float(violation))

    def _multipliers(self) -> Array:
        return np.append(self._y.z_upper - self._y.z_lower, self._y.y)

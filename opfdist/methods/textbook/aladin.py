"""Algorithm 2 of Lanza, Faulwasser and Worthmann's tutorial, with the starting values of the toolbox ALADIN-α.

The coupled QP is solved exactly, in the null spaces Zᵢ of the active Jacobians. With Mᵢ = Zᵢ(ZᵢᵀHᵢZᵢ)⁻¹Zᵢᵀ,

    Δyᵢ = −Mᵢ(gᵢ + Aᵢᵀλ_QP)     and     (ΣAᵢMᵢAᵢᵀ + I/μ)(λ_QP − λ) = ΣAᵢ(yᵢ − Mᵢ(gᵢ + Aᵢᵀλ)) − b.
"""

import numpy as np
from scipy import linalg

from opfdist.arrays import Array
from opfdist.methods.base import Setup, begins
from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.settings import RHO_GROWTH, as_step_sizes, growing
from opfdist.problem.local import LocalProblem
from opfdist.runtime.operations import operation

_RHO, _RHO_MAX, _MU, _MU_MAX = 1e2, 1e8, 1e3, 2e6
_LEAST_CURVATURE = 1e-4  # stands in for an eigenvalue that is zero
_ZERO = 1e-12  # an eigenvalue counts as that below this share of H's largest entry


@begins("textbook_aladin.begin")
class AladinAgent(LocalAgent):
    def __init__(self, local: LocalProblem, setup: Setup, scaled: bool = False) -> None:
        super().__init__(local, setup, scaled)
        self._centre, self._sigma = self.start, local.per_variable(setup.settings.sigma or {})

    @operation("textbook_aladin.local_step")
    def local_step(self, prices: Array, rho: float) -> Array:
        """1. yᵢ = argmin fᵢ(y) + λᵀAᵢy + (ρ/2)‖y − xᵢ‖²_Σ."""
        return self.solve(prices, centre=self._centre, sigma=rho * self._sigma)

    @operation("textbook_aladin.condense")
    def condense(self, prices: Array) -> tuple[Array, Array]:
        """3. Return AᵢMᵢAᵢᵀ, and AᵢΔyᵢ at the present λ. H is made positive definite where Δy can go."""
        at, coupling = self.derivatives(), self.coupling
        active = at.active.toarray()
        active /= np.linalg.norm(active, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        free = linalg.null_space(active) if active.size else np.eye(len(at.gradient))
        curvatures, directions = np.linalg.eigh(free.T @ (at.hessian @ free))
        curvatures = np.abs(curvatures)
        curvatures[curvatures <= _ZERO * np.abs(at.hessian.data).max(initial=0)] = _LEAST_CURVATURE
        self._root = free @ directions / np.sqrt(curvatures)  # of Mᵢ
        self._slope, on_rows = at.gradient + coupling.T @ prices, coupling @ self._root
        return on_rows @ on_rows.T, -on_rows @ (self._root.T @ self._slope)

    @operation("textbook_aladin.move")
    def move(self, price_step: Array, sizes: tuple[float, float]) -> None:
        """5. x ← x + α₁(y − x) + α₂Δy."""
        step = -self._root @ (self._root.T @ (self._slope + self.coupling.T @ price_step))
        self._centre = self._centre + sizes[0] * (self.x - self._centre) + sizes[1] * step


def aladin(problem: DecomposedProblem) -> None:
    options, prices, count = problem.options, problem.start_prices, len(problem.names)
    rhos = growing(options.rho or _RHO, options.rho_growth, options.rho_max or _RHO_MAX)
    mus = growing(options.mu or _MU, options.mu_growth, options.mu_max or _MU_MAX)
    sizes = as_step_sizes("step_sizes", (1, 1, 1) if options.step_sizes is None else options.step_sizes)
    while True:
        values = np.concatenate(problem.each(AladinAgent.local_step, problem.split(prices), [next(rhos)] * count))
        problem.report(prices, "aladin")  # 2.
        if not problem.running:
            return None
        matrices, moves = zip(*problem.each(AladinAgent.condense, problem.split(prices)), strict=True)
        price_step = _price_step(problem, matrices, values + np.concatenate(moves), next(mus))
        if not np.isfinite(price_step).all():
            return problem.end("failed", "The method diverged: its coupled step is no longer finite.")
        problem.each(AladinAgent.move, problem.split(price_step), [sizes[:2]] * count)
        prices = prices + sizes[2] * price_step


def _price_step(problem: DecomposedProblem, matrices: tuple[Array, ...], values: Array, mu: float) -> Array:
    """4. Return λ_QP − λ, given the values that the step would reach at the present λ."""
    size = problem.coupling_data.row_count
    matrix, mismatch = np.eye(size) / mu, np.zeros(size)
    mismatch[problem.rows] = problem.row_sum(values) - problem.b
    for rows, block in zip(problem.split(problem.rows), matrices, strict=True):
        matrix[np.ix_(rows, rows)] += block
    try:
        return np.linalg.solve(matrix, mismatch)[problem.rows]
    except np.linalg.LinAlgError:
        return np.full(len(values), np.nan)


TEXTBOOK = define_method(
    aladin,
    options=(*RHO_GROWTH, "mu", "mu_growth", "mu_max", "sigma", "step_sizes", "textbook"),
    scaled=False,
    tol=1e-6,
    max_iter=500,
    agent=AladinAgent,
)

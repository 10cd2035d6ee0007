"""Algorithm 1 of Lanza, Faulwasser and Worthmann's tutorial. Of xᵢ only Aᵢxᵢ matters, so only that is kept."""

import numpy as np

from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.settings import RHO_GROWTH, growing
from opfdist.runtime.operations import On, operation

_RHO, _RHO_MAX = 1e2, 1e8


@operation("textbook_admm.algorithm", On.PEER)
def admm(problem: DecomposedProblem) -> None:
    options, prices = problem.options, problem.start_prices
    penalties = growing(options.rho or _RHO, options.rho_growth, options.rho_max or _RHO_MAX)
    targets = np.concatenate(problem.each(LocalAgent.values))  # Aᵢxᵢ
    while problem.running:
        rho = next(penalties)
        # 1. yᵢ = argmin fᵢ(y) + λᵢᵀAᵢy + (ρ/2)‖Aᵢ(y − xᵢ)‖²
        tasks = problem.split(prices), problem.split(targets), [rho] * len(problem.names)
        values = np.concatenate(problem.each(LocalAgent.solve, *tasks))
        # 3. λᵢ ← λᵢ + ρAᵢ(yᵢ − xᵢ)
        prices = prices + rho * (values - targets)
        # 4. x ← argmin Σ (ρ/2)‖Aᵢ(yᵢ − xᵢ)‖² − λᵢᵀAᵢxᵢ subject to Σ Aᵢxᵢ = b, which is a projection in each row
        free = values + prices / rho
        targets = free - (problem.row_sum(free) - problem.b) / problem.members
        # 2. The test comes last, because the dual residual is how far the new λᵢ differ within a row.
        problem.report(prices, "admm")


TEXTBOOK = define_method(admm, options=(*RHO_GROWTH, "textbook"), scaled=False, peer_to_peer=True)

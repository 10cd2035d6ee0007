"""Dual decomposition, for convex problems: the agents answer prices, and the prices climb along the mismatch.

1. Each agent: yᵢ = argmin fᵢ(y) + λᵀAᵢy + ½‖Aᵢy − tᵢ‖²_ρ over its own constraints, with a small ρ.
2. Row by row, with n agents in it: λ ← λ + α·mismatch/n.
3. Only when the prices have nearly cleared the rows: tᵢ ← Aᵢyᵢ − mismatch/n.

The textbook method has ρ = 0, and needs strictly convex agents. A DC region is not one: at almost any prices it gains
without bound by turning all its angles, or by passing power from one tie to another. The proximal term gives it a
unique answer and gives the dual function a gradient. Step 3 is the proximal point method, and takes the bias away.
"""

from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.decomposition import decompose
from opfdist.methods.first_order.side import PenaltySide
from opfdist.methods.settings import DECOMPOSITION

_RHO = 0.1


def dual_decomposition(problem: DecomposedProblem) -> None:
    """Any α up to ρ is safe, so either of the two sets the other unless both are given."""
    rho = problem.options.rho or problem.options.step_size or _RHO
    step = problem.options.step_size or rho
    decompose(problem, "dual-decomposition", lambda response, _: -response.gaps, rho, step / rho)


METHOD = define_method(dual_decomposition, options=DECOMPOSITION, max_iter=10000, agent=PenaltySide)

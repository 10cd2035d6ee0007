"""Primal decomposition, for convex problems: the coordinator allots the coupling values, and descends on their cost.

1. Each agent meets its allotment tᵢ at least cost, with an elastic slack s = Aᵢy − tᵢ that costs λᵀs + ½‖s‖²_ρ at a
   large ρ. Its multiplier λᵢ = λ + ρs is minus the gradient of that cost.
2. Row by row: tᵢ ← tᵢ + α·(λᵢ − mean of the λᵢ), which keeps Σtᵢ = b.
3. Only when the multipliers nearly agree: λ ← mean of the λᵢ.

A DC region cannot meet most allotments, since its angles fix its flows. The slack keeps its cost finite, and being
quadratic gives that cost a gradient. Step 3 is the method of multipliers, and drives the slack to zero.
"""

from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.decomposition import decompose
from opfdist.methods.first_order.side import PenaltySide
from opfdist.methods.settings import DECOMPOSITION

_RHO = 1.0


def primal_decomposition(problem: DecomposedProblem) -> None:
    """Any α up to 1/ρ is safe, so either of the two sets the other unless both are given."""
    step = problem.options.step_size or 1 / (problem.options.rho or _RHO)
    rho = problem.options.rho or 1 / step
    decompose(problem, "primal-decomposition", lambda response, rho: response.disagreements / rho, rho, step * rho)


METHOD = define_method(primal_decomposition, options=DECOMPOSITION, max_iter=10000, agent=PenaltySide)

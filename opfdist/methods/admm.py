"""ADMM, with penalties that adapt row by row and safeguarded Anderson acceleration.

1. Each agent: yᵢ = argmin fᵢ(y) + λᵀAᵢy + ½‖Aᵢy − tᵢ‖²_ρ over its own constraints.
2. Stop when the mismatch ΣAᵢyᵢ − b and the agents' disagreement on the prices are both small.
3. Row by row, with n agents in it: tᵢ ← Aᵢyᵢ − mismatch/n and λ ← λ + ρ·mismatch/n.

Step 1 depends on the aims tᵢ − λ/ρ alone, so ADMM is a fixed-point iteration on them (Douglas-Rachford splitting).
"""

from dataclasses import replace

from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.rounds import Rounds
from opfdist.methods.first_order.side import PenaltySide
from opfdist.methods.first_order.splitting import Balance, run_splitting
from opfdist.methods.textbook.admm import TEXTBOOK
from opfdist.runtime.operations import On, operation

_RHO = 0.5


@operation("admm.algorithm", On.PEER)
def admm(problem: DecomposedProblem) -> None:
    plain = problem.options.plain
    rounds = Rounds(problem, "admm", smooth=not plain, stale=True)
    penalties = rounds.penalties(problem.options.rho or _RHO)
    run_splitting(rounds, penalties, None if plain else Balance(rounds, penalties).adapt)


METHOD = replace(define_method(admm, options=("rho", "plain"), peer_to_peer=True, agent=PenaltySide), textbook=TEXTBOOK)

"""Analytical target cascading: ADMM's step around the neighbours' mean, with a penalty that grows.

1. Each agent: yᵢ = argmin fᵢ(y) + λᵀAᵢy + ‖β(Aᵢy − mean)‖² over its own constraints.
2. λ ← λ + 2β²(Aᵢyᵢ − mean), and β grows by a factor.

So ρ = 2β². If that grows for ever, the agents freeze at a point where they agree, whether or not it is optimal. Unless
the run is plain, it therefore grows only while the mismatch is what lags, and falls back while the prices do.
"""

from opfdist.arrays import Array
from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.rounds import Response, Rounds
from opfdist.methods.first_order.side import PenaltySide
from opfdist.methods.first_order.splitting import run_splitting
from opfdist.methods.settings import RHO_GROWTH
from opfdist.runtime.operations import On, operation

_RHO = 0.5
_GROWTH = 1.05**2  # PowerModelsADA's factor on β, squared
_RHO_MAX = 1e6
_MISMATCH_LAGS, _PRICES_LAG = 0.5, 0.02  # the mismatch's share of the squared step


@operation("atc.algorithm", On.PEER)
def atc(problem: DecomposedProblem) -> None:
    options = problem.options
    rounds = Rounds(problem, "atc", smooth=not options.plain)
    rho = first = options.rho or _RHO
    growth, largest = options.rho_growth or _GROWTH, max(options.rho_max or _RHO_MAX, first)

    def grow(_: Response, penalties: Array) -> Array:
        nonlocal rho
        if options.plain or rounds.last.gap_square > _MISMATCH_LAGS * rounds.last.step_square:
            rho = min(rho * growth, largest)
        elif rounds.last.gap_square < _PRICES_LAG * rounds.last.step_square:
            rho = max(rho / growth, first * min(rounds.level, 1.0))
        return rounds.penalties(rho)

    run_splitting(rounds, rounds.penalties(rho), grow)


METHOD = define_method(atc, options=(*RHO_GROWTH, "plain"), peer_to_peer=True, agent=PenaltySide)

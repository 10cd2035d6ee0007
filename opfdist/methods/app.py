"""The auxiliary problem principle: the penalty on the mismatch m is linearised, and a proximal term takes its place.

1. Each agent: yᵢ = argmin fᵢ(y) + (λ + γm)ᵀAᵢy + (β/2)‖Aᵢy − its last values‖² over its own constraints.
2. λ ← λ + α·m.

It has the usual ratios, α = γ = β/n in a row of n agents. Completing the square then gives ADMM's step at ρ = β, so the
two share it. Here β is one number, which stays unless the step stalls or circles.
"""

from opfdist.arrays import Array
from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.rounds import Response, Rounds
from opfdist.methods.first_order.side import PenaltySide
from opfdist.methods.first_order.splitting import run_splitting
from opfdist.runtime.operations import On, operation

_BETA = 1.0
_PATIENCE = 30  # rounds in which the step must halve
_RESCALING = 2.0
_PRICES_LAG = 0.02  # the mismatch's share of the squared step, below which a lower β helps


@operation("app.algorithm", On.PEER)
def app(problem: DecomposedProblem) -> None:
    plain = problem.options.plain
    rounds = Rounds(problem, "app", smooth=not plain)
    steps: list[tuple[float, float]] = []

    def rescale(_: Response, penalties: Array) -> Array:
        steps.append((rounds.last.step_square, rounds.last.gap_square))
        if len(steps) < _PATIENCE:
            return penalties
        has_halved, (squares, gaps) = 4 * steps[-1][0] <= steps[0][0], map(sum, zip(*steps, strict=True))
        steps.clear()
        return penalties if has_halved else penalties * _RESCALING ** (-1 if gaps < _PRICES_LAG * squares else 1)

    run_splitting(rounds, rounds.penalties(problem.options.rho or _BETA), None if plain else rescale)


METHOD = define_method(app, options=("rho", "plain"), peer_to_peer=True, agent=PenaltySide)

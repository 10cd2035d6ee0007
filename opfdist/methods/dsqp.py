"""Decentralised SQP, after Stomberg, Engelmann and Faulwasser (2022): ADMM solves each QP, inexactly.

1. Each agent linearises its constraints, with the inequalities, and convexifies its Lagrangian's Hessian.
2. ADMM runs on the coupled QP. Each of its rounds is a round of the history.
3. When the QP's residual is down to a share η of the problem's at step 1, the agents take the full step.
"""

from opfdist.methods.decomposed.define import define_method
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.quadratic import QuadraticSide
from opfdist.methods.first_order.rounds import Rounds
from opfdist.methods.first_order.splitting import Acceleration, Balance
from opfdist.runtime.operations import On, operation

_RHO = 0.5
_FORCING = 0.8  # η
_INNER_ROUNDS = 10  # at most, since a QP far from the solution may have none of its own


@operation("dsqp.algorithm", On.PEER)
def dsqp(problem: DecomposedProblem) -> None:
    plain = problem.options.plain
    rounds = Rounds(problem, "dsqp", smooth=not plain)
    penalties = rounds.penalties(problem.options.rho or _RHO)
    aims, balance, acceleration = rounds.first_aims(penalties), Balance(rounds, penalties), Acceleration(rounds, plain)
    outer_error, inner_rounds = float("inf"), 0
    while problem.running:
        response = rounds.play(aims, penalties, renew=not inner_rounds)
        inner_rounds += 1
        if acceleration.accepts(response, penalties) and response is not None:
            penalties = penalties if plain else balance.adapt(response, penalties)
            inner_error = max(rounds.last.consensus, rounds.last.disagreement / rounds.level)
            if inner_error <= _FORCING * outer_error or inner_rounds >= _INNER_ROUNDS:
                outer_error, inner_rounds = rounds.error, 0
        aims = acceleration.next_aims(aims, penalties)


METHOD = define_method(dsqp, options=("rho", "plain"), peer_to_peer=True, agent=QuadraticSide)

"""The loop that admm, atc, app and dsqp share: ADMM's step on the aims, between changes of the penalties."""

from collections.abc import Callable

from opfdist.arrays import Array
from opfdist.methods.first_order.anderson import Acceleration
from opfdist.methods.first_order.rounds import Response, Rounds


def run_splitting(rounds: Rounds, penalties: Array, adapt: Callable[[Response, Array], Array] | None) -> None:
    """`adapt` returns the next penalties, after each round that counts."""
    aims, acceleration = rounds.first_aims(penalties), Acceleration(rounds, rounds.problem.options.plain)
    while rounds.problem.running:
        response = rounds.play(aims, penalties)
        if acceleration.accepts(response, penalties) and response is not None and adapt is not None:
            penalties = adapt(response, penalties)
        aims = acceleration.next_aims(aims, penalties)

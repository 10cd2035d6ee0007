"""The loop of dual and primal decomposition, which mirror each other.

ADMM moves the targets and the prices in every round. A decomposition follows a gradient in one of the two, and moves
the other only when that gradient has become small. With the other held, the function that it climbs or descends is
smooth, and ADMM's own step in that part is the longest safe one.
"""

from collections.abc import Callable

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.convexity import nonconvex_part
from opfdist.methods.first_order.rounds import Response, Rounds
from opfdist.runtime.operations import operation

_SMALL_GRADIENT = 0.3  # relative to the part of the step that is held back
_STALL_ROUNDS = 10
_STALL_CHANGE = 0.03
_RESCALING = 3.0
_LARGEST_DRIFT = 1e8


def decompose(
    problem: DecomposedProblem, name: str, gradient: Callable[[Response, Array], Array], rho: float, stride: float
) -> None:
    """`gradient` picks the part of ADMM's step to follow, and `stride` is the multiple of it that a round takes."""
    _require_convex(problem, name)
    plain = problem.options.plain
    rounds = Rounds(problem, name, smooth=not plain)
    penalties = rounds.penalties(rho)
    aims = rounds.first_aims(penalties)
    momentum, stall = Momentum(problem), Stall(rounds)
    while problem.running:
        response = rounds.play(aims, penalties)
        if response is None:
            aims, momentum = momentum.retreat(aims), Momentum(problem)
            continue
        factor = 1.0 if plain else stall.rescaling(response, penalties)
        if factor != 1:
            penalties, momentum = factor * penalties, Momentum(problem)
            aims = response.aims(penalties)
        followed = gradient(response, penalties)
        held = response.step(penalties) - followed
        followed_length, held_length = rounds.lengths(penalties, followed, held)
        if followed_length <= _SMALL_GRADIENT * held_length:
            aims, momentum = aims + stride * followed + held, Momentum(problem)
        else:
            aims = aims + stride * followed if plain else momentum.advance(aims, stride * followed, penalties)


def _require_convex(problem: DecomposedProblem, name: str) -> None:
    with problem.outside_rounds("setup"):
        found = problem.each(_nonconvex_part)
    for agent, culprit in zip(problem.names, found, strict=True):
        if culprit is not None:
            raise InputError(
                f"{name} needs a convex problem, such as the DC model, but {culprit} of {agent} is not convex. "
                "Use aladin or admm."
            )


@operation("decomposition.nonconvex_part")
def _nonconvex_part(agent: LocalAgent) -> str | None:
    return nonconvex_part(agent.local)


class Momentum:
    """Nesterov's acceleration, restarted whenever the gradient turns against the motion."""

    def __init__(self, problem: DecomposedProblem) -> None:
        self._problem = problem
        self._last: Array | None = None
        self._age = 0

    def advance(self, point: Array, step: Array, metric: Array) -> Array:
        reached = point + step
        motion = step if self._last is None else reached - self._last
        self._age = self._age + 1 if self._problem.sum((metric * step) @ motion) > 0 else 1
        self._last = reached
        return reached + (self._age - 1) / (self._age + 2) * motion

    def retreat(self, point: Array) -> Array:
        """Return the last point that a plain gradient step reached."""
        return point if self._last is None else self._last


class Stall:
    """Notices a step that repeats itself, because the prices or the targets have far to go at the present ρ."""

    def __init__(self, rounds: Rounds) -> None:
        self._lengths = rounds.lengths
        self._earlier: Array | None = None
        self._rounds, self._drift = 0, 1.0

    def rescaling(self, response: Response, penalties: Array) -> float:
        """Return a factor on ρ. A higher ρ moves the prices faster, and a lower one the targets."""
        self._rounds += 1
        if self._rounds % _STALL_ROUNDS:
            return 1.0
        earlier, step = self._earlier, response.step(penalties)
        self._earlier = step
        if earlier is None:
            return 1.0
        size, change, gaps = self._lengths(penalties, step, step - earlier, response.gaps)
        if not change < _STALL_CHANGE * size:
            return 1.0
        factor = _RESCALING if gaps > size / np.sqrt(2) else 1 / _RESCALING
        if not 1 / _LARGEST_DRIFT < self._drift * factor < _LARGEST_DRIFT:
            return 1.0
        self._drift *= factor
        return factor

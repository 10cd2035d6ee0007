"""The loop of dual and primal decomposition, which mirror each other.

ADMM moves the targets and the prices in every round. A decomposition follows a gradient in one of the two, and moves
the other only when that gradient has become small. With the other held, the function that it climbs or descends is
smooth, and ADMM's own step in that part is the longest safe one.
"""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.decomposed.problem import DecomposedProblem
from opfdist.methods.first_order.rounds import Response, Rounds
from opfdist.problem.functions import Functions
from opfdist.problem.local import LocalProblem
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


_SAMPLES = 4


def nonconvex_part(local: LocalProblem) -> str | None:
    """Name the objective or a constraint that curves the wrong way at one of a few points, if any does.

    Sampling can refute convexity but not prove it. It is exact for a quadratic cost with linear constraints.
    """
    nlp, functions, random = local.nlp, local.functions, np.random.default_rng(0)
    reach = 1 + np.abs(nlp.start)
    low = np.where(np.isfinite(nlp.lower), nlp.lower, nlp.start - reach)
    high = np.where(np.isfinite(nlp.upper), nlp.upper, nlp.start + reach)
    for _ in range(_SAMPLES):
        x = low + (high - low) * random.random(nlp.size)
        if not _curves_up(functions, x, np.zeros(nlp.row_count), 1.0):
            return "the objective"
        for bound, sign in ((nlp.row_upper, 1), (nlp.row_lower, -1)):
            weights = sign * np.isfinite(bound) * np.exp(3 * random.normal(size=nlp.row_count))
            if not _curves_up(functions, x, weights, 0.0):
                return local.row_name(_culprit(functions, x, weights))
    return None


def _culprit(functions: Functions, x: Array, weights: Array) -> int:
    """Bisect. If a sum of rows is not convex, then neither is one of its halves."""
    rows = np.arange(len(weights))
    while len(rows) > 1:
        first, second = np.array_split(rows, 2)
        chosen = np.zeros(len(weights))
        chosen[first] = weights[first]
        rows = second if _curves_up(functions, x, chosen, 0.0) else first
    return int(rows[0])


def _curves_up(functions: Functions, x: Array, weights: Array, objective_weight: float) -> bool:
    """Whether the weighted sum's Hessian is positive semidefinite. A point outside the domain is no evidence."""
    entries = functions.second(x, weights, objective_weight)[2]
    if not entries.any() or not np.isfinite(entries).all():
        return True
    entries[functions.hessian_diagonal] += 1e-10 * np.abs(entries).max()
    upper = sparse.csc_matrix((entries, functions.hessian_pattern[::-1]), shape=(len(x), len(x)))
    try:
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):  # a zero pivot
        return False

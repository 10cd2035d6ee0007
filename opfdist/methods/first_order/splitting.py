"""The loop that admm, atc, app and dsqp share, with its Anderson acceleration and its balancing of the penalties."""

from collections import deque
from collections.abc import Callable

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.first_order.rounds import Response, Rounds, square

_MEMORY = 50
_RELAXATION = 1.5
_REGULARISATION = 1e-7  # on each point's weight, times its squared distance; it bounds the step where g is flat


def extrapolate(
    points: Array, residuals: Array, relaxation: float, total: Callable[[Array], Array] = np.asarray
) -> Array:
    """Return the next u from the past ones and their g, one a row, the current one last.

    This is type II: find the affine combination of the points whose combined g is least, and step from there. Where g
    is affine, as it is for quadratic costs once the active constraints have settled, it behaves like GMRES.

    A small g also draws it to saddle points and plateaus. So a move against g gives way to the plain step. `total` adds
    the products up over agents that hold the other entries.
    """
    moves, changes = points[-1] - points[:-1], residuals[-1] - residuals[:-1]
    sums = total(np.vstack([changes @ changes.T, (moves**2).sum(axis=1), changes @ residuals[-1]]))
    gram, distances, overlaps = sums[:-2], sums[-2] + np.diag(sums[:-2]), sums[-1]
    weights = np.linalg.solve(gram + np.diag(_REGULARISATION * distances + 1e-200), overlaps)
    plain = relaxation * residuals[-1]
    move = plain - weights @ (moves + relaxation * changes)
    return points[-1] + (plain if total(move @ plain) < 0 else move)


class Acceleration:
    """Extrapolates from the last responses. They hold under any penalties, so the memory outlives a change of ρ.

    The safeguard: an extrapolated round counts only if it shortens ADMM's step, as a plain round is sure to on a convex
    problem. Otherwise the memory is dropped, and a plain step is taken from the last round that counted.
    """

    def __init__(self, rounds: Rounds, plain: bool) -> None:
        self._rounds, memory = rounds, 0 if plain else _MEMORY
        self._responses: deque[Response] = deque(maxlen=memory + 1)
        self._relaxation = _RELAXATION if memory else 1.0
        self._has_failed = False

    def accepts(self, response: Response | None, penalties: Array) -> bool:
        known, self._has_failed = self._responses, response is None
        if response is not None:
            is_plain = len(known) <= 1
            if is_plain or self._rounds.step_length <= self._rounds.lengths(penalties, known[-1].step(penalties))[0]:
                known.append(response)
                return True
        while len(known) > 1:
            known.popleft()
        return False

    def next_aims(self, aims: Array, penalties: Array) -> Array:
        known, root = self._responses, np.sqrt(penalties)
        if self._has_failed:  # go half way back to where the agents last succeeded
            return (aims + known[-1].aims(penalties)) / 2 if known else aims
        points = root * np.array([response.aims(penalties) for response in known])
        steps = root * np.array([response.step(penalties) for response in known])
        if len(known) == 1:  # which needs no sums
            return (points[0] + self._relaxation * steps[0]) / root
        return extrapolate(points, steps, self._relaxation, self._rounds.problem.sum) / root


def run_splitting(rounds: Rounds, penalties: Array, adapt: Callable[[Response, Array], Array] | None) -> None:
    """`adapt` returns the next penalties, after each round that counts."""
    aims, acceleration = rounds.first_aims(penalties), Acceleration(rounds, rounds.problem.options.plain)
    while rounds.problem.running:
        response = rounds.play(aims, penalties)
        if acceleration.accepts(response, penalties) and response is not None and adapt is not None:
            penalties = adapt(response, penalties)
        aims = acceleration.next_aims(aims, penalties)


_BALANCE_EVERY = 10  # rounds at first; later a tenth of those so far, so that the penalties settle
_LARGEST_CHANGE = 2.0
_LARGEST_DRIFT = 1e8  # from the first penalties
_SLIDING = 50.0  # the disagreement's share of the squared step over the mismatch's, where only the targets move


class Balance:
    """Raises a row's penalty where its mismatch dominates ADMM's step, and lowers it where the disagreement does.

    All penalties are drawn towards a reference: the first ones, times the level of the prices. Where agents answer in
    a way that no convex one would, ADMM circles unless ρ outweighs their curvature, so both are doubled. But agents
    that agree, and slide down a concave slope together, move at a speed of 1/ρ. Then the doublings are taken back.
    """

    def __init__(self, rounds: Rounds, penalties: Array) -> None:
        self._rounds, self._first, self._boost = rounds, penalties, 1.0
        # Since the last change. They are summed over the agents only when the next is due.
        self._squares: list[list[Array]] = []  # of the gaps and the disagreements
        self._turns: list[tuple[float, float]] = []
        self._previous: Response | None = None
        self._count, self._due = 0, _BALANCE_EVERY

    def adapt(self, response: Response, penalties: Array) -> Array:
        self._squares.append([response.gaps**2, response.disagreements**2])
        self._turns.append(self._turn(response, penalties))
        self._previous, self._count = response, self._count + 1
        if self._count < self._due:
            return penalties
        gaps, disagreements = self._rounds.mean(np.array(self._squares)).sum(axis=0)
        turns, noises = np.transpose(self._turns)
        sums, turns = self._rounds.problem.agree([penalties @ gaps, disagreements @ (1 / penalties), *noises], turns)
        if not sums[:2].any():
            return penalties
        is_sliding = _SLIDING * sums[0] < sums[1]
        if is_sliding and self._boost > 1:
            self._boost, penalties = self._boost / 2, penalties / 2
        elif (turns > sums[2:]).sum() >= 2 and not is_sliding:
            self._boost, penalties = 2 * self._boost, 2 * penalties
        reference = self._first * self._boost * self._rounds.level
        penalties = penalties * self._change(gaps, disagreements, penalties, reference)
        self._squares, self._turns = [], []
        self._due = self._count + max(_BALANCE_EVERY, self._count // 10)
        return np.clip(penalties, self._first / _LARGEST_DRIFT, self._first * _LARGEST_DRIFT)

    def _turn(self, response: Response, penalties: Array) -> tuple[float, float]:
        """Return how much more some agent has taken at a higher price, and the noise that this must exceed."""
        if self._previous is None or self._previous.barrier != response.barrier:
            return 0.0, 0.0
        values, prices = response.values - self._previous.values, response.own_prices - self._previous.own_prices
        noise = 0.01 * (square(values, penalties) + square(prices, 1 / penalties))
        return float(self._rounds.by_agent(values * prices).max()), noise

    def _change(self, gaps: Array, disagreements: Array, penalties: Array, reference: Array) -> Array:
        parts, problem = np.array([penalties * gaps, disagreements / penalties]), self._rounds.problem
        sums = problem.sum([*parts.sum(axis=1), 4 * reference @ gaps, disagreements @ (1 / reference)])
        # A settled row follows the others.
        primal, dual = parts + 0.01 * (sums[:2, None] / problem.coupling_data.entry_count)
        mismatch_lags = sums[2] > sums[3]
        change = (primal / dual * reference / penalties) ** 0.25
        return np.clip(change, 1 if mismatch_lags else 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

"""Adapts the penalties of ADMM's step, row by row."""

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.first_order.rounds import Response, Rounds, square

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
        primal, dual = parts + 0.01 * (sums[:2, None] / problem.outlook.entry_count)  # a settled row follows the others
        mismatch_lags = sums[2] > sums[3]
        change = (primal / dual * reference / penalties) ** 0.25
        return np.clip(change, 1 if mismatch_lags else 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

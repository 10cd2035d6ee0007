"""ADMM, with penalties that adapt row by row and safeguarded Anderson acceleration.

1. Each agent: yᵢ = argmin fᵢ(y) + λᵀAᵢy + ½‖Aᵢy − tᵢ‖²_ρ over its own constraints.
2. Stop when the mismatch ΣAᵢyᵢ − b and the agents' disagreement on the prices are both small.
3. Row by row, with n agents in it: tᵢ ← Aᵢyᵢ − mismatch/n and λ ← λ + ρ·mismatch/n.

Step 1 depends on the aims tᵢ − λ/ρ alone, so ADMM is a fixed-point iteration on them (Douglas-Rachford splitting).
"""

from collections import deque

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run
from opfdist.methods.first_order.anderson import extrapolate
from opfdist.methods.first_order.coordinator import Coordinator, Response, length
from opfdist.methods.settings import IPOPT
from opfdist.methods.sharing.admm import share_by_admm

_RHO = 0.5
_MEMORY = 50
_RELAXATION = 1.5
_BALANCE_EVERY = 10  # rounds at first; later a tenth of those so far, so that the penalties settle
_LARGEST_CHANGE = 2.0
_LARGEST_DRIFT = 1e8  # from the first penalties
_SLIDING = 50.0  # the disagreement's share of the squared step over the mismatch's, where only the targets move


def run_admm(run: Run) -> None:
    plain = run.settings.plain
    coordinator = Coordinator(run, "admm", smooth=not plain)
    penalties = coordinator.penalties(run.settings.rho or _RHO)
    aims = coordinator.first_aims(penalties)
    balance, acceleration = Balance(coordinator, penalties), Acceleration(0 if plain else _MEMORY)
    while coordinator.running:
        response = coordinator.play(aims, penalties)
        if acceleration.accepts(response, penalties) and response is not None and not plain:
            penalties = balance.adapt(response, penalties)
        aims = acceleration.next_aims(aims, penalties)


class Acceleration:
    """Extrapolates from the last responses. They hold under any penalties, so the memory outlives a change of ρ.

    The safeguard: an extrapolated round counts only if it shortens ADMM's step, as a plain round is sure to on a convex
    problem. Otherwise the memory is dropped, and a plain step is taken from the last round that counted.
    """

    def __init__(self, memory: int) -> None:
        self._responses: deque[Response] = deque(maxlen=memory + 1)
        self._relaxation = _RELAXATION if memory else 1.0
        self._has_failed = False

    def accepts(self, response: Response | None, penalties: Array) -> bool:
        known, self._has_failed = self._responses, response is None
        if response is not None:
            is_plain = len(known) <= 1
            if is_plain or length(response.step(penalties), penalties) <= length(known[-1].step(penalties), penalties):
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
        return extrapolate(points, steps, self._relaxation) / root


class Balance:
    """Raises a row's penalty where its mismatch dominates ADMM's step, and lowers it where the disagreement does.

    All penalties are drawn towards a reference: the first ones, times the level of the prices. Where agents answer in
    a way that no convex one would, ADMM circles unless ρ outweighs their curvature, so both are doubled. But agents
    that agree, and slide down a concave slope together, move at a speed of 1/ρ. Then the doublings are taken back.
    """

    def __init__(self, coordinator: Coordinator, penalties: Array) -> None:
        self._coordinator, self._first, self._boost = coordinator, penalties, 1.0
        self._squares = np.zeros((2, len(penalties)))  # of the gaps and the disagreements, since the last change
        self._concave_rounds = 0
        self._previous: Response | None = None
        self._rounds, self._due = 0, _BALANCE_EVERY

    def adapt(self, response: Response, penalties: Array) -> Array:
        self._squares += [response.gaps**2, self._coordinator.mean(response.disagreements**2)]
        self._concave_rounds += self._is_concave(response, penalties)
        self._previous, self._rounds = response, self._rounds + 1
        if self._rounds < self._due or not self._squares.any():
            return penalties
        is_sliding = _SLIDING * penalties @ self._squares[0] < self._squares[1] @ (1 / penalties)
        if is_sliding and self._boost > 1:
            self._boost, penalties = self._boost / 2, penalties / 2
        elif self._concave_rounds >= 2 and not is_sliding:
            self._boost, penalties = 2 * self._boost, 2 * penalties
        penalties = penalties * self._change(penalties, self._first * self._boost * self._coordinator.level(response))
        self._squares[:], self._concave_rounds = 0, 0
        self._due = self._rounds + max(_BALANCE_EVERY, self._rounds // 10)
        return np.clip(penalties, self._first / _LARGEST_DRIFT, self._first * _LARGEST_DRIFT)

    def _is_concave(self, response: Response, penalties: Array) -> bool:
        """Whether some agent has taken more at a higher price."""
        if self._previous is None or self._previous.barrier != response.barrier:
            return False
        values, prices = response.values - self._previous.values, response.own_prices - self._previous.own_prices
        noise = 0.01 * (length(values, penalties) ** 2 + length(prices, 1 / penalties) ** 2)
        return bool((self._coordinator.by_agent(values * prices) > noise).any())

    def _change(self, penalties: Array, reference: Array) -> Array:
        gaps, disagreements = self._squares
        parts = np.array([penalties * gaps, disagreements / penalties])
        primal, dual = parts + 0.01 * parts.mean(axis=1, keepdims=True)  # a row that has settled follows the others
        mismatch_lags = 4 * reference @ gaps > disagreements @ (1 / reference)
        change = (primal / dual * reference / penalties) ** 0.25
        return np.clip(change, 1 if mismatch_lags else 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


METHOD = Method(
    run_admm,
    tol=1e-4,
    max_iter=3000,
    options=(*IPOPT, "rho", "plain"),
    run_sharing=share_by_admm,
    sharing_max_iter=5000,
)

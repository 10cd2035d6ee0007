"""The inner solvers of aladin-bilevel, as each agent runs them. Both solve (Σ Wᵢ)·Δλ = h over the coupling rows.

An agent holds its own Wᵢ, and of every vector only the entries in its own rows. It talks to the others by yielding a
`Post`, and is resumed with the totals. All agents see the same sums, so all take the same branches.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array

_ADMM_MARGIN = 1e-3  # on the accuracy, since W can magnify what is left of the change in u


@dataclass(frozen=True)
class Post:
    """`rows` is added up row by row among the agents that share each row. `sums` is added up over all agents."""

    rows: Array | None = None
    sums: Array | None = None
    done: bool | None = None  # then `rows` is the agent's share of the solution


Solving = Generator[Post, tuple[Array, Array], Array]


class InnerSolver:
    """Keeps its search directions while W stays the same, since a round solves for several right sides."""

    def __init__(self, matrix: Array, members: Array, penalties: Array) -> None:
        """`members` counts the agents in each row. `penalties` is R, a typical size for W's diagonal."""
        self._matrix, self._members, self._penalties = matrix, members, penalties
        self._directions = self._images = np.empty((0, len(members)))

    def solve(self, rhs: Array, accuracy: float, limit: int) -> Solving:
        """Return Δλ in the agent's rows, divided among their members."""
        raise NotImplementedError

    def _remember(self, direction: Array, image: Array, length: float) -> None:
        self._directions = np.vstack([self._directions, direction / length])
        self._images = np.vstack([self._images, image / length])


class ConjugateGradients(InnerSolver):
    """Preconditioned by Σ (|Wᵢ| + R)⁻¹.

    The barrier spreads W's eigenvalues over many powers of ten, and some can be negative. The short recurrence then
    loses conjugacy, so each direction is made conjugate to all earlier ones, at one more scalar sum for each.
    """

    def __init__(self, matrix: Array, members: Array, penalties: Array) -> None:
        super().__init__(matrix, members, penalties)
        scaling = penalties[:, None] ** -0.5
        eigenvalues, vectors = np.linalg.eigh(scaling * matrix * scaling.T)
        self._preconditioner = (scaling * vectors / (np.abs(eigenvalues) + 1)) @ (scaling * vectors).T
        self._signs = np.empty(0)  # of pᵀWp for each direction p

    def solve(self, rhs: Array, accuracy: float, limit: int) -> Solving:
        _, known = yield Post(sums=self._directions @ (rhs / self._members))
        solution, residual = (self._signs * known) @ self._directions, rhs - (self._signs * known) @ self._images
        for _ in range(limit):
            share, counted_once = self._preconditioner @ residual, residual / self._members
            direction, sums = yield Post(share, np.append(self._images @ share, residual @ counted_once))
            if not sums[-1] > accuracy**2:
                break
            direction = direction - (self._signs * sums[:-1]) @ self._directions
            share = self._matrix @ direction
            image, (curvature, slope) = yield Post(share, np.array([direction @ share, direction @ counted_once]))
            if not abs(curvature) > 0:
                break
            solution, residual = solution + slope / curvature * direction, residual - slope / curvature * image
            self._remember(direction, image, abs(curvature) ** 0.5)
            self._signs = np.append(self._signs, np.sign(curvature))
        return solution / self._members


class Admm(InnerSolver):
    """Consensus ADMM on the prices. With m members in a row, one pass from the agent's state u is

        λᵢ = (Wᵢ + R)⁻¹(h/m + R·u),     u ← u + mean(2λ − u) − λᵢ.

    Plain passes are far too slow for these W, and diverge where one is indefinite. So each pass is combined with all
    earlier ones to leave the least change in u. This is Anderson acceleration, in its form for a linear map (GCR).
    """

    def __init__(self, matrix: Array, members: Array, penalties: Array) -> None:
        super().__init__(matrix, members, penalties)
        self._inverse = np.linalg.inv(matrix + np.diag(penalties))

    def solve(self, rhs: Array, accuracy: float, limit: int) -> Solving:
        penalties, rhs = self._penalties, rhs / self._members
        change = yield from self._pass(rhs, 0 * rhs)
        _, known = yield Post(sums=self._images @ (penalties * change))
        state, change = known @ self._directions, change - known @ self._images
        for _ in range(limit):
            image = -(yield from self._pass(0 * rhs, change))
            _, sums = yield Post(sums=np.append(self._images @ (penalties * image), np.sum((penalties * change) ** 2)))
            if not sums[-1] > (_ADMM_MARGIN * accuracy) ** 2:
                break
            direction, image = change - sums[:-1] @ self._directions, image - sums[:-1] @ self._images
            _, (square, slope) = yield Post(sums=np.array([image, change]) @ (penalties * image))
            if not square > 0:
                break
            state, change = state + slope / square * direction, change - slope / square * image
            self._remember(direction, image, square**0.5)
        return self._inverse @ (rhs + penalties * state) / self._members

    def _pass(self, rhs: Array, state: Array) -> Solving:
        """Return the change in u."""
        prices = self._inverse @ (rhs + self._penalties * state)
        total, _ = yield Post(rows=2 * prices - state)
        return total / self._members - prices


INNER_SOLVERS: dict[str, type[InnerSolver]] = {"cg": ConjugateGradients, "admm": Admm}

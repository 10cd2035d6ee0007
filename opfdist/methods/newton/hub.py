"""The coupling system of a star, such as a transmission grid with many feeders, solved by the agent at its hub.

The hub enters every coupling row, so its own Wᵢ would be large and dense. Instead it receives the sum W' of the others'
small blocks, and factorises the sparse matrix [K, Aᵀ; A, −W'], whose Schur complement is −W.
"""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.agents import Agents

_WIDE = 100  # rows, from which the dense block costs more than the extra messages


def find_hub(rows: Sequence[Array], size: int) -> int | None:
    """Return the agent that enters all rows, if there are many and the other agents' blocks are small."""
    widths = np.array([len(own) for own in rows])
    is_star = size >= _WIDE and widths.max() == size and (widths**2).sum() <= 1.1 * size**2
    return int(widths.argmax()) if is_star else None


class HubSchur:
    """Stands in for `Schur`."""

    def __init__(self, agents: Agents, hub: int) -> None:
        self._agents, self._hub, size = agents, hub, len(agents.problem.rhs)
        keys = np.concatenate([(own[:, None] * size + own).ravel() for own in self._others(agents.rows)])
        self._is_lower = keys // size >= keys % size
        entries, self._slots = np.unique(keys[self._is_lower], return_inverse=True)
        agents.ask_one(hub, NewtonSide.become_hub, np.divmod(entries, size))

    def _others(self, per_agent: Sequence[Array]) -> list[Array]:
        return [entry for number, entry in enumerate(per_agent) if number != self._hub]

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        entries = np.concatenate([matrix.ravel() for matrix in self._others(matrices)])[self._is_lower]
        return self._agents.ask_one(self._hub, NewtonSide.factorise_star, (np.bincount(self._slots, entries), diagonal))

    def solve(self, rhs: Array) -> Array:
        return self._agents.ask_one(self._hub, NewtonSide.solve_star, rhs)

"""The coupling system of a star, such as a transmission grid with many feeders, solved by the agent at its hub.

The hub enters every coupling row, so its own Wᵢ would be large and dense. Instead it receives the sum W' of the others'
small blocks, and factorises the sparse matrix [K, Aᵀ; A, −W'], whose Schur complement is −W.
"""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.schur import CouplingSystem, lower_entries
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.agents import Recipients

_WIDE = 100  # rows, from which the dense block costs more than the extra messages
_OTHERS = 0.1  # the entries of all other blocks, as a share of the hub's, up to which they count as small


def find_hub(blocks: Sequence[Sequence[Array]], size: int) -> int | None:
    """Return the agent that enters all rows, if there are many and the other agents' blocks are small."""
    entries = [sum(len(block) ** 2 for block in held) for held in blocks]
    is_star = size >= _WIDE and max(entries) == size**2 and sum(entries) <= (1 + _OTHERS) * size**2
    return entries.index(size**2) if is_star else None


class HubSchur(CouplingSystem):
    def __init__(self, agents: Recipients, blocks: Sequence[Sequence[Array]], hub: int) -> None:
        self._agents, self._hub, size = agents, hub, len(agents.scaling.rhs)
        others = [block for number, held in enumerate(blocks) if number != hub for block in held]
        rows, columns = lower_entries(others or [np.empty(0, int)])
        entries, self._slots = np.unique(rows * size + columns, return_inverse=True)
        agents.ask_one(hub, NewtonSide.become_hub, *np.divmod(entries, size))

    def factorise(self, matrices: Sequence[Array], diagonal: float) -> int | None:
        others = np.bincount(self._slots, np.concatenate(matrices))
        return self._agents.ask_one(self._hub, NewtonSide.factorise_star, others, diagonal)

    def solve(self, rhs: Array) -> Array:
        return self._agents.ask_one(self._hub, NewtonSide.solve_star, rhs)

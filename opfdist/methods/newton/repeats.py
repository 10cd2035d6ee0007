"""Variables that enter many coupling rows, as a dispatch does that every outage reads.

Their agent's Wᵢ repeats itself: it is B·G·Bᵀ, where G is on the first row of each variable. So the agent sends only G,
and the coordinator solves with a pair of further unknowns (v, u) for each such variable:

    W'λ + Bv = r,    Bᵀλ − u = 0,    −v + Gu = 0,    where W' is the sum of all other blocks.
"""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.messages import Layout
from opfdist.methods.newton.schur import Constant, Schur, split_rows
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.agents import Recipients

_MANY = 100  # repeated rows, from which leaving them out pays for the further unknowns


def find_repeaters(agents: Recipients, layouts: Sequence[Layout]) -> list[int]:
    """Return the agents that are to leave out repeated rows. W' must have an entry of its own in each of those."""
    marks = [_is_repeated(layout) for layout in layouts]
    is_free = (agents.total(marks) == 1) & (agents.total([~mark for mark in marks]) > 0)
    return [
        number
        for number, (rows, layout, mark) in enumerate(zip(agents.rows, layouts, marks, strict=True))
        if np.count_nonzero(layout.firsts != np.arange(len(layout.firsts))) >= _MANY and is_free[rows[mark]].all()
    ]


def without_repeats(agents: Recipients, layouts: Sequence[Layout], repeaters: Sequence[int]) -> Schur:
    """Tell the repeaters to send only G, and return the system that takes it."""
    agents.trip(NewtonSide.leave_out_repeats, dict.fromkeys(repeaters, ()))
    return schur_of_firsts(agents, layouts, repeaters)


def schur_of_firsts(agents: Recipients, layouts: Sequence[Layout], repeaters: Sequence[int]) -> Schur:
    size, pairs, constants = len(agents.scaling.rhs), 0, []
    blocks = [split_rows(rows, layout.blocks) for rows, layout in zip(agents.rows, layouts, strict=True)]
    holders = [(number, block) for number, held in enumerate(blocks) for block in held]
    for number in repeaters:
        rows, layout = agents.rows[number], layouts[number]
        is_repeated, firsts = _is_repeated(layout), np.unique(layout.firsts)
        shared = firsts[is_repeated[firsts]]
        v, pairs = size + 2 * (pairs + np.searchsorted(shared, layout.firsts)), pairs + len(shared)
        blocks[number] = split_rows(np.where(is_repeated, v + 1, rows)[firsts], layout.blocks[firsts])
        constants += [Constant(u - 1, u, -np.ones(len(u))) for u in split_rows(v[shared] + 1, layout.blocks[shared])]

        reader = np.zeros(size, int)  # B is cut by the other block in each row, to be eliminated with it
        for place, (holder, block) in enumerate(holders):
            if holder != number:
                reader[block] = place
        parts = split_rows(np.flatnonzero(is_repeated), reader[rows[is_repeated]])
        constants += [Constant(rows[part], v[part], layout.ratios[part]) for part in parts]
    return Schur(blocks, size, constants, pairs)


def _is_repeated(layout: Layout) -> Array:
    """Return whether each row's variable enters another row too."""
    return np.bincount(layout.firsts)[layout.firsts] > 1 if len(layout.firsts) else np.zeros(len(layout.blocks), bool)

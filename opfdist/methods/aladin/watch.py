"""Chooses the limits that an agent watches: those whose barrier terms the coordinator keeps whole.

Every other limit enters the agent's model only to second order, so the coupled step does not see it coming. A limit's
risk is how far a move of the coupled variables changes its gap, as a share of that gap. For a limit that binds, that is
also the share by which its multiplier changes. So the riskiest limits are the first to be reached or released.
"""

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import constants as c
from opfdist.problem.barrier import Barrier
from opfdist.problem.ldl import positions_in_blocks


class Watch:
    """It watches entries of w, each with both of its limits, and counts them for each independent block apart."""

    def __init__(self, barrier: Barrier, coupled: Array, fewest: int) -> None:
        self._barrier, self._coupled = barrier, coupled
        components = barrier.kkt.components[barrier.kkt_rows]
        labels, self.widths = np.unique(components[coupled], return_counts=True)  # coupled variables in each block
        # The block of each entry of w, or -1 if nothing couples its part of the problem.
        self.blocks = np.where(np.isin(components, labels), np.searchsorted(labels, components), -1)
        self._usual = np.maximum(np.minimum(self.widths, c.MOST_WATCHED), fewest)
        self._risk, self._surprise = np.zeros((2, len(components)))  # a surprise counts the rounds that it has left

        # A narrow block is probed one variable at a time. The probes do not depend on who else is in the team.
        turns, widest = positions_in_blocks(self.blocks[coupled]), self.widths.max(initial=0)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (widest, c.PROBES))[turns] / np.sqrt(c.PROBES)
        is_narrow = self.widths[self.blocks[coupled]] <= c.PROBES
        probes[is_narrow] = np.eye(c.PROBES)[turns[is_narrow]]
        self._probes = probes.T[:widest]

    def compare(self, predicted: Array, was_unwatched: Array) -> None:
        """Take note of the unwatched limits whose gaps at the present solution are far from the `predicted` ones."""
        barrier = self._barrier
        is_off = ~(np.abs(np.log(predicted / barrier.point.gap)) <= c.SURPRISE)
        self._surprise = np.maximum(self._surprise - 1, c.SURPRISE_ROUNDS * (barrier.on_w(is_off & was_unwatched) > 0))

    def choose(self, springs: Array) -> Array:
        """Return the entries of w to watch, given the proximal term's springs. It uses the barrier's last factor."""
        barrier = self._barrier
        squares, forces = np.zeros((2, len(self.blocks)))
        for probe in self._probes:
            forces[self._coupled] = probe * np.sqrt(springs[self._coupled])
            squares += barrier.respond(forces)[0] ** 2
        risk = np.sqrt(squares) * barrier.on_w(1 / barrier.point.gap)
        self._risk = np.fmax(c.RISK_MEMORY * self._risk, risk)
        candidates = np.flatnonzero((self._risk > 0) & (self.blocks >= 0))
        is_surprise = self._surprise[candidates] > 0
        surprises = np.bincount(self.blocks[candidates], is_surprise, len(self._usual))
        counts = self._usual + np.minimum(surprises, c.MOST_SURPRISES * self._usual)
        risks = self._risk[candidates] * np.where(is_surprise, c.SURPRISE_RISK, 1)
        candidates = candidates[np.argsort(-risks, kind="stable")]
        blocks = self.blocks[candidates]
        return np.sort(candidates[positions_in_blocks(blocks) < counts[blocks]])

"""Tells apart the agents whose vectors are stacked into one."""

import numpy as np

from opfdist.arrays import Array


class Owners:
    """`places` holds, for each entry of a stacked vector, its agent's place in the stack."""

    def __init__(self, places: Array, count: int) -> None:
        self.places, self.count = places, count

    @classmethod
    def of_sizes(cls, sizes: list[int]) -> "Owners":
        return cls(np.repeat(np.arange(len(sizes)), sizes), len(sizes))

    def largest(self, values: Array) -> Array:
        """Return each agent's largest entry, or 0 if that is more."""
        if self.count == 1:
            return values.max(initial=0, keepdims=True)
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.places, values)
        return largest

    def total(self, values: Array) -> Array:
        return np.bincount(self.places, values, self.count)

    def spread(self, per_agent: Array) -> Array:
        """Return each entry's agent's value, or an array that broadcasts to those."""
        return per_agent if self.count == 1 else per_agent[self.places]

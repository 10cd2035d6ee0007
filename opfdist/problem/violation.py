"""How far a point is from meeting its equations and limits."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array


class Violation(NamedTuple):
    """The largest mismatch or excess: in the model's units, and as a share of the size of its own place."""

    absolute: float = math.nan
    relative: float = math.nan

    @classmethod
    def of(cls, excess: Array, size: Array | float) -> "Violation":
        return cls(float(excess.max(initial=0)), float((excess / size).max(initial=0)))

    @classmethod
    def worst(cls, violations: Iterable["Violation"]) -> "Violation":
        return cls(*np.max([(0.0, 0.0), *violations], axis=0).tolist())

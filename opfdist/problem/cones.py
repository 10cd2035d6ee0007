"""Rows that are second-order cones. Our methods see smooth rows, and a conic solver gets the cones' affine parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.rows import Rows, Term


class Cones(Rows):
    """Σ partᵢ² ≤ u·v for the affine expressions `parts` and `sides` = (u, v). The bounds must keep u positive.

    The row is Σ partᵢ² / u − v ≤ 0, which is convex. With `is_share` it is Σ partᵢ² − u·v + 1 ≤ 1, as for a rating.
    """

    def __init__(
        self, index: Any, rows: Array, sides: tuple[Any, Any], parts: Sequence[Any], is_share: bool = False
    ) -> None:
        (u, v), squares = sides, sum(part**2 for part in parts)
        body = squares - u * v + 1 if is_share else squares / u - v
        super().__init__(index, Term(body, rows), lower=-np.inf, upper=float(is_share))
        self.affine = [Term(part, rows) for part in (*sides, *parts)]

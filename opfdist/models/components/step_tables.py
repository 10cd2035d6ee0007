"""Changers that follow a table of steps: the curves through their tables, and those curves as rows of a model.

Each column of a table becomes a monotone cubic (PCHIP) in the position. It is exact at each whole position, has a
continuous slope, and never overshoots a step. A column that changes gets a variable, such as `shift_x`, and a row
that holds it on its curve. So the power flow reads one variable, however long the table is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import sqrt

from opfdist.arrays import Array
from opfdist.grid.changers import KINDS
from opfdist.models.blocks import add_variables
from opfdist.models.component import DEFINITION, Quantity, constraint
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units

# The columns of each kind's tables. `ratio`, `r` and `x` are changes as a share, so that a factor is 1 plus them.
_OF_BRANCHES = ("ratio", "angle", "r", "x")
PARTS = {"tap": _OF_BRANCHES, "shift": _OF_BRANCHES, "shunt": ("g", "b")}

QUANTITIES = (
    *(
        quantity
        for kind, parts in PARTS.items()
        for part in parts
        for quantity in (
            Quantity(f"{kind}_{part}", KINDS[kind].element, slack_weight=DEFINITION),
            constraint(f"{kind}_{part}_curve", KINDS[kind].element, slack_weight=DEFINITION),
        )
    ),
    # What the region of a changer exports over its own tie, where the changer alters the tie's impedance.
    *(Quantity(f"{power}_stepped_tie", "branch", slack_weight=DEFINITION) for power in "pq"),
    *(constraint(f"{power}_stepped_export", "branch", slack_weight=DEFINITION) for power in "pq"),
)

# In steps: the width over which one cubic hands over to the next. The curve is off by about its square.
_JOINT = 1e-4
# The factors that no trial point of a solver may reach. At 0.5, a tie's own half would have no reactance.
_FLOORS = {"ratio": 0.0, "x": 0.5}


@dataclass(frozen=True, eq=False)
class Curves:
    """What one changer adds to the network's own values, in per unit and radians."""

    first: float  # the position of the first row
    changes: Array  # a row for each whole position, and a column for each of its kind's PARTS

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.first + np.arange(len(self.changes)), self.changes)

    def at(self, position: float) -> Array:
        return np.asarray(self._spline(position))

    def pieces(self, column: int) -> Array:
        """Return, for each piece, its first position and the coefficients of u³, u² and u, for u from 0 to 1.

        A straight piece goes on beyond each end, so that the curve has no corner at the end of the range.
        """
        knots = self._spline.x
        before, after = self._spline(knots[[0, -1]], nu=1)[:, column]
        cubics = np.column_stack([knots[:-1], self._spline.c[:3, :, column].T])
        return np.vstack([[knots[0] - 1, 0, 0, before], cubics, [knots[-1], 0, 0, after]])


def add_curves(block: Any, kind: str, ids: Array, leaders: Array, curves: Array, sizes: Array, unit: Array) -> None:
    """Add a variable and its row for each column that changes. `curves` has None for a changer with an even law."""
    position = block.component(KINDS[kind].variable)
    for column, part in enumerate(PARTS[kind]):
        chosen = np.flatnonzero([curve is not None and curve.changes[:, column].any() for curve in curves])
        if not len(chosen):
            continue
        name, keys, tables = f"{kind}_{part}", ids[chosen].tolist(), curves[chosen]
        positions = [position[number] for number in leaders[chosen].tolist()]
        start = np.array([curve.at(at.value)[column] for curve, at in zip(tables, positions, strict=True)])
        least = np.array([curve.changes[:, column].min() for curve in tables])
        lower = (least + _FLOORS.get(part, -np.inf) - 1) / 2  # half way to the floor, so it never binds
        add_variables(block, name, keys, sizes[chosen], lower, np.inf, start)

        pieces = [curve.pieces(column) for curve in tables]
        rows = np.repeat(np.arange(len(chosen)), list(map(len, pieces)))
        origin = np.array(
            [curve.changes[0, column] - curve_pieces[0, 3] for curve, curve_pieces in zip(tables, pieces, strict=True)]
        )
        value = Term(numbers(origin) - pick(block.component(name)), np.arange(len(chosen)))
        block.add_component(f"{name}_curve", Rows(keys, Term(_rise(Column(rows, positions), pieces), rows), value))
        for component in (name, f"{name}_curve"):
            declare_units(block.component(component), sizes[chosen], unit[chosen])


def _rise(position: Column, pieces: list[Array]) -> Any:
    """Return what each piece adds to its curve: nothing before it, and its whole rise after it.

    The share u of the piece that the position has passed is (|t| − |t − 1| + 1) / 2, with |t| rounded at 0.
    """
    begin, cubic, square, linear = map(numbers, np.vstack(pieces).T)
    past = position - begin
    share = (sqrt(past**2 + _JOINT**2) - sqrt((past - 1) ** 2 + _JOINT**2) + 1) / 2
    return share * (linear + share * (square + share * cubic))


def add_stepped_exports(block: Any, ties: Array, sizes: Array) -> None:
    """Copy the exports over these ties to variables that a State holds. `Form.terminals` needs them."""
    exports: Mapping[str, Any] = {power: block.component(f"{power}_tie") for power in "pq"}
    keys, rows = ties.tolist(), np.arange(len(ties))
    for power, export in exports.items():
        if export is not None:
            add_variables(block, f"{power}_stepped_tie", keys, sizes)
            gap = pick(block.component(f"{power}_stepped_tie")) - Column(rows, [export[key] for key in keys])
            block.add_component(f"{power}_stepped_export", Rows(keys, Term(gap, rows)))
            declare_units(block.component(f"{power}_stepped_export"), sizes)

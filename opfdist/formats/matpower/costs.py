"""Turn the rows of gencost and dclinecost into cost curves, and back."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from opfdist.formats.matpower.columns import COST_MODELS
from opfdist.formats.matpower.limits import MAX_COST_ENTRIES
from opfdist.grid.costs import Cost, PiecewiseLinear, Polynomial
from opfdist.grid.faults import Faults

_HEAD = 4  # MODEL, STARTUP, SHUTDOWN and NCOST come before the values


def read_costs(table: str, matrix: np.ndarray, in_service: np.ndarray, faults: Faults) -> np.ndarray:
    """Return a curve for each row, or None for no cost. Only elements in service need a sound row."""
    costs = np.full(len(matrix), None, dtype=object)
    if matrix.size > MAX_COST_ENTRIES:
        faults.add(f"{table} has more than the limit of {MAX_COST_ENTRIES:,} entries")
        return costs
    model, count, room = matrix[:, 0], matrix[:, 3], matrix.shape[1] - _HEAD
    is_piecewise = model == COST_MODELS["PW_LINEAR"]
    needed = np.where(is_piecewise, 2 * count, count)
    no_model = ~is_piecewise & (model != COST_MODELS["POLYNOMIAL"])
    no_count = ~((count >= 0) & (count == np.floor(count)))
    too_short = ~no_count & (needed > room)
    faults.rows(table, no_model & in_service, "MODEL is {}, not 1 (piecewise linear) or 2 (polynomial)", model)
    faults.rows(table, no_count & in_service, "NCOST is {}, which is not a count", count)
    faults.rows(table, too_short & in_service, f"NCOST asks for {{}} values, but the row has {room}", needed)
    for row in np.flatnonzero(~(no_model | no_count | too_short)):
        values = matrix[row, _HEAD : _HEAD + int(needed[row])].tolist()
        if is_piecewise[row]:
            # Tables of a fixed width fill a shorter curve by repeating a point, and no curve with zeros.
            points = tuple(point for point, _ in groupby(zip(values[::2], values[1::2], strict=True)))
            costs[row] = None if len(values) > 2 and not any(values) else PiecewiseLinear(points)
        else:
            values.reverse()
            while values and values[-1] == 0:
                values.pop()
            costs[row] = Polynomial(tuple(values)) if values else None
    return costs


def cost_matrix(costs: Sequence[Cost | None]) -> np.ndarray:
    """Return the rows for these curves, padded with zeros."""
    rows = []
    for cost in costs:
        if isinstance(cost, PiecewiseLinear):
            rows.append([COST_MODELS["PW_LINEAR"], 0, 0, len(cost.points), *np.ravel(cost.points)])
        else:
            coefficients = cost.coefficients if isinstance(cost, Polynomial) else ()
            padded = [0.0] * (2 - len(coefficients)) + list(reversed(coefficients))
            rows.append([COST_MODELS["POLYNOMIAL"], 0, 0, len(padded), *padded])
    matrix = np.zeros((len(rows), max(map(len, rows), default=0)))
    for position, row in enumerate(rows):
        matrix[position, : len(row)] = row
    return matrix

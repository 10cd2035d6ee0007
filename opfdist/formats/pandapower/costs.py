"""A net's cost rows as curves in the Grid's injections."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import POLYNOMIAL_TERMS
from opfdist.formats.pandapower.tables import Tables
from opfdist.grid.costs import Cost, PiecewiseLinear, Polynomial
from opfdist.grid.validate import CONVEXITY_TOLERANCE
from opfdist.magnitudes import LARGEST

# Each cost in its element's own sign, by table, index and "p" or "q".
Costs = dict[tuple[str, int, str], Cost]

_LONGEST_POINTS_TEXT = 100_000


def read_costs(tables: Tables, report: Report) -> Costs | None:
    """Return the curves of poly_cost and pwl_cost, or None if both are empty."""
    poly, pwl = tables["poly_cost"], tables["pwl_cost"]
    if poly.empty and pwl.empty:
        report.notes.append("The net has no costs, so each MW generated costs 1.")
        return None
    twice = "its element has an earlier cost row"
    report.fault("poly_cost", poly.duplicated(["et", "element"]), twice)
    costs: Costs = {}
    for power, terms in POLYNOMIAL_TERMS.items():
        for table, index, coefficients in zip(poly.et, poly.element, poly[list(terms)].to_numpy(), strict=True):
            if coefficients.any():
                costs[table, index, power] = Polynomial(tuple(np.trim_zeros(coefficients, "b").tolist()))

    faults = defaultdict(list)
    for row in pwl.itertuples():
        key = (row.et, row.element, row.power_type)
        if key in costs:
            faults[twice].append(row.Index)
        try:
            costs[key] = _piecewise(row.points)
        except ValueError as error:
            faults[str(error)].append(row.Index)
    for cause, rows in faults.items():
        report.fault("pwl_cost", rows, cause)
    priced_q = [index for table, index, power in costs if (table, power) == ("dcline", "q")]
    report.fault("dcline", priced_q, "a cost of reactive power is not modelled on a DC line")
    return costs


def _piecewise(points: Any) -> PiecewiseLinear:
    """Return the curve of [from, to, slope] segments. It starts at from × slope."""
    try:
        if isinstance(points, str):  # as a spreadsheet holds them
            points = json.loads(points[:_LONGEST_POINTS_TEXT].replace("(", "[").replace(")", "]"))
        segments = np.array([(float(start), float(end), float(slope)) for start, end, slope in points])
    except (ValueError, TypeError, OverflowError, RecursionError):
        segments = np.empty(0)
    if not len(segments) or not (np.abs(segments) <= LARGEST).all():
        raise ValueError("points must be a list of [from, to, slope] in finite numbers")
    start, end, slope = segments.T
    if (end <= start).any() or not np.allclose(start[1:], end[:-1], rtol=1e-12, atol=0):
        raise ValueError("each segment of points must rise from where the one before it ends")
    if (np.diff(slope) < -CONVEXITY_TOLERANCE * np.abs(slope).max()).any():
        raise ValueError("the slopes of points fall, and only convex costs are modelled")
    cost = start[0] * slope[0] + np.r_[0.0, np.cumsum((end - start) * slope)]
    return PiecewiseLinear(tuple(zip(np.r_[start[0], end].tolist(), cost.tolist(), strict=True)))


def substitute(cost: Cost | None, scale: float, offset: float = 0.0) -> Cost | None:
    """Return the curve p ↦ cost(scale·p + offset)."""
    if cost is None or (scale, offset) == (1, 0):
        return cost
    if isinstance(cost, PiecewiseLinear):
        return PiecewiseLinear(tuple(sorted(((power - offset) / scale, value) for power, value in cost.points)))
    composed = np.polynomial.Polynomial(cost.coefficients)(np.polynomial.Polynomial([offset, scale]))
    return Polynomial(tuple(composed.coef.astype(float).tolist()))

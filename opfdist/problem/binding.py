"""Which bounds and rows of an agent's problem bind at a point, by their names in its Pyomo model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfdist.problem.local import Iterate, LocalProblem

_NOISE = 1e-6  # a scaled multiplier below this is the solver's tolerance

# An entry's key; -1 at a lower bound, 1 at an upper, or 0 for an equation; its value; the bound; and the rate at which
# the minimised cost falls as that bound is eased, or for an equation raised.
Entry = tuple[Any, int, float, float, float]


def binding_entries(local: LocalProblem, point: Iterate, cost_scale: float) -> Iterator[tuple[str, list[Entry]]]:
    """At an interior point gap·multiplier is tiny, so a limit binds where the scaled multiplier is the larger one."""
    nlp, extraction = local.nlp, local.extraction
    with np.errstate(all="ignore"):
        rows = local.functions.values(point.x)[1]
    for spans, places, values, multipliers, lower, upper, units in (
        (
            extraction.variables,
            extraction.columns,
            point.x,
            point.z_upper - point.z_lower,
            nlp.lower,
            nlp.upper,
            nlp.units,
        ),
        (extraction.constraints, extraction.rows, rows, point.y, nlp.row_lower, nlp.row_upper, nlp.row_units),
    ):
        bounds, sides = np.where(multipliers > 0, upper, lower), np.sign(multipliers).astype(int) * (lower < upper)
        binds = cost_scale * np.abs(multipliers) > np.maximum(np.abs(values - bounds), _NOISE)
        prices = np.where(sides, np.abs(multipliers), multipliers) / units
        is_binding = (places >= 0) & np.append(binds, False)[np.maximum(places, -1)]
        for name, span in spans.items():
            if len(chosen := np.flatnonzero(is_binding[span.positions])):
                at = places[span.positions][chosen]
                columns = (sides[at], values[at] * units[at], bounds[at] * units[at], prices[at])
                yield name, list(zip([span.keys[k] for k in chosen], *(own.tolist() for own in columns), strict=True))

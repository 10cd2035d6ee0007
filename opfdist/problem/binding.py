"""Which bounds and rows of an agent's problem bind at a point, by their names in its Pyomo model."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.local import Iterate, LocalProblem
from opfdist.problem.programme import Span

_NOISE = 1e-6  # a scaled multiplier below this is the solver's tolerance

# An entry's key; -1 at a lower bound, 1 at an upper, or 0 for an equation; its value; the bound; and the rate at which
# the minimised cost falls as that bound is eased, or for an equation raised.
Entry = tuple[Any, int, float, float, float]


def binding_entries(
    local: LocalProblem, point: Iterate, cost_scale: float, is_wanted: Callable[[str], bool]
) -> Iterator[tuple[str, list[Entry]]]:
    """At an interior point gap·multiplier is tiny, so a limit binds where the scaled multiplier is the larger one."""
    nlp, extraction = local.nlp, local.extraction
    variables, constraints = (
        {name: span for name, span in spans.items() if span.keys and is_wanted(name)}
        for spans in (extraction.variables, extraction.constraints)
    )
    bounds = point.z_upper - point.z_lower, nlp.lower, nlp.upper, nlp.units
    yield from _binding(variables, extraction.columns, cost_scale, point.x, *bounds)
    has_price = np.append(cost_scale * np.abs(point.y) > _NOISE, [False, False])[extraction.rows]
    if any(has_price[span.positions].any() for span in constraints.values()):  # the rows are dear to evaluate once
        with np.errstate(all="ignore"):
            rows = local.functions.values(point.x)[1]
        bounds = point.y, nlp.row_lower, nlp.row_upper, nlp.row_units
        yield from _binding(constraints, extraction.rows, cost_scale, rows, *bounds)


def _binding(
    spans: dict[str, Span],
    places: Array,
    cost_scale: float,
    values: Array,
    multipliers: Array,
    lower: Array,
    upper: Array,
    units: Array,
) -> Iterator[tuple[str, list[Entry]]]:
    bounds, sides = np.where(multipliers > 0, upper, lower), np.sign(multipliers).astype(int) * (lower < upper)
    binds = cost_scale * np.abs(multipliers) > np.maximum(np.abs(values - bounds), _NOISE)
    prices = np.where(sides, np.abs(multipliers), multipliers) / units
    is_binding = (places >= 0) & np.append(binds, False)[np.maximum(places, -1)]
    for name, span in spans.items():
        if len(chosen := np.flatnonzero(is_binding[span.positions])):
            at = places[span.positions][chosen]
            columns = (sides[at], values[at] * units[at], bounds[at] * units[at], prices[at])
            yield name, list(zip([span.keys[k] for k in chosen], *(column.tolist() for column in columns), strict=True))

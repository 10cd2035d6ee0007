"""The scale of a whole problem: the factor on its cost, and the units of its coupling rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.local import Measures
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.units import CostLevel, Surroundings

_TURNOVER = 10.0  # a step of one unit costs at most this many times the whole turnover
_ROUNDING = 1e-6  # times 1e-16, over a tolerance of 1e-6 with room to spare


@dataclass(frozen=True)
class Scaling:
    """The methods work on `cost`·f, and on coupling rows divided by their `row_units`."""

    cost: float
    row_units: Array
    rhs: Array  # b, in those units
    weights: Array  # the power that a mismatch of one unit drives, as a share of the size of the row's place
    shares: Array  # that size, as a share of the largest place's. A row's price is in proportion to it
    around: Sequence[Surroundings]  # for each agent

    @classmethod
    def of(
        cls, problem: SeparableProblem, rows: Sequence[Array], measures: Sequence[Measures], is_start: bool
    ) -> "Scaling":
        """Find the scale from the agents' measures.

        If agents declare a row's size, the smallest sets its unit, because the mismatch must be small for that agent
        too. The unit of any other row is its largest term.
        """
        count, every = len(problem.rhs), np.concatenate(rows)

        def by_row(choose: np.ufunc, entries: list[Array]) -> Array:
            chosen = np.full(count, np.nan)
            choose.at(chosen, every, np.concatenate(entries).astype(float))
            return chosen

        sizes = by_row(np.fmin, [agent.row_sizes for agent in measures])
        least, most = (by_row(choose, [agent.row_units for agent in measures]) for choose in (np.fmin, np.fmax))
        share = problem.rhs / np.bincount(every, minlength=count).clip(1) * (not is_start)
        terms, demand = by_row(np.fmax, [agent.terms for agent in measures]), np.abs(share)
        terms, unmet = np.fmax(terms, demand), share * (demand > 2 * terms)
        terms *= demand + by_row(np.fmax, [agent.is_active for agent in measures]) > 0
        guessed = np.minimum(most, np.where((terms > 0) & (not is_start), terms, np.inf))
        units = np.nan_to_num(np.where(np.isnan(sizes), guessed, least), nan=1.0)

        levels = [agent.cost for agent in measures]
        largest = max(level.largest_size for level in levels) or 1.0
        weights = np.nan_to_num(problem.row_weights * units / sizes, nan=1.0)
        cost, value = max(level.rounding for level in levels), max(agent.largest_value or 0.0 for agent in measures)
        around = [Surroundings(cost, value, terms[entered], unmet[entered]) for entered in rows]
        shares = np.nan_to_num(sizes / largest, nan=1.0)
        return cls(cost_scale(levels), units, problem.rhs / units, weights, shares, around)


def cost_scale(levels: Sequence[CostLevel]) -> float:
    """Return the factor that makes 1 the mean marginal cost of the units that run, for a step of the largest size."""
    least = min(level.least_slope for level in levels)
    if least == np.inf:
        return 1.0
    sizes, largest = sum(level.sizes for level in levels), max(level.largest_size for level in levels) or 1.0
    mean = largest * sum(level.slopes for level in levels) / sizes if sizes else 0.0
    turnover = sum(level.turnover for level in levels)
    mean = min(mean, _TURNOVER * turnover) if turnover else mean
    return 1 / max(mean, least, _ROUNDING * max(level.rounding for level in levels))

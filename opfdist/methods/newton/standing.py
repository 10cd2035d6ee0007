"""Where all agents stand together: the sums and maxima of their surveys."""

from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.messages import Survey
from opfdist.runtime.agents import Agents


class Standing:
    def __init__(self, agents: Agents, surveys: Sequence[Survey], prices: Array) -> None:
        self.prices = prices
        self.mismatch = agents.total([survey.share for survey in surveys]) - agents.scaling.rhs
        names = [name for name in vars(surveys[0]) if name != "share"]
        table = np.array([[getattr(survey, name) for name in names] for survey in surveys])
        total, most = (dict(zip(names, figures.tolist(), strict=True)) for figures in (table.sum(0), table.max(0)))
        self.cost, self.logarithms = total["cost"], total["logarithms"]
        self.violation_sum = total["violation_sum"] + float(np.abs(self.mismatch).sum())
        self.violation_squares = total["violation_squares"] + float(self.mismatch @ self.mismatch)
        self.hidden_cost = abs(total["hidden_cost"] + float(prices @ self.mismatch))
        self.own_violation = most["violation_max"]
        self.violation = max(self.own_violation, float(np.abs(self.mismatch).max(initial=0)))
        self.mean_multiplier = total["multiplier_sum"] / max(total["multiplier_count"], 1)
        # As in Ipopt, errors count relative to the multipliers once those are large.
        self._size = max(1.0, self.mean_multiplier / 100)
        self.dual_error = most["dual_error"] / self._size
        self.gap_sum, self.gap_count, self.gap_max = total["gap_sum"], total["gap_count"], most["gap_max"] / self._size
        self.gap_mean = self.gap_sum / max(self.gap_count, 1)
        self.is_finite = bool(np.isfinite(table).all() and np.isfinite(self.violation_sum))

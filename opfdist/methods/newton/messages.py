"""The messages of a Newton round: a prediction, a direction, and a step whose reply holds the next factorisation.

Each vector has an entry for each coupling row that the agent enters. With K the agent's KKT matrix, A its coupling
matrix and r a right side, a `response` is A·K⁻¹·r: how its share would move if prices stood still.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.newton.constants import COST_ERROR_SHARE, S_MAX, TAU_MIN_ACCEPTED, TAU_MIN_RANGE
from opfdist.runtime.agents import Recipients


@dataclass(frozen=True)
class Layout:
    """The pattern of an agent's W. The last two are empty unless a variable enters several rows."""

    blocks: Array  # W is zero between rows whose numbers here differ
    firsts: Array  # the position of the first row that has the same variable
    ratios: Array  # the row's coefficient, over that of this first row


@dataclass(frozen=True)
class Condensed:
    """The reply to a shift δ for the Hessian."""

    excess: int | None = None  # K's positive eigenvalues less the agent's variables; None if K is singular
    matrix: Array = field(default_factory=lambda: np.empty(0))  # W = A·K⁻¹·Aᵀ, packed as in `schur`
    response: Array = field(default_factory=lambda: np.empty(0))  # for the step that aims at τ = 0


@dataclass(frozen=True)
class Predicted:
    """The step that aims at τ = 0: its longest lengths, and the sums that give Σ gap·z anywhere along it.

    The right side is affine in τ and in the corrector's share, so two responses serve for any choice of them.
    """

    centring: Array  # the response to τ = 1
    correcting: Array  # to the whole of this step's second-order term
    primal_length: float
    dual_length: float
    by_primal: float
    by_dual: float
    by_both: float


@dataclass(frozen=True)
class Aim:
    tau: float
    correction: float  # the share of the predicted step's second-order term
    accuracy: float  # the residual that may stay


@dataclass(frozen=True)
class Direction:
    movement: Array  # A·Δx
    residual: float  # of the agent's rows of the Newton system
    response: Array  # to that residual
    recentring: Array  # the response to Gondzio's corrector
    primal_length: float
    dual_length: float


@dataclass(frozen=True)
class Advance:
    length: float
    dual_length: float
    is_recentred: bool
    shift: float  # for the factorisation at the new point
    least_dual_shift: float  # for that and all later ones


class OwnResiduals(NamedTuple):
    """An agent's cost and KKT errors. Only the cost is in the user's units."""

    cost: float
    barrier_term: float  # for τ = 1
    violation_sum: float
    violation_squares: float
    violation_max: float
    lagrangian_term: float  # yᵀc(x): to first order, what it would cost to meet the constraints
    dual_error: float
    multiplier_sum: float
    multiplier_count: float
    complementarity: float  # Σ gap·z
    complementarity_max: float
    bound_count: float


Report = tuple[Array, OwnResiduals]  # the first is A·x


@dataclass(frozen=True)
class Arrival:
    """A trial point, with work that the coordinator drops if it refuses the point."""

    report: Report
    condensed: Condensed  # at the last point
    local: Report | None = None  # after the inexact local step, if the agent took one


class Residuals:
    """The cost and KKT errors of the whole problem, at the agents' reported point and these prices."""

    def __init__(self, agents: Recipients, reports: Sequence[Report], prices: Array) -> None:
        shares, errors = zip(*reports, strict=True)
        self.prices, by_agent = prices, np.array(errors)
        self.mismatch = agents.total(shares) - agents.scaling.rhs
        total, worst = OwnResiduals(*by_agent.sum(0).tolist()), OwnResiduals(*by_agent.max(0).tolist())
        self.cost, self.barrier_term = total.cost, total.barrier_term
        self.violation_sum = total.violation_sum + float(np.abs(self.mismatch).sum())
        self.violation_squares = total.violation_squares + float(self.mismatch @ self.mismatch)
        self.lagrangian_term = abs(total.lagrangian_term + float(prices @ self.mismatch))
        self.own_violation = worst.violation_max
        self.violation = max(self.own_violation, float(np.abs(self.mismatch).max(initial=0)))
        self.mean_multiplier = total.multiplier_sum / max(total.multiplier_count, 1)
        self.dual_scale = dual_scale = max(1.0, self.mean_multiplier / S_MAX)
        self.dual_error = worst.dual_error / dual_scale
        self.complementarity, self.complementarity_max = total.complementarity, worst.complementarity_max / dual_scale
        self.has_bounds, self.bound_count = total.bound_count > 0, max(total.bound_count, 1)
        self.mean_complementarity = self.complementarity / self.bound_count
        self.is_finite = bool(np.isfinite(by_agent).all() and np.isfinite(self.violation_sum))

    def stationarity(self, tol: float, scale: float) -> float:
        """The worst of the agents' dual, primal and complementarity errors, and of the cost's relative error."""
        mean = (self.complementarity + self.lagrangian_term) / self.bound_count
        excess = mean / (TAU_MIN_ACCEPTED * self.least_tau(tol, scale))
        return max(self.dual_error, self.own_violation, self.complementarity_max, excess * tol)

    def least_tau(self, tol: float, scale: float) -> float:
        """Small enough that Σ gap·z, which bounds the cost's error, is well below the tolerance times the cost."""
        return tol * float(np.clip(COST_ERROR_SHARE * scale * abs(self.cost) / self.bound_count, *TAU_MIN_RANGE))

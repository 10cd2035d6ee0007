"""All that passes between the coordinator and an agent in a Newton round, in the order in which it is sent.

Each vector has an entry for each coupling row that the agent enters. With K the agent's KKT matrix, A its coupling
matrix and r a right side, a `response` is A·K⁻¹·r: how its share would move if prices stood still.
"""

from dataclasses import dataclass

from opfdist.arrays import Array


@dataclass(frozen=True)
class Start:
    """Move `push` inside the bounds, and set the multipliers for barrier τ unless `warm`."""

    prices: Array
    tau: float
    push: float
    warm: bool


@dataclass(frozen=True)
class Soften:
    """Minimise the violation alone, weighted by 1 / softness. A softness of 0 brings back the true problem."""

    softness: float
    prices: Array


@dataclass(frozen=True)
class Condensed:
    """The reply to a shift δ for the Hessian."""

    excess: int | None  # K's positive eigenvalues less the agent's variables; None if K is singular
    matrix: Array  # W = A·K⁻¹·Aᵀ, packed as in `blocks`
    response: Array  # for the step that aims at τ = 0


@dataclass(frozen=True)
class Predicted:
    """The step that aims at τ = 0: its longest lengths, and the sums that give Σ gap·z anywhere along it."""

    primal_length: float
    dual_length: float
    by_primal: float
    by_dual: float
    by_both: float


@dataclass(frozen=True)
class Aim:
    """Aim at gap·z = τ, with this share of the predicted step's second-order term."""

    tau: float
    correction: float


@dataclass(frozen=True)
class Direct:
    price_step: Array
    accuracy: float  # a residual below this is not refined


@dataclass(frozen=True)
class Direction:
    movement: Array  # A·Δx
    residual: float  # of the agent's rows of the Newton system
    response: Array  # to that residual
    primal_length: float
    dual_length: float


@dataclass(frozen=True)
class Advance:
    """Move along the direction, from the point where it was computed."""

    primal_length: float
    dual_length: float
    tau: float


@dataclass(frozen=True)
class SolveLocally:
    tau: float
    rho: float
    tol: float


@dataclass(frozen=True)
class Survey:
    """Where an agent stands. Only the cost is in the user's units."""

    share: Array  # A·x
    cost: float
    logarithms: float  # the barrier term for τ = 1
    violation_sum: float
    violation_squares: float
    violation_max: float
    hidden_cost: float  # yᵀ·violation: to first order, what it would cost to meet the constraints
    dual_error: float
    multiplier_sum: float
    multiplier_count: int
    gap_sum: float  # of gap·z
    gap_max: float
    gap_count: int

"""One agent's barrier problem, and the parts of a primal-dual Newton step on it.

    minimise  scale·f(x) + priceᵀx + ½ Σ curvature·(x − centre)² − τ Σ log(gap)   subject to  c(x) = s + δ_c·y

Each inequality has a bounded slack in s, and each equation a constant. A gap is the distance of an entry of
w = (x, slacks) from one of its bounds, and z holds the gaps' multipliers. A dual regularisation δ_c > 0 turns the
constraints into the penalty ‖c(x) − s‖² / (2δ_c).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.kkt import Kkt
from opfdist.problem.local import Iterate
from opfdist.problem.owners import Owners

_LARGEST_GRADIENT = 100.0  # rows are scaled down to this
_DAMPING = 1e-5  # a slope, times τ, that keeps a variable with a single bound from running away
KEPT_GAP = 0.1  # the share of its gap that a slack must keep, to follow its row
MULTIPLIER_SPREAD = 1e10  # z·gap stays within this factor of τ


@dataclass(frozen=True)
class Step:
    w: Array
    y: Array
    z: Array
    gap: Array


@dataclass(frozen=True)
class Evaluation:
    w: Array
    gap: Array
    objective: float
    residual: Array  # c(x) − s, scaled


def _kkt(functions: Functions, coupled: Array, is_stacked: bool) -> Kkt:
    """Return a system of this pattern. One that an earlier solve has ordered and analysed is used again.

    An agent may run a coupled and a local solver at once, so each kind has its own.
    """
    nlp, (rows, columns), plan = functions.nlp, functions.jacobian_pattern, functions.plan
    kept = plan.factors if functions.hessian_pattern is plan.second.pattern else {}
    if (key := (is_stacked, coupled.tobytes())) not in kept:
        pieces = [functions.hessian_pattern, (rows + nlp.size, columns)]
        kept[key] = Kkt(pieces, nlp.size + nlp.row_count, nlp.size, coupled)
    kkt: Kkt = kept[key]
    kkt.reset_shifts()
    return kkt


class Barrier:
    def __init__(
        self, functions: Functions, scale: float, coupled: Array, sizes: tuple[list[int], list[int]] | None = None
    ) -> None:
        """Where the programmes of several agents are stacked, `sizes` holds their numbers of variables and of rows."""
        nlp = functions.nlp
        self.functions, self.scale, self.n = functions, scale, nlp.size
        self.inequalities = np.flatnonzero(nlp.row_lower < nlp.row_upper)
        self._constants = np.where(nlp.row_lower < nlp.row_upper, 0.0, nlp.row_lower)
        jacobian = functions.first(nlp.start)[1]
        largest = np.full(nlp.row_count, _LARGEST_GRADIENT)
        np.fmax.at(largest, functions.jacobian_pattern[0], np.abs(jacobian))
        self.row_scale = np.maximum(_LARGEST_GRADIENT / largest, 1e-8)
        self._entry_scale = self.row_scale[functions.jacobian_pattern[0]]
        self.column_sizes = np.ones(self.n + len(self.inequalities))  # each entry of w's largest slope in a row, or 1
        np.fmax.at(self.column_sizes, functions.jacobian_pattern[1], np.abs(jacobian) * self._entry_scale)
        self._transposed = functions.jacobian_matrix(jacobian).T

        self.lower = np.append(nlp.lower, (self.row_scale * nlp.row_lower)[self.inequalities])
        self.upper = np.append(nlp.upper, (self.row_scale * nlp.row_upper)[self.inequalities])
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounded = np.append(np.flatnonzero(has_lower), np.flatnonzero(has_upper))
        self.sign = np.repeat([1.0, -1.0], [has_lower.sum(), has_upper.sum()])
        self.bound = np.append(self.lower[has_lower], self.upper[has_upper])
        self._one_sided = (has_lower != has_upper)[self.bounded] * _DAMPING

        self.of_x, self.of_y = map(Owners.of_sizes, sizes or ([self.n], [nlp.row_count]))
        self.of_w = Owners(np.append(self.of_x.places, self.of_y.places[self.inequalities]), self.of_x.count)
        self.of_z = Owners(self.of_w.places[self.bounded], self.of_x.count)

        self.kkt = _kkt(functions, coupled, is_stacked=sizes is not None)
        self.kkt_rows = np.append(np.arange(self.n), self.n + self.inequalities)  # of the entries of w
        self.price = np.zeros(self.n)
        self.curvature: Array | float = 0.0
        self.centre: Array | float = 0.0
        self.delta_c = 0.0

    @property
    def x(self) -> Array:
        return self.point.w[: self.n]

    def start(self, iterate: Iterate, barrier: float, push: float, warm: bool) -> None:
        """Move to an iterate of the scaled cost, at least `push` inside the bounds."""
        span = push * (self.upper - self.lower)
        low = self.lower + np.minimum(push * np.maximum(1, np.abs(np.nan_to_num(self.lower))), span)
        high = self.upper - np.minimum(push * np.maximum(1, np.abs(np.nan_to_num(self.upper))), span)
        low, high = np.where(np.isfinite(self.lower), low, -np.inf), np.where(np.isfinite(self.upper), high, np.inf)
        x = np.clip(iterate.x, low[: self.n], high[: self.n])
        slacks = (self.row_scale * self.functions.values(x)[1])[self.inequalities]
        self.point = self.evaluate(np.append(x, np.clip(slacks, low[self.n :], high[self.n :])))
        self.y = iterate.y / self.row_scale
        self.z = barrier / self.point.gap
        if warm:
            on_slacks = self.y[self.inequalities]
            lower, upper = np.append(iterate.z_lower, -on_slacks), np.append(iterate.z_upper, on_slacks)
            given = np.where(self.sign > 0, lower[self.bounded], upper[self.bounded])
            self.z = np.maximum(given, np.minimum(self.z, np.sqrt(barrier)))

    def save(self) -> dict[str, Any]:
        """Return the state, to be restored. No array is ever changed in place, so none is copied."""
        return dict(vars(self))

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def iterate(self) -> Iterate:
        """Return the current point, for the scaled cost."""
        lower, upper = (self.on_w(self.z * (self.sign == sign))[: self.n] for sign in (1, -1))
        return Iterate(self.x.copy(), self.y * self.row_scale, lower, upper)

    def on_w(self, per_gap: Array) -> Array:
        return np.bincount(self.bounded, per_gap, len(self.lower)).astype(float, copy=False)

    def gaps(self, w: Array) -> Array:
        return self.sign * (w[self.bounded] - self.bound)

    def evaluate(self, w: Array) -> Evaluation:
        objective, values = self.functions.values(w[: self.n])
        residual = self.row_scale * (values - self._constants)
        residual[self.inequalities] -= w[self.n :]
        return Evaluation(w, np.maximum(self.gaps(w), 1e-18), objective, residual)

    def trial(self, step: Step, length: Array | float) -> Evaluation:
        """Return the point along a step. A slack then follows its row, if that leaves it a share of its gaps.

        Otherwise the curvature of a limit that is met would count as a violation: that of a rating does, from a flat
        start at which its gradient is zero.
        """
        return self.followed(self.evaluate(self.point.w + length * step.w))

    def followed(self, point: Evaluation, is_held: Array | bool = False) -> Evaluation:
        """Return the point with each slack at its row's value, unless one of its gaps `is_held` or would close."""
        w, residual = point.w.copy(), point.residual.copy()
        w[self.n :] += residual[self.inequalities]
        gap = self.gaps(w)
        stays = self.on_w(~(gap >= KEPT_GAP * point.gap) | is_held) > 0
        residual[self.inequalities[~stays[self.n :]]] = 0
        return Evaluation(
            np.where(stays, point.w, w), np.where(stays[self.bounded], point.gap, gap), point.objective, residual
        )

    def logarithms(self, point: Evaluation) -> float:
        """Return the barrier term of the cost, for τ = 1."""
        return float(self._one_sided @ point.gap - np.log(point.gap).sum())

    def linearise(self) -> None:
        """Evaluate the derivatives at the current point."""
        self._bound_force = self.on_w(self.sign * self.z)
        y = self.y.copy()
        # An inequality's own multiplier can stray to the wrong sign, and would then bend the Hessian the wrong way.
        y[self.inequalities] = -self._bound_force[self.n :]
        gradient, jacobian, self._hessian = self.functions.second(self.x, y * self.row_scale, self.scale)
        self.gradient = self.scale * gradient
        self._jacobian = self._transposed.data = jacobian * self._entry_scale
        self._lagrangian = np.append(self.gradient + self._transposed @ self.y, -self.y[self.inequalities])

    def slope(self) -> Array:
        """The gradient of the Lagrangian over w, without the bounds' terms."""
        slope = self._lagrangian.copy()
        is_drawn = np.ndim(self.curvature) or self.curvature
        slope[: self.n] += self.price + self.curvature * (self.x - self.centre) if is_drawn else self.price
        return slope

    def mismatch(self) -> Array:
        return self.point.residual - self.delta_c * self.y if self.delta_c else self.point.residual

    def dual_errors(self) -> Array:
        return np.abs(self.slope() - self._bound_force)

    def dual_error(self) -> float:
        return float(self.dual_errors().max(initial=0))

    def factorise(self, shift: Array | float, kept: Array | float = 1.0) -> int:
        """Factorise with `shift` on the Hessian's diagonal, and the slacks eliminated. Return n₊, or -1 if singular.

        A gap whose entry of `kept` is zero adds no stiffness.
        """
        stiffness = self.on_w(kept * self.z / self.point.gap) + shift
        self.slack_stiffness = stiffness[self.n :]
        diagonal = np.full(self.n + len(self.y), -self.delta_c)
        diagonal[: self.n] = stiffness[: self.n] + self.curvature
        diagonal[self.n + self.inequalities] -= 1 / self.slack_stiffness
        return self.kkt.factorise([self._hessian, self._jacobian], diagonal, self.y)

    def right_side(self, barrier: float, correction: Array | float = 0.0) -> Array:
        """Return the right side of the Newton system that aims at z·gap = barrier + correction."""
        self._pull = (barrier + correction) / self.point.gap
        descent = self.on_w(self.sign * (self._pull - barrier * self._one_sided)) - self.slope()
        self._slack_descent = descent[self.n :]
        rhs = np.append(descent[: self.n], -self.mismatch())
        rhs[self.n + self.inequalities] += self._slack_descent / self.slack_stiffness
        return rhs

    def pulled(self, aim: Array | float, damping: float = 0.0) -> Array:
        """Return what the right side gains if z·gap is to be higher by `aim`, of which `damping` is the barrier's."""
        return self.pushed(self.pull(aim, damping))

    def pull(self, aim: Array | float, damping: float = 0.0) -> Array:
        """Return the same as forces on the entries of w."""
        return self.on_w(self.sign * (aim / self.point.gap - damping * self._one_sided))

    def pushed(self, forces: Array) -> Array:
        """Return what the right side gains from forces on the entries of w."""
        rhs = np.append(forces[: self.n], np.zeros(len(self.y)))
        rhs[self.n + self.inequalities] = forces[self.n :] / self.slack_stiffness
        return rhs

    def respond(self, forces: Array, violations: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the Δw and Δy that answer these forces on w, and mend these violations of the constraints."""
        rhs = self.pushed(forces)
        rhs[self.n :] -= violations
        solution = self.kkt.solve(rhs)
        slacks = (forces[self.n :] + solution[self.n + self.inequalities]) / self.slack_stiffness
        return np.append(solution[: self.n], slacks), solution[self.n :]

    def step(self, solution: Array) -> Step:
        """Recover the whole step from the solution for the last right side."""
        y = solution[self.n :]
        w = np.append(solution[: self.n], (self._slack_descent + y[self.inequalities]) / self.slack_stiffness)
        gap = self.sign * w[self.bounded]
        return Step(w, y, self._pull - self.z * (1 + gap / self.point.gap), gap)

    def longest(self, step: Step) -> tuple[float, float]:
        """Return the step lengths at which the first gap, and the first multiplier, reach zero."""
        shrinks = (step.gap / self.point.gap).min(initial=0), (step.z / self.z).min(initial=0)
        return -1 / min(shrinks[0], -1e-3), -1 / min(shrinks[1], -1e-3)

    def longest_each(self, step: Step) -> tuple[Array, Array]:
        """Return the same for each agent."""
        shrinks = self.of_z.largest(-step.gap / self.point.gap), self.of_z.largest(-step.z / self.z)
        return 1 / np.maximum(shrinks[0], 1e-3), 1 / np.maximum(shrinks[1], 1e-3)

    def errors(self, barrier: float) -> Array:
        """Return each agent's KKT error, at a point that has been linearised."""
        primal, dual = self.of_y.largest(np.abs(self.point.residual)), self.of_w.largest(self.dual_errors())
        return np.maximum(np.maximum(primal, dual), self.of_z.largest(np.abs(self.point.gap * self.z - barrier)))

    def are_convex(self) -> Array:
        """Return, for each agent, whether its part of the last factor has the inertia of a minimum."""
        places, count = np.append(self.of_x.places, self.of_y.places), self.of_x.count
        excess = self.kkt.is_positive() * 1.0 - (np.arange(len(places)) < self.n)
        return np.bincount(places, excess, count) == 0

    def go_back(self, state: dict[str, Any], agents: Array) -> None:
        """Return the chosen agents to a saved state."""
        if agents.all():
            self.restore(state)
        elif agents.any():
            self.point = self.evaluate(np.where(self.of_w.spread(agents), state["point"].w, self.point.w))
            self.y = np.where(self.of_y.spread(agents), state["y"], self.y)
            self.z = np.where(self.of_z.spread(agents), state["z"], self.z)
            self.linearise()

    def move(
        self, point: Evaluation, step: Step, y_length: Array | float, z_length: Array | float, barrier: Array | float
    ) -> None:
        self.point = point
        self.y = self.y + y_length * step.y
        central = barrier / point.gap
        self.z = np.clip(self.z + z_length * step.z, central / MULTIPLIER_SPREAD, central * MULTIPLIER_SPREAD)

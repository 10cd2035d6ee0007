"""An agent's side of ALADIN: it solves its own problem, and says how that solution would answer to forces.

The answer is on a short vector v: the steps of its coupled variables, and of the variables whose limits it watches.
Each is scaled so that the agent's KKT matrix K holds it with a spring of stiffness 1. Under forces u on them,

    v = drift + (τ⁺ − τ)·by_tau + W·u,    with W the block of K⁻¹ on v.

K has no barrier term for a watched limit, since the coordinator keeps that term whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import constants as c
from opfdist.methods.aladin.local import BarrierSolver
from opfdist.methods.aladin.watch import Watch
from opfdist.methods.base import begins
from opfdist.methods.newton import constants as newton
from opfdist.methods.newton.local import ipopt_steps
from opfdist.methods.newton.messages import Report
from opfdist.methods.newton.schur import lower_entries, split_rows
from opfdist.methods.newton.side import NewtonSide
from opfdist.problem.local import Iterate
from opfdist.runtime.operations import operation


@dataclass(frozen=True)
class Terms:
    """What an agent's problem is given. Each vector has an entry for each coupling row that the agent enters."""

    prices: Array  # λ
    weights: Array  # R, of the proximal term
    tau: float


@dataclass(frozen=True)
class Move:
    """The coupled step, as far as it concerns one agent."""

    targets: Array  # for its terms in the coupling rows
    forces: Array  # u, from which it predicts its next solution
    length: float  # the share of that prediction to follow
    tau: float  # at the end of the whole step
    is_retry: bool  # whether it shortens the last step, in place of following the last model


@dataclass(frozen=True)
class Model:
    """How an agent's solution answers to forces. It has a block for each independent part of the agent's problem.

    In each block, v has the coupled variables first, and then the watched ones.
    """

    coupled: Array  # the number of coupled variables in each block
    watched: Array  # and of watched ones
    matrix: Array  # W: the lower triangle of each block
    drift: Array
    by_tau: Array
    nearness: Array  # for each watched variable, 1 / its distance from its lower and its upper limit, or 0 without one
    places: Array  # for each coupling row, the entry of v that is in it
    coefficients: Array  # and that entry's factor
    excess: int  # K's positive eigenvalues less the agent's variables


@dataclass(frozen=True)
class Solved:
    report: Report
    pulls: Array  # what the proximal term adds to the price of each row
    model: Model


@begins("aladin.begin")
class AladinSide(NewtonSide):
    """Both operations reply None if the agent finds no solution."""

    fewest_watched, warm_steps, cold_steps = c.FEWEST_WATCHED, c.WARM_STEPS, c.COLD_STEPS

    @property
    def uses_ipopt(self) -> bool:
        return self.setup.settings.nlp_solver != "casadi"

    def lead(self, members: Sequence[Self]) -> None:
        super().lead(members)
        barrier, chosen = self.barrier, self.setup.settings.sigma or {}
        assert self._first is not None
        self._start, self._solver = self._first, BarrierSolver(barrier, self.setup.tol)
        self._coupled, self._variable_of_row = np.unique(self._coupling.columns, return_inverse=True)
        self._watch = Watch(barrier, self._coupled, self.fewest_watched)
        self._sigma = np.concatenate([member.local.per_variable(chosen) for member in members])
        unnamed = np.concatenate([member.local.per_variable(dict.fromkeys(chosen, 0.0)) for member in members])
        self._inner_curvature = (self.setup.settings.rho or c.RHO) * self._sigma * (unnamed == 0)
        self._inner_curvature[self._coupled] = 0

    @operation("aladin.open")
    def open(self, terms: Terms, is_warm: bool) -> Solved | None:
        """Solve from the run's start, which is also the target."""
        barrier, start = self.barrier, self._start
        self._pose(terms, self._coupling.times(start.x), start.x)
        if is_warm:
            barrier.start(start, terms.tau, terms.tau, warm=True)
            self._solver.enter(barrier.point.w, barrier.y, barrier.z, np.full(barrier.of_x.count, terms.tau))
        return self._reply() if (is_warm and self._minimise(self.warm_steps)) or self._minimise_afresh() else None

    @operation("aladin.solve")
    def solve(self, terms: Terms, move: Move) -> Solved | None:
        """Follow the coupled step, and solve from there."""
        barrier = self.barrier
        if not move.is_retry:
            self._last = barrier.point, barrier.y, barrier.z
            self._change, self._was_unwatched = self._predict(move.forces, move.tau), self._is_unwatched
        origin = self._last[0].w, *self._last[1:]
        w, y, z = (now + move.length * change for now, change in zip(origin, self._change, strict=True))
        self._pose(terms, move.targets, w[: barrier.n])
        # The further the prediction lies beyond the limits, the more room the first steps need.
        gap = barrier.gaps(w)
        beyond = self._solver.mean(-np.minimum(np.minimum(gap, z), 0) * np.minimum(np.abs(gap - z), 1))
        self._solver.enter(w, y, z, np.maximum(np.minimum(beyond, c.HIGHEST_LIFT), terms.tau))
        if not (self._minimise(self.warm_steps) or self._minimise_from_last() or self._minimise_afresh()):
            return None
        self._watch.compare(gap, self._was_unwatched)
        return self._reply()

    def _pose(self, terms: Terms, targets: Array, near: Array) -> None:
        """Set the prices and the proximal term. An inner variable that Σ names is drawn to its value in `near`."""
        barrier, coupling, coupled = self.barrier, self._coupling, self._coupled
        self._weights, self._targets, self._tau = terms.weights * self._sigma[coupling.columns], targets, terms.tau
        self._springs, centre = coupling.gram(self._weights), near.copy()
        centre[coupled] = coupling.transposed_times(self._weights * targets)[coupled] / self._springs[coupled]
        barrier.price, barrier.centre = coupling.transposed_times(terms.prices), centre
        barrier.curvature = self._springs + self._inner_curvature

    def _minimise_from_last(self) -> bool:
        """Go back to the last solution, which meets the constraints, and leave it along a higher barrier."""
        barrier = self.barrier
        barrier.point, barrier.y, barrier.z = self._last
        barrier.linearise()
        tau = max(self._tau, c.HIGHEST_LIFT)
        return self._solver.solve(tau, self.cold_steps) and self._minimise(self.cold_steps)

    def _minimise_afresh(self) -> bool:
        barrier = self.barrier
        barrier.start(Iterate.primal(self._start.x, len(self._start.y)), *newton.COLD_START, warm=False)
        barrier.linearise()
        return self._minimise(self.cold_steps)

    def _minimise(self, limit: int) -> bool:
        """A user's Ipopt solves first. Our own steps then only polish its answer, and leave a factor there."""
        barrier, setup = self.barrier, self.setup
        if self.uses_ipopt:
            first_tau = float(self._solver.mean(barrier.point.gap * barrier.z).max())
            ipopt_steps(barrier, setup, first_tau, self._tau, setup.tol, newton.EXACT_IPOPT_STEPS, warm=True)
        return self._solver.solve(self._tau, limit)

    def _reply(self) -> Solved | None:
        barrier = self.barrier
        barrier.curvature = self._springs
        report, pulls = self.report(), self._weights * (self._coupling.times(barrier.x) - self._targets)
        barrier.centre = barrier.x  # the springs stay in K, but pull no more
        model = self._model(self._watch.choose(self._springs))
        is_sound = model is not None and np.isfinite(model.matrix.sum() + model.drift.sum() + model.by_tau.sum())
        return Solved(report, pulls, model) if model is not None and is_sound else None

    def _model(self, watched: Array) -> Model | None:
        """Factorise K with a spring in place of the barrier on each `watched` entry of w, and read the model."""
        barrier, coupled, blocks, tau = self.barrier, self._coupled, self._watch.blocks, self._tau
        softest = np.ones(len(self._watch.widths))
        np.minimum.at(softest, blocks[coupled], self._springs[coupled])
        self._added = np.bincount(watched, softest[blocks[watched]], len(blocks))
        self._is_unwatched = self._added[barrier.bounded] == 0
        if (positive := barrier.factorise(self._added, self._is_unwatched)) < 0:
            return None
        order = np.argsort(blocks[np.append(coupled, watched)], kind="stable")
        self._picked = picked = np.append(coupled, watched)[order]  # the entries of w that make up v
        self._scales = scales = np.sqrt(np.append(self._springs[coupled], self._added[watched]))[order]
        self._is_watched = order >= len(coupled)
        self._unbalanced = barrier.pull(tau, tau) - barrier.slope()
        nearness = np.zeros((len(blocks), 2))
        nearness[barrier.bounded, (barrier.sign < 0).astype(int)] = 1 / barrier.point.gap
        places = np.argsort(order)[self._variable_of_row]
        return Model(
            coupled=self._watch.widths,
            watched=np.bincount(blocks[watched], minlength=len(softest)),
            matrix=self._inverse_blocks(),
            drift=scales * barrier.respond(self._unbalanced, barrier.mismatch())[0][picked],
            by_tau=scales * barrier.respond(barrier.pull(self._is_unwatched, 1.0))[0][picked],
            nearness=(nearness[picked] / scales[:, None])[self._is_watched].ravel(),
            places=places,
            coefficients=self._coupling.coefficients / scales[places],
            excess=positive - barrier.n,
        )

    def _inverse_blocks(self) -> Array:
        """Return W. K has a slack's row in its place, so a slack of stiffness σ has the entry 1/σ + K⁻¹/σ²."""
        barrier, picked, blocks = self.barrier, self._picked, self._watch.blocks[self._picked]
        if not len(picked):
            return np.empty(0)
        is_slack = picked >= barrier.n
        factors = np.where(is_slack, 1 / self._scales, self._scales)
        rows, columns = lower_entries(split_rows(np.arange(len(picked)), blocks))
        border = barrier.kkt.factor.border(barrier.kkt_rows[picked], blocks, is_used_once=True)
        entries = border.inverse_entries(rows, columns)
        return factors[rows] * factors[columns] * entries + (is_slack[rows] & (rows == columns))

    def _predict(self, on_v: Array, tau: float) -> tuple[Array, Array, Array]:
        """Return the changes of w, y and z that the model expects from these forces and this τ."""
        barrier, size, change = self.barrier, len(self._added), tau - self._tau
        forces = np.bincount(self._picked, self._scales * on_v, size)
        w, y = barrier.respond(
            self._unbalanced + barrier.pull(change * self._is_unwatched, change) + forces, barrier.mismatch()
        )
        linearised = (tau - barrier.z * barrier.sign * w[barrier.bounded]) / barrier.point.gap
        # What is left of the force on a watched variable, without its spring, is the change in its limits' push.
        on_watched = np.bincount(self._picked, self._scales * on_v * self._is_watched, size)
        push = barrier.pull(self._tau) + on_watched - self._added * w
        z = np.where(self._is_unwatched, linearised, np.maximum(barrier.sign * push[barrier.bounded], 0))
        return w, y, z - barrier.z

"""Solves one agent's own problem from a nearby point: by Newton steps through its own factorisation, or by Ipopt."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Setup
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.schur import Shifts
from opfdist.problem.barrier import Barrier, Step
from opfdist.problem.compiled_barrier import barrier_for
from opfdist.problem.ipopt import Augmentation, Outcome, solve_nlp
from opfdist.problem.local import Iterate, LocalProblem


@dataclass(frozen=True)
class Failure:
    message: str
    infeasible: bool


def local_direction(barrier: Barrier, tau: float, tol: float) -> Step:
    """Return the Newton step of the barrier problem at fixed prices, from its present factor."""
    rhs = barrier.right_side(tau)
    solution = barrier.kkt.solve(rhs)
    residual = rhs - barrier.kkt.times(solution)
    if np.abs(residual).max(initial=0) > c.LOCAL_RESIDUAL * tol:
        solution += barrier.kkt.solve(residual)
    return barrier.step(solution)


def newton_steps(barrier: Barrier, tau: float, tol: float, limit: int, shifts: Shifts) -> float:
    """Take up to `limit` steps on the agent's barrier problem. Return its KKT error, or infinity after a bad step."""
    error = float(barrier.errors(tau)[0])
    for _ in range(limit):
        if not error > tol:
            break
        if not any(barrier.factorise(shift) == barrier.n for shift in shifts):
            return np.inf
        step = local_direction(barrier, tau, tol)
        primal, dual = (min(1.0, c.LOCAL_FRACTION_TO_BOUNDARY * length) for length in barrier.longest(step))
        if primal < c.LOCAL_TINY_STEP:
            return np.inf
        barrier.move(barrier.trial(step, primal), step, primal, dual, tau)
        barrier.linearise()
        error = float(barrier.errors(tau)[0])
    return error if np.isfinite(error) else np.inf


def ipopt_steps(
    barrier: Barrier, setup: Setup, first_tau: float, tau: float, tol: float, limit: int, warm: bool
) -> Outcome:
    """Let Ipopt solve the agent's barrier problem for τ, from `first_tau` down, and move there if it does."""
    options = {
        "mu_init": max(first_tau, tau),
        "mu_target": tau,
        "tol": tol,
        "constr_viol_tol": tol,
        "compl_inf_tol": min(tol, tau / 2),
        "max_iter": limit,
    }
    extra = Augmentation(barrier.scale, barrier.price, barrier.curvature, barrier.centre)
    outcome = solve_nlp(barrier.functions, barrier.iterate(), setup.settings, options, extra=extra, warm=warm)
    if outcome.solved:
        barrier.start(outcome.iterate, tau, push=c.LOCAL_PUSH * tau, warm=True)
        barrier.linearise()
    return outcome


class LocalSolver:
    """Solves a sequence of problems that differ in their linear and proximal terms, each from the last solution."""

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        self._setup, self._shifts = setup, Shifts()
        self._barrier = barrier_for(local.functions, setup.scale, np.empty(0, int))
        self._is_warm = setup.start is not None
        tau, push = c.LOCAL_WARM_START if self._is_warm else c.LOCAL_COLD_START
        self._barrier.start(local.iterate(setup.start).scaled(setup.scale), tau, push, self._is_warm)
        self._barrier.linearise()

    def solve(self, extra: Augmentation, tau: float, tol: float) -> Failure | None:
        """Minimise `extra`'s objective at the set-up's scale, with barrier τ. A failure leaves the point as it was."""
        barrier = self._barrier
        barrier.price = extra.linear + np.zeros(barrier.n)
        barrier.curvature, barrier.centre = extra.curvature, extra.centre
        before = barrier.save()
        if self._is_warm and self._setup.settings.nlp_solver == "casadi":
            if newton_steps(barrier, tau, tol, c.EXACT_STEPS, self._shifts) <= tol:
                return None
            barrier.restore(before)
        for warm in (True, False) if self._is_warm else (False,):
            first_tau = c.LOCAL_IPOPT_WARM_TAU if warm else c.LOCAL_COLD_START[0]
            outcome = ipopt_steps(barrier, self._setup, first_tau, tau, tol, c.EXACT_IPOPT_STEPS, warm)
            if outcome.solved:
                self._is_warm = True
                return None
        return Failure(outcome.message, outcome.infeasible)

    def save(self) -> dict[str, Any]:
        return self._barrier.save()

    def restore(self, state: dict[str, Any]) -> None:
        self._barrier.restore(state)

    def refresh(self) -> None:
        """Take note that the functions have changed."""
        self._barrier.point = self._barrier.evaluate(self._barrier.point.w)
        self._barrier.linearise()

    def convexifying_shift(self, curvature: Array) -> float:
        """Return a shift at which the Hessian, with this `curvature`, curves up along the constraints that bind."""
        barrier = self._barrier
        barrier.curvature = curvature
        return next((shift for shift in self._shifts if barrier.factorise(shift) == barrier.n), 0.0)

    @property
    def objective(self) -> float:
        """f(x), in the cost's own units."""
        return self._barrier.point.objective

    def iterate(self) -> Iterate:
        """Return the last solution, with multipliers for the scaled cost."""
        return self._barrier.iterate()

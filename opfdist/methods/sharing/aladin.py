"""ALADIN for the sharing problem, after Jiang, Sauerteig, Houska and Worthmann (2020).

The members are strictly convex, so their local problems need no proximal term. The dual function is then at hand as
a merit function, and the coupled step, condensed onto the coupling rows, is an ascent direction for it.

If `rho` is given, `run_proximal` follows the paper, with its proximal term and its ℓ1 merit test.
"""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run, begins
from opfdist.methods.sharing.members import ARMIJO, Coordinator, Members, Totals
from opfdist.problem.batch import banded
from opfdist.runtime.operations import operation

_ROUNDING = 1e-12  # the relative change of the dual function that rounding errors can cause
# The compliance is how far an active row yields in the coupled step, as a multiple of a member's share of the mismatch.
_MAX_COMPLIANCE = 10.0  # the rows then hardly hold at all
_FEW_ROUNDS, _HURRIED_COMPLIANCE = 3, 0.5  # under so tight a cap, there is no time to mend a firm step that fails
_BACKTRACKING = 0.01, 0.9  # the range of the factor on a failed step, which keeps the search from optimality still
_SHORT_STEP = 0.25  # a step fell short if the slope at its end is above this share of the first: Wolfe's c₂


@begins("sharing_aladin.begin")
class DualSide(Members):
    @operation("sharing_aladin.local_step")
    def local_step(self, prices: Array, keep: bool) -> Totals:
        """Each member minimises fᵢ(x) + λᵀAᵢx over its own constraints."""
        return self.respond(keep, self.priced(prices))

    @operation("sharing_aladin.curvature")
    def curvature(self, give: float) -> Array:
        return self.condense(self.sets.factorise(self.qps, give))


@dataclass(frozen=True)
class Trial:
    prices: Array
    merit: float  # the dual function
    mismatch: Array  # its gradient


def share_by_aladin(run: Run) -> None:
    if run.settings.rho is not None:
        run_proximal(run)
        return
    coordinator, agents = Coordinator(run, DualSide), run.agents
    problem = coordinator.problem

    def attempt(prices: Array, phase: str) -> Trial:
        totals = coordinator.add(agents.ask(DualSide.local_step, prices, coordinator.keep))
        mismatch = coordinator.mismatch(totals, prices)
        coordinator.record(totals, mismatch, 0.0, prices, phase)  # exact local solves leave no stationarity error
        return Trial(prices, totals.cost + float(prices @ (mismatch + prices / (2 * problem.penalty))), mismatch)

    def direction(base: Trial, compliance: float) -> Array:
        give = compliance * math.sqrt(np.mean(base.mismatch**2)) / problem.members
        return coordinator.coupled_step(agents.ask(DualSide.curvature, give), base.mismatch)

    # A firm step is exact if no active set changes.
    compliance = _HURRIED_COMPLIANCE if run.monitor.max_iter <= _FEW_ROUNDS else 0.0
    base, length = attempt(coordinator.start, "start"), 0.0
    while run.monitor.verdict is None:
        if not length:
            step, length = direction(base, compliance), 1.0
        trial = attempt(base.prices + length * step, "shortened" if length < 1 else "soft" if compliance else "firm")
        if _ascends(base, trial):
            base, compliance, length = trial, _next_compliance(compliance, base, trial, length), 0.0
        else:
            length *= _shortening(base, trial)
    if run.monitor.verdict.status == "iteration_limit":  # the next solve of a closed loop goes on from here
        run.monitor.prices = base.prices + (length * step if length else direction(base, max(compliance, 1.0)))


def _ascends(base: Trial, trial: Trial) -> bool:
    predicted = base.mismatch @ (trial.prices - base.prices)
    return bool(trial.merit - base.merit >= ARMIJO * predicted - _ROUNDING * abs(base.merit))


def _shortening(base: Trial, trial: Trial) -> float:
    """Return the share of a failed step at which the tangents at its ends meet: the dual function has sharp ridges."""
    step = trial.prices - base.prices
    first, last = base.mismatch @ step, trial.mismatch @ step
    return float(np.clip((trial.merit - base.merit - last) / (first - last), *_BACKTRACKING)) if first > last else 0.5


def _next_compliance(compliance: float, base: Trial, trial: Trial, length: float) -> float:
    """Soften the active rows after a step that went too far, and firm them up after one that fell short."""
    if length < 1:
        return min(max(1.0, 2 * compliance), _MAX_COMPLIANCE)
    step = trial.prices - base.prices
    return compliance / 2 if trial.mismatch @ step > _SHORT_STEP * (base.mismatch @ step) else compliance


@begins("sharing_proximal.begin")
class ProximalSide(Members):
    _factor: Array | None = None  # of H, in the last coupled step
    _prices: Array
    _pull: Array  # ρQ(v − u)

    @operation("sharing_proximal.local_step")
    def local_step(self, prices: Array, keep: bool) -> Totals:
        """Finish the coupled step to u, then minimise ½vᵀQv + λᵀAv + (ρ/2)‖v − u‖²_Q over each member's constraints."""
        rho, hessian, self._centre = self.setup.settings.rho or 1.0, self.qps.hessian, self.plan
        if self._factor is not None:
            self._centre = self.plan - banded.solve(self._factor, self.priced(prices - self._prices) - self._pull)
        totals = self.respond(keep, self.priced(prices) - rho * hessian.times(self._centre), hessian.scaled(1 + rho))
        self._prices, self._pull = prices, rho * hessian.times(self.plan - self._centre)
        return totals

    @operation("sharing_proximal.distance")
    def distance(self) -> float:
        return float(np.abs(self.plan - self._centre).max())

    @operation("sharing_proximal.curvature")
    def curvature(self, firm: bool) -> tuple[Array, Array]:
        """Return W, and how ΣAᵢuᵢ would move at unchanged prices. The active rows are held firmly, or not at all."""
        self._factor = self.sets.factorise(self.qps, 0.0 if firm else math.inf)
        drift = self.qps.coupling.times(banded.solve(self._factor, self._pull)) @ self.counts
        return self.condense(self._factor), drift


def run_proximal(run: Run) -> None:
    coordinator, agents = Coordinator(run, ProximalSide), run.agents
    prices, phase = coordinator.start, "start"
    weight, best = 0.0, (math.inf, 0.0)  # the merit's weight, and the cost and mismatch of the last firm step
    while True:
        totals = coordinator.add(agents.ask(ProximalSide.local_step, prices, coordinator.keep))
        mismatch, stationarity = coordinator.mismatch(totals, prices), max(agents.ask(ProximalSide.distance))
        if coordinator.record(totals, mismatch, stationarity, prices, phase):
            return
        weight, error = max(weight, 2 * np.abs(prices).max()), float(np.abs(mismatch).sum())
        cost = totals.cost + float(prices @ prices) / (2 * coordinator.problem.penalty)
        firm = bool(cost + weight * error + ARMIJO * (stationarity + error) <= best[0] + weight * best[1])
        best, phase = ((cost, error), "firm") if firm else (best, "free")
        triangles, drifts = zip(*agents.ask(ProximalSide.curvature, firm), strict=True)
        prices = prices + coordinator.coupled_step(triangles, mismatch + agents.total(drifts))

"""ALADIN for the sharing problem, after Jiang, Sauerteig, Houska and Worthmann (2020).

The members are strictly convex, so their local problems need no proximal term. The dual function is then at hand as
a merit function, and the coupled step, condensed onto the coupling rows, is an ascent direction for it.
"""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run, begins
from opfdist.methods.sharing.coordinator import ARMIJO, Coordinator
from opfdist.methods.sharing.members import Members, Totals
from opfdist.methods.sharing.proximal import run_proximal
from opfdist.runtime.operations import operation

_ROUNDING = 1e-12  # the relative change of the dual function that rounding errors can cause
# The compliance is how far an active row yields in the coupled step, as a multiple of a member's share of the mismatch.
_MAX_COMPLIANCE = 10.0  # the rows then hardly hold at all
_FEW_ROUNDS, _HURRIED_COMPLIANCE = 3, 0.5  # under so tight a cap, there is no time to mend a firm step that fails
_BACKTRACKING = 0.01, 0.9  # the range of the factor on a failed step, which keeps the search from standing still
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

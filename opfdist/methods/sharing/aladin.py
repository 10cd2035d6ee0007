"""ALADIN for the sharing problem, after Jiang, Sauerteig, Houska and Worthmann (2020).

The members are strictly convex, so their local problems need no proximal term. The dual function is then at hand as
a merit function, and the coupled step, condensed onto the coupling rows, is an ascent direction for it.
"""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run
from opfdist.methods.sharing.coordinator import Coordinator
from opfdist.methods.sharing.curvature import condense, coupled_step
from opfdist.methods.sharing.members import Members, Offer, Totals
from opfdist.methods.sharing.proximal import run_proximal

_ASCENT = 1e-4  # the share of the predicted gain that a step must reach
_ROUNDING = 1e-12
_SOFTEST = 10.0
_FEW_ROUNDS = 3


def local_step(members: Members, offer: Offer) -> Totals:
    """Each member minimises fᵢ(x) + λᵀAᵢx over its own constraints."""
    return members.respond(offer.keep, members.priced(offer.prices))


def curvature(members: Members, give: float) -> Array:
    return condense(members, members.sets.factorise(members.qps, give))


@dataclass(frozen=True)
class Trial:
    prices: Array
    merit: float  # the dual function
    mismatch: Array  # its gradient


def run_aladin(run: Run) -> None:
    if run.settings.rho is not None:
        run_proximal(run, run.settings.rho)
        return
    coordinator = Coordinator(run)

    def attempt(prices: Array, phase: str) -> Trial:
        totals = coordinator.collect(local_step, Offer(prices, coordinator.keep))
        mismatch = coordinator.mismatch(totals, prices)
        coordinator.record(totals, mismatch, 0.0, prices, phase)  # exact local solves leave no stationarity error
        return Trial(prices, totals.cost + float(prices @ (mismatch + prices / (2 * coordinator.penalty))), mismatch)

    def direction(base: Trial, softness: float) -> Array:
        give = softness * math.sqrt(np.mean(base.mismatch**2)) / coordinator.members
        return coupled_step(run.agents.ask(curvature, give), coordinator.penalty, base.mismatch)

    # A firm step is exact if no active set changes, but under a tight cap there is no time to mend one that fails.
    softness = 0.5 if run.monitor.max_iter <= _FEW_ROUNDS else 0.0
    base, length = attempt(coordinator.start, "start"), 0.0
    while run.monitor.verdict is None:
        if not length:
            step, length = direction(base, softness), 1.0
        trial = attempt(base.prices + length * step, "shortened" if length < 1 else "soft" if softness else "firm")
        if _ascends(base, trial):
            base, softness, length = trial, _next_softness(softness, base, trial, length), 0.0
        else:
            length *= _shortening(base, trial)
    if run.monitor.verdict.status == "iteration_limit":  # the next solve of a closed loop goes on from here
        run.monitor.prices = base.prices + (length * step if length else direction(base, max(softness, 1.0)))


def _ascends(base: Trial, trial: Trial) -> bool:
    predicted = base.mismatch @ (trial.prices - base.prices)
    return bool(trial.merit - base.merit >= _ASCENT * predicted - _ROUNDING * abs(base.merit))


def _shortening(base: Trial, trial: Trial) -> float:
    """Return the share of a failed step at which the tangents at its ends meet: the dual function has sharp ridges."""
    step = trial.prices - base.prices
    first, last = base.mismatch @ step, trial.mismatch @ step
    return float(np.clip((trial.merit - base.merit - last) / (first - last), 0.01, 0.9)) if first > last else 0.5


def _next_softness(softness: float, base: Trial, trial: Trial, length: float) -> float:
    """Soften the active rows after a step that went too far, and firm them up after one that fell short."""
    if length < 1:
        return min(max(1.0, 2 * softness), _SOFTEST)
    step = trial.prices - base.prices
    return softness / 2 if trial.mismatch @ step > base.mismatch @ step / 4 else softness


METHOD = Method(run_aladin, max_iter=500, is_scaled=False)

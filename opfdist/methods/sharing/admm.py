"""ADMM for the sharing problem (Boyd et al. 2011, section 7.3), with over-relaxation and an adaptive penalty."""

import math

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run, begins
from opfdist.methods.sharing.members import Coordinator, Members, Totals
from opfdist.problem.batch.banded import Stack
from opfdist.runtime.operations import operation

_RELAXATION = 1.6  # α, within Boyd's range of 1.5 to 1.8
_FIRST_RHO = 3.0  # times the geometric mean of the members' curvature and the coordinator's
_ADAPT_EVERY, _ADAPT_UNTIL = 5, 300  # rounds; ρ must settle for ADMM to converge
_IMBALANCE, _RHO_FACTOR = 5, 2.0  # μ and τ of residual balancing: ρ doubles or halves if one is five times the other
_BALANCE = 300.0  # the ratio of stationarity to a member's share of the mismatch that converged fastest in trials


@begins("sharing_admm.begin")
class AdmmSide(Members):
    _centre: Array | None = None

    @operation("sharing_admm.local_step")
    def local_step(
        self, prices: Array, correction: Array, rho: float, alpha: float, keep: bool
    ) -> tuple[Totals, float]:
        """Each member minimises fᵢ(x) + λᵀAᵢx + (ρ/2)‖Aᵢx − aᵢ‖², about a centre aᵢ that only it knows.

        `correction` is its part in closing the mismatch. Also return the largest |Aᵢxᵢ − aᵢ|.
        """
        qps, last = self.qps, self.qps.coupling.times(self.plan)
        centre = last if self._centre is None else self._centre + alpha * (last - self._centre)
        self._centre = centre = centre - correction[:, None]
        linear = qps.coupling.transposed_times(prices[:, None] - rho * centre)
        totals = self.respond(keep, linear, Stack(qps.hessian.pattern, qps.hessian.values + rho * qps.gram.values))
        return totals, float(np.abs(qps.coupling.times(self.plan) - centre).max())


def share_by_admm(run: Run) -> None:
    coordinator, agents, settings = Coordinator(run, AdmmSide), run.agents, run.settings
    count, penalty, curvature = coordinator.problem.members, coordinator.problem.penalty, coordinator.problem.curvature
    rho = settings.rho or _FIRST_RHO * math.sqrt(curvature * penalty * count)
    relaxation = 1.0 if settings.plain else _RELAXATION
    prices, centres = coordinator.start, coordinator.add(agents.ask(Members.totals)).shares
    correction = np.zeros(len(prices))
    while True:
        replies = agents.ask(AdmmSide.local_step, prices, correction, rho, relaxation, coordinator.keep)
        totals = coordinator.add([sums for sums, _ in replies])
        stationarity = rho / curvature * max(distance for _, distance in replies)
        mismatch = coordinator.mismatch(totals, prices)
        if coordinator.record(totals, mismatch, stationarity, prices, "admm"):
            return
        # The coordinator's step: the nearest centres whose sum it would choose at the new prices.
        relaxed = centres + relaxation * (totals.shares - centres)
        correction = (relaxed - coordinator.problem.rhs - prices / penalty) / (count + rho / penalty)
        prices, centres = prices + rho * correction, relaxed - count * correction
        rounds = len(run.monitor.history)
        if not (settings.plain or settings.rho) and rounds % _ADAPT_EVERY == 0 and rounds <= _ADAPT_UNTIL:
            rho *= _rebalance(_BALANCE * np.abs(mismatch).max() / count, stationarity)


def _rebalance(primal: float, dual: float) -> float:
    return _RHO_FACTOR if primal > _IMBALANCE * dual else 1 / _RHO_FACTOR if dual > _IMBALANCE * primal else 1.0

"""ALADIN for the sharing problem with the proximal term and ℓ1 merit test of Jiang et al. (2020), where ρ = 1."""

import math

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run, begins
from opfdist.methods.sharing.coordinator import ARMIJO, Coordinator
from opfdist.methods.sharing.members import Members, Totals
from opfdist.problem.batch import banded
from opfdist.runtime.operations import operation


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

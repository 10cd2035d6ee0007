"""ADMM on the separable problem."""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run, Setup, Side
from opfdist.methods.first_order.anderson import Anderson
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import Iterate, LocalProblem


@dataclass(frozen=True)
class Offer:
    values: Array
    cost: float
    failure: tuple[str, str] | None


class AdmmSide(Side):
    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self.point, self.warm = local.iterate(setup.start).scaled(setup.scale), False

    def iterate(self) -> Iterate:
        return self.point.scaled(1 / self.setup.scale)

    def open(self, penalties: Array) -> Array:
        self.penalties = penalties
        return self.local.coupling.times(self.point.x)

    def solve(self, aims: Array) -> Offer:
        local, coupling = self.local, self.local.coupling
        curvature = coupling.gram(self.penalties)
        centre = coupling.transposed_times(self.penalties * aims) / np.where(curvature > 0, curvature, 1)
        extra = Augmentation(self.setup.scale, 0.0, curvature, centre)
        for warm in (True, False)[not self.warm :]:
            options = {"tol": self.setup.tol / 1e3, "max_iter": 300, "mu_init": 1e-7 if warm else 0.1}
            outcome = solve_nlp(local.functions, self.point, self.setup.settings, options, extra=extra, warm=warm)
            if outcome.solved:
                break
        self.point, self.warm = outcome.iterate, True
        failure = None if outcome.solved else (outcome.verdict, f"In {local.name}, {outcome.message}.")
        return Offer(coupling.times(self.point.x), local.functions.values(self.point.x)[0], failure)


def run_admm(run: Run) -> None:
    agents, monitor, problem = run.agents, run.monitor, run.agents.problem
    rows, ends = np.concatenate(agents.rows), np.cumsum([len(own) for own in agents.rows])[:-1]
    members = np.maximum(np.bincount(rows, minlength=len(problem.rhs)), 1)
    penalties = (run.settings.rho or 0.5) * problem.row_weights**2
    root, anderson = np.sqrt(penalties[rows]), Anderson(0 if run.settings.plain else 30)
    agents.begin(AdmmSide, run.setups())
    values = agents.ask_each(AdmmSide.open, agents.spread(penalties))
    excess = (agents.total(values) - problem.rhs) / members
    aims = np.concatenate(values) - (excess + run.start_prices() / penalties)[rows]
    best, fallback = np.inf, aims
    while True:
        offers = agents.ask_each(AdmmSide.solve, np.split(aims, ends))
        for offer in offers:
            if offer.failure:
                return monitor.end("infeasible" if offer.failure[0] == "infeasible" else "failed", offer.failure[1])
        values = np.concatenate([offer.values for offer in offers])
        mismatch = agents.total([offer.values for offer in offers]) - problem.rhs
        own_prices = penalties[rows] * (values - aims)
        prices = np.bincount(rows, own_prices, len(members)) / members
        stationarity = float(np.abs((own_prices - prices[rows]) / problem.row_weights[rows]).max(initial=0))
        cost = sum(offer.cost for offer in offers)
        if monitor.record(cost, mismatch, stationarity, prices / agents.objective_scale(), "admm"):
            return None
        following = values - (mismatch / members + prices / penalties)[rows]
        residual = root * (following - aims)
        if np.linalg.norm(residual) > 2 * best:
            anderson.forget()
            aims, best = fallback, np.inf
        else:
            best, fallback = min(best, float(np.linalg.norm(residual))), following
            aims = anderson.advance(root * aims, residual) / root


METHOD = Method(run_admm, tol=1e-4, max_iter=3000)

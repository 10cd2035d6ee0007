"""ADMM for the sharing problem (Boyd et al. 2011, section 7.3), with over-relaxation and an adaptive penalty."""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run
from opfdist.methods.sharing.coordinator import Coordinator
from opfdist.methods.sharing.members import Members, Totals
from opfdist.problem.batch.stack import Stack

_RELAXATION = 1.6
_ADAPT_EVERY, _ADAPT_UNTIL = 5, 300  # rounds; ρ must settle for ADMM to converge
_BALANCE = 300.0  # the ratio of stationarity to a member's share of the mismatch that converged fastest in trials


@dataclass(frozen=True)
class Offer:
    prices: Array
    correction: Array  # each member's part in closing the mismatch
    rho: float
    relaxation: float
    keep: bool


@dataclass(frozen=True)
class Reply(Totals):
    spread: float  # the furthest that a member's Aᵢxᵢ lies from its centre


def local_step(members: Members, offer: Offer) -> Reply:
    """Each member minimises fᵢ(x) + λᵀAᵢx + (ρ/2)‖Aᵢx − aᵢ‖², about a centre aᵢ that only it knows."""
    qps = members.qps
    last = qps.coupling.times(members.plan)
    centre = last if members.notes is None else members.notes + offer.relaxation * (last - members.notes)
    members.notes = centre = centre - offer.correction[:, None]
    linear = qps.coupling.transposed_times(offer.prices[:, None] - offer.rho * centre)
    totals = members.respond(
        offer.keep, linear, Stack(qps.hessian.pattern, qps.hessian.values + offer.rho * qps.gram.values)
    )
    return Reply(totals.cost, totals.shares, float(np.abs(qps.coupling.times(members.plan) - centre).max()))


def first_guess(members: Members, _: None) -> Totals:
    return members.totals()


def run_admm(run: Run) -> None:
    coordinator, settings = Coordinator(run), run.settings
    count, penalty, curvature = coordinator.members, coordinator.penalty, coordinator.curvature
    rho = settings.rho or 3 * math.sqrt(curvature * penalty * count)  # between the two sides' curvatures
    relaxation = 1.0 if settings.plain else _RELAXATION
    prices, centres = coordinator.start, coordinator.collect(first_guess, None).shares
    correction = np.zeros(len(prices))
    while True:
        replies = run.agents.ask(local_step, Offer(prices, correction, rho, relaxation, coordinator.keep))
        totals = coordinator.add(replies)
        stationarity = rho / curvature * max(reply.spread for reply in replies)
        mismatch = coordinator.mismatch(totals, prices)
        if coordinator.record(totals, mismatch, stationarity, prices, "admm"):
            return
        # The coordinator's step: the nearest centres whose sum it would choose at the new prices.
        relaxed = centres + relaxation * (totals.shares - centres)
        correction = (relaxed - coordinator.target - prices / penalty) / (count + rho / penalty)
        prices, centres = prices + rho * correction, relaxed - count * correction
        rounds = len(run.monitor.history)
        if not (settings.plain or settings.rho) and rounds % _ADAPT_EVERY == 0 and rounds <= _ADAPT_UNTIL:
            rho *= _rebalance(_BALANCE * np.abs(mismatch).max() / count, stationarity)


def _rebalance(primal: float, dual: float) -> float:
    return 2.0 if primal > 5 * dual else 0.5 if dual > 5 * primal else 1.0


METHOD = Method(run_admm, tol=1e-4, max_iter=5000, is_scaled=False)

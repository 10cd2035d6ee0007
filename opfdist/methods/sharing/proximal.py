"""ALADIN for the sharing problem with the proximal term and ℓ1 merit test of Jiang et al. (2020), where ρ = 1."""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.sharing.coordinator import Coordinator
from opfdist.methods.sharing.curvature import condense, coupled_step
from opfdist.methods.sharing.members import Members, Offer, Totals
from opfdist.problem.batch import banded

_DESCENT = 1e-4


@dataclass
class Notes:
    rho: float
    centre: Array  # u
    prices: Array | None = None
    factor: Array | None = None  # of H
    pull: Array | None = None  # ρQ(v − u)


def prepare(members: Members, rho: float) -> None:
    members.notes = Notes(rho, members.plan)


def local_step(members: Members, offer: Offer) -> Totals:
    """Finish the coupled step, then minimise ½vᵀQv + λᵀAv + (ρ/2)‖v − u‖²_Q over each member's own constraints."""
    notes, hessian = members.notes, members.qps.hessian
    if notes.factor is not None:
        force = members.priced(offer.prices - notes.prices) - notes.pull
        notes.centre = members.plan - banded.solve(notes.factor, force)
    linear = members.priced(offer.prices) - notes.rho * hessian.times(notes.centre)
    totals = members.respond(offer.keep, linear, hessian.scaled(1 + notes.rho))
    notes.prices, notes.pull = offer.prices, notes.rho * hessian.times(members.plan - notes.centre)
    return totals


def distance(members: Members, _: None) -> float:
    return float(np.abs(members.plan - members.notes.centre).max())


def curvature(members: Members, firm: bool) -> tuple[Array, Array]:
    """Return W, and how ΣAᵢuᵢ would move at unchanged prices. The active rows are held firmly, or not at all."""
    notes = members.notes
    notes.factor = members.sets.factorise(members.qps, 0.0 if firm else math.inf)
    drift = members.qps.coupling.times(banded.solve(notes.factor, notes.pull)) @ members.counts
    return condense(members, notes.factor), drift


def run_proximal(run: Run, rho: float) -> None:
    coordinator, agents = Coordinator(run), run.agents
    agents.ask(prepare, rho)
    prices, phase = coordinator.start, "start"
    weight, best = 0.0, (math.inf, 0.0)  # the merit's weight, and the cost and mismatch of the last firm step
    while True:
        totals = coordinator.collect(local_step, Offer(prices, coordinator.keep))
        mismatch, stationarity = coordinator.mismatch(totals, prices), max(agents.ask(distance, None))
        if coordinator.record(totals, mismatch, stationarity, prices, phase):
            return
        weight = max(weight, 2 * np.abs(prices).max())
        cost, error = totals.cost + float(prices @ prices) / (2 * coordinator.penalty), float(np.abs(mismatch).sum())
        firm = bool(cost + weight * error + _DESCENT * (stationarity + error) <= best[0] + weight * best[1])
        best, phase = ((cost, error), "firm") if firm else (best, "free")
        triangles, drifts = zip(*agents.ask(curvature, firm), strict=True)
        prices = prices + coupled_step(triangles, coordinator.penalty, mismatch + agents.total(drifts))

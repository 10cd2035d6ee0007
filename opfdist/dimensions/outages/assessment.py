"""Measures the state after one outage: its loadings, its voltages, and the action that it needs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.models.component import Snapshot, State, unit_scale
from opfdist.models.components.dclines import dcline_flows
from opfdist.models.components.outage import INTACT, Lost, Response
from opfdist.models.forms.base import branch_limits
from opfdist.problem.violation import Violation

NOISE_MW = 1e-5
_UNMOVED = 1e-5  # times the size of its place: a smaller change in a set-point is the solver's tolerance
FIGURES = (
    "max_loading_percent",
    "vm_min_pu",
    "vm_max_pu",
    "redispatch_mw",
    "shed_mw",
    "overload_mva",
    "cost",
    "lost_load_mw",
)


@dataclass(frozen=True)
class Assessment:
    """An outage's state, as the check finds it."""

    key: Key
    violation: Violation
    figures: dict[str, float]
    passed: tuple[str, ...]  # the kinds of soft limit that it needs
    action: str
    set_points: Array | None  # P, Q and vm of each generator, unless the grid settles by itself
    dcline_points: Mapping[int, Array]  # of each DC line that moves: what it injects, and vm, by end


def assess(cell: Cell, states: Mapping[Key, State], is_acted_on: bool, own_buses: int | None = None) -> Assessment:
    """`is_acted_on` says that the state is no plain power flow, but has set-points that were chosen for it.

    Any buses after the first `own_buses` stand for other regions, and do not count.
    """
    seen = snapshot(cell, states, own_buses)
    network, state, base = seen.network, seen.state, seen.network.base_mva
    amounts: dict[str, float] = {}
    cost = 0.0
    for soft_violation in (entry for part in cell.components for entry in part.soft_violations(seen)):
        counts = soft_violation.is_real(network) & seen.is_own(soft_violation.element)
        if amount := float(soft_violation.amounts[counts].sum()) * unit_scale(soft_violation.unit, base):
            amounts[soft_violation.kind] = amounts.get(soft_violation.kind, 0.0) + amount
            hourly = float((soft_violation.price * soft_violation.amounts)[counts].sum())
            cost += cell.weight * hourly * unit_scale(soft_violation.unit, base)
    limits = branch_limits(network, state)
    loading = np.abs(seen.flows)[np.isfinite(limits)] / limits[np.isfinite(limits)]
    lost, response = cell.component(Lost), cell.component(Response)
    is_left, intact = ~np.isin(network.gens.id, lost.gens), seen.linked[INTACT]
    redispatch = np.abs(state.pg - intact.pg)[is_left].sum() * base if response.shares is None else 0.0
    vm = state.vm[lost.is_live(network) & seen.is_own("bus")]
    vm = vm if len(vm) else np.full(1, np.nan)  # a whole region may be cut off
    figures = [100 * loading.max() if len(loading) else np.nan, vm.min(), vm.max(), redispatch]
    figures += (amounts.get("shed", 0.0), amounts.get("overload", 0.0), cost)
    figures.append((lost.demand.clip(min=0).sum() - intact.pg[~is_left].clip(max=0).sum()) * base)

    if is_acted_on or _has_other_set_points(seen, response, is_left):
        action = ", ".join(["set-points", *amounts])
    else:
        action = "redispatch" if redispatch > NOISE_MW else "none"
    set_points = np.array(
        [state.pg * base, state.qg * base, np.where(lost.is_live(network), state.vm, np.nan)[network.gens.bus]]
    )
    return Assessment(
        cell.key,
        worst(excesses(cell, seen).values()),
        dict(zip(FIGURES, map(float, figures), strict=True)),
        tuple(amounts),
        action,
        None if action == "none" else set_points,
        _moved_dclines(seen, lost),
    )


def _has_other_set_points(seen: Snapshot, response: Response, is_left: Array) -> bool:
    """Return whether a unit has changed a power that it would keep by itself."""
    gens, state, intact = seen.network.gens, seen.state, seen.linked[INTACT]
    p_change = np.where(np.isin(gens.id, response.ids), 0.0, state.pg - intact.pg)
    q_change = np.where(np.isin(gens.id, response.keeping_q), state.qg - intact.qg, 0.0)
    return bool((np.hypot(p_change, q_change) > _UNMOVED * seen.network.sizes("gen"))[is_left].any())


def _moved_dclines(seen: Snapshot, lost: Lost) -> dict[int, Array]:
    network, lines = seen.network, seen.network.dclines
    before, after = (-dcline_flows(network, state) for state in (seen.linked[INTACT], seen.state))
    has_moved = (np.abs(after - before) > _UNMOVED * network.sizes("dcline")).any(axis=0)
    after, vm = after * network.base_mva, seen.state.vm[[lines.from_bus, lines.to_bus]]
    return {
        int(lines.id[at]): np.array([after[:, at].real, after[:, at].imag, vm[:, at]])
        for at in np.flatnonzero(has_moved & ~np.isin(lines.id, lost.dclines))
    }

"""The cheap test of an outage: the power flow that follows if no operator acts, by Newton's method.

It only proposes a state, which the check then judges. Units that regulate their voltage keep it while their Q lasts,
and the units share the imbalance.
"""

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.grid.network import Network
from opfdist.models.component import State
from opfdist.models.components.outage import Lost, Response
from opfdist.results.price_parts import factorised, injection_slopes

_STEPS = 25
_SWITCHES = 6  # rounds in which buses at a limit on Q let go of their voltage
_SETTLED = 1e-9  # times a bus's size
_SLOW = 0.25  # a step that leaves more of the mismatch asks for a new Jacobian


def proposed_state(cell: Cell, intact: State, holds_voltages: bool) -> State | None:
    """Return None if the power flow has no solution nearby."""
    state = without_purchases(cell, intact)
    network = cell.settled(state)
    gens, count, has_q = network.gens, len(network.buses), "q" in cell.form.powers
    response = cell.component(Response)
    shares, lost = np.zeros(len(gens)), (intact.pg - state.pg).sum()
    shares[network.find("gen", response.ids)] = _shares(response, network, state, lost)
    is_regulating = (gens.q_min < gens.q_max) & np.isnan(gens.q_per_p) & has_q
    is_regulating &= holds_voltages | ~np.isin(gens.id, response.keeping_q)
    for _ in range(_SWITCHES):
        is_held = (np.bincount(gens.bus, is_regulating, count) > 0) | (not has_q)
        needed = _solve(cell, network, state, shares, is_held)
        if needed is None:
            return None
        if not has_q:
            break
        is_spent = _share_out(network, state, is_regulating, needed.imag)
        if holds_voltages or not is_spent.any():
            break
        is_regulating &= ~is_spent[gens.bus]
    return state


def without_purchases(cell: Cell, intact: State) -> State:
    """Return a copy of the intact state that passes no soft limit, and in which lost equipment gives nothing."""
    state, gens = State(**{name: values.copy() for name, values in vars(intact).items()}), cell.actual.gens
    for quantity in (own for part in cell.components if part.is_soft for own in part.quantities if own.is_variable):
        getattr(state, quantity.name)[:] = 0.0
    is_blocked = np.isin(cell.network.dclines.id, cell.component(Lost).dclines)
    for quantity in (own for own in cell.quantities.values() if own.element == "dcline" and own.is_variable):
        getattr(state, quantity.name)[is_blocked] = 0.0
    state.pg, state.qg = np.clip(state.pg, gens.p_min, gens.p_max), np.clip(state.qg, gens.q_min, gens.q_max)
    return state


def _shares(response: Response, network: Network, state: State, lost: float) -> Array:
    """A correction goes to the units that have room for it, upwards if power is lost and else both ways."""
    if response.shares is not None:
        return response.shares
    at = network.find("gen", response.ids)
    up, down = network.gens.p_max[at] - state.pg[at], state.pg[at] - network.gens.p_min[at]
    room = np.minimum(np.minimum(response.room, up if lost > 0 else np.minimum(up, down)), response.widest)
    return room / (room.sum() or 1.0)


def mismatch(cell: Cell, network: Network, state: State) -> Array:
    """Return the power that each bus lacks."""
    flows, branches = cell.form.branch_flows(network, state), network.branches
    entering = [pair for part in (cell.form, *cell.components) for pair in part.injections(network, state)]
    buses, powers = map(
        np.concatenate, zip(*entering, (branches.from_bus, -flows[0]), (branches.to_bus, -flows[1]), strict=True)
    )
    return -np.bincount(buses, powers.real, len(network.buses)) - 1j * np.bincount(
        buses, powers.imag, len(network.buses)
    )


def _solve(cell: Cell, network: Network, state: State, shares: Array, is_held: Array) -> Array | None:
    """Move the state to the power flow, and return what is still lacking, which is Q at the buses that are held.

    The response takes the place of the angle at its island's reference bus. Other islands are balanced already.
    """
    buses, count = network.buses, len(network.buses)
    at_bus = np.bincount(network.gens.bus, shares, count)
    reference = np.flatnonzero(np.isfinite(buses.va_reference))[0]
    is_equation = np.append(np.isnan(buses.va_reference), ~is_held)
    is_equation[reference] = bool(shares.any())
    factor, before = None, np.inf
    for _ in range(_STEPS):
        lacking = mismatch(cell, network, state)
        residual = np.append(lacking.real, lacking.imag)[is_equation]
        size = np.abs(residual / np.tile(buses.size, 2)[is_equation]).max(initial=0)
        if size < _SETTLED or (size < 1e3 * _SETTLED and size >= before):  # or only rounding errors are left
            return lacking
        if not np.isfinite(size) or state.vm.min() <= 0:
            return None
        if factor is None or size > _SLOW * before:
            try:
                factor = factorised(_jacobian(cell, network, state, is_equation, at_bus, reference))
            except RuntimeError:
                return None
        step, change, before = factor.solve(-residual), np.zeros(2 * count), size
        change[is_equation] = step
        response, change[reference] = change[reference], 0.0
        state.va, state.vm = state.va + change[:count], state.vm * (1 + change[count:])
        state.pg = state.pg + shares * response
    return None


def bus_slopes(cell: Cell, network: Network, state: State) -> tuple[Array, Array, Array]:
    """Return what `injection_slopes` does, for the cell's form."""
    buses, columns, slopes = injection_slopes(network, state)
    if cell.form.is_linear:
        slope = np.tile(1 / (network.branches.z_from.imag * network.branches.tap), 2)
        slopes = np.concatenate([slope, -slope, np.zeros(len(slopes) - 2 * len(slope), complex)])
    return buses, columns, slopes


def _jacobian(
    cell: Cell, network: Network, state: State, is_equation: Array, shares: Array, reference: int
) -> sparse.csc_array:
    """Return the slopes of P and Q out of each bus, in the angles and in log vm. `shares` go by bus."""
    buses, columns, slopes = bus_slopes(cell, network, state)
    rows, columns = np.append(buses, len(network.buses) + buses), np.tile(columns, 2)
    values = np.append(slopes.real, slopes.imag)
    places, responding = np.cumsum(is_equation) - 1, np.flatnonzero(shares)
    values = np.append(values * (columns != reference), -shares[responding])
    rows, columns = np.append(rows, responding), np.append(columns, np.full(len(responding), reference))
    kept = is_equation[rows] & is_equation[columns]
    return sparse.csc_array((values[kept], (places[rows[kept]], places[columns[kept]])), (places[-1] + 1,) * 2)


def _share_out(network: Network, state: State, is_regulating: Array, needed: Array) -> Array:
    """Give each bus's units the Q that it lacks, by their room. Return the buses whose units cannot give it all."""
    gens, count = network.gens, len(network.buses)
    wanted = needed[gens.bus]
    room = np.where(wanted > 0, gens.q_max - state.qg, state.qg - gens.q_min)
    room = np.where(is_regulating, np.minimum(room, np.abs(wanted)), 0.0)
    total = np.bincount(gens.bus, room, count)
    state.qg = (
        state.qg + np.sign(wanted) * room * np.minimum(np.abs(needed) / np.where(total > 0, total, 1), 1)[gens.bus]
    )
    return (total < np.abs(needed) - _SETTLED * network.buses.size) & (np.bincount(gens.bus, is_regulating, count) > 0)

"""The two tests of an outage. Each only proposes a state, which the independent check then judges.

`power_flow` finds what follows if no operator acts. `with_new_set_points` looks for voltage set-points and corrections
that meet the limits. Both take their equations and derivatives from an `OutageModel`.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfdist.arrays import Array
from opfdist.dimensions.outages.outage_model import AfterOutage, OutageModel
from opfdist.grid.network import Network
from opfdist.models.component import State, outside
from opfdist.models.components.outage import Response
from opfdist.problem.barrier import Barrier
from opfdist.problem.compiled_barrier import barrier_for
from opfdist.problem.functions import Functions
from opfdist.problem.local import Iterate

# The power flow:
_NEWTON_STEPS = 25
_SWITCHES = 6  # rounds in which buses at a limit on Q let go of their voltage
_SETTLED = 1e-9  # times a bus's size
_SLOW = 0.25  # a step that leaves more of the mismatch asks for a new Jacobian
_NEARLY_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}

# The search for set-points:
_BARRIER_STEPS = 30
_HELD = 1e30  # this curvature holds a variable, and keeps the pattern
_DAMPING = 0.01  # the curvature on all others, which shortens the steps
_PATIENCE, _PROGRESS = 8, 0.7  # it gives up after so many steps that leave more than this share of the least error
_PUSH, _RATING_PUSH = 0.05, 0.005  # the start's distance from each limit, in its unit
_FRACTION_TO_BOUNDARY = 0.95
_NO_ROOM = 1e-6  # a variable with a narrower range stays
_FEASIBLE = 1e-7  # times a bus's size, or a rating


def power_flow(after: AfterOutage, holds_voltages: bool) -> State | None:
    """Units that regulate their voltage keep it while their Q lasts, and the units share the imbalance.

    Return None if there is no solution nearby.
    """
    network, response = after.network, after.cell.component(Response)
    gens, model = network.gens, after.model(has_common_response=True, has_ratings=False)
    shares = np.zeros(len(gens))
    shares[network.find("gen", response.ids)] = _shares(response, after)
    functions = model.functions(after.numbers | {"share": shares})
    is_regulating = after.can_regulate & (holds_voltages | ~np.isin(gens.id, response.keeping_q))
    # The response balances the first reference bus. Other islands are balanced already.
    is_reference = np.isfinite(network.buses.va_reference)
    is_balanced, first, ranks = ~is_reference, is_reference.argmax(), 1 + np.arange(len(network.buses))
    is_balanced[first] = shares.any()
    variables = after.numbers
    for _ in range(_SWITCHES):
        is_pv = np.bincount(gens.bus, is_regulating, len(network.buses)) > 0
        vm_ranks = (len(ranks) + ranks) * ~is_pv  # each unknown has the rank of its own bus's equation
        by_name = {"va": ranks * ~is_reference, "response": ranks[first] * is_balanced[first], "vm": vm_ranks}
        unknowns = _in_order(model.by_column(by_name) * model.nlp.units)
        equations = _in_order(model.by_row({"p_balance": ranks * is_balanced, "q_balance": vm_ranks}))
        if (solved := _newton(functions, model.by_column(variables), unknowns, equations)) is None:
            return None
        variables = model.variables(solved[0], functions)
        if not after.has_q:
            break
        if variables["vm"].min() <= 0:
            return None
        qg = after.start.qg + variables["q_change"]
        given, is_spent = _share_out(network, qg, is_regulating, model.rows("q_balance", solved[1]))
        variables["q_change"] += given
        if holds_voltages or not is_spent.any():
            break
        is_regulating &= ~is_spent[gens.bus]
    return after.state(variables)


def _shares(response: Response, after: AfterOutage) -> Array:
    """A correction goes to the units that have room for it, upwards if power is lost and else both ways."""
    if response.shares is not None:
        return response.shares
    gens, pg, at = after.network.gens, after.start.pg, after.network.find("gen", response.ids)
    up, down = (gens.p_max - pg)[at], (pg - gens.p_min)[at]
    room = np.minimum(np.minimum(response.room, up if after.lost_power > 0 else np.minimum(up, down)), response.widest)
    return room / (room.sum() or 1.0)


def _newton(functions: Functions, x: Array, unknowns: Array, equations: Array) -> tuple[Array, Array] | None:
    """Solve these equations for these variables. Return the point, and the values of all rows there.

    The factor is an LU with pivoting. That of the barrier solver squares the condition, and fails on couplers.
    """
    x, factor, before = x.copy(), None, np.inf
    for _ in range(_NEWTON_STEPS):
        values = functions.values(x)[1]
        mismatch = np.abs(values[equations]).max(initial=0)
        if mismatch < _SETTLED or before <= mismatch < 1e3 * _SETTLED:  # or only rounding errors are left
            return x, values
        if not np.isfinite(mismatch) or len(unknowns) != len(equations):
            return None
        if factor is None or mismatch > _SLOW * before:
            try:
                factor = splu(_jacobian(functions, x, unknowns, equations), **_NEARLY_SYMMETRIC)
            except RuntimeError:
                return None
        x[unknowns] -= factor.solve((values * functions.nlp.row_units)[equations]) / functions.nlp.units[unknowns]
        before = mismatch
    return None


def _jacobian(functions: Functions, x: Array, unknowns: Array, equations: Array) -> sparse.csc_array:
    """Return a square part of the model's Jacobian. It is in per unit, where the diagonal makes good pivots."""
    nlp, (rows, columns), count = functions.nlp, functions.jacobian_pattern, len(unknowns)
    slopes = functions.first(x)[1] * nlp.row_units[rows] / nlp.units[columns]
    row_places, column_places = np.full(nlp.row_count, -1), np.full(nlp.size, -1)
    row_places[equations] = column_places[unknowns] = np.arange(count)
    rows, columns = row_places[rows], column_places[columns]
    is_kept = (rows >= 0) & (columns >= 0) & (slopes != 0)
    return sparse.csc_array((slopes[is_kept], (rows[is_kept], columns[is_kept])), (count, count))


def _in_order(ranks: Array) -> Array:
    """Return the positions of the ranks above zero, from the lowest."""
    chosen = np.flatnonzero(ranks)
    return chosen[np.argsort(ranks[chosen])]


def _share_out(network: Network, qg: Array, is_regulating: Array, needed: Array) -> tuple[Array, Array]:
    """Share the Q that each bus lacks among its units, by their room.

    Return what each unit adds, and the buses whose units cannot give it all.
    """
    gens, count, wanted = network.gens, len(network.buses), needed[network.gens.bus]
    room = np.where(wanted > 0, gens.q_max - qg, qg - gens.q_min)
    room = np.where(is_regulating, np.minimum(room, np.abs(wanted)), 0.0)
    total = np.bincount(gens.bus, room, count)
    given = np.sign(wanted) * room * np.minimum(np.abs(needed) / np.where(total > 0, total, 1), 1)[gens.bus]
    is_short = total < np.abs(needed) - _SETTLED * network.buses.size
    return given, is_short & (np.bincount(gens.bus, is_regulating, count) > 0)


def with_new_set_points(after: AfterOutage, holds_voltages: bool) -> State | None:
    """Take the barrier solver's steps towards the middle of the limits, and stop at the first power flow within them.

    Return None if the steps find none.
    """
    model = after.model(after.cell.component(Response).shares is not None, has_ratings=True)
    functions, is_free = _within_limits(after, model, holds_voltages)
    nlp, barrier = functions.nlp, barrier_for(functions, 1.0, coupled=np.empty(0, int))
    barrier.start(Iterate.primal(nlp.start, nlp.row_count), 1.0, _RATING_PUSH, warm=False)
    barrier.curvature, least, idle, length = np.where(is_free, _DAMPING, _HELD), np.inf, 0, 0.0
    for _ in range(_BARRIER_STEPS):
        error = _violation(barrier)
        if error < _FEASIBLE:
            return after.state(model.variables(barrier.x, functions))
        least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
        barrier.centre = barrier.x
        barrier.linearise()
        if idle >= _PATIENCE or not np.isfinite(error) or barrier.factorise(0.0) < 0:
            break
        is_centring = length < 1  # after a full step, only the power flow is left to settle
        right_side = barrier.right_side(float(is_centring))
        solution = barrier.kkt.solve(right_side)
        step = barrier.step(solution + barrier.kkt.solve(right_side - barrier.kkt.times(solution)))
        step = step if is_centring else replace(step, z=step.z + barrier.z)
        length, dual_length = (min(_FRACTION_TO_BOUNDARY * longest, 1.0) for longest in barrier.longest(step))
        barrier.move(barrier.trial(step, length), step, length, dual_length, 1.0)
    return None


def _violation(barrier: Barrier) -> float:
    """Return how far the rows lie outside their bounds. A slack may lag behind a row that is within them."""
    nlp, values = barrier.functions.nlp, barrier.point.residual.copy()
    values[nlp.row_lower < nlp.row_upper] += barrier.point.w[barrier.n :]
    return float(outside(values / barrier.row_scale, nlp.row_lower, nlp.row_upper).max(initial=0))


def _within_limits(after: AfterOutage, model: OutageModel, holds_voltages: bool) -> tuple[Functions, Array]:
    """Return the equations with this outage's bounds and a start inside them, and which variables can move."""
    buses, gens, start = after.network.buses, after.network.gens, after.start
    is_held = (np.bincount(gens.bus, after.can_regulate, len(buses)) > 0) & holds_voltages
    shares, response_range = _response_range(after)
    ranges = {
        "va": np.where(np.isnan(buses.va_reference), [[-np.inf], [np.inf]], start.va),
        "vm": np.where(is_held, start.vm, [buses.vm_min.clip(min=0), buses.vm_max]),
        "q_change": np.where(after.can_regulate, [gens.q_min, gens.q_max] - start.qg, 0.0),
        "response": response_range,
    }
    lower, upper = (model.by_column({name: both[side] for name, both in ranges.items()}) for side in (0, 1))
    is_free, push = upper - lower > _NO_ROOM, np.minimum(_PUSH, (upper - lower) / 4)
    x = np.clip(model.by_column(after.numbers), lower + push, upper - push)
    lower, upper = np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf)
    return model.functions(after.numbers | {"share": shares}, lower=lower, upper=upper, start=x), is_free


def _response_range(after: AfterOutage) -> tuple[Array, Array]:
    """Return each unit's share, and the bounds on the common response, or else on each unit's correction."""
    gens, response = after.network.gens, after.cell.component(Response)
    at, shares = after.network.find("gen", response.ids), np.zeros(len(gens))
    ranges = np.array([gens.p_min, gens.p_max]) - after.start.pg
    if response.shares is None:
        room = np.zeros(len(gens))
        room[at] = response.room
        return 1.0 * (room > 0), np.clip(ranges, -room, room)
    shares[at] = response.shares
    if not shares.any():
        return shares, np.zeros((2, 1))
    down, up = ranges[:, shares > 0] / shares[shares > 0]
    return shares, np.array([[down.max()], [up.min()]])

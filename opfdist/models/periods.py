"""The OPF of one region over consecutive periods: a single-period OPF on each `model.period[t]`, and what joins them.

    minimise Σₜ hours·costₜ + penalty·Σₜ (pg_stepₜ² + qg_stepₜ²)

`model.before` holds the output and the energy that the first period starts from. They are given numbers, or copies
of another agent's last period.
"""

from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Expression, Objective, Param, quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Ramps, Schedule
from opfdist.models.elements import add_parameters, add_variables, index_set
from opfdist.models.opf import add_opf
from opfdist.models.storage import add_storage, entries
from opfdist.problem.rows import Rows, Term

# The constraint through which each carried variable enters the next period.
CARRIED_BY = {"pg": "pg_ramp", "qg": "qg_ramp", "energy": "energy_balance"}


def build_periods(network: Network, schedule: Schedule, model: str, first: int = 0, label: int | str = 1) -> Any:
    """Return the model of the schedule's periods, numbered from `first`."""
    pyomo_model = ConcreteModel(name=f"region {label}")
    pyomo_model.region = label
    pyomo_model.base_mva = network.base_mva
    pyomo_model.hours = schedule.hours
    pyomo_model.periods = index_set(list(range(first, first + len(schedule))))
    pyomo_model.before = previous = Block()
    pyomo_model.period = Block(pyomo_model.periods)
    for name, gens in schedule.carried().items():
        add_variables(previous, name, gens.tolist(), network.sizes_of(gens))
    for block in pyomo_model.period.values():
        add_opf(block, network, model)
        _add_prices(block, network.gens.id[schedule.is_priced], network.base_mva)
        _add_ramps(block, previous, network, schedule.ramps)
        if len(schedule.storage):
            add_storage(block, previous, network, schedule.storage, schedule.hours)
        previous = block
    costs = (schedule.hours * block.cost + block.ramp_cost for block in pyomo_model.period.values())
    pyomo_model.objective = Objective(expr=quicksum(costs))
    set_schedule(pyomo_model, network, schedule)
    return pyomo_model


def _add_prices(block: Any, gens: Array, base_mva: float) -> None:
    if len(gens):
        add_parameters(block, "price", gens.tolist(), np.zeros(len(gens)))
        block.fee = Param(mutable=True, initialize=0.0)
        block.cost.expr += block.fee + quicksum(base_mva * price * block.pg[gen] for gen, price in block.price.items())


def _add_ramps(block: Any, previous: Any, network: Network, ramps: Ramps) -> None:
    """pg − previous pg = pg_step, with −down ≤ pg_step ≤ up. Q has steps too where they are priced, but no limit."""
    costs = []
    for name, linked, down, up in (
        ("pg", ramps.links_p, ramps.down, ramps.up),
        ("qg", ramps.links_q, np.inf, np.inf),
    ):
        if not linked.any():
            continue
        gens = index_set(ramps.id[linked])
        block.add_component(f"{name}_ramped", gens)
        down, up = (np.broadcast_to(limit, len(ramps))[linked] for limit in (down, up))
        add_variables(block, f"{name}_step", gens, network.gen_sizes[linked], -down, up, np.zeros(len(gens)))
        step = block.component(f"{name}_step")
        change = entries(block.component(name), gens) - entries(previous.component(name), gens)
        block.add_component(CARRIED_BY[name], Rows(gens, Term(change - entries(step, gens), np.arange(len(gens)))))
        weights = ramps.penalty[linked].tolist()
        costs += [weight * step[gen] ** 2 for gen, weight in zip(gens, weights, strict=True) if weight]
    block.ramp_cost = Expression(expr=quicksum(costs))


def set_schedule(pyomo_model: Any, network: Network, schedule: Schedule) -> None:
    """Set the loads, limits, prices and initial values. No component is added or built again.

    Only what the profile changes is touched, so that what a user has set elsewhere stays.
    """
    for period, block in enumerate(pyomo_model.period.values()):
        _set_period(block, network, schedule, period)
    first, last = (pyomo_model.period[t] for t in (pyomo_model.periods.first(), pyomo_model.periods.last()))
    for name, gens in schedule.carried().items():
        for gen in gens.tolist():
            pyomo_model.before.component(name)[gen].set_value(first.component(name)[gen].value, skip_validation=True)
    if pyomo_model.periods.first() == 0:
        _set_initial(pyomo_model.before, first, schedule)
    storage = schedule.storage
    for gen, lower, upper in zip(storage.id.tolist(), storage.e_final_min, storage.e_final_max, strict=True):
        _bound(last.energy[gen], lower, upper)


def _set_period(block: Any, network: Network, schedule: Schedule, period: int) -> None:
    now, changed = schedule.network_at(network, period), np.unique(network.loads.bus[schedule.load_varies])
    buses, demand = network.buses.id[changed].tolist(), now.demand()[changed]
    for name, values in (("pd", demand.real), ("qd", demand.imag)):
        if block.component(name) is not None:
            block.component(name).store_values(dict(zip(buses, values.tolist(), strict=True)), check=False)
    if schedule.is_priced.any():
        block.price.store_values(
            dict(zip(block.price, schedule.price[period, schedule.is_priced].tolist(), strict=True))
        )
        block.fee = float(schedule.fee[period].sum())
    gens = now.gens.take(schedule.limits_vary)
    for gen, lower, upper in zip(gens.id.tolist(), gens.p_min, gens.p_max, strict=True):
        _bound(block.pg[gen], lower, upper)
        if np.isfinite(upper - lower):
            block.pg[gen].set_value(float(lower + upper) / 2, skip_validation=True)


def _set_initial(before: Any, first: Any, schedule: Schedule) -> None:
    """Without an initial output, the one before is free and the step is zero, which leaves the first period free."""
    ramps, unlimited = schedule.ramps, np.full(len(schedule.ramps), np.inf)
    for name, linked, initial, down, up in (
        ("pg", ramps.links_p, ramps.p_initial, ramps.down, ramps.up),
        ("qg", ramps.links_q, ramps.q_initial, unlimited, unlimited),
    ):
        for k in np.flatnonzero(linked):
            gen, is_known = int(ramps.id[k]), np.isfinite(initial[k])
            _bound(before.component(name)[gen], *((initial[k], initial[k]) if is_known else (-np.inf, np.inf)))
            _bound(first.component(f"{name}_step")[gen], *((-down[k], up[k]) if is_known else (0.0, 0.0)))
    for gen, energy in zip(schedule.storage.id.tolist(), schedule.storage.e_initial, strict=True):
        _bound(before.energy[gen], energy, energy)


def _bound(variable: Any, lower: float, upper: float) -> None:
    variable.bounds = (float(lower) if lower > -np.inf else None, float(upper) if upper < np.inf else None)

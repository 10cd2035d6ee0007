"""The operating points of consecutive periods: gathered from the agents, checked on the uncut grid, and costed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.time_block import BlockPart
from opfdist.problem.local import Solution
from opfdist.results.check import Violation, bounded_size, worst_violation
from opfdist.results.state import State, gather_state


@dataclass(frozen=True)
class Stage:
    """One period, in per unit. The arrays follow the schedule's storage units."""

    state: State
    energy: Array  # at the period's end
    charge: Array
    discharge: Array


def gather_stages(
    network: Network, schedule: Schedule, parts: Sequence[BlockPart], solutions: Sequence[Solution]
) -> list[Stage]:
    stages, converters = [], schedule.converters()
    position = {gen: k for k, gen in enumerate(schedule.storage.id.tolist())}
    for periods, members in groupby(zip(parts, solutions, strict=True), key=lambda pair: pair[0].periods):
        regions, own = zip(*((part.region, solution) for part, solution in members), strict=True)
        for period in periods:
            prefix = f"period[{period}]."
            state = gather_state(network, regions, own, prefix, schedule.hours)
            net = state.pg[converters]  # a unit without losses has no split of its own
            stage = Stage(state, np.zeros(len(net)), np.maximum(-net, 0), np.maximum(net, 0))
            for name, target in (
                ("energy", stage.energy),
                ("p_charge", stage.charge),
                ("p_discharge", stage.discharge),
            ):
                for entries in filter(None, (solution.variables.get(prefix + name) for solution in own)):
                    target[[position[gen] for gen in entries.keys]] = entries.values
            stages.append(stage)
    return stages


def steps(schedule: Schedule, stages: Sequence[Stage]) -> tuple[Array, Array]:
    """Return each period's change in P and in Q. The first is NaN where no initial dispatch is given."""
    return (
        np.diff([schedule.ramps.p_initial, *(stage.state.pg for stage in stages)], axis=0),
        np.diff([schedule.ramps.q_initial, *(stage.state.qg for stage in stages)], axis=0),
    )


def period_violations(
    network: Network, schedule: Schedule, stages: Sequence[Stage], model: str
) -> dict[str, list[Violation]]:
    """Return each period's worst violation of the grid, the ramps and the storage, without the models' equations."""
    change, ramps = steps(schedule, stages)[0], schedule.ramps
    excess = np.maximum(change - ramps.up, -change - ramps.down)
    excess[0, np.isnan(ramps.p_initial)] = 0
    grid = [worst_violation(schedule.network_at(network, t), stage.state, model) for t, stage in enumerate(stages)]
    sizes, storage = bounded_size(network.gen_sizes), _storage_violations(schedule, stages).max(axis=0)
    return {
        "grid": grid,
        "ramp": [Violation.of(own, sizes) for own in excess],
        "storage": [Violation.of(own, sizes[schedule.converters()]) for own in storage],
    }


def worst_over_periods(network: Network, schedule: Schedule, stages: Sequence[Stage], model: str) -> Violation:
    return Violation.worst(chain(*period_violations(network, schedule, stages, model).values()))


def _storage_violations(schedule: Schedule, stages: Sequence[Stage]) -> Array:
    """Return an array by kind, period and unit."""
    units, converters = schedule.storage, schedule.converters()
    energy, charge, discharge = (
        np.array([vars(s)[name] for s in stages]) for name in ("energy", "charge", "discharge")
    )
    output = np.array([stage.state.pg[converters] for stage in stages])
    stored = units.charge_efficiency * charge - discharge / units.discharge_efficiency
    expected = units.retention * np.vstack([units.e_initial, energy[:-1]]) + schedule.hours * stored
    lower, upper = np.tile(units.e_min, (len(stages), 1)), np.tile(units.e_max, (len(stages), 1))
    lower[-1], upper[-1] = units.e_final_min, units.e_final_max
    # What lies beyond the line from (charge_max, 0) to (0, discharge_max), as a power.
    smaller = np.minimum(units.charge_max, units.discharge_max)
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = (charge / units.charge_max + discharge / units.discharge_max - 1) * smaller
    return np.array(
        [
            np.abs(energy - expected),
            np.abs(output - discharge + charge),
            np.maximum(lower - energy, energy - upper),
            np.maximum(-charge, charge - units.charge_max),
            np.maximum(-discharge, discharge - units.discharge_max),
            np.where((smaller > 0) & np.isfinite(smaller), shared, 0.0),
        ]
    )


def period_costs(network: Network, schedule: Schedule, stages: Sequence[Stage], model: str) -> tuple[Array, Array]:
    """Return each period's cost of generation and its ramp penalty, from the cost curves themselves."""
    hourly = np.array([_cost(schedule.network_at(network, t), stage.state, model) for t, stage in enumerate(stages)])
    changes = steps(schedule, stages)[: 2 if model == "ac" else 1]
    return schedule.hours * hourly, sum(np.nan_to_num(change) ** 2 for change in changes) @ schedule.ramps.penalty


def _cost(network: Network, state: State, model: str) -> float:
    priced = [(network.gens.cost_p, state.pg), (network.dclines.cost_p, state.p_dcline)]
    if model == "ac":
        priced.append((network.gens.cost_q, state.qg))
    return sum(
        curve(power * network.base_mva)
        for curves, powers in priced
        for curve, power in zip(curves, powers.tolist(), strict=True)
        if curve is not None
    )

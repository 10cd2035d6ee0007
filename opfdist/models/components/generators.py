"""Everything that the OPF dispatches: `pg` and `qg`, positive when injected."""

from typing import Any

import numpy as np
from pyomo.core import Constraint

from opfdist.arrays import Array
from opfdist.grid.network import Gens, Network
from opfdist.models.blocks import add_variables, set_all_bounds
from opfdist.models.component import Component, Excess, Limit, Quantity, Snapshot, State, constraint, outside
from opfdist.problem.rows import Term, as_index, pick
from opfdist.problem.units import declare_units

_ROUNDING = 1e-9  # times a unit's size


class Generators(Component):
    renewable = ()
    is_by_element = True
    quantities = (
        Quantity("pg", "gen", "MW", "P", limits=("p_min", "p_max"), is_signed=True),
        Quantity("qg", "gen", "Mvar", "Q", limits=("q_min", "q_max"), is_signed=True),
        constraint("power_factor", "gen", "Mvar", "Q beyond the power factor"),
        constraint("capability_lower", "gen", "Mvar", "Q below the capability curve", limits=("capability_min",) * 2),
        constraint("capability_upper", "gen", "Mvar", "Q above the capability curve", limits=("capability_max",) * 2),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        gens, sizes = network.gens, network.sizes("gen")
        if power == "p":
            add_variables(block, "pg", block.gens, sizes, gens.p_min, gens.p_max)
            declare_units(block.pg, sizes, start=gens.p_start)
            return [Term(-pick(block.pg), gens.bus)]
        add_variables(block, "qg", block.gens, sizes, *_reactive_limits(gens, sizes))
        declare_units(block.qg, sizes, start=gens.q_start)
        _add_curves(block, gens)
        return [Term(-pick(block.qg), gens.bus)]

    def take_network(self, block: Any, network: Network) -> None:
        set_all_bounds(block.pg, network.gens.p_min, network.gens.p_max)
        if block.component("qg") is not None:
            set_all_bounds(block.qg, *_reactive_limits(network.gens, network.sizes("gen")))

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(network.gens.bus, state.pg + 1j * state.qg)]

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        gens, pg, qg = seen.network.gens, seen.state.pg, seen.state.qg
        found = {"pg": outside(pg, gens.p_min, gens.p_max)}
        if "q" in seen.powers:
            has_curve = gens.capability[:, 0] != gens.capability[:, 1]
            p1, p2, q1_min, q1_max, q2_min, q2_max = np.where(has_curve, gens.capability.T, 0.0)
            along = (pg - p1) / np.where(has_curve, p2 - p1, 1.0)
            curve = outside(qg, q1_min + along * (q2_min - q1_min), q1_max + along * (q2_max - q1_max))
            found["qg"] = outside(qg, gens.q_min, gens.q_max)
            found["power_factor"] = np.nan_to_num(np.abs(qg - gens.q_per_p * pg))
            found["capability"] = np.where(has_curve, curve, -np.inf)
        return {name: Excess(amount, seen.through[gens.bus]) for name, amount in found.items()}

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        if row.startswith("capability"):  # the row's own constant means nothing
            return found._replace(value=state.qg[at], bound=state.qg[at])
        return found


def _reactive_limits(gens: Gens, sizes: Array) -> tuple[Array, Array]:
    """Where a power factor ties Q to P, limits on Q that only repeat those on P would leave the multipliers open."""
    with np.errstate(invalid="ignore"):
        implied = np.nan_to_num(gens.q_per_p * np.array([gens.p_min, gens.p_max]), posinf=np.inf, neginf=-np.inf)
    tied, rounding = np.isfinite(gens.q_per_p), _ROUNDING * sizes
    return (
        np.where(tied & (gens.q_min <= implied.min(axis=0) + rounding), -np.inf, gens.q_min),
        np.where(tied & (gens.q_max >= implied.max(axis=0) - rounding), np.inf, gens.q_max),
    )


def _add_curves(block: Any, gens: Gens) -> None:
    """Q = q_per_p·P for dispatchable loads, and Q between two sloping lines for generators with a capability curve."""
    tied = np.flatnonzero(np.isfinite(gens.q_per_p))
    block.power_factor = Constraint(as_index(gens.id[tied].tolist()))
    for gen, ratio in zip(gens.id[tied].tolist(), gens.q_per_p[tied].tolist(), strict=True):
        block.power_factor[gen] = block.qg[gen] == ratio * block.pg[gen]

    curved = np.flatnonzero(gens.capability[:, 0] != gens.capability[:, 1])
    block.capability_lower = Constraint(as_index(gens.id[curved].tolist()))
    block.capability_upper = Constraint(as_index(gens.id[curved].tolist()))
    for gen, curve in zip(gens.id[curved].tolist(), gens.capability[curved].tolist(), strict=True):
        p1, p2, q1_min, q1_max, q2_min, q2_max = curve
        along = (block.pg[gen] - p1) / (p2 - p1)
        block.capability_lower[gen] = block.qg[gen] >= q1_min + (q2_min - q1_min) * along
        block.capability_upper[gen] = block.qg[gen] <= q1_max + (q2_max - q1_max) * along


COMPONENT = Generators

"""The sets, variables and injections that the AC and DC models share. Entries go by the user's own numbers."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Set, Var

from opfdist.arrays import Array
from opfdist.grid.network import Network, middle
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.units import declare_units


def auxiliary_node(tie: int) -> str:
    return f"tie {tie}"


def index_set(members: Array | list[Any]) -> Any:
    return Set(initialize=members.tolist() if isinstance(members, np.ndarray) else members, dimen=1)


def add_variables(
    block: Any,
    name: str,
    index: Any,
    size: Array,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    start: Any = None,
) -> None:
    """Add a Var of powers at places of this `size`. Without a start, it starts in the `middle` of its bounds."""
    lower, upper = np.broadcast_to(lower, len(index)), np.broadcast_to(upper, len(index))
    start = middle(lower, upper) if start is None else start
    block.add_component(name, Var(index))
    declare_units(block.component(name), size)
    entries = block.component(name).values()
    for variable, low, high, value in zip(entries, lower.tolist(), upper.tolist(), start.tolist(), strict=True):
        if low > -np.inf:
            variable.lower = low
        if high < np.inf:
            variable.upper = high
        variable.set_value(value, skip_validation=True)


def add_parameters(block: Any, name: str, index: Any, values: Array) -> None:
    block.add_component(name, Param(index, mutable=True))
    block.component(name).store_values(dict(zip(index, values.tolist(), strict=True)), check=False)
    for key, entry in block.component(name).items():
        entry._index = key  # the unchecked store leaves it unset, and an entry would print without it


def add_sets(block: Any, network: Network) -> None:
    """`nodes` holds the buses, then the auxiliary nodes. `branches` includes the region's half of each tie."""
    buses = network.buses.id[: network.own_buses].tolist()
    block.buses = index_set(buses)
    block.nodes = index_set(buses + [auxiliary_node(tie) for tie in network.ties.id.tolist()])
    block.gens = index_set(network.gens.id)
    block.branches = index_set(network.branches.id)
    block.ties = index_set(network.ties.id)
    block.dclines = index_set(network.dclines.id)


def add_active_variables(block: Any, network: Network) -> None:
    """`p_tie` is the region's export at an auxiliary node; `p_dcline` is the power that a DC line's from bus sends."""
    buses, gens, dclines = network.buses, network.gens, network.dclines
    free = np.isnan(buses.va_reference)
    lower, upper = (np.where(free, limit, buses.va_reference) for limit in (-np.inf, np.inf))
    add_variables(block, "va", block.nodes, buses.size, lower, upper, buses.va_start)
    declare_units(block.va, buses.size, unit=1.0)
    add_variables(block, "pg", block.gens, network.gen_sizes, gens.p_min, gens.p_max)
    declare_units(block.pg, network.gen_sizes, start=gens.p_start)
    add_variables(block, "p_tie", block.ties, buses.size[network.own_buses :])
    add_variables(block, "p_dcline", block.dclines, network.dcline_sizes, dclines.p_min, dclines.p_max)
    add_parameters(block, "pd", block.buses, network.demand().real[: network.own_buses])


def add_reactive_variables(block: Any, network: Network) -> None:
    buses, gens, dclines = network.buses, network.gens, network.dclines
    add_variables(block, "vm", block.nodes, buses.size, buses.vm_min, buses.vm_max, buses.vm_start)
    declare_units(block.vm, buses.size, unit=1.0)
    # Where a power factor ties Q to P, limits on Q that only repeat those on P would leave the multipliers undecided.
    with np.errstate(invalid="ignore"):
        implied = np.nan_to_num(gens.q_per_p * np.array([gens.p_min, gens.p_max]), posinf=np.inf, neginf=-np.inf)
    tied, rounding = np.isfinite(gens.q_per_p), 1e-9 * network.gen_sizes
    q_min = np.where(tied & (gens.q_min <= implied.min(axis=0) + rounding), -np.inf, gens.q_min)
    q_max = np.where(tied & (gens.q_max >= implied.max(axis=0) - rounding), np.inf, gens.q_max)
    add_variables(block, "qg", block.gens, network.gen_sizes, q_min, q_max)
    declare_units(block.qg, network.gen_sizes, start=gens.q_start)
    add_variables(block, "q_tie", block.ties, buses.size[network.own_buses :])
    add_variables(block, "q_dcline_from", block.dclines, network.dcline_sizes, dclines.q_from_min, dclines.q_from_max)
    add_variables(block, "q_dcline_to", block.dclines, network.dcline_sizes, dclines.q_to_min, dclines.q_to_max)
    add_parameters(block, "qd", block.buses, network.demand().imag[: network.own_buses])


def active_withdrawals(block: Any, network: Network) -> list[Term]:
    """The P that leaves each node other than through branches and shunts."""
    dclines, sent = network.dclines, pick(block.p_dcline)
    return [
        Term(pick(block.pd), np.arange(network.own_buses)),
        Term(-pick(block.pg), network.gens.bus),
        Term(pick(block.p_tie), network.own_buses + np.arange(len(network.ties))),
        Term(sent, dclines.from_bus),
        Term(numbers(dclines.loss) - numbers(1 - dclines.loss_share) * sent, dclines.to_bus),
    ]


def reactive_withdrawals(block: Any, network: Network) -> list[Term]:
    return [
        Term(pick(block.qd), np.arange(network.own_buses)),
        Term(-pick(block.qg), network.gens.bus),
        Term(pick(block.q_tie), network.own_buses + np.arange(len(network.ties))),
        Term(-pick(block.q_dcline_from), network.dclines.from_bus),
        Term(-pick(block.q_dcline_to), network.dclines.to_bus),
    ]


def add_generator_curves(block: Any, network: Network) -> None:
    """Q = q_per_p·P for dispatchable loads, and Q between two sloping lines for generators with a capability curve."""
    gens = network.gens
    tied = np.flatnonzero(np.isfinite(gens.q_per_p))
    block.power_factor = Constraint(gens.id[tied].tolist())
    for gen, ratio in zip(gens.id[tied].tolist(), gens.q_per_p[tied].tolist(), strict=True):
        block.power_factor[gen] = block.qg[gen] == ratio * block.pg[gen]

    curved = np.flatnonzero(gens.capability[:, 0] != gens.capability[:, 1])
    block.capability_lower = Constraint(gens.id[curved].tolist())
    block.capability_upper = Constraint(gens.id[curved].tolist())
    for gen, curve in zip(gens.id[curved].tolist(), gens.capability[curved].tolist(), strict=True):
        p1, p2, q1_min, q1_max, q2_min, q2_max = curve
        along = (block.pg[gen] - p1) / (p2 - p1)
        block.capability_lower[gen] = block.qg[gen] >= q1_min + (q2_min - q1_min) * along
        block.capability_upper[gen] = block.qg[gen] <= q1_max + (q2_max - q1_max) * along


def rows_of(chosen: Array) -> Array:
    """Number the chosen entries from 0, and mark the others -1."""
    return np.where(chosen, np.cumsum(chosen) - 1, -1)


def limit(network: Network, chosen: Array, quantity: Any, lower: Any, upper: Any) -> Rows:
    """Return lower ≤ quantity ≤ upper for the chosen branches."""
    lower, upper = (np.broadcast_to(bound, len(chosen))[chosen] for bound in (lower, upper))
    rows = Rows(network.branches.id[chosen].tolist(), Term(quantity, rows_of(chosen)), lower=lower, upper=upper)
    declare_units(rows, np.ones(len(lower)))
    return rows


def angle_limited(network: Network) -> tuple[Array, Array]:
    """Return which whole branches, and which halves of ties, have an angle limit."""
    branches = network.branches
    limited = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
    is_half = np.arange(len(branches)) >= len(branches) - len(network.ties)
    return limited & ~is_half, limited & is_half

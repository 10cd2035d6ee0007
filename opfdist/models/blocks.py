"""The pieces from which forms and components build a Pyomo block. Entries go by the user's own numbers."""

from typing import Any

import numpy as np
from pyomo.core import Any as AnyValue
from pyomo.core import Param, Set, Var

from opfdist.arrays import Array
from opfdist.grid.network import Network, middle
from opfdist.problem.rows import Rows, Term
from opfdist.problem.shapes import Column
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
    block.add_component(name, component := Var(index))
    declare_units(component, size)
    if not len(index):
        return
    lower, upper = np.full(len(index), lower, float), np.full(len(index), upper, float)
    start = middle(lower, upper) if start is None else start
    set_all_bounds(component, lower, upper)
    for variable, value in zip(component._data.values(), start.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def set_bounds(variable: Any, lower: float, upper: float) -> None:
    variable.bounds = (float(lower) if lower > -np.inf else None, float(upper) if upper < np.inf else None)


def entries(component: Any, keys: Any) -> Column:
    """Return the column of an indexed Var's entries under these keys."""
    return Column(np.arange(len(keys)), [component[key] for key in keys])


def add_parameters(block: Any, name: str, index: Any, values: Array) -> None:
    block.add_component(name, Param(index, mutable=True, within=AnyValue))
    block.component(name).store_values(dict(zip(index, values.tolist(), strict=True)), check=False)
    for key, entry in block.component(name)._data.items():
        entry._index = key  # the unchecked store leaves it unset, and an entry would print without it


def set_parameters(parameter: Any, values: Array) -> None:
    for entry, value in zip(parameter._data.values(), values.tolist(), strict=True):
        entry._value = value


def set_all_bounds(component: Any, lower: Array, upper: Array) -> None:
    """Bound each entry of a Var. Pyomo's setters would check each plain number for variables."""
    for variable, low, high in zip(component._data.values(), lower.tolist(), upper.tolist(), strict=True):
        variable._lb, variable._ub = low if low > -np.inf else None, high if high < np.inf else None


def add_sets(block: Any, network: Network) -> None:
    """`nodes` holds the buses, then the auxiliary nodes. `branches` includes the region's half of each tie."""
    buses = network.buses.id[: network.own_buses].tolist()
    block.buses = index_set(buses)
    block.nodes = index_set(buses + [auxiliary_node(tie) for tie in network.ties.id.tolist()])
    block.gens = index_set(network.gens.id)
    block.branches = index_set(network.branches.id)
    block.ties = index_set(network.ties.id)
    block.dclines = index_set(network.dclines.id)


def rows_of(chosen: Array) -> Array:
    """Number the chosen entries from 0, and mark the others -1."""
    return np.where(chosen, np.cumsum(chosen) - 1, -1)


def limit(network: Network, chosen: Array, quantity: Any, lower: Any, upper: Any) -> Rows:
    """Return lower ≤ quantity ≤ upper for the chosen branches."""
    lower, upper = (np.full(len(chosen), bound, float)[chosen] for bound in (lower, upper))
    rows = Rows(network.branches.id[chosen].tolist(), Term(quantity, rows_of(chosen)), lower=lower, upper=upper)
    declare_units(rows, np.ones(len(lower)))
    return rows


def angle_limited(network: Network) -> tuple[Array, Array]:
    """Return which whole branches, and which halves of ties, have an angle limit."""
    branches = network.branches
    limited = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
    return limited & ~network.is_half, limited & network.is_half

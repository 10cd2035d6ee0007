"""The operating point of a whole network in one period, gathered from the regions' solutions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.partition.cut import Region
from opfdist.problem.local import Entries, Solution


@dataclass(frozen=True)
class State:
    """In per unit and radians, in the order of the network's tables. Prices are for a per-unit power and an hour."""

    vm: Array
    va: Array
    lam_p: Array
    lam_q: Array
    pg: Array
    qg: Array
    p_dcline: Array
    q_dcline_from: Array
    q_dcline_to: Array


def gather_state(
    network: Network, regions: Sequence[Region], solutions: Sequence[Solution], prefix: str = "", hours: float = 1.0
) -> State:
    """`prefix` names the period's Pyomo block, as in "period[3].", and `hours` is its weight in the cost."""
    buses, gens, dclines = network.buses, network.gens, network.dclines
    tables = (buses, buses, buses, gens, gens, dclines, dclines, dclines)
    state = State(np.ones(len(buses)), *(np.zeros(len(table)) for table in tables))
    find_bus, find_gen, find_dcline = (_Finder(table.id) for table in (buses, gens, dclines))
    for region, solution in zip(regions, solutions, strict=True):
        own, values, duals = region.network, solution.variables, solution.duals
        at_bus, at_gen = find_bus(own.buses.id[: own.own_buses]), find_gen(own.gens.id)
        at_dcline = find_dcline(own.dclines.id)
        sends, receives = own.dclines.from_bus >= 0, own.dclines.to_bus >= 0
        _put(state.vm, at_bus, values.get(prefix + "vm"))
        _put(state.va, at_bus, values.get(prefix + "va"))
        _put(state.pg, at_gen, values.get(prefix + "pg"))
        _put(state.qg, at_gen, values.get(prefix + "qg"))
        _put(state.p_dcline, at_dcline, values.get(prefix + "p_dcline"), sends)
        _put(state.q_dcline_from, at_dcline, values.get(prefix + "q_dcline_from"), sends)
        _put(state.q_dcline_to, at_dcline, values.get(prefix + "q_dcline_to"), receives)
        for prices, name in ((state.lam_p, "p_balance"), (state.lam_q, "q_balance")):
            entries = duals.get(prefix + name)
            if entries is not None:  # a user may have switched some balances off
                by_bus = dict(zip(entries.keys, entries.values.tolist(), strict=True))
                prices[at_bus] = [by_bus.get(bus, np.nan) / hours for bus in buses.id[at_bus].tolist()]
    return state


def uncut_state(network: Network, solution: Solution, prefix: str = "") -> State:
    """Return the state in the solution of a whole network's model."""
    whole = Region(1, network, np.empty(0, int), np.full(len(network.dclines), -1))
    return gather_state(network, [whole], [solution], prefix)


class _Finder:
    """Finds the positions of ids."""

    def __init__(self, ids: Array) -> None:
        self._ids, self._order = ids, np.argsort(ids)

    def __call__(self, ids: Array) -> Array:
        return self._order[np.searchsorted(self._ids, ids, sorter=self._order)]


def _put(target: Array, positions: Array, entries: Entries | None, chosen: Array | slice = slice(None)) -> None:
    if entries is not None:
        target[positions[chosen]] = entries.values[: len(positions)][chosen]

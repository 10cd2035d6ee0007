"""The check of cells' operating points. It uses complex currents, and none of the models' equations."""

from collections.abc import Iterable, Mapping

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.grid.network import Network
from opfdist.models.component import Excess, Snapshot, State
from opfdist.partition.cut import with_whole_ties
from opfdist.problem.units import bounded_size
from opfdist.problem.violation import Violation

_IDLE = 0.01  # a bus that nothing passes still counts as this share of its size
_ROUNDING = 1e-9  # times a bus's admittance: with the tolerance, about the rounding error of its flows


def snapshot(cell: Cell, states: Mapping[Key, State], own_buses: int | None = None) -> Snapshot:
    """Any buses after the first `own_buses` stand for other regions'."""
    state = states[cell.key]
    network = with_whole_ties(cell.settled(state)) if len(cell.network.ties) else cell.settled(state)
    flows = cell.form.branch_flows(network, state)
    linked = {link.name: states[link.source] for link in cell.links if link.source is not None}
    through = _through(network, state, flows)
    return Snapshot(network, state, linked, cell.form.powers, flows, through, own_buses or network.own_buses)


def excesses(cell: Cell, states: Mapping[Key, State] | Snapshot) -> dict[str, Excess]:
    """Measure each kind of equation and limit."""
    seen, parts = states if isinstance(states, Snapshot) else snapshot(cell, states), (cell.form, *cell.components)
    network, state, flows, branches = seen.network, seen.state, seen.flows, seen.network.branches

    mismatch = np.zeros(len(network.buses), complex)
    entering = [pair for part in parts for pair in part.injections(network, state)]
    for buses, power in (*entering, (branches.from_bus, -flows[0]), (branches.to_bus, -flows[1])):
        np.add.at(mismatch, buses, power)
    own_buses, sides = slice(seen.own_buses), {"p": mismatch.real, "q": mismatch.imag}
    found = {
        f"{power}_balance": Excess(np.abs(sides[power][own_buses]), seen.through[own_buses])
        for power in cell.form.powers
    }
    return found | {kind: excess for part in parts for kind, excess in part.excesses(seen).items()}


def _through(network: Network, state: State, flows: Array) -> Array:
    """Return what a mismatch at each bus must be small against: the power that passes it at this point."""
    buses, gens, branches = network.buses, network.gens, network.branches
    ends = np.append(branches.from_bus, branches.to_bus)
    through = np.abs(network.demand()) + np.bincount(gens.bus, np.abs(state.pg + 1j * state.qg), len(buses))
    through += np.bincount(ends, np.abs(flows).ravel(), len(buses))
    admittance = np.bincount(ends, np.tile(1 / np.abs(branches.z_from), 2), len(buses))
    return bounded_size(np.maximum(np.clip(through, _IDLE * buses.size, buses.size), _ROUNDING * admittance))


def worst(found: Iterable[Excess]) -> Violation:
    amounts, shares = zip((np.zeros(1),) * 2, *((amount, amount / size) for amount, size in found), strict=True)
    return Violation(float(np.concatenate(amounts).max()), float(np.concatenate(shares).max()))

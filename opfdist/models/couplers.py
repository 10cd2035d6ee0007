"""Couplers: branches of next to no impedance, such as the breakers of a substation.

A flow is a difference of two voltages times an admittance. At an admittance of 1e7, that difference is lost in the
rounding errors of the Newton system. So the difference itself becomes a variable, counted in multiples of the
impedance, which makes it about as large as the flow:

    va_from − va_to = |z|·va_drop        vm_from − vm_to = |z|·vm_drop

Around a loop of couplers, those rows would nearly repeat each other. The coupler that closes a loop therefore has
Kirchhoff's voltage law as its row. Both are exact restatements, so the optimum is that of the plain equations.
"""

from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, index_set, rows_of
from opfdist.models.component import DEFINITION, Quantity, constraint
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units

QUANTITIES = tuple(
    quantity
    for name in ("va", "vm")
    for quantity in (
        Quantity(f"{name}_drop", "", "MVA", slack_weight=DEFINITION),
        constraint(f"{name}_coupled", "", slack_weight=DEFINITION),
    )
)


_VOLTAGE_UNIT = 0.01  # makes these rows as stiff as the power balances of short lines


class Couplers:
    """The couplers of one cell."""

    def __init__(self, network: Network, is_regulated: Array | bool) -> None:
        branches = network.branches
        self._network, self._is_coupler = network, network.is_coupler
        self.are_present = bool(self._is_coupler.any())
        if self.are_present:
            is_plain = self._is_coupler & (branches.tap == 1) & (branches.shift == 0) & ~np.asarray(is_regulated)
            self._loops = _loops(network, np.flatnonzero(is_plain))

    def across(self, block: Any, name: str, difference: Any) -> Any:
        """Return each branch's `difference` in "va" or "vm", with a coupler's own variable in its place."""
        if not self.are_present:
            return difference
        network, is_coupler, (closing, member, factor) = self._network, self._is_coupler, self._loops
        ids, sizes, place = network.branches.id[is_coupler].tolist(), network.sizes("branch"), rows_of(is_coupler)
        add_variables(block, f"{name}_drop", index_set(ids), sizes[is_coupler])
        drops = block.component(f"{name}_drop")
        # Any other branch reads a variable that it has anyway, times zero.
        read = np.where(is_coupler, place, len(ids) + network.branches.from_bus)
        column = Column(read, [*drops.values(), *block.component(name).values()])
        coupled = numbers(np.abs(network.branches.z_from) * is_coupler) * column
        closes_loop = np.isin(np.arange(len(place)), closing)
        rows = Rows(
            ids,
            Term(difference - coupled, np.where(closes_loop, -1, place)),
            Term(numbers(factor) * pick(drops, place[member]), place[closing]),
        )
        block.add_component(f"{name}_coupled", rows)
        declare_units(rows, sizes[is_coupler], np.where(closes_loop, sizes, _VOLTAGE_UNIT)[is_coupler])
        return numbers(~is_coupler) * difference + coupled


def _loops(network: Network, couplers: Array) -> tuple[Array, Array, Array]:
    """Return the loops' equations as three columns: the branch that closes a loop, a branch in it, and its factor.

    The tree holds the smallest impedances, so no factor exceeds 1.
    """
    near, far, sizes = network.branches.from_bus, network.branches.to_bus, np.abs(network.branches.z_from)
    group, tree, closing = list(range(len(network.buses))), list[int](), list[int]()

    def root(bus: int) -> int:
        while group[bus] != bus:
            group[bus] = group[group[bus]]
            bus = group[bus]
        return bus

    for branch in couplers[np.argsort(sizes[couplers], kind="stable")].tolist():
        first, second = root(near[branch]), root(far[branch])
        group[first] = second
        (closing if first == second else tree).append(branch)
    # Each bus's voltage, less its root's, as signs of the tree's drops.
    offsets: dict[int, dict[int, float]] = {}
    neighbours: dict[int, list[tuple[int, int, float]]] = {}
    for branch in tree:
        neighbours.setdefault(near[branch], []).append((far[branch], branch, -1.0))
        neighbours.setdefault(far[branch], []).append((near[branch], branch, 1.0))
    entries = []
    for branch in closing:
        pending = [] if near[branch] in offsets else [(near[branch], dict[int, float]())]
        while pending:
            bus, offsets[bus] = pending.pop()
            onward = (step for step in neighbours.get(bus, ()) if step[0] not in offsets)
            pending += [(other, offsets[bus] | {edge: sign}) for other, edge, sign in onward]
        start, end = offsets[near[branch]], offsets[far[branch]]
        signs = {edge: end.get(edge, 0.0) - start.get(edge, 0.0) for edge in start.keys() ^ end.keys()} | {branch: 1.0}
        entries += [(branch, edge, sign * sizes[edge] / sizes[branch]) for edge, sign in sorted(signs.items())]
    columns = np.reshape(entries, (-1, 3)).T
    return columns[0].astype(int), columns[1].astype(int), columns[2]

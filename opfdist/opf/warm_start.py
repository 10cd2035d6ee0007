"""Starts an OPF from an earlier result.

The result is first read as a primal-dual point of the whole, uncut grid, under the present grid's numbers. That point
is then divided among the regions, with the values and multipliers that the cut adds.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, prefix
from opfdist.cells.state import by_block
from opfdist.engine.result import ResultData
from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.methods.base import WarmStart
from opfdist.models.blocks import auxiliary_node
from opfdist.models.component import Quantity, State
from opfdist.models.components.controls import Controls
from opfdist.models.components.dclines import row_prices, start_values
from opfdist.models.forms.base import Middles
from opfdist.partition.cut import Cut, Region
from opfdist.problem.local import Entries, Solution

Components = dict[str, dict[Any, float]]  # by the component's name, then by its index

_IN_EACH_CELL = "p_balance"  # a constraint by which the blocks of a result's cells are known
_RELATED = 0.6  # the share of their branches that two grids must have in common


@dataclass(frozen=True)
class Point:
    """One period's numbers, in a form that is easy to merge and to divide."""

    variables: Components
    bound_duals: Components
    duals: Components

    def value(self, name: str, keys: Array) -> Array:
        """NaN where there is none."""
        known = self.variables.get(name, {})
        return np.array([known.get(key, np.nan) for key in keys.tolist()], float)

    def dual(self, name: str, keys: Array) -> Array:
        """Zero where there is none."""
        known = self.duals.get(name, {})
        return np.array([known.get(key, 0.0) for key in keys.tolist()], float)

    def within(self, region: Network, quantities: Mapping[str, Quantity]) -> "Point":
        """Return what belongs to a region's own elements. Components that a user added are passed on whole."""

        def share(name: str, entries: dict[Any, float]) -> dict[Any, float]:
            element = quantities[name].element if name in quantities else ""
            if not element:
                return dict(entries)
            ids = region.table(element).id[: region.own_buses if element == "bus" else None]
            return {key: entries[key] for key in ids.tolist() if key in entries}

        kinds = (self.variables, self.bound_duals, self.duals)
        return Point(*({name: share(name, entries) for name, entries in kind.items()} for kind in kinds))

    def solution(self) -> Solution:
        def named(kind: Components) -> dict[str, Entries]:
            return {
                name: Entries(list(entries), np.array([*entries.values()], float)) for name, entries in kind.items()
            }

        return Solution(named(self.variables), named(self.bound_duals), named(self.duals))


def read_points(cells: Sequence[Cell], result: ResultData) -> list[Point]:
    """Return a point for each cell. One that the result lacks takes that of the cell which it reads, or the first."""
    numbers = _renumbering(cells[0].network, result)
    if result.state is None:
        raise InputError(f"warm_start: the result for {result.case} holds no solver state to start from.")
    # The multipliers of an infeasible run only tell how far it diverged.
    per_hour = 0.0 if result.status == "infeasible" else 1 / result.extras.get("step_hours", 1.0)
    return points_of(cells, result.state, numbers, per_hour)


def points_of(cells: Sequence[Cell], state: WarmStart, numbers: Mapping[str, Any], per_hour: float) -> list[Point]:
    """`numbers` renumbers the elements of some kinds, and `per_hour` turns the multipliers into those of an hour."""
    stored: dict[str, list[Solution]] = defaultdict(list)
    for solution in state.solutions:
        starts = [name.removesuffix(_IN_EACH_CELL) for name in solution.duals if name.split(".")[-1] == _IN_EACH_CELL]
        shares = by_block(solution, starts or [""])
        for start in starts or [""]:
            stored[start].append(shares[start])
    taken: dict[Key | None, str] = {}
    for cell in cells:
        stand_in = taken.get(cell.links[0].source if cell.links else None, next(iter(stored)))
        taken[cell.key] = prefix(cell.key) if prefix(cell.key) in stored else stand_in
    return [_merged(stored[taken[cell.key]], cell.quantities, numbers, per_hour * cell.weight) for cell in cells]


def _merged(
    shares: Sequence[Solution], quantities: Mapping[str, Quantity], numbers: Mapping[str, Any], price_scale: float
) -> Point:
    """Where two regions hold an entry, their multipliers add up, and of their values one is zero or both are equal."""
    point = Point({}, {}, {})
    for share, kind in product(shares, ("variables", "bound_duals", "duals")):
        for name, entries in getattr(share, kind).items():
            element = quantities[name].element if name in quantities else ""
            renumbered = numbers.get(element)
            target = getattr(point, kind).setdefault("angle_limit" if name == "tie_angle_limit" else name, {})
            for key, value in zip(entries.keys, entries.values.tolist(), strict=True):
                if not math.isfinite(value) or (renumbered is not None and key not in renumbered):
                    continue
                key = key if renumbered is None else renumbered[key]
                other = target.get(key, 0.0) if element else 0.0
                target[key] = (value or other) if kind == "variables" else price_scale * value + other
    return point


def _renumbering(network: Network, result: ResultData) -> dict[str, dict[int, int]]:
    """Return the present number of each earlier generator and branch. Deleting a row of a case shifts those below."""
    if not {"gen", "branch"} <= result.tables.keys():
        raise InputError(
            f"warm_start needs the result of an optimal power flow, but that for {result.case} has no grid."
        )
    buses, gens, branches = network.buses.id, network.gens, network.branches
    earlier = _places(result, "branch", ["from_bus", "to_bus"])
    ends = zip(buses[branches.from_bus].tolist(), buses[branches.to_bus].tolist(), strict=True)
    kept = _match(earlier, dict(zip(branches.id.tolist(), ends, strict=True)))
    if len(kept) < _RELATED * max(len(earlier), len(branches)):
        raise InputError(
            f"warm_start is a result for {result.case}, which is another grid: of its {len(earlier)} branches and this "
            f"grid's {len(branches)}, only {len(kept)} join the same buses."
        )
    places = {gen: (bus,) for gen, bus in zip(gens.id.tolist(), buses[gens.bus].tolist(), strict=True)}
    return {"branch": kept, "gen": _match(_places(result, "gen", ["bus"]), places)}


def _places(result: ResultData, name: str, columns: Collection[str]) -> dict[int, tuple[int, ...]]:
    table = result.tables[name]
    table = table[table["in_service"]]
    return dict(
        zip(table[name].tolist(), zip(*(table[column].tolist() for column in columns), strict=True), strict=True)
    )


def _match(earlier: Mapping[int, Any], present: Mapping[int, Any]) -> dict[int, int]:
    """Pair elements at the same place: under the same number if there is one, or else in their order."""
    pairs = {number: number for number, place in earlier.items() if present.get(number) == place}
    free = defaultdict(list)
    for number, place in present.items():
        if number not in pairs:
            free[place].append(number)
    return pairs | {number: free[at].pop(0) for number, at in earlier.items() if number not in pairs and free[at]}


def across_cut(cell: Cell, point: Point, cut: Cut) -> tuple[dict[int | str, Solution], Array]:
    """Return each region's share, and λ. At an optimum of the uncut grid, they are an optimum of the cut problem."""
    network, form = cell.network, cell.form
    for controls in (own for own in cell.components if isinstance(own, Controls)):
        positions = {own.name: point.value(own.name, network.table(own.element).id) for own in controls.quantities}
        network = controls.settled(network, State(**positions))
    buses, ties = _buses(network, point), network.branches.take(cut.ties)
    duals = {name: point.dual(name, ties.id) for name, own in cell.quantities.items() if own.element == "branch"}
    for name, values in form.lift(network, buses, point.value).items():
        element = cell.quantities[name].element
        setattr(buses, name, values if element == "bus" else values[cut.ties])
        lifted = dict(zip(network.table(element).id.tolist(), values.tolist(), strict=True))
        point = Point(point.variables | {name: lifted}, point.bound_duals, point.duals)
    middles = form.middles(ties, buses, duals)
    ids = network.buses.id.tolist()
    voltages = {name: dict(zip(ids, getattr(buses, name).tolist(), strict=True)) for name in middles.nodes}
    point = Point(point.variables | voltages, point.bound_duals, point.duals)

    rows = middles.row_prices | {"p_tie": -middles.price.real, "q_tie": -middles.price.imag}
    prices = np.column_stack([rows.get(name, np.zeros(len(ties))) for name in form.tie_rows]).ravel()
    prices = np.append(prices, row_prices(network.dclines.take(cut.dclines), buses.lam_p))
    return {region.label: _share(cell, region, point, middles) for region in cut.regions}, prices


def _buses(network: Network, point: Point) -> State:
    """A bus that the point lacks takes after a neighbour, or else stays at the flat start."""
    buses, branches = network.buses, network.branches
    vm, va = point.value("vm", buses.id), point.value("va", buses.id)
    price = point.dual("p_balance", buses.id) + 1j * point.dual("q_balance", buses.id)
    near, far = np.append(branches.from_bus, branches.to_bus), np.append(branches.to_bus, branches.from_bus)
    while (edge := np.isfinite(va[near]) & np.isnan(va[far])).any():
        old, new = near[edge], far[edge]
        va[new], price[new] = va[old] + buses.va_start[new] - buses.va_start[old], price[old]
        vm[new] = vm[old] * buses.vm_start[new] / buses.vm_start[old]
    vm, va = np.where(np.isnan(vm), buses.vm_start, vm), np.where(np.isnan(va), buses.va_start, va)
    return State(vm=vm, va=va, lam_p=price.real, lam_q=price.imag, size=buses.size)


def _share(cell: Cell, region: Region, point: Point, middles: Middles) -> Solution:
    share, tie_numbers, ids = point.within(region.network, cell.quantities), region.tie_numbers, region.network.ties.id
    ties, nodes = ids.tolist(), [auxiliary_node(tie) for tie in ids.tolist()]
    export = np.where(region.network.ties.is_from, 1, -1) * middles.export[tie_numbers]
    lines = region.network.dclines
    sent = np.where(lines.from_bus >= 0, *start_values(lines, point.value))
    added = [
        (share.variables, "p_dcline", lines.id[np.isfinite(sent)].tolist(), sent[np.isfinite(sent)]),
        *((share.variables, name, nodes, values[tie_numbers]) for name, values in middles.nodes.items()),
        (share.variables, "p_tie", ties, export.real),
        (share.variables, "q_tie", ties, export.imag),
        (share.duals, "p_balance", nodes, middles.price.real[tie_numbers]),
        (share.duals, "q_balance", nodes, middles.price.imag[tie_numbers]),
        (share.duals, "tie_angle_limit", ties, point.dual("angle_limit", ids)),
        *((share.duals, name, ties, point.dual(name, ids) / 2) for name in middles.halved),
    ]
    for components, name, keys, values in added:
        components.setdefault(name, {}).update(zip(keys, values.tolist(), strict=True))
    return share.solution()

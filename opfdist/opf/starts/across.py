"""Divides a point of the whole grid among regions, with the values and multipliers that a cut adds."""

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.grid.network import Network
from opfdist.models.blocks import auxiliary_node
from opfdist.models.component import State
from opfdist.models.components.controls import Controls
from opfdist.models.components.dclines import row_prices, start_values
from opfdist.models.forms.base import Middles
from opfdist.opf.starts.point import Point
from opfdist.partition.cut import Cut, Region
from opfdist.problem.local import Solution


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

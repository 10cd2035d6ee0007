"""Assigns a grid's buses to regions: automatically, by operator, by a bus column, or as the user says."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError, warn
from opfdist.grid.grid import Grid
from opfdist.grid.islands import components
from opfdist.grid.network import Network
from opfdist.partition.balanced import balanced_regions
from opfdist.partition.cut import Partition
from opfdist.words import listed

REGION_COLUMNS = ("area", "zone")


def automatic_regions(grid: Grid, network: Network, regions: int | None = None) -> Partition:
    """Return this many regions, or a number that suits the grid. A study's regions follow its operators."""
    size = len(network.buses)
    if regions is not None and regions > size:
        raise InputError(f"{grid.name} has {size} buses in service, too few for {regions} regions.")
    if grid.is_study:
        return _by_operator(grid, network, regions)
    count = regions or _automatic_count(size)
    assignment = balanced_regions(network, count) if count > 1 else np.zeros(size, int)
    return Partition(assignment, list(range(1, count + 1)))


def _automatic_count(buses: int) -> int:
    """An even number, to share among workers. Few regions keep the coordinator's system small."""
    if buses < 100:
        return min(buses, 2)
    return max(4, 2 * round(math.sqrt(buses) / 50))


def regions_by_column(grid: Grid, network: Network, column: str) -> Partition:
    found = _from_labels(grid.bus[column].loc[network.buses.id].tolist())
    if len(found.labels) == 1:
        warn(
            f"{grid.name}: all buses in service are in one {column}, so the grid is solved as one region. "
            "To cut it, give a number of regions or a partition file instead."
        )
    return found


def _by_operator(grid: Grid, network: Network, count: int | None) -> Partition:
    """Each operator is a region. For fewer regions whole feeders are grouped, and for more the largest are cut."""
    operators = _from_labels(grid.bus["operator"].loc[network.buses.id].tolist(), grid.operators)
    owner, branches = operators.assignment, network.branches
    if count is None or count == len(operators.labels):
        return operators
    if count == 1:
        return Partition(np.zeros(len(owner), int), [1])
    if count > len(operators.labels):
        inner = branches.take(owner[branches.from_bus] == owner[branches.to_bus])
        return Partition(balanced_regions(replace(network, branches=inner), count), list(range(1, count + 1)))
    group = np.append(0, 1 + _runs(np.bincount(owner)[1:], count - 1))
    return Partition(group[owner], list(range(1, count + 1)))


def with_whole_couplers(grid: Grid, network: Network, partition: Partition) -> Partition:
    """Move buses so that no tie is one of a study's couplers, or lies in a loop of couplers.

    The first would stall ADMM. In the second, the flow would hang on voltages that agree to 12 digits.
    """
    region, numbers = partition.assignment.copy(), [n for member in grid.members.values() for n in member.couplers]
    couplers = network.branches.take(np.isin(network.branches.id, numbers))
    while (region[couplers.to_bus] != region[couplers.from_bus]).any():  # couplers may hang on each other
        region[couplers.to_bus] = region[couplers.from_bus]
    couplers = network.branches.take(network.is_coupler)
    first = components(len(region), couplers.from_bus, couplers.to_bus)
    has_loop = np.bincount(first[couplers.from_bus], minlength=len(region)) >= np.bincount(first, minlength=len(region))
    if (is_moved := has_loop[first] & (region != region[first])).any():
        warn(
            f"{grid.name}: a loop of branches with next to no impedance cannot be cut, so these buses join the region "
            f"of the rest of it: {listed(network.buses.id[is_moved])}."
        )
        region[is_moved] = region[first[is_moved]]
    used, assignment = np.unique(region, return_inverse=True)
    return Partition(assignment, [partition.labels[number] for number in used.tolist()])


def _runs(sizes: Array, count: int) -> Array:
    """Share out the sizes, in order, among `count` runs of similar total, none of them empty."""
    wanted = (count * (np.cumsum(sizes) - sizes / 2) / sizes.sum()).astype(int)
    runs = np.zeros(len(sizes), int)
    for item in range(1, len(sizes)):
        runs[item] = min(max(wanted[item], count - len(sizes) + item, runs[item - 1]), runs[item - 1] + 1)
    return runs


def _from_labels(labels: list[Any], order: Sequence[str] = ()) -> Partition:
    """Return the partition in which each bus has this label. Numbers are sorted, and names go by `order`."""
    present = dict.fromkeys(labels)
    distinct = list({label: None for label in order if label in present} | present)
    if not any(isinstance(label, str) for label in distinct):
        distinct.sort()
    position = {label: number for number, label in enumerate(distinct)}
    return Partition(np.array([position[label] for label in labels], int), distinct)


def given_regions(network: Network, region: Mapping[int, Any]) -> Partition:
    """Return the partition with these labels by bus number. A bus without one joins a neighbour."""
    ids = network.buses.id
    missing = ~np.isin(ids, list(region))
    host = hosts(network.branches.from_bus, network.branches.to_bus, missing)
    return _from_labels([region[bus] for bus in ids[np.where(host < 0, host.max(), host)].tolist()])


def partition_table(grid: Grid, network: Network, partition: Partition) -> pd.DataFrame:
    """Return the columns bus and region, for the user's own buses that take part."""
    region = dict(zip(network.buses.id.tolist(), np.array(partition.labels, object)[partition.assignment], strict=True))
    stands_for = {bus: bus for bus in grid.bus.index[~grid.bus["is_internal"]]} | dict(grid.fused)
    return pd.DataFrame(
        [(bus, region[row]) for bus, row in stands_for.items() if row in region], columns=["bus", "region"]
    )


def regions_of_all_buses(grid: Grid, network: Network, partition: Partition) -> Array:
    """Return a region for each row of `grid.bus`. A bus out of service joins a neighbour, or else its own kind."""
    region = np.full(len(grid.bus), -1)
    region[grid.bus.index.get_indexer(network.buses.id)] = partition.assignment
    near, far = (grid.bus.index.get_indexer(grid.branch[end]) for end in ("from_bus", "to_bus"))
    host = hosts(near, far, region < 0)
    known = pd.Series(np.where(host < 0, np.nan, region[host]), grid.bus.index)
    for column in ("operator",) if grid.is_study else REGION_COLUMNS:
        known = known.fillna(known.groupby(grid.bus[column]).transform("first"))
    return known.fillna(0).to_numpy(int)


def hosts(near: Array, far: Array, missing: Array) -> Array:
    """Return each bus's own position, or for a missing one, that of a neighbour whose region it joins, or -1."""
    host = np.where(missing, -1, np.arange(len(missing)))
    near, far = np.append(near, far), np.append(far, near)
    while (reached := (host[near] < 0) & (host[far] >= 0)).any():
        host[near[reached]] = host[far[reached]]
    return host

"""The regions that a run reports, and those that it solves."""

import numpy as np

from opfdist.api.layout import Layout
from opfdist.errors import InputError
from opfdist.formats.partition import read_partition
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.methods.registry import find_method
from opfdist.partition.cut import Partition
from opfdist.words import listed


def choose_partition(grid: Grid, network: Network, layout: Layout, method: str) -> tuple[Partition, Partition]:
    """Return the partition for the tables and the one to cut by. `central` solves the uncut grid."""
    require_reactances(network, layout.model, grid.name)
    is_central = find_method(method).is_central
    whole = Partition(np.zeros(len(network.buses), int), [1])
    if is_central and layout.regions is None and layout.partition is None and not grid.is_study:
        return whole, whole
    partition = read_partition(grid, network, layout.regions, layout.partition)
    return partition, whole if is_central else partition


def require_reactances(network: Network, model: str, source: object) -> None:
    if model == "dc" and (flat := network.branches.z_from.imag == 0).any():
        raise InputError(f"{source}: the DC model needs a reactance in branch {listed(network.branches.id[flat])}.")

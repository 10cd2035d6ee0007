"""Says what an infeasible OPF is short of."""

from opfdist.api.formulation import Diagnosis
from opfdist.api.layout import Layout
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network


def capacity_shortage(network: Network, model: str) -> Diagnosis | None:
    return None


def diagnose_opf(grid: Grid, network: Network, layout: Layout) -> Diagnosis | None:
    return None

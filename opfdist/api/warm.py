"""Starts an OPF from the result of another."""

from opfdist.grid.network import Network
from opfdist.methods.base import WarmStart
from opfdist.partition.cut import Cut
from opfdist.results.result import Result


def opf_warm_start(network: Network, cut: Cut, model: str, result: Result) -> WarmStart:
    assert result.state is not None
    return result.state

"""Automatic regions keep their promises, by METIS and by our own partitioner."""

import sys

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import opfdist
from opfdist.grid.per_unit import to_network
from opfdist.partition.balanced import balanced_regions, multilevel_parts


@pytest.fixture(params=["metis", "own"])
def partitioner(request, monkeypatch):
    if request.param == "metis":
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)


def ties(network, regions):
    return (regions[network.branches.from_bus] != regions[network.branches.to_bus]).sum()


def own_parts(graph, count, weights=None):
    matrix = sparse.csr_array(nx.to_scipy_sparse_array(graph, dtype=np.int64))
    return multilevel_parts(matrix, np.ones(len(graph), int) if weights is None else np.array(weights), count)


@pytest.mark.usefixtures("partitioner")
@pytest.mark.parametrize("case", ["case9", "case33bw", "case118", "case300"])
def test_regions_are_connected_as_many_as_asked_and_the_same_each_time(case):
    network = to_network(opfdist.load(case))
    graph = nx.Graph(zip(network.branches.from_bus.tolist(), network.branches.to_bus.tolist(), strict=True))
    for count in (2, 3, 7, 9):
        regions = balanced_regions(network, count)
        assert sorted(set(regions)) == list(range(count))
        assert all(nx.is_connected(graph.subgraph(np.flatnonzero(regions == own).tolist())) for own in range(count))
    assert np.array_equal(regions, balanced_regions(network, count))


@pytest.mark.parametrize(("case", "count"), [("case118", 4), ("case300", 3), ("case1354pegase", 8)])
def test_our_regions_are_nearly_as_good_as_those_of_metis(case, count, monkeypatch):
    pytest.importorskip("pymetis")
    network = to_network(opfdist.load(case))
    by_metis = balanced_regions(network, count)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    own = balanced_regions(network, count)
    assert ties(network, own) <= 1.3 * ties(network, by_metis)
    assert np.bincount(own).max() <= 1.2 * np.bincount(by_metis).max()


def test_clusters_are_found():
    parts = own_parts(nx.ring_of_cliques(5, 20), 5).reshape(5, 20)
    assert sorted(map(set, parts.tolist()), key=min) == [{part} for part in range(5)]


def test_heavy_edges_stay_whole_and_heavy_nodes_count():
    ring = nx.cycle_graph(200)
    nx.set_edge_attributes(ring, 10, "weight")
    ring[16][17]["weight"] = ring[116][117]["weight"] = 1
    assert np.flatnonzero(np.diff(own_parts(ring, 2))).tolist() == [16, 116]
    assert np.flatnonzero(np.diff(own_parts(nx.path_graph(40), 2, [3] * 10 + [1] * 30))).tolist() == [9]


@pytest.mark.parametrize(
    "graph", [nx.star_graph(150), nx.complete_graph(12), nx.path_graph(2), nx.balanced_tree(3, 4)], ids=str
)
def test_awkward_graphs_get_connected_parts(graph):
    parts = own_parts(graph, 4)
    assert 2 <= len(set(parts)) <= 4
    assert all(nx.is_connected(graph.subgraph(np.flatnonzero(parts == part).tolist())) for part in set(parts))


def test_a_solve_needs_no_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    result = opfdist.solve("case30", regions=3)
    assert (result.status, result.regions) == ("optimal", 3)
    assert result.objective == pytest.approx(576.8923, rel=1e-6)  # MATPOWER's

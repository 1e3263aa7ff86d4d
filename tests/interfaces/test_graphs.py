"""NetworkX graphs, and the graph problems, against NetworkX and known values."""

import itertools
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

import gpuipm
from gpuipm.interfaces.networkx import flow_func


@pytest.mark.parametrize("seed", range(90))
def test_flow_func_agrees_with_networkx(seed):
    rng = np.random.default_rng(seed)
    G = nx.relabel_nodes(
        nx.gnp_random_graph(12, 0.3, seed, directed=seed % 2), lambda i: ("node", i)
    )
    for *_, data in G.edges(data=True):
        if rng.random() < 0.85:
            data["size"] = int(rng.integers(9)) if seed % 3 else float(rng.lognormal(0, 3))
    arguments = G, ("node", 0), ("node", 11), "size"
    try:
        expected = nx.maximum_flow_value(*arguments, flow_func=nx.flow.edmonds_karp)
    except nx.NetworkXUnbounded:
        with pytest.raises(nx.NetworkXUnbounded):
            nx.maximum_flow(*arguments, flow_func=flow_func)
        return
    value, flows = nx.maximum_flow(*arguments, flow_func=flow_func)
    cut_value, (near, far) = nx.minimum_cut(*arguments, flow_func=flow_func)
    crossing = sum(size for *_, size in nx.edge_boundary(G, near, far, data="size"))
    assert [value, cut_value, crossing, sum(flows["node", 0].values())] == pytest.approx(
        [expected] * 4
    )


def test_multigraph_with_labels():
    G = nx.MultiDiGraph([("s", "a", {"capacity": 2}), ("s", "a", {"capacity": 3}), ("a", "t", {})])
    result = gpuipm.max_flow(G, "s", "t")
    assert (result.value, result.flow.tolist(), result.source_side.tolist()) == (
        5,
        [2, 3, 5],
        [True, False, False],
    )
    with pytest.raises(gpuipm.InputError, match="the sink, 'z', is not a node"):
        gpuipm.max_flow(G, "s", "z")
    G.add_edge("a", "s", capacity=-1)
    with pytest.raises(gpuipm.InputError, match=r"edge \('a', 's'\) has capacity -1"):
        gpuipm.max_flow(G, "s", "t")


@pytest.mark.parametrize(
    ("graph", "theta"),
    [
        (nx.cycle_graph(5), 5**0.5),
        (nx.petersen_graph(), 4),
        (nx.complete_graph(4), 1),
        (nx.empty_graph(3), 3),
        (nx.Graph(), 0),
    ],
)
def test_lovasz_theta(graph, theta):
    assert gpuipm.lovasz_theta(graph) == pytest.approx(theta, rel=1e-6)
    assert gpuipm.lovasz_theta(nx.to_numpy_array(graph) > 0) == pytest.approx(theta, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_max_cut_brackets_the_true_one(seed):
    G = nx.gnp_random_graph(10, 0.5, seed)
    nx.set_edge_attributes(
        G, dict(zip(G.edges, np.random.default_rng(seed).random(99), strict=False)), "weight"
    )
    subsets = itertools.chain.from_iterable(itertools.combinations(G, size) for size in range(6))
    true = max(nx.cut_size(G, subset, weight="weight") for subset in subsets)
    result = gpuipm.max_cut(G)
    assert result.value == pytest.approx(
        nx.cut_size(G, np.flatnonzero(result.side), weight="weight")
    )
    assert result.value - 1e-9 <= true <= result.bound
    assert true <= gpuipm.max_cut(G, max_iterations=0).bound


@pytest.mark.parametrize(("n", "p"), [(60, 0.1), (100, 0.5), (200, 0.02)])
def test_max_cut_meets_the_guarantee(n, p):
    result = gpuipm.max_cut(nx.to_scipy_sparse_array(nx.gnp_random_graph(n, p, 0)))
    assert 0.878 * result.bound <= result.value <= result.bound


@pytest.mark.parametrize("seed", range(10))
def test_bipartite_matching(seed):
    matrix = scipy.sparse.random_array(
        (30, 20), density=0.02 * seed, random_state=seed, format="csr"
    )
    size = (maximum_bipartite_matching(scipy.sparse.csr_array(matrix.toarray())) >= 0).sum()
    pairs = gpuipm.bipartite_matching(matrix)
    assert len({i for i, _ in pairs}) == len({j for _, j in pairs}) == len(pairs) == size
    assert all(matrix[pair] for pair in pairs)
    G = nx.relabel_nodes(nx.bipartite.from_biadjacency_matrix(matrix), str)
    matching = gpuipm.bipartite_matching(G)
    assert (nx.is_matching(G, set(matching)), len(matching)) == (True, size)


def test_bad_graphs_are_named():
    for function, graph, message in [
        (gpuipm.bipartite_matching, nx.cycle_graph(3), "not bipartite"),
        (gpuipm.max_cut, nx.DiGraph([(0, 1)]), "undirected"),
        (gpuipm.max_cut, [[0, 1], [0, 0]], "not symmetric"),
        (gpuipm.lovasz_theta, np.ones((2, 3)), "square"),
    ]:
        with pytest.raises(gpuipm.InputError, match=message):
            function(graph)


def test_theta_of_a_long_odd_cycle_needs_nothing_dense(monkeypatch):
    monkeypatch.setattr("gpuipm.backend.cpu.backend._RECYCLED_BYTES", 0)  # It is never touched.
    n, cosine = 1001, np.cos(np.pi / 1001)
    gpuipm.lovasz_theta(nx.cycle_graph(201))
    tracemalloc.start()
    theta, peak = (
        gpuipm.lovasz_theta(nx.cycle_graph(n)),
        tracemalloc.get_traced_memory()[1],
    )
    tracemalloc.stop()
    assert theta == pytest.approx(n * cosine / (1 + cosine), rel=1e-6)
    assert peak < 16 * n * n


@pytest.mark.parametrize(("cutoff", "value"), [(2, 2), (2.5, 3), (0, 0), (9, 4), (np.inf, 4)])
def test_cutoff(cutoff, value):
    graph = nx.complete_graph(5)
    assert nx.edge_connectivity(graph, 0, 4, flow_func=flow_func, cutoff=cutoff) == value


def test_paths_are_short_and_all_cuts_are_found():
    graph = nx.gnp_random_graph(100, 0.1, seed=42)
    paths = [list(nx.node_disjoint_paths(graph, 0, 99, flow_func=f)) for f in (flow_func, None)]
    assert sum(map(len, paths[0])) <= 1.2 * sum(map(len, paths[1]))
    ours, theirs = (
        set(map(frozenset, nx.all_node_cuts(graph, flow_func=f))) for f in (flow_func, None)
    )
    assert ours == theirs


def test_changes_to_a_residual_network_are_seen():
    graph = nx.DiGraph([(0, 1, {"capacity": 3}), (1, 2, {"capacity": 2}), (0, 2, {"capacity": 1})])
    R = flow_func(graph, 0, 2)
    R[1][2]["capacity"] = 5
    assert flow_func(graph, 0, 2, residual=R).graph["flow_value"] == 4
    R.remove_edges_from([(0, 2), (2, 0)])
    assert flow_func(graph, 0, 2, residual=R).graph["flow_value"] == 3
    nx.algorithms.flow.edmonds_karp(graph, 0, 1, residual=R)  # Another solver leaves its flow.
    assert flow_func(graph, 1, 2, residual=R).graph["flow_value"] == 5
    assert R[0][1]["flow"] == 0

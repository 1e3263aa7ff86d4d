"""The minimum degree order, beside elimination on a dense matrix and SuperLU's order."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

from gpuipm.loops.compiled import TieredLoop
from gpuipm.sparse import ordering, symbolic


def graph_of(dense):
    return scipy.sparse.csr_array(np.triu(dense, 1) | np.triu(dense, 1).T)


def random_graph(seed):
    """With twins, lone nodes and cliques."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 90)
    dense = rng.random((n, n)) < rng.choice([0.01, 0.04, 0.1, 0.6])
    copies = np.sort(rng.integers(n, size=n)) if seed % 2 else np.arange(n)
    return graph_of((dense | dense.T | np.eye(n, dtype=bool))[copies][:, copies])


def column_counts(graph, order):
    left, counts = graph.toarray()[order][:, order], []
    for k in range(len(order)):
        later = k + 1 + np.flatnonzero(left[k, k + 1 :])
        left[later[:, None], later] = True
        counts.append(1 + len(later))
    return counts


def superlu_entries(graph):
    matrix = (graph + 4.0 * graph.shape[0] * scipy.sparse.eye_array(graph.shape[0])).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).L.nnz


@pytest.mark.parametrize("seed", range(60))
def test_it_is_a_permutation_with_little_fill(seed, monkeypatch):
    monkeypatch.setattr(ordering, "_WORK_AT_A_TIME", 50)
    graph = random_graph(seed)
    order = ordering.minimum_degree(graph)
    assert sorted(order) == list(range(graph.shape[0]))
    counts = column_counts(graph, order)
    assert sum(counts) <= 1.1 * superlu_entries(graph)
    assert sorted(symbolic.tree_of(graph, order).counts) == sorted(counts)
    assert symbolic.has_short_columns(graph, max(counts) * 5 // 4)
    assert not symbolic.has_short_columns(graph, max(counts) - 1)


def test_a_tree_gets_no_fill():
    dense = np.zeros((200, 200), bool)
    dense[np.random.default_rng(0).integers(np.arange(1, 200)), np.arange(1, 200)] = True
    graph = graph_of(dense)
    assert max(column_counts(graph, ordering.minimum_degree(graph))) == 2


def test_a_grid_outgrows_the_pool_and_is_ordered_alike_either_way(monkeypatch):
    path, same = (scipy.sparse.eye_array(9, k=k) for k in (1, 0))
    kron = scipy.sparse.kron
    half = kron(kron(path, same) + kron(same, path), same) + kron(kron(same, same), path)
    graph, orders, compactions = graph_of(half.toarray() > 0), [], []
    compact = ordering._compact
    monkeypatch.setattr(ordering, "_compact", lambda g: compactions.append(compact(g)))
    for form in ("_function", "dispatcher"):
        monkeypatch.setattr(TieredLoop, "__call__", lambda self, *a, f=form: getattr(self, f)(*a))
        orders.append(ordering.minimum_degree(graph).tolist())
    assert compactions
    assert orders[0] == orders[1]
    assert sum(column_counts(graph, orders[0])) <= 1.15 * superlu_entries(graph)

"""The thesis's motivating problems, each as one call on a graph."""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import deadline
from gpuipm.arrays import is_sparse, sum_by, to_host
from gpuipm.backend import CPU, Array
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.sdps.solve import solve_sdp
from gpuipm.errors import InputError, require
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.solve import max_flow
from gpuipm.inputs import as_floats, as_numbers, is_networkx, require_finite, triplets
from gpuipm.memory import require_host_memory
from gpuipm.options import check_count, generator
from gpuipm.pickling import Stored
from gpuipm.progress import Monitor
from gpuipm.sdp.data.blocks import upper_entries
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.problem import SDP, form_of, problem_of
from gpuipm.sdp.presolve.chordal import decompose
from gpuipm.sdp.result import SDPResult, SDPStatus


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MaxCutResult(Stored):
    """A cut, and a bound on all cuts.

    Attributes:
        value: The weight of the edges that cross the cut.
        bound: No cut weighs more. It holds even if the relaxation was not solved to the end.
        side: A mask of the nodes on one side, in the graph's order.
    """

    value: float
    bound: float
    side: Array

    def __repr__(self) -> str:
        return f"MaxCutResult(value={self.value:.9g}, bound={self.bound:.9g})"


@on_the_datas_device
def max_cut(
    graph: Any,
    *,
    weight: str | None = "weight",
    rounds: int = 100,
    seed: int | None = 0,
    **options: Any,
) -> MaxCutResult:
    """Goemans and Williamson's relaxation, and the best cut of `rounds` random hyperplanes.

    Args:
        graph: An undirected NetworkX graph, or a symmetric matrix of weights, dense or sparse.
        weight: The NetworkX attribute that holds weights. Where it is missing, they are 1.
        rounds: The number of hyperplanes.
        seed: For the hyperplanes.
        options: Passed to `solve_sdp`.
    """
    check_count("rounds", rounds, least=1)
    clock = Monitor[Any](time_limit=options.get("time_limit"))
    rng, (n, u, v, w) = generator(seed), _edges(graph, weight)
    if not len(w):
        return MaxCutResult(value=0.0, bound=0.0, side=np.zeros(n, dtype=bool))
    nodes, degree = np.arange(n), sum_by(u, w, n) + sum_by(v, w, n)
    parts = [(COST, u, v, -w / 4), (COST, nodes, nodes, degree / 4), (nodes, nodes, nodes, 1.0)]
    options["time_limit"] = clock.seconds_left
    result = solve_sdp(_single_block(n, parts, np.ones(n)), **options)

    if (V := result.factors[0]) is None:
        values, vectors = CPU.eigh(result.X[0][None])
        V = vectors[0] * np.sqrt(values.clip(0))
    sides = CPU.matmul(rng.standard_normal((rounds, V.shape[1])), V.T) > 0
    weights = [w[side[u] != side[v]].sum() for side in sides]
    # Raising every y_i by the dual's error makes it feasible, and so a true bound.
    largest_cost = max(abs(degree).max(), abs(w).max()) / 4
    shortfall = (result.errors[2] + result.errors[3]) * (1 + largest_cost)
    return MaxCutResult(
        value=float(max(weights)),
        bound=result.dual_objective + n * float(shortfall),
        side=sides[np.argmax(weights)].copy(),
    )


@on_the_datas_device
def lovasz_theta(graph: Any, **options: Any) -> float:
    """Lovasz's number, between the independence number and the complement's chromatic number.

    Args:
        graph: An undirected NetworkX graph, or a symmetric adjacency matrix. Loops are ignored.
        options: Passed to `solve_sdp`. If its tolerance is missed, there is a RuntimeWarning.
    """
    clock = Monitor[Any](time_limit=options.get("time_limit"))
    n, u, v, _ = _edges(graph, None)
    if not n:
        return 0.0
    sparse, is_sparse_form = _sparse_theta(n, u, v), True
    with contextlib.suppress(deadline.OutOfTime), deadline.set_by(lambda: clock.seconds_left):
        is_sparse_form = decompose(form_of(sparse)) is not None
    options["time_limit"] = clock.seconds_left
    if is_sparse_form:
        return _optimum(solve_sdp(sparse, **options))
    require_host_memory(100 * n * n, f"the Lovasz number of {n} nodes")
    nodes, edges = np.arange(n), 1 + np.arange(len(u))
    parts = [(COST, *np.triu_indices(n), 1.0), (0, nodes, nodes, 1.0), (edges, u, v, 1.0)]
    return _optimum(
        solve_sdp(_single_block(n, parts, 1.0 * (np.arange(len(u) + 1) == 0)), **options)
    )


def _sparse_theta(n: int, u: Array, v: Array) -> SDP:
    """max sum X_ii with X_nn = 1, X_ii = X_in, and X_uv = 0. It is as sparse as the graph.

    It has n more constraints than the usual form, so it pays only if it falls into cliques.
    """
    nodes, edges = np.arange(n), n + 1 + np.arange(len(u))
    parts: list[Any] = [
        (COST, nodes, nodes, 1.0),
        (nodes, nodes, nodes, 1.0),
        (nodes, nodes, n, -0.5),
    ]
    parts += [(np.array([n]), n, n, 1.0), (edges, u, v, 1.0)]
    return _single_block(n + 1, parts, 1.0 * (np.arange(n + 1 + len(u)) == n))


@on_the_datas_device
def bipartite_matching(graph: Any, **options: Any) -> list[tuple[Any, Any]]:
    """A largest set of edges with no end in common, by `max_flow`.

    Args:
        graph: A bipartite NetworkX graph, whose edges are returned. Or a matrix, dense or sparse,
            whose non-zeros join rows to columns; then pairs (row, column) are returned.
        options: Passed to `max_flow`.
    """
    if is_networkx(graph):
        edges, (n, left, right) = list(graph.edges()), _oriented(graph)
    else:
        matrix = graph if is_sparse(graph) else as_floats(graph, "the matrix")
        if len(matrix.shape) != 2:
            raise InputError(f"the matrix must have two dimensions, not shape {matrix.shape}")
        rows, columns, values = map(to_host, triplets(matrix, "the matrix"))
        require_finite(values, "the matrix's data")
        left, columns, n = rows[values != 0], columns[values != 0], sum(matrix.shape)
        edges = list(zip(left.tolist(), columns.tolist(), strict=True))
        right = columns + matrix.shape[0]
    fed, drained = np.unique(left), np.unique(right)
    tails = np.concatenate([left, np.full(len(fed), n), drained])
    heads = np.concatenate([right, fed, np.full(len(drained), n + 1)])
    flow = max_flow(FlowNetwork(tails, heads, 1, num_nodes=n + 2), n, n + 1, **options).flow
    return [edges[arc] for arc in np.flatnonzero(flow[: len(edges)])]


def _numbered_edges(graph: Any) -> tuple[Array, Array]:
    number = {node: i for i, node in enumerate(graph)}
    ends = np.array([(number[u], number[v]) for u, v in graph.edges()], dtype=np.int64)
    return ends.reshape(-1)[::2], ends.reshape(-1)[1::2]


def _oriented(graph: Any) -> tuple[int, Array, Array]:
    """The number of nodes, and each edge's end on the left and on the right."""
    networkx = require("networkx", "networkx")
    try:
        colours = networkx.bipartite.color(graph)
    except networkx.NetworkXError:
        raise InputError("the graph is not bipartite: it has a cycle of odd length") from None
    (u, v) = _numbered_edges(graph)
    is_left = np.array([colours[node] for node in graph], dtype=bool)
    return len(graph), np.where(is_left[u], u, v), np.where(is_left[u], v, u)


def _edges(graph: Any, weight: str | None) -> tuple[int, Array, Array, Array]:
    """The number of nodes, and the edges u < v with their weights. Parallel edges add up."""
    if is_networkx(graph):
        if graph.is_directed():
            raise InputError("the graph must be undirected: pass graph.to_undirected()")
        (u, v), shape = _numbered_edges(graph), (len(graph),) * 2
        w = as_floats([data.get(weight, 1) for *_, data in graph.edges(data=True)], "the weights")
        graph = scipy.sparse.coo_array((np.tile(w, 2), (np.append(u, v), np.append(v, u))), shape)
    matrix = graph if is_sparse(graph) else as_numbers(graph, "the graph")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the graph's matrix must be square, not of shape {matrix.shape}")
    n = int(matrix.shape[0])
    upper = upper_entries([matrix], n, COST, 0, lambda _: "the graph's matrix")
    entries = Entries.join(np, [upper])
    entries = entries[entries.row != entries.column]
    return n, entries.row, entries.column, entries.value


def _single_block(n: int, parts: list[Any], b: Array) -> SDP:
    """From tuples (matrix, row, column, value), in which scalars repeat."""
    matrix, row, column, value = map(
        np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    )
    return problem_of(Form((n,), Entries(matrix, 0 * row, row, column, value)[value != 0], b))


def _optimum(result: SDPResult) -> float:
    if result.status is not SDPStatus.OPTIMAL:
        warnings.warn(f"the tolerance was missed: {result!r}", RuntimeWarning, stacklevel=4)
    return (result.objective + result.dual_objective) / 2

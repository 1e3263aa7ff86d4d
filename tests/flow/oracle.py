"""A plain augmenting-path solver in exact arithmetic, and a check of everything in a result."""

import math
from collections import Counter, defaultdict
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import gpuipm
from gpuipm.arrays import to_host
from gpuipm.flow.joining import join_arcs
from gpuipm.flow.reduction import reduce_network
from gpuipm.flow.terminals import Terminals


def augmenting_paths(arcs, source, sink, directed=True):
    """The value, and the nodes on the source's side of the nearest minimum cut."""
    room, value = defaultdict(Counter), 0
    sources, sinks = (set(np.ravel(own).tolist()) for own in (source, sink))
    for u, v, capacity in arcs:
        capacity = capacity if capacity == math.inf else Fraction(str(capacity))
        room[u][v] += capacity
        room[v][u] += 0 if directed else capacity
    while True:
        parent, queue = dict.fromkeys(sources), list(sources)
        for u in queue:
            fresh = [v for v, left in room[u].items() if left > 0 and v not in parent]
            parent |= dict.fromkeys(fresh, u)
            queue += fresh
        if (last := next((v for v in queue if v in sinks), None)) is None:
            return value, set(parent)
        path = [(parent[last], last)]
        while path[-1][0] not in sources:
            path.append((parent[path[-1][0]], path[-1][0]))
        amount = min(room[u][v] for u, v in path)
        if amount == math.inf:
            return amount, None
        for u, v in path:
            room[u][v] -= amount
            room[v][u] += amount
        value += amount


def solve_and_check(arcs, source, sink, *, nodes=None, directed=True, **options):
    columns = [[arc[i] for arc in arcs] for i in range(3)]
    network = gpuipm.FlowNetwork(*columns, num_nodes=nodes, directed=directed)
    value, side = augmenting_paths(arcs, source, sink, directed)
    if side is None:
        with pytest.raises(gpuipm.InputError, match="unbounded"):
            gpuipm.max_flow(network, source, sink, **options)
        return None
    result = gpuipm.max_flow(network, source, sink, **options)
    exact = all(isinstance(capacity, int) or capacity == math.inf for capacity in columns[2])
    slack = 0 if exact else 1e-9 * value
    assert isinstance(result.value, int if exact else float)
    assert abs(result.value - value) <= slack
    assert set(np.flatnonzero(to_host(result.source_side))) == side
    crossing = [
        (u in side) > (v in side) or (not directed and (u in side) < (v in side))
        for u, v, _ in arcs
    ]
    assert to_host(result.cut).tolist() == np.flatnonzero(crossing).tolist()

    balance, support = Counter(), nx.DiGraph()
    for (u, v, capacity), amount in zip(arcs, to_host(result.flow).tolist(), strict=True):
        assert (0 if directed else -capacity) <= amount <= capacity
        balance[u] -= amount
        balance[v] += amount
        if amount:
            support.add_edge(*((u, v) if amount > 0 else (v, u)))
    sent, received = (sum(balance.pop(v, 0) for v in np.ravel(own)) for own in (source, sink))
    assert max(map(abs, [sent + result.value, received - result.value, *balance.values()])) <= slack
    assert nx.is_directed_acyclic_graph(support)
    return result


def reduced(network, source, sink):
    """The joined arcs, and the edges that an interior point method is given."""
    terminals = Terminals(np.array([source]), np.array([sink]))
    return reduce_network(network, join_arcs(network, terminals))

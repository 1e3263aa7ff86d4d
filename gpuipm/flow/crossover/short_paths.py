"""A maximum flow on short paths, for small networks of integers that are solved many times.

This is Dinitz's method. No flow moves until a whole path is known, and each path is a shortest one.
That matters to callers that list paths or cuts.
"""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.flow.certificate import certify, feasible_value
from gpuipm.flow.crossover.cycles import cancel_cycles
from gpuipm.flow.incidence import Incidence
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import breadth_first
from gpuipm.flow.terminals import Terminals
from gpuipm.loops.compiled import tiered


class ShortPaths:
    """For a directed network of integers, whose maximum flows int64 holds."""

    def __init__(self, network: FlowNetwork) -> None:
        self._network, self._room = network, np.zeros(2 * network.num_arcs, np.int64)
        self._node_at = np.ravel([network.tails, network.heads], "F").astype(np.int32)
        self._graph = Incidence.of(network.num_nodes, self._node_at)
        self._room[::2] = network.capacities

    def solve(self, source: int, sink: int, most: int) -> tuple[int, Array]:
        """The verified value and flow, which stops at `most`."""
        graph, room = self._graph, self._room.copy()
        arrays = graph.runs.pointers, graph.ends, graph.others, self._node_at, room
        work = np.empty((3, self._network.num_nodes), np.int32)
        left = _augment(*arrays, source, sink, most, work)
        room[::2], room[1::2] = room[1::2], 0
        rank, flow = cancel_cycles(graph, room), room[::2]
        terminals = Terminals(np.array([source]), np.array([sink]))
        if left:
            return int(certify(self._network, terminals, flow, rank).value), flow
        return int(feasible_value(self._network, terminals, flow, rank)), flow


@tiered
def _augment(
    pointers: Array, ends: Array, others: Array, node_at: Array, room: Array,
    source: int, sink: int, left: int, work: Array,
) -> int:  # fmt: skip
    """Send flow until none is `left` to send, or no path is. Returns what is left."""
    label, current, path = work[0], work[1], work[2]
    while left:
        for node in range(len(label)):
            label[node], current[node] = -1, pointers[node]
        breadth_first(pointers, ends, others, room, sink, 1, label, path)
        if label[source] < 0:
            break
        left = _block(pointers, ends, others, node_at, room, label, source, left, current, path)
    return left


@tiered
def _block(
    pointers: Array, ends: Array, others: Array, node_at: Array, room: Array,
    label: Array, source: int, left: int, current: Array, path: Array,
) -> int:  # fmt: skip
    """Saturate every path on which the labels fall by one at each step, while flow is `left`."""
    node, depth = source, 0
    while label[source] > 0 and left:
        place = current[node]
        if not label[node]:
            amount = left
            for d in range(depth):
                amount = min(amount, room[path[d]])
            for d in range(depth):
                room[path[d]] -= amount
                room[path[d] ^ 1] += amount
            node, depth, left = source, 0, left - amount
        elif place == pointers[node + 1]:
            label[node], depth = -1, max(depth - 1, 0)
            node = node_at[path[depth]] if node != source else node
        elif label[others[place]] == label[node] - 1 and room[ends[place]]:
            path[depth], node, depth = ends[place], others[place], depth + 1
        else:
            current[node] += 1
    return left

"""From the caller's arcs to the edges that the methods work on, and a flow on those back to arcs.

Arcs on no path from source to sink are dropped. Parallel and antiparallel arcs become one edge,
with a capacity for each way. Capacities that no flow can use are cut down.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.cpu.threads import side_by_side
from gpuipm.backend.fused import Floats, Ints, Longs, fused, run_of
from gpuipm.errors import UnboundedFlowError
from gpuipm.flow.incidence import Incidence, best_threshold
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import distances, widest_first

#: A capacity is cut down to this many times the most that could pass, which leaves it out of
#: every minimum cut.
_HEADROOM = 2.0
#: A width is one more than a float's field for its exponent. Infinity's is the largest.
_EXPONENT_SHIFT, _INFINITE_WIDTH = 1024, 2048
_at = np.uintp


@dataclass(frozen=True)
class Edges:
    """Nodes 0 to n - 1 conserve flow; n is the source and n + 1 the sink. Floats are in `unit`s."""

    n: int
    #: By ends. Each edge's tail is its lower node.
    node_at: Ints
    capacity: Floats
    graph: Incidence
    unit: float
    #: A first guess at potentials from 1 to 0, and at the source's side of a minimum cut.
    potentials: Array
    source_side: Array
    #: That cut's capacity.
    bound: float
    #: The most arcs that a path from source to sink needs to pass through a given node.
    depth: int


@dataclass(frozen=True)
class Reduction:
    """The edges; and for each arc, the end that it leaves by, or -1 if it is of no use."""

    edges: Edges
    end_of: Ints
    directed: bool
    #: The caller's number for each node, and how many nodes the caller has.
    nodes: Array
    num_nodes: int

    def on_given_nodes(self, values: Array) -> Array:
        """In the caller's numbering, with zero for nodes that were dropped."""
        out = np.zeros(self.num_nodes, values.dtype)
        out[self.nodes] = values
        return out

    def merge(self, capacities: Array, limits: Array) -> Array:
        """The sums by ends of int64 capacities, up to the limits."""
        sums = np.zeros(len(limits), np.int64)
        _add_integers(self.end_of, capacities, self.directed, limits, sums)
        return sums

    def split(self, sent: Array, capacities: Array) -> Array:
        """Share a flow by ends, which is used up, among the arcs, filling them in order."""
        flow = np.zeros(len(capacities), np.int64)
        _share_out(self.end_of, capacities, self.directed, sent, flow)
        return flow


def reduce_network(network: FlowNetwork, source: int, sink: int) -> Reduction | None:
    """None if no flow can reach the sink."""
    n, capacities = network.num_nodes - 2, network.capacities.astype(np.float64, copy=False)
    node_at, end_of, width = _join_arcs(network, capacities, source, sink)
    if not len(node_at):
        return None
    graph = Incidence.of(n + 2, node_at)
    (turn, bottleneck), (near, far) = side_by_side(
        len(node_at),
        lambda: widest_first(graph, width, n, n + 1),
        lambda: [distances(graph, width, n + k, backwards=bool(k)) for k in (0, 1)],
    )
    if not bottleneck:
        return None
    if bottleneck == _INFINITE_WIDTH:
        raise UnboundedFlowError(
            "the flow is unbounded: a path of infinite capacities joins source to sink"
        )
    if not (is_live := (near >= 0) & (far >= 0)).all():
        node_at = _drop_nodes(is_live, node_at, end_of)
        near, far, turn = near[is_live], far[is_live], turn[is_live]
        graph, n = Incidence.of(len(near), node_at), len(near) - 2

    # Some cut has only arcs below 4 units, so the flow is below 4 units for each arc.
    unit, capacity = 2.0 ** (bottleneck - _EXPONENT_SHIFT - 1), np.zeros(len(node_at))
    if bottleneck == 1:  # All the subnormal numbers have one width.
        unit = 2.0**-1074
    most = (2.0**52 if bottleneck == 1 else 4) * _HEADROOM * network.num_arcs
    _add_floats(end_of, capacities, network.directed, n, node_at, unit, most, capacity)
    last = int(turn[turn < turn[n + 1]].max()) + 1
    level = last - np.minimum(turn, last)
    side, bound = best_threshold(CPU, graph, node_at, capacity, level, last)
    through = np.full(2 * n + 4, bound)
    CPU.each(_sum_ways, n, graph, capacity, through)
    CPU.each(_cut_down, len(node_at), node_at, through, capacity)
    lengths = near + far
    edges = Edges(n, node_at, capacity, graph, unit, far / lengths, side, bound, int(lengths.max()))
    nodes = np.append(np.delete(np.arange(network.num_nodes), [source, sink]), [source, sink])
    return Reduction(edges, end_of, network.directed, nodes[is_live], network.num_nodes)


def _join_arcs(
    network: FlowNetwork, capacities: Array, source: int, sink: int
) -> tuple[Ints, Ints, Array]:
    """With the terminals numbered last: the node at each end, each arc's end, and the widths."""
    nodes, m = network.num_nodes, network.num_arcs
    low, high, end_of = np.empty((3, m), np.int32)
    arcs = network.tails, network.heads, capacities
    CPU.each(_orient, m, *arcs, network.directed, nodes, source, sink, low, high, end_of)
    node_at, width = np.empty(2 * m, np.int32), np.zeros(2 * m, np.int16)
    count = _number_edges(
        *CPU.group(low, nodes + 1), high, capacities.view(np.int64), network.directed,
        np.full(nodes, -1, np.int32), end_of, node_at, width,
    )  # fmt: skip
    return node_at[:count], end_of.copy(), width[:count]


def _drop_nodes(is_live: Array, node_at: Ints, end_of: Ints) -> Ints:
    """The ends of the edges between live nodes, renumbered. `end_of` is changed to match."""
    number = np.where(is_live, np.cumsum(is_live, dtype=np.int32) - 1, -1)
    return node_at[: _keep_edges(number, node_at, np.empty(len(node_at) // 2, np.int32), end_of)]


@fused()
def _orient(
    arc: int, tails: Longs, heads: Longs, capacities: Floats, directed: bool,
    nodes: int, source: int, sink: int, low: Ints, high: Ints, side: Ints,
) -> None:  # fmt: skip
    u, v = tails[arc], heads[arc]
    is_useless = u == v or capacities[arc] <= 0 or (directed and (v == source or u == sink))
    u = nodes - 2 + (u == sink) if u == source or u == sink else u - (u > source) - (u > sink)  # noqa: SIM109
    v = nodes - 2 + (v == sink) if v == source or v == sink else v - (v > source) - (v > sink)  # noqa: SIM109
    low[arc], high[arc] = nodes if is_useless else min(u, v), max(u, v)
    side[arc] = -1 if is_useless else int(u > v)


@tiered
def _number_edges(
    pointers: Array, arcs: Array, high: Array, bits: Array, directed: bool,
    last_to: Array, end_of: Array, node_at: Array, width: Array,
) -> int:  # fmt: skip
    count, source = 0, len(last_to) - 2
    for node in range(len(last_to)):
        first = count
        for place in range(_at(pointers[node]), _at(pointers[node + 1])):
            arc = _at(arcs[place])
            other = _at(high[arc])
            if last_to[other] < first:
                last_to[other], node_at[count], node_at[count + 1] = count, node, other
                count += 2
            end = end_of[arc] = end_of[arc] + last_to[other]
            for flip in range(2 - directed):
                way = end ^ flip
                if node_at[way] != source + 1 and node_at[way ^ 1] != source:
                    width[way] = max(width[way], (bits[arc] >> 52) + 1)
    return count


@tiered
def _keep_edges(number: Array, node_at: Array, moved_to: Array, end_of: Array) -> int:
    count = 0
    for edge in range(len(moved_to)):
        tail, head = number[_at(node_at[2 * edge])], number[_at(node_at[2 * edge + 1])]
        node_at[count], node_at[count + 1] = tail, head
        moved_to[edge] = count if min(tail, head) >= 0 else -2
        count += 2 * (moved_to[edge] >= 0)
    for arc in range(len(end_of)):
        if end_of[arc] >= 0:
            end_of[arc] = max(-1, moved_to[_at(end_of[arc] >> 1)] + (end_of[arc] & 1))
    return count


@tiered
def _add_floats(
    end_of: Array, capacities: Array, directed: bool, source: int, node_at: Array,
    unit: float, most: float, sums: Array,
) -> None:  # fmt: skip
    for arc in range(len(end_of)):
        end = end_of[arc]
        if end >= 0:
            for flip in range(2 - directed):
                way = end ^ flip
                if directed or (node_at[way] != source + 1 and node_at[way ^ 1] != source):
                    sums[_at(way)] += min(capacities[arc] / unit, most)


@tiered
def _add_integers(
    end_of: Array, capacities: Array, directed: bool, limits: Array, sums: Array
) -> None:
    for arc in range(len(end_of)):
        end = end_of[arc]
        if end >= 0:
            for flip in range(2 - directed):
                way = end ^ flip
                sums[_at(way)] += min(capacities[arc], limits[_at(way)] - sums[_at(way)])


@tiered
def _share_out(end_of: Array, capacities: Array, directed: bool, sent: Array, flow: Array) -> None:
    for arc in range(len(end_of)):
        end = end_of[arc]
        if end >= 0:
            way = _at(end if directed or sent[end] else end ^ 1)
            amount = min(capacities[arc], sent[way])
            sent[way] -= amount
            flow[arc] = amount if way == _at(end) else -amount


@fused()
def _sum_ways(i: int, graph: Incidence, capacity: Floats, through: Floats) -> None:
    """Bring down the bounds on what can enter a node, and on what can leave it."""
    entering, leaving = 0.0, 0.0
    for place in run_of(graph.runs, i):
        entering += capacity[graph.ends[place] ^ 1]
        leaving += capacity[graph.ends[place]]
    through[2 * i], through[2 * i + 1] = (
        min(through[2 * i], entering),
        min(through[2 * i + 1], leaving),
    )


@fused()
def _cut_down(end: int, node_at: Ints, through: Floats, capacity: Floats) -> None:
    """An edge carries no more than a cut, than can enter its tail, or than can leave its head."""
    most = min(through[2 * node_at[end]], through[2 * node_at[end ^ 1] + 1])
    capacity[end] = min(capacity[end], _HEADROOM * most)

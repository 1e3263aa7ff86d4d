"""Preparing the edges for an interior point method.

Nodes on no path from source to sink are dropped. Capacities that no flow can use are cut down.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.flow.incidence import Incidence, best_threshold
from gpuipm.flow.joining import Joined
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import distances, widest_first
from gpuipm.loops.compiled import tiered
from gpuipm.loops.fused import Floats, Ints, fused, run_of
from gpuipm.loops.threads import side_by_side

#: A capacity is cut down to this many times the most that could pass, which leaves it out of
#: every minimum cut.
_HEADROOM = 2.0
#: A width is one more than a float's field for its exponent.
_EXPONENT_SHIFT = 1024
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


def reduce_network(network: FlowNetwork, joined: Joined) -> tuple[Joined, Edges] | None:
    """None if no flow can reach the sink. It takes over the arrays of `joined`."""
    n, capacities = joined.n, network.capacities.astype(np.float64, copy=False)
    if not len(joined.node_at):
        return None
    graph, width = joined.graph, np.zeros(len(joined.node_at), np.int16)
    _find_widths(
        joined.end_of, capacities.view(np.int64), network.directed, n, joined.node_at, width
    )
    (turn, bottleneck), (near, far) = side_by_side(
        len(width),
        lambda: widest_first(graph, width, n, n + 1),
        lambda: [distances(graph, width, n + k, backwards=bool(k)) for k in (0, 1)],
    )
    if not bottleneck:
        return None
    if not (is_live := (near >= 0) & (far >= 0)).all():
        joined, near, far, turn = joined.only(is_live), near[is_live], far[is_live], turn[is_live]
    n, graph, node_at, end_of = joined.n, joined.graph, joined.node_at, joined.end_of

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
    depth = int(lengths.max())
    return joined, Edges(n, node_at, capacity, graph, unit, far / lengths, side, bound, depth)


@tiered
def _find_widths(
    end_of: Array, bits: Array, directed: bool, source: int, node_at: Array, width: Array
) -> None:
    for arc in range(len(end_of)):
        end = end_of[arc]
        if end >= 0:
            for flip in range(2 - directed):
                way = _at(end ^ flip)
                if directed or (node_at[way] != source + 1 and node_at[end ^ flip ^ 1] != source):
                    width[way] = max(width[way], (bits[arc] >> 52) + 1)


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

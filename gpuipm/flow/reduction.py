"""From the caller's arcs to the edges that the methods work on, and a flow on those back to arcs.

Arcs on no path from source to sink are dropped. Parallel and antiparallel arcs become one edge
with bounds -backward <= f <= forward. Capacities that no flow can use are cut down.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend.arrays import Array, run_starts, sum_by
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.cpu.sorting import sort_by_key
from gpuipm.errors import UnboundedFlowError
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import adjacency, best_threshold, distances, widest_first

#: A capacity is cut down to this many times the most that could pass, which leaves it out of
#: every minimum cut.
_HEADROOM = 2.0
#: Widths are binary exponents, moved up to be non-negative. Infinity has its own.
_EXPONENT_SHIFT, _INFINITE_WIDTH = 1075, 2100


@dataclass(frozen=True)
class Edges:
    """Nodes 0 to n - 1 conserve flow; n is the source and n + 1 the sink. Floats are in `unit`s."""

    n: int
    tails: Array
    heads: Array
    forward: Array
    backward: Array
    unit: float
    #: A first guess at potentials from 1 to 0, and at the source's side of a minimum cut.
    potentials: Array
    source_side: Array
    #: The most arcs that a path from source to sink needs to pass through a given node.
    depth: int


@dataclass(frozen=True)
class Reduction:
    """The edges, and for each useful arc: which it is, its edge, and the ways it may be used."""

    edges: Edges
    arcs: Array
    edge_of: Array
    #: +1 if the arc points along its edge, and -1 if against.
    sense: Array
    directed: bool

    def merge(self, capacities: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each edge's forward and backward sum of int64 capacities, up to the limits."""
        forward, backward = (np.zeros(len(limit), np.int64) for limit in limits)
        amounts = capacities[self.arcs]
        _fill(self.edge_of, amounts * ((self.sense > 0) | (not self.directed)), limits[0], forward)
        _fill(self.edge_of, amounts * ((self.sense < 0) | (not self.directed)), limits[1], backward)
        return forward, backward

    def split(self, flow: Array, capacities: Array) -> Array:
        """Share each edge's flow among its arcs, filling them in order."""
        direction = np.sign(flow)[self.edge_of] * self.sense
        room = capacities[self.arcs] * ((direction > 0) | (not self.directed))
        out = np.zeros(len(capacities), np.int64)
        _fill(self.edge_of, room, abs(flow), np.zeros_like(flow))
        out[self.arcs] = direction * room
        return out


@tiered
def _fill(owner: Array, amounts: Array, limit: Array, total: Array) -> None:
    """Add amounts to their owners' totals up to a limit, and cut them down to what fitted."""
    for i in range(len(owner)):
        amounts[i] = min(amounts[i], limit[owner[i]] - total[owner[i]])
        total[owner[i]] += amounts[i]


def reduce_network(network: FlowNetwork, source: int, sink: int) -> Reduction | None:
    """None if no flow can reach the sink."""
    arcs = np.flatnonzero((network.capacities > 0) & (network.tails != network.heads))
    tails, heads = network.tails[arcs], network.heads[arcs]
    if not network.directed:
        arcs, tails, heads = np.tile(arcs, 2), np.append(tails, heads), np.append(heads, tails)
    usable = (heads != source) & (tails != sink)
    arcs, tails, heads = arcs[usable], tails[usable], heads[usable]
    outgoing = adjacency(network.num_nodes, tails, heads)
    near = distances(outgoing, source)
    if near[sink] < 0:
        return None
    far = distances(adjacency(network.num_nodes, heads, tails), sink)
    capacity = network.capacities[arcs].astype(np.float64)
    width = np.where(np.isinf(capacity), _INFINITE_WIDTH, np.frexp(capacity)[1] + _EXPONENT_SHIFT)
    turn, bottleneck = widest_first(outgoing, width, source, sink)
    if bottleneck == _INFINITE_WIDTH:
        raise UnboundedFlowError(
            "the flow is unbounded: a path of infinite capacities joins source to sink"
        )
    # Some cut has only arcs below 2 units, so the flow is below 2 units for each arc.
    unit = 2.0 ** (int(bottleneck) - _EXPONENT_SHIFT - 1)
    with np.errstate(over="ignore"):
        capacity = np.minimum(capacity / unit, 2 * _HEADROOM * len(arcs))

    inner = (near > 0) & (far > 0)
    nodes, n = np.append(np.flatnonzero(inner), [source, sink]), int(inner.sum())
    label = np.full(network.num_nodes, -1)
    label[nodes] = np.arange(n + 2)
    usable = (label[tails] >= 0) & (label[heads] >= 0)
    arcs = arcs[usable]
    tails = label[tails[usable]]
    heads = label[heads[usable]]
    capacity = capacity[usable]

    low, high = np.minimum(tails, heads), np.maximum(tails, heads)
    order = sort_by_key(n + 2, high)[1]
    order = order[sort_by_key(n + 2, low[order])[1]]
    starts = run_starts(low[order] * (n + 2) + high[order])
    edge_of = np.empty(len(order), np.int32)
    edge_of[order] = np.cumsum(starts) - 1
    along, ends = tails < heads, (low[order[starts]], high[order[starts]])
    forward, backward = (sum_by(edge_of, capacity * way, len(ends[0])) for way in (along, ~along))

    level = turn[nodes].max() - turn[nodes]
    side, bound = best_threshold(*ends, forward, backward, level, int(level[n]))
    _cut_down(n, *ends, forward, backward, bound)
    potentials = np.append(far[inner] / (near[inner] + far[inner]), [1.0, 0.0])
    edges = Edges(
        n, *ends, forward, backward, unit, potentials, side, int((near + far)[nodes].max())
    )

    if not network.directed:  # Each arc was listed both ways, and one listing will do.
        once = np.unique(arcs, return_index=True)[1]
        arcs, edge_of = arcs[once], edge_of[once]
        along = label[network.tails[arcs]] < label[network.heads[arcs]]
    return Reduction(edges, arcs, edge_of, np.where(along, 1, -1).astype(np.int8), network.directed)


def _cut_down(
    n: int, tails: Array, heads: Array, forward: Array, backward: Array, bound: float
) -> None:
    """An edge carries no more than a cut, than can enter its tail, or than can leave its head."""
    entering = np.minimum(sum_by(heads, forward, n + 2) + sum_by(tails, backward, n + 2), bound)
    leaving = np.minimum(sum_by(tails, forward, n + 2) + sum_by(heads, backward, n + 2), bound)
    entering[n] = leaving[n + 1] = bound
    np.minimum(forward, _HEADROOM * np.minimum(entering[tails], leaving[heads]), out=forward)
    np.minimum(backward, _HEADROOM * np.minimum(entering[heads], leaving[tails]), out=backward)

"""From the caller's arcs to the edges that every method works on, and a flow on those back to arcs.

The sources become one node, and so do the sinks. Parallel and antiparallel arcs become one edge,
with a capacity for each way.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.flow.incidence import Incidence
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.terminals import Terminals
from gpuipm.loops.compiled import tiered
from gpuipm.loops.fused import Ints

_at = np.uintp


@dataclass(frozen=True)
class Joined:
    """Nodes 0 to n - 1 conserve flow; n is the source and n + 1 the sink."""

    n: int
    #: By ends. Each edge's tail is its lower node.
    node_at: Ints
    #: For each arc, the end that it leaves by; and for each of the caller's nodes, its number here.
    #: Either is -1 for one that is of no use.
    end_of: Ints
    number: Ints
    directed: bool
    #: The capacity out of the source, that into the sink, and the sum of all the finite ones.
    outflow: float
    inflow: float
    finite: float
    #: Whether the finite ones are whole numbers.
    is_whole: bool

    @cached_property
    def graph(self) -> Incidence:
        """Its edges at each node."""
        return Incidence.of(self.n + 2, self.node_at)

    @property
    def bound(self) -> float:
        """One on the flow, if that is not unbounded."""
        return min(self.outflow, self.inflow, self.finite)

    def only(self, is_live: Array) -> "Joined":
        """With these nodes, among which are the terminals. It takes over this one's arrays."""
        new = np.where(is_live, np.cumsum(is_live, dtype=np.int32) - 1, -1)
        count = _keep_edges(
            new, self.node_at, np.empty(len(self.node_at) // 2, np.int32), self.end_of
        )
        return replace(self, n=int(new[-2]), node_at=self.node_at[:count], number=new[self.number])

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


def join_arcs(network: FlowNetwork, terminals: Terminals) -> Joined:
    """The other nodes keep their order."""
    m, (sources, sinks) = network.num_arcs, terminals
    n, number = network.num_nodes - len(sources) - len(sinks), np.zeros(network.num_nodes, np.int32)
    _number_nodes(sources, sinks, n, number)
    (low, high), end_of = np.empty((2, m), np.int32), np.empty(m, np.int32)
    arcs = network.tails, network.heads, network.capacities.astype(np.float64, copy=False)
    sums = _orient(*arcs, network.directed, number, n, low, high, end_of)
    node_at, last_to = np.empty(2 * m, np.int32), np.full(n + 2, -1, np.int32)
    count = _number_edges(*CPU.group(low, n + 3), high, last_to, end_of, node_at)
    return Joined(n, node_at[:count], end_of, number, network.directed, *sums)


@tiered
def _number_nodes(sources: Array, sinks: Array, n: int, number: Array) -> None:
    for node in sources:
        number[node] = n
    for node in sinks:
        number[node] = n + 1
    count = 0
    for node in range(len(number)):
        if not number[node]:
            number[node], count = count, count + 1
    for node in sources:  # With no other node, their number was zero too.
        number[node] = n


@tiered
def _orient(
    tails: Array, heads: Array, capacities: Array, directed: bool,
    number: Array, n: int, low: Array, high: Array, side: Array,
) -> tuple[float, float, float, bool]:  # fmt: skip
    """Also returns the last four fields of `Joined`."""
    outflow = inflow = finite = fractions = 0.0
    for arc in range(len(tails)):
        u, v, capacity = number[_at(tails[arc])], number[_at(heads[arc])], capacities[arc]
        low[arc], high[arc], side[arc] = min(u, v), max(u, v), u > v
        if u == v or capacity <= 0 or (directed and (v == n or u == n + 1)):
            low[arc], side[arc] = n + 2, -1
            continue
        if high[arc] >= n:
            outflow += capacity if u == n or v == n else 0.0
            inflow += capacity if high[arc] > n else 0.0
        if capacity < np.inf:
            finite, fractions = finite + capacity, fractions + (capacity - np.floor(capacity))
    return outflow, inflow, finite, fractions == 0


@tiered
def _number_edges(
    pointers: Array, arcs: Array, high: Array, last_to: Array, end_of: Array, node_at: Array
) -> int:
    count = 0
    for node in range(len(last_to)):
        first = count
        for place in range(_at(pointers[node]), _at(pointers[node + 1])):
            arc = _at(arcs[place])
            other = _at(high[arc])
            if last_to[other] < first:
                last_to[other], node_at[count], node_at[count + 1] = count, node, other
                count += 2
            end_of[arc] += last_to[other]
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

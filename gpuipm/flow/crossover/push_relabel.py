"""Finishing a nearly maximum flow, by push-relabel from a warm start.

With the best cut saturated, the only faults are small excesses and deficits at nodes. Each side
of the cut then sends its own to its terminal. What cannot get there shows that the cut was not
the least, and moves it. The cut stays saturated throughout, so at the end it is minimum.
"""

from typing import NamedTuple

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.flow.search import adjacency


class _Residual(NamedTuple):
    """For each place in a node's list: where it leads, its room, and the place that leads back."""

    pointers: Array
    others: Array
    room: Array
    mirror: Array


def finish(
    n: int, tails: Array, heads: Array, forward: Array, backward: Array, flow: Array, side: Array
) -> Array:
    """A maximum flow from an integer flow within its bounds that saturates the cut `side`."""
    m, source, sink = len(tails), n, n + 1
    pointers, arcs, others = adjacency(n + 2, np.append(tails, heads), np.append(heads, tails))
    place = np.empty(2 * m, np.int32)
    place[arcs] = np.arange(2 * m)
    # Room can reach twice the largest capacity, which fits only without a sign.
    room = np.append(forward - flow, backward + flow).view(np.uint64)[arcs]
    graph = _Residual(pointers, others, room, np.roll(place, m)[arcs])
    excess = np.zeros(n + 2, np.int64)
    np.add.at(excess, heads, flow)
    np.subtract.at(excess, tails, flow)

    side = ~_drain(graph, excess, ~side, sink, False)
    side = _drain(graph, excess, side, source, True)
    _drain(graph, excess, side, source, False)
    _drain(graph, excess, ~side, sink, True)
    return forward - room[place[:m]].view(np.int64)


def _drain(graph: _Residual, excess: Array, region: Array, terminal: int, pull: bool) -> Array:
    """Within a region, push excesses to the terminal or to deficits; or pull into deficits.

    Returns the nodes that can still reach the terminal or an unmet demand.
    """
    n = len(excess)
    label, reached, queue = np.empty((3, n), np.int32)
    _push(graph, excess, region, terminal, pull, label, reached, queue, np.empty(n, np.int64))
    return label < n


@tiered
def _push(
    graph: _Residual,
    excess: Array,
    region: Array,
    terminal: int,
    pull: bool,
    label: Array,
    reached: Array,
    queue: Array,
    current: Array,
) -> None:
    pointers, others, room, mirror = graph
    n, sign = len(excess), -1 if pull else 1
    while True:
        front, size = 0, 0
        # The farthest first, so that excesses merge on their way.
        for i in range(_label(graph, excess, region, terminal, pull, label, reached) - 1, -1, -1):
            node = reached[i]
            current[node] = pointers[node]
            if sign * excess[node] > 0 and node != terminal:
                queue[size] = node
                size += 1
        if not size:
            return
        # Labels go stale, so they are made exact again after a quarter of one search's work.
        budget = len(others) // 8 + n // 4 + 1
        while size and budget > 0:
            node, front, size = queue[front], (front + 1) % n, size - 1
            while sign * excess[node] > 0 and label[node] < n:
                place = current[node]
                if place == pointers[node + 1]:
                    lowest = n - 1
                    for place in range(pointers[node], pointers[node + 1]):
                        if room[mirror[place] if pull else place]:
                            lowest = min(lowest, label[others[place]])
                    label[node], current[node] = lowest + 1, pointers[node]
                    budget -= pointers[node + 1] - pointers[node] + 4
                    continue
                other = others[place]
                way = mirror[place] if pull else place
                if label[other] != label[node] - 1 or not room[way]:
                    current[node] += 1
                    continue
                amount = min(np.uint64(sign * excess[node]), room[way])
                room[way] -= amount
                room[mirror[way]] += amount
                was_active = sign * excess[other] > 0
                excess[node] -= sign * np.int64(amount)
                excess[other] += sign * np.int64(amount)
                if other != terminal and not was_active and sign * excess[other] > 0:
                    queue[(front + size) % n] = other
                    size += 1


@tiered
def _label(
    graph: _Residual,
    excess: Array,
    region: Array,
    terminal: int,
    pull: bool,
    label: Array,
    queue: Array,
) -> int:
    """Each node's distance from where excess can go. `queue` gets those reached, nearest first."""
    n, size, done = len(excess), 0, 0
    for node in range(n):
        label[node] = n
        if node == terminal or (region[node] and (excess[node] > 0 if pull else excess[node] < 0)):
            label[node], queue[size] = 0, node
            size += 1
    while done < size:
        node = queue[done]
        done += 1
        for place in range(graph.pointers[node], graph.pointers[node + 1]):
            other = graph.others[place]
            if (
                label[other] == n
                and region[other]
                and graph.room[place if pull else graph.mirror[place]]
            ):
                label[other], queue[size] = label[node] + 1, other
                size += 1
    return size

"""Searches for paths, and for cuts. Adjacency is a list of arcs for each node."""

from typing import NamedTuple

import numpy as np

from gpuipm.backend.arrays import Array, array_module, sum_by
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.cpu.sorting import sort_by_key


class Adjacency(NamedTuple):
    """Node v has places pointers[v] to pointers[v + 1]: each an arc, and the node it leads to."""

    pointers: Array
    arcs: Array
    others: Array


def adjacency(n: int, tails: Array, heads: Array) -> Adjacency:
    """The arcs out of each node, in their order."""
    pointers, arcs = sort_by_key(n, tails)
    return Adjacency(pointers, arcs, heads[arcs].astype(np.int32))


def distances(graph: Adjacency, start: int) -> Array:
    """The fewest arcs from `start` to each node, or -1."""
    distance = np.full(len(graph.pointers) - 1, -1, np.int32)
    _breadth_first(graph, start, distance, np.empty_like(distance))
    return distance


@tiered
def _breadth_first(graph: Adjacency, start: int, distance: Array, queue: Array) -> None:
    distance[start], queue[0], done, size = 0, start, 0, 1
    while done < size:
        node = queue[done]
        done += 1
        for place in range(graph.pointers[node], graph.pointers[node + 1]):
            other = graph.others[place]
            if distance[other] < 0:
                distance[other], queue[size] = distance[node] + 1, other
                size += 1


def widest_first(graph: Adjacency, width: Array, start: int, goal: int) -> tuple[Array, int]:
    """Search through arcs of the largest `width`, a small integer, for as long as there are any.

    Returns each node's turn, with `goal` and those not yet reached last; and the largest w such
    that a path with no arc below w reaches the goal, or -1 if there is no path.
    """
    n, level = len(graph.pointers) - 1, int(width.max())
    turn = np.full(n, n, np.int64)
    # One queue of places for each width, as linked lists.
    first, last = np.full(level + 1, -1, np.int32), np.full(level + 1, -1, np.int32)
    queues = first, last, np.empty(len(graph.arcs), np.int32)
    return turn, _widest_first(graph, width, start, goal, queues, turn)


@tiered
def _widest_first(
    graph: Adjacency, width: Array, start: int, goal: int, queues: tuple[Array, ...], turn: Array
) -> int:
    first, last, following = queues
    n, level, node, count = len(turn), len(first) - 1, start, 0
    while node != goal:
        if turn[node] == n:
            turn[node] = count
            count += 1
            for place in range(graph.pointers[node], graph.pointers[node + 1]):
                if turn[graph.others[place]] == n:
                    queue = min(width[graph.arcs[place]], level)
                    if first[queue] < 0:
                        first[queue] = place
                    else:
                        following[last[queue]] = place
                    last[queue], following[place] = place, -1
        while first[level] < 0:
            level -= 1
            if level < 0:
                return -1
        node, first[level] = graph.others[first[level]], following[first[level]]
    return level


def best_threshold(
    tails: Array, heads: Array, forward: Array, backward: Array, level: Array, top: int
) -> tuple[Array, float]:
    """The least of the cuts {level >= k}, for levels from 0 (the sink) to `top` (the source).

    Returns the source's side and the capacity.
    """
    xp, at_tail, at_head = array_module(level), level[tails], level[heads]
    # An edge crosses each threshold between its ends' levels, in the direction that falls.
    signed = xp.where(at_tail > at_head, forward, -backward) * (at_tail != at_head)
    capacities = xp.cumsum(sum_by(at_head, signed, top + 1) - sum_by(at_tail, signed, top + 1))
    threshold = capacities[:top].argmin() + 1
    crosses = (at_tail >= threshold) != (at_head >= threshold)
    return level >= threshold, float((abs(signed) * crosses).sum())

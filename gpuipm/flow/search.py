"""Searches for paths, on the host. A width is a small integer by ends, and zero bars the way."""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.flow.incidence import Incidence
from gpuipm.loops.compiled import tiered

_at = np.uintp


def distances(graph: Incidence, width: Array, start: int, *, backwards: bool) -> Array:
    """The fewest edges from `start` to each node, or from each to `start`; or -1."""
    distance = np.full(len(graph.runs.pointers) - 1, -1, np.int32)
    arrays = graph.runs.pointers, graph.ends, graph.others
    breadth_first(*arrays, width, start, int(backwards), distance, np.empty_like(distance))
    return distance


@tiered
def breadth_first(
    pointers: Array, ends: Array, others: Array, width: Array,
    start: int, flip: int, distance: Array, queue: Array,
) -> None:  # fmt: skip
    """The loop of `distances`, for other loops to call. `distance` starts as -1."""
    distance[start], queue[0], done, size = 0, start, 0, 1
    while done < size:
        node, done = queue[done], done + 1
        for place in range(_at(pointers[_at(node)]), _at(pointers[_at(node + 1)])):
            other = _at(others[place])
            if distance[other] < 0 and width[_at(ends[place] ^ flip)]:
                distance[other], queue[size] = distance[_at(node)] + 1, other
                size += 1


def widest_first(graph: Incidence, width: Array, start: int, goal: int) -> tuple[Array, int]:
    """Search through the widest edges for as long as there are any.

    Returns each node's turn, with `goal` and those not yet reached last; and the largest w such
    that a path with no edge below w reaches the goal, or zero if there is no path.
    """
    n, level = len(graph.runs.pointers) - 1, int(width.max())
    turn, best = np.full(n, n, np.int32), np.zeros(n, np.int16)
    # One queue of places for each width, as linked lists.
    first, last = np.full((2, level + 1), -1, np.int32)
    arrays = graph.runs.pointers, graph.ends, graph.others, width
    queues = first, last, np.empty(len(width), np.int32)
    return turn, int(_widest_first(*arrays, start, goal, *queues, best, turn))


@tiered
def _widest_first(
    pointers: Array, ends: Array, others: Array, width: Array, start: int, goal: int,
    first: Array, last: Array, following: Array, best: Array, turn: Array,
) -> int:  # fmt: skip
    n, level, node, count = len(turn), len(first) - 1, start, 0
    best[start] = level
    while node != goal:
        if turn[node] == n:
            turn[node], count = count, count + 1
            for place in range(pointers[node], pointers[node + 1]):
                other = _at(others[_at(place)])
                queue = min(width[_at(ends[_at(place)])], level) if best[other] < level else 0
                if queue > best[other]:
                    if first[queue] < 0:
                        first[queue] = place
                    else:
                        following[last[queue]] = place
                    last[queue], following[place], best[other] = place, -1, queue
        while first[level] < 0:
            level -= 1
            if level <= 0:
                return 0
        node, first[level] = others[first[level]], following[first[level]]
    return level


def reachable(
    nodes: int, tails: Array, heads: Array, along: Array, against: Array, starts: Array
) -> Array:
    """A mask of the nodes that `starts` reach, by arcs that may be used as the two masks say."""
    seen, (first, queue) = np.zeros(nodes, bool), np.full((2, nodes), -1, np.int32)
    following, others = np.empty((2, 2 * len(tails)), np.int32)
    _reach(tails, heads, along, against, starts, first, following, others, queue, seen)
    return seen


@tiered
def _reach(
    tails: Array, heads: Array, along: Array, against: Array, starts: Array,
    first: Array, following: Array, others: Array, queue: Array, seen: Array,
) -> None:  # fmt: skip
    count = 0
    for arc in range(len(tails)):
        for node, other, is_open in (
            (tails[arc], heads[arc], along[arc]),
            (heads[arc], tails[arc], against[arc]),
        ):
            following[count], others[count] = first[_at(node)], other
            first[_at(node)] = count if is_open else following[count]
            count += is_open
    done, size = 0, len(starts)
    for k in range(size):
        seen[starts[k]], queue[k] = True, starts[k]
    while done < size:
        place, done = first[_at(queue[done])], done + 1
        while place >= 0:
            other, place = _at(others[_at(place)]), following[_at(place)]
            if not seen[other]:
                seen[other], queue[size], size = True, other, size + 1

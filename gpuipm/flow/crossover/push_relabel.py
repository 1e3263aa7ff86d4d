"""Finishing a nearly maximum flow, by push-relabel from a warm start.

With the best cut saturated, the only faults are small excesses and deficits at nodes. Each side
of the cut then sends its own to its terminal. What cannot get there shows that the cut was not
the least, and moves it. The cut stays saturated throughout, so at the end it is minimum.
"""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.flow.incidence import Incidence
from gpuipm.loops.compiled import tiered
from gpuipm.loops.threads import side_by_side

#: Labels go stale, so they are made exact again after this share of one search's work.
#: The share grows, since excesses that are still there after a few searches have far to go.
_FIRST_BUDGET, _GROWTH, _BUDGET = 0.2, 1.5, 1.0
_at = np.uintp


def finish(graph: Incidence, room: Array, excess: Array, side: Array) -> Array:
    """Make a flow maximum, given its room by ends and its excesses. It saturates the cut `side`.

    Room can reach twice the largest capacity, so it has no sign. Returns a minimum cut's side.
    """
    source, sink = len(excess) - 2, len(excess) - 1

    def drain_both(side: Array, *, onwards: bool) -> tuple[Array, Array]:
        """The two sides share no node and no edge."""
        return side_by_side(
            len(room),
            lambda: _drain(graph, room, excess, side, source, pull=onwards),
            lambda: _drain(graph, room, excess, ~side, sink, pull=not onwards),
        )

    starved, blocked = drain_both(side, onwards=True)
    side = side | blocked
    if starved.any() and blocked.any():  # The nodes that have changed sides may feed the starved.
        starved = _drain(graph, room, excess, side, source, pull=True)
    side &= ~starved
    drain_both(side, onwards=False)
    return side


def _drain(
    graph: Incidence, room: Array, excess: Array, region: Array, terminal: int, *, pull: bool
) -> Array:
    """Within a region, push excesses to the terminal or to deficits; or pull into deficits.

    If some are left, it returns the nodes that can reach neither the terminal nor an unmet demand.
    """
    n, nodes = len(excess), np.flatnonzero(region).astype(np.int32)
    reached, current, top, below, counts = np.full((5, n + 1), -1, np.int32)
    label, search = np.full(n, n + 1, np.int32), len(nodes) * (1 + len(room) / n)
    state = graph.runs.pointers, graph.ends, graph.others, room, excess, terminal, int(pull), label
    budget, inner = _FIRST_BUDGET, region[:-2]
    while (inner & (excess[:-2] < 0 if pull else excess[:-2] > 0)).any():
        highest = _label(*state, current, top, below, counts, nodes, reached)
        if not highest:
            return label == n
        _push(*state, current, top, below, counts, highest, int(budget * search) + 1)
        budget = min(_GROWTH * budget, _BUDGET)
    return np.zeros(n, bool)


@tiered
def _push(
    pointers: Array, ends: Array, others: Array, room: Array, excess: Array, terminal: int,
    pull: int, label: Array, current: Array, top: Array, below: Array, counts: Array,
    highest: int, budget: int,
) -> None:  # fmt: skip
    """Empty the highest node, again and again, until relabelling has used up the budget.

    The nodes of one label that have an excess are a stack, from `top` down through `below`.
    """
    n, sign = len(excess), 1 - 2 * pull
    while highest >= 0 and budget > 0:
        if top[highest] < 0:
            highest -= 1
            continue
        node = _at(top[highest])
        top[highest], left, height, place = below[node], sign * excess[node], highest, current[node]
        first, last = pointers[node], pointers[node + _at(1)]
        while left > 0 and height < n:
            if place == last:
                counts[height] -= 1
                is_cut_off, height = height > 0 and not counts[height], n
                for other_place in range(first, first if is_cut_off else last):
                    beyond = label[_at(others[_at(other_place)])] + 1
                    if beyond < height and room[_at(ends[_at(other_place)] ^ pull)]:
                        height, place = beyond, other_place
                counts[height] += 1
                budget -= last - first + 4
                continue
            other, way = _at(others[_at(place)]), ends[_at(place)] ^ pull
            if label[other] != height - 1 or not room[_at(way)]:
                place += 1
                continue
            amount = min(np.uint64(left), room[_at(way)])
            room[_at(way)] -= amount
            room[_at(way ^ 1)] += amount
            before, left = sign * excess[other], left - np.int64(amount)
            excess[other] += sign * np.int64(amount)
            if before <= 0 < before + np.int64(amount) and other != _at(terminal):
                below[other], top[height - 1], highest = (
                    top[height - 1],
                    other,
                    max(highest, height - 1),
                )
        excess[node], label[node], current[node] = sign * left, height, place


@tiered
def _label(
    pointers: Array, ends: Array, others: Array, room: Array, excess: Array, terminal: int,
    pull: int, label: Array, current: Array, top: Array, below: Array, counts: Array,
    nodes: Array, reached: Array,
) -> int:  # fmt: skip
    """Each node's distance from where excess can go. Returns the largest at which there is any."""
    n, sign, size, done, highest = len(excess), 1 - 2 * pull, 0, 0, 0
    for k in range(len(nodes)):
        node = nodes[k]
        is_target = (node == terminal) | (sign * excess[_at(node)] < 0)
        label[_at(node)], reached[size], top[k], counts[k] = 0 if is_target else n, node, -1, 0
        size += is_target
    while done < size:
        own, done = _at(reached[done]), done + 1
        height, current[own] = label[own], pointers[own]
        counts[height] += 1
        if height and sign * excess[own] > 0:
            below[own], top[height], highest = top[height], own, height
        for place in range(_at(pointers[own]), _at(pointers[own + _at(1)])):
            other = _at(others[place])
            if label[other] == n and room[_at(ends[place] ^ pull ^ 1)]:
                label[other], reached[size], size = height + 1, other, size + 1
    return highest

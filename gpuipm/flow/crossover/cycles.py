"""From a pseudoflow to a flow with no cycles. An interior point has them wherever there is room."""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.flow.incidence import Incidence
from gpuipm.loops.compiled import tiered
from gpuipm.loops.threads import side_by_side

_UNSEEN, _FINISHED = -1, -2
_at = np.uintp


def cancel_cycles(graph: Incidence, sent: Array, side: Array | None = None) -> Array:
    """Lower a flow by ends until it has no directed cycle, keeping each node's balance.

    Returns a rank for each node, which falls along every edge that still carries flow. If no flow
    enters the set `side`, no cycle leaves it, and so it is searched at the same time as the rest.
    """
    pointers = graph.runs.pointers
    arrays = pointers, graph.ends, graph.others, sent, pointers[:-1].copy()
    rank = np.empty(len(pointers) - 1, np.int32)

    def search(skipped: Array, first_rank: int) -> None:
        depth_of = np.where(skipped, np.int32(_FINISHED), np.int32(_UNSEEN))
        path, ways = np.empty((2, len(rank)), np.int32)
        _cancel(*arrays, depth_of, path, ways, rank, first_rank)

    if side is None:
        search(np.zeros(len(rank), bool), 0)
    else:
        others = len(rank) - int(np.count_nonzero(side))
        side_by_side(len(sent), lambda: search(side, 0), lambda: search(~side, others))
    return rank


def return_imbalances(graph: Incidence, sent: Array, excess: Array, rank: Array) -> None:
    """Lower a flow with no cycles, until only its last two nodes have an excess or a deficit."""
    order = np.empty(len(rank), np.int32)
    _return(graph.runs.pointers, graph.ends, graph.others, sent, excess, rank, order)


@tiered
def _return(
    pointers: Array, ends: Array, others: Array, sent: Array, excess: Array,
    rank: Array, order: Array,
) -> None:  # fmt: skip
    """Excesses go back against the flow, up the ranks; and deficits go along it, down them."""
    n = len(rank) - 2
    for node in range(n + 2):
        order[_at(rank[node])] = node
    for is_excess in (1, 0):
        sign = 2 * is_excess - 1
        for turn in range(n + 2):
            node = order[turn if is_excess else n + 1 - turn]
            left, place = sign * excess[_at(node)] if node < n else 0, pointers[_at(node)]
            while left > 0:
                way = _at(ends[_at(place)] ^ is_excess)
                amount = min(left, sent[way])
                sent[way] -= amount
                excess[_at(others[_at(place)])] += sign * amount
                left, place = left - amount, place + 1


@tiered
def _cancel(
    pointers: Array, ends: Array, others: Array, sent: Array,
    current: Array, depth_of: Array, path: Array, ways: Array, rank: Array, finished: int,
) -> None:  # fmt: skip
    """Depth-first search, which cancels each cycle that it closes and backs up to the break."""
    for root in range(len(path)):
        if depth_of[root] == _FINISHED:
            continue
        depth, path[0], depth_of[root] = 0, root, 0
        while depth >= 0:
            node = path[depth]
            place, last = current[_at(node)], pointers[_at(node + 1)]
            while place < last and (
                depth_of[_at(others[_at(place)])] == _FINISHED or not sent[_at(ends[_at(place)])]
            ):
                place += 1
            if place == last:
                depth_of[node], rank[node] = _FINISHED, finished
                finished, depth = finished + 1, depth - 1
                continue
            current[node], ways[depth], other = place, ends[place], others[place]
            if depth_of[other] == _UNSEEN:
                depth += 1
                path[depth], depth_of[other] = other, depth
                continue
            start = weakest = depth_of[other]
            for d in range(start, depth + 1):
                if sent[ways[d]] < sent[ways[weakest]]:
                    weakest = d
            amount = sent[ways[weakest]]
            for d in range(start, depth + 1):
                sent[ways[d]] -= amount
            for d in range(weakest + 1, depth + 1):
                depth_of[path[d]] = _UNSEEN
            depth = weakest

"""Taking the cycles out of a flow. An interior point has them wherever there is room."""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.flow.search import adjacency

_UNSEEN, _FINISHED = -1, -2


def cancel_cycles(nodes: int, tails: Array, heads: Array, flow: Array) -> Array:
    """A flow with the same balance at each node, no more on any edge, and no directed cycle."""
    used = np.flatnonzero(flow)
    along = flow[used] > 0
    ends = tails[used], heads[used]
    pointers, arcs, others = adjacency(nodes, np.where(along, *ends), np.where(along, *ends[::-1]))
    used = used[arcs]
    amounts = abs(flow[used])
    depth_of, path = np.full((2, nodes), _UNSEEN, np.int32)
    _cancel(
        pointers, others, amounts, pointers[:-1].copy(), depth_of, path, np.empty_like(pointers)
    )
    out = np.zeros_like(flow)
    out[used] = np.sign(flow[used]) * amounts
    return out


@tiered
def _cancel(
    pointers: Array,
    others: Array,
    amounts: Array,
    current: Array,
    depth_of: Array,
    path: Array,
    places: Array,
) -> None:
    """Depth-first search, which cancels each cycle that it closes and backs up to the break."""
    for root in range(len(path)):
        if depth_of[root] == _FINISHED:
            continue
        depth, path[0], depth_of[root] = 0, root, 0
        while depth >= 0:
            node = path[depth]
            place = places[depth] = current[node]
            if place == pointers[node + 1]:
                depth_of[node] = _FINISHED
                depth -= 1
            elif not amounts[place] or depth_of[others[place]] == _FINISHED:
                current[node] += 1
            elif depth_of[others[place]] == _UNSEEN:
                depth += 1
                path[depth], depth_of[others[place]] = others[place], depth
            else:
                start = weakest = depth_of[others[place]]
                for d in range(start, depth + 1):
                    if amounts[places[d]] < amounts[places[weakest]]:
                        weakest = d
                amount = amounts[places[weakest]]
                for d in range(start, depth + 1):
                    amounts[places[d]] -= amount
                for d in range(weakest + 1, depth + 1):
                    depth_of[path[d]] = _UNSEEN
                depth = weakest

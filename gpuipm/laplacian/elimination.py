"""Approximate Cholesky factorisation of a Laplacian, after Kyng and Sachdeva (2016).

Eliminating a vertex joins all its neighbours in a clique. Here the clique is replaced by a
random tree with the same expectation, so the graph never gains edges. Weights are only added,
multiplied and divided, so they may span any range. What flows to the ground is kept exactly.
"""

import numpy as np

from gpuipm.backend.arrays import Array, stable_order
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.structures import Csr, Elimination

#: An edge is dropped if the path through the ground between its ends conducts 1 / this as much.
_NEGLIGIBLE = 0.1
#: A vertex's lightest neighbours, up to this share of its weight, still get their new edges, but
#: the factor gives their part to the heaviest. Its rows stay short, and its levels few.
_SLIGHT = 0.02
#: Vertices go in rounds of about this share of those left, each round in the caller's order.
#: The rounds keep the factor shallow for a device, and the order within them keeps a cache warm.
_ROUND_SHARE = 0.4

#: Up to this many neighbours are sorted by counting, which has no branch.
_FEW = 64
#: Walking one list waits for memory at each link. So the lists of this many coming vertices are
#: walked a link at a time, side by side, only to bring them into the cache.
_SCOUTS = 16
_TINY = 1e-300

_EDGE = np.dtype([("weight", np.float64), ("other", np.int32), ("next", np.int32)])


class Eliminator:
    """Factorises Laplacians on one graph, for any weights."""

    def __init__(self, n: int, tails: Array, heads: Array) -> None:
        self._order = _choose_order(n, tails, heads)
        rank = np.empty(n, np.int32)
        rank[self._order] = np.arange(n)
        self._first = np.minimum(rank[tails], rank[heads])
        self._second = np.maximum(rank[tails], rank[heads])
        self._room = 6 * len(tails) + 4

    def factorize(self, weights: Array, ground: Array) -> Elimination:
        """The factor for these edge weights, and each vertex's weight to the ground."""
        n = len(self._order)
        while True:
            pointers = np.zeros(n + 1, np.int64)
            columns, shares = np.empty(self._room, np.int32), np.empty(self._room)
            edges, inverse_pivots = np.empty(len(weights), _EDGE), np.zeros(n)
            head, factor = np.full(n, -1, np.int32), (pointers, columns, shares, inverse_pivots)
            _link(self._first, self._second, weights, edges, head)
            work = np.full((5, n + _SCOUTS), -1, np.int32), np.zeros((3, n + 1))
            if _eliminate(head, edges, ground[self._order], factor, *work):
                rows = Csr(pointers, columns[: pointers[n]], shares[: pointers[n]])
                return Elimination(self._order, rows, inverse_pivots)
            self._room *= 2


def _choose_order(n: int, tails: Array, heads: Array) -> Array:
    """Random rounds, with hubs late."""
    degree = np.bincount(tails, minlength=n) + np.bincount(heads, minlength=n)
    relative = degree / max(1.0, np.median(degree) if n else 0.0)
    # A race of exponential clocks, which run slower for vertices with more neighbours.
    clock = np.random.default_rng(0).exponential(size=n) * relative**2
    rounds = np.minimum(clock / _ROUND_SHARE, 1000).astype(np.int16)
    return stable_order(rounds).astype(np.int32)


@tiered
def _link(first: Array, second: Array, weights: Array, edges: Array, head: Array) -> None:
    """Put each edge in the list of whichever end goes first. `head` gets where each begins."""
    for e in range(len(weights)):
        edges[e]["weight"] = weights[e]
        edges[e]["other"] = second[e]
        edges[e]["next"] = head[first[e]]
        head[first[e]] = e


@tiered
def _sort(count: np.int64, weight: Array, other: Array) -> None:
    """Sort both arrays' first entries by weight, in place, by Shell's method."""
    gap = int(count)
    while gap > 1:
        gap = max(1, gap * 5 // 11)
        for i in range(gap, count):
            w, u, at = weight[i], other[i], i
            while at >= gap and weight[at - gap] > w:
                weight[at], other[at] = weight[at - gap], other[at - gap]
                at -= gap
            weight[at], other[at] = w, u


@tiered
def _eliminate(
    head: Array,
    edges: Array,
    ground: Array,
    factor: tuple[Array, ...],
    indices: Array,
    numbers: Array,
) -> bool:
    """Fill in the factor. Returns False if it runs out of room."""
    (pointers, columns, shares, inverse_pivots), n = factor, len(head)
    place, spare, found, other, scouts = indices[0], indices[1], indices[2], indices[3], indices[4]
    total, weight, above = numbers[0], numbers[1], numbers[2]
    random, used = np.uint64(0x9E3779B97F4A7C15), 0
    for vertex in range(n):
        for j in range(_SCOUTS):
            scouts[j] = edges[np.uintp(scouts[j])]["next"] if scouts[j] >= 0 else -1
        scouts[vertex % _SCOUTS] = head[np.uintp(min(vertex + _SCOUTS, n - 1))]

        # Gather the neighbours, adding up parallel edges. Branches here would be mispredicted.
        count, e = 0, head[vertex]
        while e >= 0:
            edge = edges[np.uintp(e)]
            u = np.uintp(edge["other"])
            is_new = place[u] < 0
            at = np.uintp(count if is_new else place[u])
            place[u], spare[at], found[at] = at, e, u
            total[at] += edge["weight"]
            count, e = count + is_new, edge["next"]
        degree, leak = 0, ground[vertex]
        for i in range(count):
            u, w = np.uintp(found[i]), total[i]
            place[u], total[i], found[degree], above[degree] = -1, 0.0, u, w
            degree += w > _NEGLIGIBLE * min(leak, ground[u])
        if used + degree + 3 > len(columns):
            return False

        if degree > _FEW:
            for i in range(degree):
                weight[i], other[i] = above[i], found[i]
            _sort(np.int64(degree), weight, other)
        else:
            for i in range(degree):
                rank = 0
                for j in range(degree):
                    rank += (above[j] < above[i]) | ((above[j] == above[i]) & (j < i))
                weight[np.uintp(rank)], other[np.uintp(rank)] = above[i], found[i]
        above[degree] = 0.0
        for i in range(degree - 1, -1, -1):
            above[i] = above[i + 1] + weight[i]
        pivot = above[0] + leak
        inverse_pivots[vertex] = inverse = 1 / pivot if pivot > _TINY else 0.0

        slight = 0.0
        for i in range(degree):
            u, share = np.uintp(other[i]), weight[i] * inverse
            ground[u] += share * leak
            if i == degree - 1:
                columns[used], shares[used], used = u, share + slight, used + 1
                break
            is_slight = above[i + 1] > (1 - _SLIGHT) * above[0]
            columns[used], shares[used] = u, share
            used, slight = used + (not is_slight), slight + is_slight * share
            # Join this neighbour to one heavier one, chosen in proportion to weight.
            random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            target = above[i + 1] * (np.int64(random >> np.uint64(11)) * 2.0**-53)
            low, span = i + 1, degree - i - 1
            while span > 1:
                half = span >> 1
                low += half * (above[np.uintp(low + half)] > target)
                span -= half
            edge, first = edges[np.uintp(spare[i])], np.uintp(min(other[i], other[low]))
            edge["weight"], edge["other"] = share * above[i + 1], max(other[i], other[low])
            edge["next"], head[first] = head[first], spare[i]
        while used & 3:
            columns[used], shares[used], used = vertex, 0.0, used + 1
        pointers[vertex + 1] = used
    return True

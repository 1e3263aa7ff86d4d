"""The approximate minimum degree order of Amestoy, Davis and Duff (1996).

Eliminating a node joins its neighbours into a clique. The clique is kept as a list of its members,
called an *element*, so the graph never grows. The other nodes are *variables*. Each lists its
elements, and then the variables that it meets in no element. Variables with equal lists are merged,
and a variable's *weight* is how many it stands for.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpuipm import deadline
from gpuipm.arrays import Array, count_up, stable_order
from gpuipm.loops.compiled import tiered

#: The loop returns after reading about this many entries, so that a limit or Ctrl-C is noticed.
_WORK_AT_A_TIME = 10**7
_NONE = -1
#: The places in `_Graph.state`.
_END, _LEFT, _LEAST, _STAMP, _WIDEST = range(5)


class _Graph(NamedTuple):
    #: Node i's list is pool[start[i] : start[i] + length[i]]. Its first `elements[i]` are elements.
    pool: Array
    start: Array
    length: Array
    elements: Array
    #: Zero once a node is no variable, and negated while it is in the newest element.
    weight: Array
    #: For a variable, a bound on the weight of its neighbours. For an element, its weight.
    degree: Array
    #: For an element: the stamp, plus its weight outside the newest one. Zero once it is absorbed.
    mark: Array
    #: The variables of each degree, as doubly linked lists; and of each hash, through `after`.
    of_degree: Array
    of_hash: Array
    after: Array
    before: Array
    #: The node that each was merged into, or itself; and each pivot's turn.
    leader: Array
    turn: Array
    #: The end of the pool's used part, the weight left, a bound below every degree, the stamp, and
    #: the longest column of the factor so far.
    state: Array


def minimum_degree(graph: scipy.sparse.csr_array, widest: int | None = None) -> Array | None:
    """An order for a symmetric graph with no loops.

    None if it gives the factor a column of more than `widest` entries, which is soon found.
    """
    n, entries = graph.shape[0], graph.nnz
    pool, degree = np.empty(2 * (entries + n), np.int64), np.diff(graph.indptr).astype(np.int64)
    pool[:entries] = graph.indices
    of_degree, of_hash, after, before, turn = np.full((5, n), _NONE)
    own = _Graph(
        pool, graph.indptr[:-1].astype(np.int64), degree.copy(), np.zeros(n, np.int64),
        np.ones(n, np.int64), degree, np.ones(n, np.int64), of_degree, of_hash, after, before,
        np.arange(n), turn, np.array([entries, n, 0, 2, 0]),
    )  # fmt: skip
    widest = n if widest is None else widest
    _list_all(own)
    while not _eliminate(own, widest, _WORK_AT_A_TIME):
        if own.state[_END] + n > len(pool):
            _compact(own)
        else:
            deadline.check()
    if own.state[_WIDEST] > widest:
        return None
    leader = own.leader
    while (leader != (further := leader[leader])).any():
        leader = further
    return stable_order(turn[leader])


def _compact(g: _Graph) -> None:
    """Close the gaps that shortened and absorbed lists have left in the pool."""
    live = g.pool[np.repeat(g.start, g.length) + count_up(g.length)]
    g.pool[: len(live)], g.state[_END] = live, len(live)
    g.start[:] = np.cumsum(g.length) - g.length


@tiered
def _list_all(g: _Graph) -> None:
    for i in range(len(g.start)):
        _list(g, i)


@tiered
def _list(g: _Graph, i: int) -> None:
    """Put a variable first among those of its degree."""
    first = g.of_degree[g.degree[i]]
    g.before[i], g.after[i], g.of_degree[g.degree[i]] = _NONE, first, i
    if first != _NONE:
        g.before[first] = i


@tiered
def _unlist(g: _Graph, i: int) -> None:
    if g.after[i] != _NONE:
        g.before[g.after[i]] = g.before[i]
    if g.before[i] != _NONE:
        g.after[g.before[i]] = g.after[i]
    else:
        g.of_degree[g.degree[i]] = g.after[i]


@tiered
def _eliminate(g: _Graph, widest: int, work: int) -> bool:
    """Take pivots until the work or the pool runs out. Returns whether there is no more to do."""
    n, state = len(g.start), g.state
    while state[_LEFT] > 0 and state[_WIDEST] <= widest:
        if work < 0 or state[_END] + n > len(g.pool):
            return False
        while g.of_degree[state[_LEAST]] == _NONE:
            state[_LEAST] += 1
        pivot = g.of_degree[state[_LEAST]]
        _unlist(g, pivot)
        g.turn[pivot] = n - state[_LEFT]
        _form_element(g, pivot)
        work -= _measure_overlaps(g, pivot)
        _update_lists(g, pivot)
        state[_STAMP] += n + 1  # Above every mark that an overlap has left.
        _merge_twins(g, pivot)
        _relist_members(g, pivot)
    return True


@tiered
def _form_element(g: _Graph, pivot: int) -> None:
    """The pivot becomes an element of all its neighbours, and absorbs its own elements."""
    pool, weight, state = g.pool, g.weight, g.state
    own, end, total, start = weight[pivot], state[_END], 0, g.start[pivot]
    weight[pivot] = 0
    for k in range(g.elements[pivot] + 1):
        if k < g.elements[pivot]:
            element = pool[start + k]
            first, last = g.start[element], g.start[element] + g.length[element]
            g.mark[element] = g.length[element] = 0
        else:
            first, last = start + k, start + g.length[pivot]
        for place in range(first, last):
            i = pool[place]
            if weight[i] > 0:
                total += weight[i]
                weight[i], pool[end] = -weight[i], i
                end += 1
                _unlist(g, i)
    g.start[pivot], g.length[pivot], g.degree[pivot] = state[_END], end - state[_END], total
    state[_END], state[_LEFT] = end, state[_LEFT] - own
    if own + total > state[_WIDEST]:
        state[_WIDEST] = own + total


@tiered
def _measure_overlaps(g: _Graph, pivot: int) -> int:
    """Mark each element that meets the new one with its weight outside it. Returns the work."""
    pool, mark, stamp, work = g.pool, g.mark, g.state[_STAMP], 1
    for member in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = pool[member]
        work += g.length[i]
        for place in range(g.start[i], g.start[i] + g.elements[i]):
            element = pool[place]
            if mark[element] >= stamp:
                mark[element] += g.weight[i]
            elif mark[element]:
                mark[element] = stamp + g.degree[element] + g.weight[i]
    return work


@tiered
def _update_lists(g: _Graph, pivot: int) -> None:
    """Drop from each member's list what the new element covers, and bound its degree outside."""
    pool, weight, mark, stamp = g.pool, g.weight, g.mark, g.state[_STAMP]
    for member in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = pool[member]
        start = end = g.start[i]
        outside = checksum = 0
        for place in range(start, start + g.elements[i]):
            element = pool[place]
            if mark[element] > stamp:
                outside, checksum = outside + mark[element] - stamp, checksum + element
                pool[end] = element
                end += 1
            else:  # It lies within the new one.
                mark[element] = g.length[element] = 0
        first_variable = end
        for place in range(start + g.elements[i], start + g.length[i]):
            j = pool[place]
            if weight[j] > 0:
                outside, checksum = outside + weight[j], checksum + j
                pool[end] = j
                end += 1
        if not outside:  # It can go with the pivot, at no cost in fill.
            g.degree[pivot] += weight[i]
            g.state[_LEFT] += weight[i]
            g.leader[i], weight[i], g.length[i] = pivot, 0, 0
            continue
        if outside < g.degree[i]:
            g.degree[i] = outside
        # The list has lost the pivot or one of its elements, so there is room for the new one.
        pool[end] = pool[first_variable]
        pool[first_variable] = pool[start]
        pool[start] = pivot
        g.elements[i], g.length[i] = first_variable - start + 1, end - start + 1
        bucket = checksum % len(weight)
        g.before[i], g.after[i], g.of_hash[bucket] = bucket, g.of_hash[bucket], i


@tiered
def _merge_twins(g: _Graph, pivot: int) -> None:
    """Merge members whose lists are equal. Each has its hash in `before`."""
    pool, weight, mark = g.pool, g.weight, g.mark
    for member in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        if weight[pool[member]] >= 0:
            continue
        bucket = g.before[pool[member]]
        i, g.of_hash[bucket] = g.of_hash[bucket], _NONE
        while i != _NONE and g.after[i] != _NONE:
            stamp = g.state[_STAMP]
            g.state[_STAMP] += 1
            for place in range(g.start[i] + 1, g.start[i] + g.length[i]):
                mark[pool[place]] = stamp
            previous, j = i, g.after[i]
            while j != _NONE:
                place, end = g.start[j] + 1, g.start[j] + g.length[j]
                is_alike = g.length[j] == g.length[i] and g.elements[j] == g.elements[i]
                while is_alike and place < end and mark[pool[place]] == stamp:
                    place += 1
                if is_alike and place == end:
                    weight[i] += weight[j]
                    g.leader[j], weight[j], g.length[j], g.after[previous] = i, 0, 0, g.after[j]
                else:
                    previous = j
                j = g.after[j]
            i = g.after[i]


@tiered
def _relist_members(g: _Graph, pivot: int) -> None:
    """Complete each member's degree, and keep only those that are still variables."""
    pool, state, end = g.pool, g.state, g.start[pivot]
    for member in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = pool[member]
        if g.weight[i] < 0:
            g.weight[i], pool[end] = -g.weight[i], i
            end += 1
            bound = g.degree[i] + g.degree[pivot]
            g.degree[i] = (bound if bound < state[_LEFT] else state[_LEFT]) - g.weight[i]
            _list(g, i)
            if g.degree[i] < state[_LEAST]:
                state[_LEAST] = g.degree[i]
    g.length[pivot], state[_END] = end - g.start[pivot], end

"""Where a sparse Cholesky factor has its entries: ordering, elimination tree and supernodes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from gpuipm import deadline, lazy
from gpuipm.arrays import Array, count_up, run_pointers, run_starts, stable_order
from gpuipm.arrays.structures import Supernodes
from gpuipm.loops.compiled import tiered
from gpuipm.sparse.ordering import minimum_degree

_metis = lazy.module("pymetis")

#: A node with more than this many times sqrt(n) neighbours is set aside, and goes last.
_HUB = 10
#: Nested dissection takes about this many operations for each edge, so it is tried only where
#: minimum degree leaves a factorisation that costs more.
_DISSECTION_COST = 3000
#: A slow processor's seconds for those.
_DISSECTION_SECONDS = 3e-6
#: Entries of the factor that are counted between two looks at the time limit.
_COUNTED_AT_A_TIME = 10**7
#: A wider supernode is cut into panels. This width keeps a product efficient, and in the cache.
WIDEST_PANEL = 128
#: A panel may store this many zeros, plus this share of its entries, to spare a narrow one.
_FREE_ZEROS, _ZERO_SHARE = 24, 0.1
#: Siblings that are joined store zeros between them. So their panel has this many rows for each.
_ROWS_FOR_A_SIBLING = 4


@dataclass(frozen=True)
class Tree:
    """An elimination tree, with nodes numbered in their order of elimination, children first."""

    #: The node that each step eliminates.
    order: Array
    #: For each step: its parent or -1, and the entries in its column of the factor.
    parent: Array
    counts: Array
    #: The graph, in its own numbering: each node's neighbours, and where they start.
    pointers: Array
    columns: Array

    @property
    def operations(self) -> float:
        """The cost of factorising."""
        return float(np.square(self.counts, dtype=np.float64).sum())


def _nested_dissection(graph: scipy.sparse.csr_array) -> Array:
    adjacency = _metis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(_metis.nested_dissection(adjacency=adjacency)[0])


def are_hubs(graph: scipy.sparse.csr_array) -> Array:
    """Which nodes have so many neighbours that every order here puts them last."""
    return np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])


def _without_hubs(graph: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, Array, Array]:
    """The graph on the other nodes; those nodes; and the hubs."""
    is_hub = are_hubs(graph)
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    return graph[others][:, others] if len(hubs) else graph, others, hubs


def best_tree(graph: scipy.sparse.csr_array, *, dissect: bool = True) -> Tree:
    """The cheaper of the orders that are worth trying. The graph must have no loops."""
    rest, others, hubs = _without_hubs(graph)
    tree = tree_of(graph, np.append(others[minimum_degree(rest)], hubs))
    is_dear = tree.operations - len(hubs) ** 3 / 3 > _DISSECTION_COST * rest.nnz > 0
    # METIS cannot be stopped, so it is not started if it might outlast the time limit.
    if dissect and is_dear and _DISSECTION_SECONDS * rest.nnz < deadline.seconds_left():
        other = tree_of(graph, np.append(others[_nested_dissection(rest)], hubs))
        return min(tree, other, key=lambda tree: tree.operations)
    return tree


def has_short_columns(graph: scipy.sparse.csr_array, most: int) -> bool:
    """Whether minimum degree leaves at most so many entries in each column of the factor.

    Where it does not, this is far quicker than finding the whole order.
    """
    rest, others, hubs = _without_hubs(graph)
    if (order := minimum_degree(rest, most)) is None:
        return False
    return bool(tree_of(graph, np.append(others[order], hubs)).counts.max() <= most)


def tree_of(graph: scipy.sparse.csr_array, order: Array) -> Tree:
    """The tree for this order, which is changed only in ways that fill no more."""
    n, pointers, columns = len(order), graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    order = order.astype(np.int64)
    parent, work, counts = np.full(n, -1), np.full(n, -1), np.ones(n, np.int64)
    step, done = np.argsort(order), 0
    while (done := _grow_tree(pointers, columns, order, step, parent, work, counts, done)) < n:
        deadline.check()
    place, by_count = np.empty(n, np.int64), stable_order(counts)
    _postorder(parent, by_count, np.ones(n, np.int64), work, place)
    before = np.argsort(place)
    parent, order = np.append(place, -1)[parent[before]], order[before]
    return Tree(order, parent, counts[before], pointers, columns)


@tiered
def _grow_tree(
    pointers: Array,
    columns: Array,
    order: Array,
    step: Array,
    parent: Array,
    seen: Array,
    counts: Array,
    first: int,
) -> int:
    """Row i of the factor is the union of the paths from i's earlier neighbours up to i.

    Follows some rows from the `first`, and returns the next.
    """
    counted = 0
    for i in range(first, len(order)):
        if counted > _COUNTED_AT_A_TIME:
            return i
        seen[i] = i
        for entry in range(pointers[order[i]], pointers[order[i] + 1]):
            j = step[columns[entry]]
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                counted += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    return len(order)


@tiered
def _postorder(parent: Array, by_count: Array, size: Array, ahead: Array, place: Array) -> None:
    """Number each subtree consecutively, with its fullest child just before its root."""
    n, roots = len(parent), 0
    for j in range(n):
        place[j] = 0
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    for j in by_count:
        if parent[j] >= 0:
            ahead[j] = place[parent[j]]
            place[parent[j]] += size[j]
        else:
            ahead[j] = roots
            roots += size[j]
    for j in range(n - 1, -1, -1):
        if parent[j] >= 0:
            ahead[j] += ahead[parent[j]]
        place[j] = ahead[j] + size[j] - 1


def panel_rows(tree: Tree, panel: Array, above: Array, heights: Array) -> tuple[Array, Array]:
    """Each panel's ascending rows. `panel` names each step's, and `above` each one's parent."""
    pointers, step = np.append(0, np.cumsum(heights)), np.argsort(tree.order)
    rows, seen = np.empty(pointers[-1], np.int64), np.full(len(heights), -1)
    graph = tree.pointers, tree.columns, tree.order, step
    _list_rows(*graph, panel, above, seen, pointers[:-1].copy(), rows)
    return pointers, rows


@tiered
def _list_rows(
    pointers: Array, columns: Array, order: Array, step: Array,
    panel: Array, above: Array, seen: Array, free: Array, rows: Array,
) -> None:  # fmt: skip
    for i in range(len(panel)):
        seen[panel[i]], rows[free[panel[i]]] = i, i
        free[panel[i]] += 1
        for entry in range(pointers[order[i]], pointers[order[i] + 1]):
            p = panel[min(step[columns[entry]], i)]  # A later neighbour adds nothing to row i.
            while seen[p] != i:
                seen[p], rows[free[p]] = i, i
                free[p] += 1
                p = above[p]


def supernodes(tree: Tree, signs: Array) -> Supernodes:
    """Lay out the factor. `signs` are those of the pivots, in the graph's own numbering."""
    n, starts = len(tree.order), np.zeros(len(tree.order), dtype=bool)
    _start_panels(tree.parent, tree.counts, WIDEST_PANEL, starts)
    tree, starts = _with_siblings_joined(tree, starts)
    panel, first = np.cumsum(starts) - 1, np.append(np.flatnonzero(starts), n)
    widths, last = np.diff(first), first[1:] - 1
    above, heights = np.append(panel, -1)[tree.parent[last]], widths + tree.counts[last] - 1
    row_pointers, rows = panel_rows(tree, panel, above, heights)

    # Each run of a panel's rows that are one later panel's columns is an update of that one.
    owner, target = np.repeat(np.arange(len(widths)), heights), panel[rows]
    begins = np.flatnonzero(run_starts(owner * len(widths) + target))
    ends = np.append(begins[1:], len(rows))
    updates = np.flatnonzero(owner[begins] != target[begins])
    updates = updates[stable_order(target[begins[updates]])]
    begins, ends = begins[updates], ends[updates]

    level = levels_of(above)
    by_level = stable_order(level)
    columns = np.repeat(first[by_level], widths[by_level]) + count_up(widths[by_level])
    levels = run_pointers(level[by_level], level.max() + 1)
    level_columns = np.append(0, np.cumsum(widths[by_level]))[levels]
    return Supernodes(
        order=tree.order,
        signs=signs[tree.order],
        panel=panel,
        first=first,
        row_pointers=row_pointers,
        rows=rows,
        offsets=np.append(0, np.cumsum(widths * heights)),
        update_pointers=run_pointers(target[begins], len(widths)),
        update_source=owner[begins],
        update_begin=begins,
        update_end=ends,
        panels_by_level=by_level,
        columns_by_level=columns,
        levels=tuple(zip(levels.tolist(), level_columns.tolist(), strict=True)),
        size=int((widths * heights).sum()),
        tallest=int(heights.max()),
    )


@tiered
def _start_panels(parent: Array, counts: Array, widest: int, starts: Array) -> None:
    """A column joins its child's panel, if that has to store few zeros."""
    width, entries = 0, 0
    for j in range(len(parent)):
        stored = (width + 1) * counts[j] + width * (width + 1) // 2
        is_tight = stored - entries - counts[j] <= _FREE_ZEROS + _ZERO_SHARE * stored
        if j == 0 or parent[j - 1] != j or width == widest or not is_tight:
            starts[j], width, entries = True, 0, 0
        width, entries = width + 1, entries + counts[j]


def _with_siblings_joined(tree: Tree, starts: Array) -> tuple[Tree, Array]:
    """Narrow panels that have one parent, and all of its rows, are moved together and joined.

    A dense block of data gives thousands of those. Joined, they update the parent by one product.
    """
    panel, last = np.cumsum(starts) - 1, np.flatnonzero(np.append(starts[1:], True))
    widths, parents, below = np.bincount(panel), tree.parent[last], tree.counts[last] - 1
    room = np.minimum(below // _ROWS_FOR_A_SIBLING, WIDEST_PANEL // 2)
    members = np.flatnonzero((below == tree.counts[parents]) & (2 * widths <= room))
    if len(members) < 2:
        return tree, starts
    members = members[stable_order(parents[members])]
    share = np.cumsum(widths[members]) // room[members]
    is_first = run_starts(parents[members]) | run_starts(share)
    # Each moves to the place of the last in its group, which is still before their parent.
    place = np.arange(len(last))
    place[members] = members[np.append(is_first[1:], True)][np.cumsum(is_first) - 1]
    before = stable_order(place[panel])
    parent = np.append(np.argsort(before), -1)[tree.parent[before]]
    moved = replace(tree, order=tree.order[before], parent=parent, counts=tree.counts[before])
    return moved, run_starts(place[panel][before])


def levels_of(parent: Array) -> Array:
    """Each node's height in a tree whose children come first. Leaves have zero."""
    _find_levels(parent, level := np.zeros(len(parent), np.int64))
    return level


@tiered
def _find_levels(above: Array, level: Array) -> None:
    for p in range(len(above)):
        if above[p] >= 0 and level[above[p]] <= level[p]:
            level[above[p]] = level[p] + 1


class Positions:
    """Where entries of the matrix lie among the factor's values."""

    def __init__(self, plan: Supernodes) -> None:
        self._plan, self._step = plan, np.argsort(plan.order)

    def __call__(self, rows: Array, columns: Array) -> Array:
        plan, out = self._plan, np.empty(len(rows), np.int64)
        layout = plan.panel, plan.first, plan.row_pointers, plan.rows, plan.offsets
        _locate(*layout, self._step[rows], self._step[columns], out)
        return out


@tiered
def _locate(
    panel: Array,
    first: Array,
    pointers: Array,
    rows: Array,
    offsets: Array,
    a: Array,
    b: Array,
    out: Array,
) -> None:
    for k in range(len(out)):
        i, j = (a[k], b[k]) if a[k] > b[k] else (b[k], a[k])
        p = panel[j]
        low, span = pointers[p], pointers[p + 1] - pointers[p]
        while span > 1:
            half = span >> 1
            low += half * (rows[low + half] <= i)
            span -= half
        out[k] = offsets[p] + (low - pointers[p]) * (first[p + 1] - first[p]) + j - first[p]

"""Chordal decomposition: a large block with few entries becomes many small ones that overlap.

The positions that the data use are the edges of a graph, which is filled in as by a Cholesky
factorisation. Each clique of that becomes a block. New constraints make each agree with its parent
where they overlap. Cliques are merged where that costs less than those constraints do.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, count_up, distinct
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sparse import symbolic

#: A smaller block is quick as it is, and one that uses more of its positions has large cliques.
_LEAST_ORDER, _MOST_FILL = 150, 0.1
#: The decomposed problem takes more iterations, so each must cost less than this share.
_WORTHWHILE = 0.5


@dataclass(frozen=True)
class _Split:
    """One block's pieces, children first: their orders, their members, and their parents or -1."""

    orders: Array
    members: Array
    parents: Array


def decompose(form: Form) -> tuple[Form, Cliques] | None:
    """The problem on the pieces, with the new constraints last; or None if that does not pay."""
    sizes, entries = np.array(form.sizes, np.int64), form.entries
    if form.stacks or sizes.max(initial=0) < _LEAST_ORDER:
        return None
    splits = {}
    for block in np.flatnonzero(sizes >= _LEAST_ORDER).tolist():
        if split := _split(entries[entries.block == block], form.sizes[block]):
            splits[block] = split
    if not splits:
        return None
    whole, members, parents = CallerLayout(form.sizes), [], []
    orders: list[int] = []
    for block, (n, first) in enumerate(zip(form.sizes, whole.first_index, strict=True)):
        split = splits.get(block) or _Split(np.array([n]), np.arange(abs(n)), np.array([-1]))
        parents += np.where(split.parents < 0, -1, split.parents + len(orders)).tolist()
        orders += split.orders.tolist()
        members.append(first + split.members)
    cliques = Cliques(whole, orders, np.concatenate(members))
    rows, columns = cliques.indices(*whole.indices(entries))
    pieces, (links, count) = cliques.pieces, _links(cliques, np.array(parents), len(form.b))
    moved = replace(
        entries, block=pieces.block[rows], row=pieces.column[rows], column=pieces.column[columns]
    )
    P = form.quadratic
    if P is not None:
        P = P.copy()
        P.resize((len(form.b) + count,) * 2)
    b, entries = np.append(form.b, np.zeros(count)), Entries.join(np, [moved, links])
    return replace(
        form, sizes=tuple(orders), entries=entries, b=b, quadratic=P, complex_blocks=frozenset()
    ), cliques


def _piece_cost(order: int, constraints: float) -> float:
    """One iteration's operations for a small block, and for the constraints that it has."""
    own = 4e5 * (order > 1) + order**2 * (1e4 + 100 * order)
    return own + constraints**2 * (700 + constraints)


def _split(entries: Entries, n: int) -> _Split | None:
    edges = distinct((entries.row * n + entries.column)[entries.row != entries.column])
    if len(edges) > _MOST_FILL * n * n / 2:
        return None
    half = scipy.sparse.csr_array((np.ones(len(edges), bool), np.divmod(edges, n)), shape=(n, n))
    tree = symbolic.best_tree(half + half.T, dissect=False)
    # Unconnected parts are solved apart in any case, and the dual barrier needs about 3 n^3.
    parts = np.diff(np.flatnonzero(tree.parent < 0), prepend=-1).astype(np.float64)
    used = len(distinct(entries.matrix[entries.matrix != COST]))
    budget = _WORTHWHILE * (3 * (parts**3).sum() + 30.0 * n * n + used**3 / 3)
    if _piece_cost(int(tree.counts.max()), 0) > budget:
        return None
    step = np.argsort(tree.order)
    keys = distinct(
        (entries.matrix - COST) * n + np.minimum(step[entries.row], step[entries.column])
    )
    top, heights, cost = _merge(
        tree.parent, tree.counts, np.bincount(keys[keys >= n] % n, minlength=n)
    )
    if cost > budget:
        return None
    tops = np.flatnonzero(top == np.arange(n))
    piece = np.searchsorted(tops, top)
    parents, orders = np.append(piece, -1)[tree.parent[tops]], heights[tops]
    members = tree.order[symbolic.panel_rows(tree, piece, parents, orders)[1]]
    return _Split(
        orders, members[np.lexsort((members, np.repeat(np.arange(len(tops)), orders)))], parents
    )


def _merge(parents: Array, counts: Array, own_constraints: Array) -> tuple[Array, Array, float]:
    """Each step starts as a clique, and joins its parent's if that is cheaper or adds nothing.

    Returns the last step of each step's clique, the order of the clique that ends at each, and
    the cost of them all.
    """
    links = counts * (counts - 1) // 2
    loads = own_constraints + links + np.bincount(parents + 1, links, len(links) + 1)[1:]
    orders, loads, total, joins = counts.tolist(), loads.tolist(), 0.0, []
    steps = zip(parents.tolist(), counts.tolist(), links.tolist(), strict=True)
    for step, (parent, count, shared) in enumerate(steps):
        cost = _piece_cost(orders[step], loads[step])
        if parent >= 0:
            order, load = (
                orders[parent] + orders[step] - count + 1,
                loads[parent] + loads[step] - 2 * shared,
            )
            if order == orders[step] or _piece_cost(order, load) <= cost + _piece_cost(
                orders[parent], loads[parent]
            ):
                orders[parent], loads[parent] = order, load
                joins.append((step, parent))
                continue
        total += cost
    top = list(range(len(orders)))
    for step, parent in reversed(joins):
        top[step] = top[parent]
    return np.array(top), np.array(orders), total


def _links(cliques: Cliques, parents: Array, first_row: int) -> tuple[Entries, int]:
    """A constraint for each entry that a piece shares with its parent; and how many there are."""
    pieces, n = cliques.pieces, len(cliques.home)
    shared = np.flatnonzero(cliques.home[cliques.members] != pieces.block)
    keys = pieces.block * n + cliques.members
    above = np.searchsorted(keys, parents[pieces.block[shared]] * n + cliques.members[shared])
    within = count_up(np.bincount(pieces.block[shared]))
    second = np.repeat(np.arange(len(shared)), within + 1)
    first = second - count_up(within + 1)
    matrix = first_row + np.arange(len(first))
    sides = [
        Entries(
            matrix,
            pieces.block[at[first]],
            pieces.column[at[first]],
            pieces.column[at[second]],
            np.full(len(first), sign),
        )
        for at, sign in ((shared, 1.0), (above, -1.0))
    ]
    return Entries.join(np, sides), len(first)

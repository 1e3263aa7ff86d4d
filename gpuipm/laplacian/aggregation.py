"""Coarsening a graph: each node joins its heaviest neighbour, and each cluster becomes a node.

Weights are only compared and added, so they may span any range that float32 holds.
"""

from typing import NamedTuple

import numpy as np

from gpuipm.backend import Backend
from gpuipm.loops.fused import Floats, Ints, Runs, Singles, fused, run_of

#: Ties are broken by a hash of the edge, which is worth up to this share of its weight. Without
#: that, evenly graded weights would make clusters of any length.
_JITTER = 0.1
#: A chain of heaviest neighbours ends in a pair. Rounding could close a longer loop instead, and
#: a node that has not found the pair after this many steps stays by itself.
_LONGEST_CHAIN = 200
#: A cluster with more entries than this finds its repeated neighbours by hashing.
_FEW = 64
#: A node whose ground is this share of its edges is left to Jacobi's steps.
_GROUNDED = 0.3
#: Jacobi's steps are damped by this.
_DAMPING = 0.8


class Laplacian(NamedTuple):
    """(L x)_i = sum_j w_ij (x_i - x_j) + ground_i x_i, with each edge listed at both ends."""

    runs: Runs
    columns: Ints
    weights: Singles
    ground: Floats


class Clusters(NamedTuple):
    """`size` clusters. A node that the ground dominates joins none, and has the label `size`."""

    size: int
    label: Ints
    runs: Runs
    members: Ints
    #: Each cluster is a tree. For each node: its parent or -1, and the weight of that edge.
    parent: Ints
    parent_weight: Singles
    #: For each entry of the fine graph: its column's label, and its place in the coarse row.
    columns: Ints
    places: Ints


class Survey(NamedTuple):
    """For each node: its heaviest neighbour or -1, that weight, and Jacobi's step."""

    heaviest: Ints
    weight: Singles
    step: Floats


def survey(backend: Backend, L: Laplacian) -> Survey:
    """Look once at every row."""
    n = len(L.ground)
    found = Survey(*(backend.xp.empty(n, dtype=kind) for kind in ("int32", "float32", "float64")))
    backend.each(_survey, n, L, found)
    return found


def coarsen(backend: Backend, fine: Laplacian, found: Survey) -> tuple[Clusters, Laplacian]:
    """The clusters, and P'L P for the matrix P that copies a cluster's value to its members."""
    xp, n, entries = backend.xp, len(fine.ground), len(fine.columns)

    def integers(count: int) -> Ints:
        return xp.empty(count, dtype=np.int32)

    label, parent, is_root = integers(n), integers(n), integers(n)
    backend.each(_find_root, n, found.heaviest, label, parent, is_root)
    number = backend.offsets(is_root)
    size = int(number[n])
    backend.each(_number, n, label, number, size)
    pointers, members = backend.group(label, size + 1)
    tree = backend.runs(pointers), members, parent, found.weight
    clusters = Clusters(size, label, *tree, integers(entries), integers(entries))

    # Each cluster merges its members' rows in a space as large as those, and is then moved up.
    lengths, ground = integers(size), xp.empty(size)
    backend.each(_relabel, entries, fine.columns, label, clusters.columns)
    backend.each(_count_entries, size, fine.runs.pointers, clusters, lengths)
    draft = _Draft(backend.offsets(lengths), integers(entries), xp.empty(entries))
    backend.each(_merge, size, fine, clusters, draft, integers(2 * entries), lengths, ground)
    pointers = backend.offsets(lengths)
    weights = xp.empty(int(pointers[size]), dtype=np.float32)
    coarse = Laplacian(backend.runs(pointers), integers(len(weights)), weights, ground)
    backend.each(_compact, size, draft, coarse)
    return clusters, coarse


class _Draft(NamedTuple):
    starts: Ints
    columns: Ints
    weights: Floats


@fused()
def _survey(i: int, L: Laplacian, found: Survey) -> None:
    total, most, choice = 0.0, 0.0, -1
    for e in range(L.runs.pointers[i], L.runs.pointers[i + 1]):
        j, weight = L.columns[e], L.weights[e]
        noise = ((i * j + i + j & 0x3FFFFFFF) * 2654435761 >> 12) & 0xFFFFF
        key = weight * (1 + _JITTER / 0xFFFFF * noise)
        total, choice, most = total + weight, e if key > most else choice, max(most, key)
    ground = max(L.ground[i], 0.0)
    found.heaviest[i], found.weight[i] = -1, 0.0
    if ground < _GROUNDED * total and choice >= 0:
        found.heaviest[i], found.weight[i] = L.columns[choice], L.weights[choice]
    found.step[i] = 1 / (total / _DAMPING + ground) if total + ground > 1e-300 else 0.0


@fused()
def _find_root(i: int, heaviest: Ints, root: Ints, parent: Ints, is_root: Ints) -> None:
    found, node, above = i, i, heaviest[i]
    if above < 0:
        found = -1
    else:
        for _ in range(_LONGEST_CHAIN):
            top = heaviest[above]
            if top < 0 or top == node:
                found = node if top < 0 else min(node, above)
                break
            node, above = above, top
    root[i], parent[i], is_root[i] = found, -1 if found == i else heaviest[i], found == i


@fused()
def _number(i: int, label: Ints, number: Ints, size: int) -> None:
    label[i] = number[label[i]] if label[i] >= 0 else size


@fused()
def _relabel(e: int, columns: Ints, label: Ints, out: Ints) -> None:
    out[e] = label[columns[e]]


@fused()
def _count_entries(c: int, pointers: Ints, clusters: Clusters, lengths: Ints) -> None:
    total = 0
    for k in run_of(clusters.runs, c):
        total += pointers[clusters.members[k] + 1] - pointers[clusters.members[k]]
    lengths[c] = total


@fused()
def _merge(
    c: int,
    L: Laplacian,
    clusters: Clusters,
    draft: _Draft,
    table: Ints,
    lengths: Ints,
    ground: Floats,
) -> None:
    first, end, leak = draft.starts[c], draft.starts[c], 0.0
    room = 2 * min(draft.starts[c + 1] - first, clusters.size)
    slots = room if room > 2 * _FEW else 0
    for slot in range(slots):
        table[2 * first + slot] = -1
    for k in range(clusters.runs.pointers[c], clusters.runs.pointers[c + 1]):
        i = clusters.members[k]
        leak += L.ground[i]
        for e in range(L.runs.pointers[i], L.runs.pointers[i + 1]):
            other = clusters.columns[e]
            if other == clusters.size:
                leak += L.weights[e]
            elif other != c:
                place = end
                if slots:
                    slot = (other * 2654435761 & 0x7FFFFFFF) * slots >> 31
                    while table[2 * first + slot] >= 0:
                        if draft.columns[table[2 * first + slot]] == other:
                            place = table[2 * first + slot]
                            break
                        slot = slot + 1 if slot + 1 < slots else 0
                    table[2 * first + slot] = place
                else:
                    for earlier in range(first, end):
                        place = earlier if draft.columns[earlier] == other else place
                draft.columns[end], draft.weights[end] = other, 0.0
                draft.weights[place] += L.weights[e]
                clusters.places[e], end = place - first, end + (place == end)
    lengths[c], ground[c] = end - first, leak


@fused()
def _compact(c: int, draft: _Draft, L: Laplacian) -> None:
    shift = draft.starts[c] - L.runs.pointers[c]
    for e in run_of(L.runs, c):
        L.columns[e], L.weights[e] = draft.columns[e + shift], draft.weights[e + shift]

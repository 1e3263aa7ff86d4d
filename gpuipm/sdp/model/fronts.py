"""Planning a sparse Cholesky factorisation of H, by the frontal method.

H_ij is zero unless constraints i and j share a cone or a free variable. In a good order, few
constraints are *open* at once: met by the elimination, and not yet eliminated. They make a small
dense *front*, from which a panel of them is eliminated at a time.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import distinct
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import Layout

_PANEL_WIDTHS = (64, 128, 256, 512, 1024)
#: Calls for one panel, in a factorisation and its solves; operations to move one entry of a front.
_CALLS, _MOVE_COST = 50, 300
#: Fronts must cost less than this share of a dense factorisation, which may be in float32.
_WORTHWHILE = 0.5
#: A constraint with this many times the usual neighbours goes last, where it is open throughout.
_HUB = 8


@dataclass(frozen=True)
class Front:
    """Places count in the order of elimination. The front is the panel, then the rest."""

    panel: slice
    rest: Array
    #: Where the panel's columns lie in the flattened lower triangle of H.
    positions: Array
    #: Where the rest of the front before lies in this one.
    inherited: Array


@dataclass(frozen=True)
class Fronts:
    """The constraints in the order of elimination, the fronts, and their cost in operations."""

    order: Array
    fronts: tuple[Front, ...]
    cost: float


def plan_fronts(problem: Form, layout: Layout, backend: Backend) -> Fronts | None:
    """A plan on the back end, or None if dense is better. Data on a device is not looked at."""
    m = len(problem.b)
    budget = _WORTHWHILE * m**3 / 3
    if problem.stacks or not isinstance(problem.b, np.ndarray):
        return None
    if budget < 4 * _CALLS * backend.call_cost or sum(g.count for g in layout.groups) < 2:
        return None
    row, clique = _cliques(problem, layout)
    sizes = np.bincount(clique)
    if not len(row) or sizes.max() ** 3 / 3 > budget:
        return None
    degree = np.bincount(row, sizes[clique], m)
    order = _narrow_order(row, clique, degree > _HUB * np.median(degree[degree > 0]))

    place = np.argsort(order)
    first, opens = np.full(len(sizes), m), np.arange(m)
    np.minimum.at(first, clique, place[row])
    np.minimum.at(opens, place[row], first[clique])
    cost, width = min((_cost(opens, width, backend.call_cost), width) for width in _PANEL_WIDTHS)
    if cost > budget:
        return None
    return Fronts(backend.put(order), tuple(map(backend.put, _fronts(order, opens, width))), cost)


def _cliques(problem: Form, layout: Layout) -> tuple[Array, Array]:
    """Each pair of a constraint and a cone or free variable that it involves, once."""
    entries, cones = problem.entries, len(layout.group)
    index = layout.caller.indices(entries)[0]
    cone = np.cumsum([0, *(group.count for group in layout.groups)])[layout.group] + layout.place
    keys = distinct((entries.matrix * cones + cone[index])[entries.matrix != COST])
    rows, columns = np.nonzero(problem.free_columns)
    return np.append(keys // cones, rows), np.append(keys % cones, cones + columns)


def _narrow_order(row: Array, clique: Array, is_hub: Array) -> Array:
    """Each connected part, breadth first from a far node and then reversed; then the hubs."""
    import scipy.sparse
    from scipy.sparse import csgraph

    m, root = len(is_hub), len(is_hub) + clique.max() + 1
    tails, heads = row[~is_hub[row]], m + clique[~is_hub[row]]

    def graph(starts: Array) -> scipy.sparse.csr_array:
        ends = np.append(tails, np.full(len(starts), root)), np.append(heads, starts)
        return scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(root + 1,) * 2)

    part = csgraph.connected_components(graph(tails[:0]), directed=False)[1]
    order = np.arange(m)
    for _ in range(2):
        starts = order[np.unique(part[order], return_index=True)[1]]
        order = csgraph.breadth_first_order(graph(starts), root, directed=False)[0][::-1]
        order = order[order < m].astype(np.int64)
    return order[np.lexsort((part[order], is_hub[order]))]


def _cost(opens: Array, width: int, call_cost: float) -> float:
    """`opens` is the place of each place's earliest neighbour."""
    ends = np.minimum(np.arange(width, len(opens) + width, width), len(opens))
    rest = np.searchsorted(np.sort(opens), ends) - ends.astype(np.float64)
    work = width**3 / 3 + width * rest * (width + rest) + _MOVE_COST * (width + rest) ** 2
    return float((work + _CALLS * call_cost).sum())


def _fronts(order: Array, opens: Array, width: int) -> list[Front]:
    m, fronts, rest = len(order), [], opens[:0]
    for start in range(0, m, width):
        end, before = min(start + width, m), rest
        rest = end + np.flatnonzero(opens[end:] < end)
        places = np.append(np.arange(start, end), rest)
        i, j = order[places, None], order[start:end]
        positions = np.maximum(i, j) * m + np.minimum(i, j)
        fronts.append(Front(slice(start, end), rest, positions, np.searchsorted(places, before)))
    return fronts

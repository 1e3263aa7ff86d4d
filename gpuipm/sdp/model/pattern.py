"""Whether the Newton system is kept dense or sparse, and where each of its entries then lies.

H_ij is zero unless constraints i and j lie in one *clique*: they share a semidefinite block, or a
column of a vector cone's. Kept sparse, the system has H in the corner of a larger symmetric matrix.
Its other unknowns, the *border*, are the free variables and the columns that would fill H.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import count_up
from gpuipm.arrays.structures import Supernodes
from gpuipm.backend import Array, Backend
from gpuipm.sparse import symbolic

#: What one entry of a sparse factor costs in an iteration, with the solves; and one of the matrix.
_FACTOR_ENTRY_COST, _MATRIX_ENTRY_COST = 400, 1000
#: A sparse factorisation's operations are this many times slower than a dense one's.
_SLOWER = 2.5
#: What one entry of a dense H costs beside the factorisation: to clear, fill and solve with.
DENSE_ENTRY_COST = 100
#: The most that analysing the pattern, and placing its entries, holds at once for each of them.
_BYTES_PER_ENTRY = 150
#: A dense system that costs less than this many calls is not worth analysing. Matrix blocks make
#: H full far more often than vectors do.
_LEAST_CALLS, _LEAST_CALLS_FOR_VECTORS = 400, 40


class Hessian:
    """The layout of the lower triangle of an m x m array."""

    is_sparse = False

    def __init__(self, m: int, cost: float) -> None:
        self.shape: tuple[int, ...] = (m, m)
        #: The operations of one factorisation.
        self.cost = cost
        #: The unknowns of the system, with any border.
        self.order = m

    def positions(self, rows: Array, columns: Array) -> Array:
        """Where these entries lie in the flattened array. They may be in either triangle."""
        return np.maximum(rows, columns) * self.shape[0] + np.minimum(rows, columns)

    def clique_adder(self, backend: Backend, rows: Array) -> Callable[[Array, Array], None]:
        """The function that adds the lower triangle of a matrix on these ascending rows."""
        index = backend.put(rows)
        is_a_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        places = (
            (slice(int(rows[0]), int(rows[-1]) + 1),) * 2 if is_a_run else (index[:, None], index)
        )

        def add(out: Array, share: Array) -> None:
            out[places] += share

        return add


class SparseHessian(Hessian):
    """The layout of a supernodal factor, which is computed in place."""

    is_sparse = True

    def __init__(
        self, plan: Supernodes, positions: Callable[[Array, Array], Array], cost: float
    ) -> None:
        self.plan, self._positions, self.shape, self.cost = plan, positions, (plan.size,), cost
        self.order = len(plan.order)

    def positions(self, rows: Array, columns: Array) -> Array:
        return self._positions(rows, columns)

    def clique_adder(self, backend: Backend, rows: Array) -> Callable[[Array, Array], None]:
        i, j = np.tril_indices(len(rows))
        target, source = (
            backend.put(self.positions(rows[i], rows[j])),
            backend.put(i * len(rows) + j),
        )

        def add(out: Array, share: Array) -> None:
            out[target] += share.reshape(-1)[source]

        return add


def dense_cost(m: int, free: int) -> float:
    """The operations of factorising a dense H, and of eliminating the free variables."""
    return m**3 / 3 + free * (2 * m * m + m * free + free * free / 3)


def is_worth_analysing(backend: Backend, m: int, free: int, *, has_matrices: bool) -> bool:
    """Whether a sparse system could save more than finding its pattern costs."""
    least = _LEAST_CALLS if has_matrices or backend.has_dear_calls else _LEAST_CALLS_FOR_VECTORS
    return dense_cost(m, free) + DENSE_ENTRY_COST * m * (m + free) > least * backend.call_cost


def plan_sparse(
    backend: Backend,
    cliques: list[tuple[Array, Array]],
    edges: tuple[Array, Array],
    signs: Array,
    m: int,
    dense: float,
) -> SparseHessian | None:
    """A sparse layout, or None if the `dense` one's cost is less.

    Each of `cliques` pairs rows with the labels of cliques that they lie in. `edges` lists the
    other entries, and `signs` the sign of each unknown's pivot.
    """
    budget, n = dense, len(signs)
    starts = np.cumsum([0, *(labels.max(initial=-1) + 1 for _, labels in cliques)])
    rows = np.concatenate([edges[0][:0], *(rows for rows, _ in cliques)])
    labels = np.concatenate(
        [rows[:0], *(own + start for (_, own), start in zip(cliques, starts, strict=False))]
    )
    sizes = np.bincount(labels, minlength=1).astype(np.float64)
    listed = (sizes**2).sum() / 2 + len(edges[0])
    if _SLOWER * sizes.max() ** 3 / 3 + _MATRIX_ENTRY_COST * listed > budget:
        return None
    backend.require_memory(
        int(_BYTES_PER_ENTRY * listed), f"the pattern of the Hessian of {m} constraints"
    )

    def pattern(places: tuple[Array, Array], shape: tuple[int, int]) -> Any:
        return scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), shape=shape)

    members, others = pattern((rows, labels), (n, len(sizes))), pattern(edges, (n, n))
    graph = members @ members.T + others + others.T
    graph = (graph > scipy.sparse.eye_array(n, dtype=bool)).tocsr()
    tree = symbolic.best_tree(graph)
    cost = _SLOWER * tree.operations + _FACTOR_ENTRY_COST * float(tree.counts.sum())
    if cost + _MATRIX_ENTRY_COST * listed > budget:
        return None
    backend.require_memory(12 * int(tree.counts.sum()), f"the sparse factor for {m} constraints")
    plan = symbolic.supernodes(tree, signs)
    return SparseHessian(plan, symbolic.Positions(plan), cost)


def lower_pairs(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """All pairs i >= j within each run of these starts and lengths, row by row."""
    within = count_up(lengths)
    first = np.repeat(starts, lengths)
    return np.repeat(first + within, within + 1), np.repeat(first, within + 1) + count_up(
        within + 1
    )

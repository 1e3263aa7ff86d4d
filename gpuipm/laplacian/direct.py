"""A sparse Cholesky factor, which beats multigrid for many right-hand sides on a flat graph."""

from typing import Any

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array, Backend
from gpuipm.sparse import symbolic

#: A pivot below this share of its row is rounding. That node is then grounded.
_LOST_PIVOT = 1e-14
#: A solve with the factor is worth using up to this many entries for each of the graph's.
_MOST_FILL = 60


class Direct:
    """The factor of a graph's Laplacian, on a back end."""

    def __init__(self, backend: Backend, plan: Any, factor: Array) -> None:
        self._backend, self._plan, self._factor = backend, plan, factor

    @classmethod
    def of(cls, backend: Backend, links: Any, ground: Array) -> "Direct | None":
        """From a symmetric SciPy matrix of weights. None if its solves would be too slow."""
        tree, n = symbolic.best_tree(links, dissect=False), len(ground)
        if tree.counts.sum() > _MOST_FILL * links.nnz:
            return None
        plan = symbolic.supernodes(tree, np.ones(n))
        if len(plan.levels) * backend.call_cost > 1e4 * links.nnz:
            return None
        entries, place, values = links.tocoo(), symbolic.Positions(plan), np.zeros(plan.size)
        rows, columns = (side[entries.row > entries.col] for side in (entries.row, entries.col))
        values[place(rows, columns)] = -entries.data[entries.row > entries.col]
        values[place(np.arange(n), np.arange(n))] = links.sum(axis=1) + ground
        plan, factor = backend.put(plan), backend.put(values)
        backend.sparse_factorize(plan, factor, _LOST_PIVOT, 1.0)
        return cls(backend, plan, factor)

    def solve(self, b: Array) -> Array:
        """inv(L) b on the host, to the factor's rounding."""
        return to_host(self._backend.sparse_solve(self._plan, self._factor, self._backend.put(b)))

"""SuperLU's factor of a sparse symmetric matrix, for work that is done only once."""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.arrays import Array
from gpuipm.sparse import symbolic

_solvers = lazy.module("scipy.sparse.linalg")

#: Up to this order even a quadratic ordering is quick.
_SMALL_ORDER = 2000
#: A dense row is multiplied by this, so that it gives a pivot only where no other row can.
_LAST_RESORT = 2.0**-100


class SymmetricLU:
    """SuperLU's own ordering takes quadratic time if one row is dense, so a large matrix gets ours.

    Raises RuntimeError if the matrix is singular.
    """

    def __init__(self, matrix: Any, *, pivoting: float) -> None:
        """A diagonal entry is a pivot unless it is below the share `pivoting` of its column's."""
        n, ordering = matrix.shape[0], "MMD_AT_PLUS_A"
        self._order, self._weights = np.arange(n), np.ones(n)
        if n > _SMALL_ORDER:
            half = scipy.sparse.tril(matrix, -1, "csr") != 0
            graph, ordering = scipy.sparse.csr_array(half + half.T), "NATURAL"
            self._order = symbolic.best_tree(graph).order
            self._weights[symbolic.are_hubs(graph)] = _LAST_RESORT
            matrix = scipy.sparse.diags_array(self._weights) @ matrix.tocsr()
            matrix = matrix[self._order][:, self._order]
        options = {"SymmetricMode": True, "Equil": n <= _SMALL_ORDER}
        self._factor = _solvers.splu(matrix.tocsc(), ordering, pivoting, options=options)

    @property
    def is_definite(self) -> bool:
        """Whether every pivot was on the diagonal, and positive."""
        factor = self._factor
        return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())

    def solve(self, rhs: Array) -> Array:
        """For a vector."""
        x = np.empty(len(rhs))
        x[self._order] = self._factor.solve((self._weights * rhs)[self._order])
        return x

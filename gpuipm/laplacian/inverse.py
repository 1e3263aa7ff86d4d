"""Applying the inverse of a graph's Laplacian roughly: by multigrid, or by a sparse factor."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array, Backend
from gpuipm.laplacian.aggregation import Laplacian
from gpuipm.laplacian.direct import Direct
from gpuipm.laplacian.forest import Forest
from gpuipm.laplacian.multigrid import Multigrid, Norm

#: Multigrid holds weights in float32. The largest is scaled to 2 to this power, which leaves room
#: for sums of them; and none is less than the second.
_TOP_EXPONENT, _LEAST_WEIGHT = 80, 1e-37
#: A factor is tried for this many right-hand sides, if no coarse graph's mean degree is above the
#: second. That of a planar graph is below six, and one with large separators goes far higher.
_MANY_COLUMNS, _FLAT_DEGREE = 4, 8


class Inverse:
    """For a symmetric SciPy matrix of weights, and a ground. Vectors are on the host."""

    def __init__(
        self, backend: Backend, links: Any, ground: Array, components: int, columns: int
    ) -> None:
        self._backend, self._links, self._ground = backend, links, ground
        largest = max(links.data.max(initial=0.0), abs(ground).max())
        self._shift = _TOP_EXPONENT - math.frexp(largest)[1]
        self._factor: Forest | Direct | None = None
        if links.nnz == 2 * (len(ground) - components):
            self._factor = Forest(links, ground)
        elif columns >= _MANY_COLUMNS and self._multigrid.largest_mean_degree <= _FLAT_DEGREE:
            self._factor = Direct.of(backend, links, ground)

    @cached_property
    def _multigrid(self) -> Multigrid:
        backend, links, put = self._backend, self._links, self._backend.put
        weights = np.maximum(np.ldexp(links.data, self._shift), _LEAST_WEIGHT).astype(np.float32)
        pointers, columns = (a.astype(np.int32, copy=False) for a in (links.indptr, links.indices))
        ground = put(np.ldexp(self._ground, self._shift))
        L = Laplacian(backend.runs(put(pointers)), put(columns), put(weights), ground)
        return Multigrid(backend, L, thorough=True)

    def apply(self, b: Array, residual: float, limit: int) -> tuple[Array, int]:
        """x, and the iterations that it took. Multigrid aims at that norm of the residual."""
        if self._factor is not None:
            return self._factor.solve(b), 1
        x, b = self._backend.xp.zeros(len(b)), self._backend.put(b)
        used = self._multigrid.solve(b, x, residual**2, limit, norm=Norm.SQUARES)
        return np.ldexp(to_host(x), self._shift), used

    def drop_factor(self) -> bool:
        """Turn from a factor that subtracts weights to multigrid. Returns whether there was one."""
        had_one = isinstance(self._factor, Direct)
        self._factor = None if had_one else self._factor
        return had_one

"""Cholesky's factors by cuSOLVER's own routines. CuPy's wrappers copy, wait, or hide failure.

A C-ordered triangle is cuSOLVER's opposite one.
"""

import itertools
from types import ModuleType
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import Array

#: cuBLAS's numbers for the triangles of a column-major matrix.
_LOWER, _UPPER = 0, 1
#: An inverse is found in this many panels. It then costs 0.84 n^3, where the least is 0.67 n^3
#: and one panel would cost 2 n^3.
_PANELS = 6


class Solver:
    """For C-ordered matrices, one at a time."""

    def __init__(self, xp: ModuleType) -> None:
        self._xp, self._library = xp, lazy.load("cupy_backends.cuda.libs.cusolver")

    def _call(self, name: str, matrix: Array, *arguments: Any) -> Any:
        routine = getattr(self._library, ("s" if matrix.dtype == np.float32 else "d") + name)
        return routine(self._xp.cuda.device.get_cusolver_handle(), *arguments)

    def factorize(self, matrix: Array, failure: Array, *, transposed: bool) -> None:
        """In place, in the lower triangle; or 2.5 times as fast, in that of a `transposed` matrix.

        The int32 `failure` is zero if all is well.
        """
        own = _LOWER if transposed else _UPPER, (n := len(matrix)), _address(matrix), n
        work = self._xp.empty(self._call("potrf_bufferSize", matrix, *own), dtype=matrix.dtype)
        self._call("potrf", matrix, *own, _address(work), work.size, _address(failure))

    def solve(self, lower: Array, rows: Array, first: int = 0) -> None:
        """Multiply each row by inv(L L') in place, with everything before `first` left out."""
        if not rows.size:
            return
        n, unused = len(lower), self._xp.empty(1, dtype=np.int32)
        factor, right = _address(lower[first:, first:]), _address(rows[..., first:])
        sizes = n - first, rows.size // n
        self._call("potrs", lower, _UPPER, *sizes, factor, n, right, n, _address(unused))

    def invert(self, lower: Array, identity: Array) -> None:
        """Turn an identity into the upper triangle of inv(L L'), whose last rows need less of L."""
        n = len(lower)
        for first, end in itertools.pairwise(n * k // _PANELS for k in range(_PANELS + 1)):
            self.solve(lower, identity[first:end], first)


def _address(array: Any) -> int:
    return array.data.ptr

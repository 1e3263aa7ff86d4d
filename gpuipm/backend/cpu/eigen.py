"""Symmetric or Hermitian eigenproblems by LAPACK, one at a time. Only lower triangles are read."""

import numpy as np
from scipy.linalg import blas, lapack

from gpuipm.arrays import Array

#: Workspace for each row. SciPy's default is the least allowed, which turns LAPACK's blocking off.
_BLOCK = 64
#: Inverse iteration is cheaper than divide and conquer for up to this share of the eigenvectors.
_FEW = 0.25
#: It loses orthogonality in some clusters. Beyond this error, its vectors are not used.
_ORTHOGONALITY = 1e-12


def decompose(matrix: Array, *, vectors: bool) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and if asked for, eigenvectors in columns."""
    if matrix.dtype.kind == "c":
        work = lapack.zheevd_lwork(len(matrix), compute_v=vectors, lower=True)[0].real
        values, basis, info = lapack.zheevd(matrix, compute_v=vectors, lower=True, lwork=int(work))
    else:
        work = lapack.dsyevd_lwork(len(matrix), compute_v=vectors)[0]
        values, basis, info = lapack.dsyevd(matrix.T, compute_v=vectors, lwork=int(work))
    _require_convergence(info)
    return values, basis


class Tridiagonal:
    """A matrix of order 2 or more as Q T Q', from which a few eigenvectors come cheaply.

    Attributes:
        values: All the eigenvalues, ascending.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix, is_complex = matrix, matrix.dtype.kind == "c"
        self._apply_Q = lapack.zunmqr if is_complex else lapack.dormqr
        reflectors, *self._bands, self._scales, _ = (
            lapack.zhetrd if is_complex else lapack.dsytrd
        )(matrix, lower=True, lwork=_BLOCK * len(matrix))
        self._reflectors = reflectors[1:, :-1]
        self.values, info = lapack.dsterf(*self._bands)
        _require_convergence(info)

    def vectors(self, places: Array | slice) -> Array:
        """Orthonormal eigenvectors, in columns, for the eigenvalues at these ascending places."""
        n, count = len(self.values), len(self.values[places])
        if 0 < count <= _FEW * n:
            one_block = np.ones(n, np.int32), np.full(n, n, np.int32)
            norm = abs(self.values).max() or 1.0  # Its test of convergence assumes a norm near 1.
            scaled = (part / norm for part in (*self._bands, self.values[places]))
            found, info = lapack.dstein(*scaled, *one_block)
            overlaps = blas.dgemm(1.0, found, found, trans_a=True) - np.eye(count)
            if not info and abs(overlaps).max() <= _ORTHOGONALITY:
                found = found.astype(self._matrix.dtype, copy=False)
                found[1:] = self._apply_Q(
                    "L", "N", self._reflectors, self._scales, found[1:], _BLOCK * (n + _BLOCK)
                )[0]
                return found
        return decompose(self._matrix, vectors=True)[1][:, places]


def _require_convergence(info: int) -> None:
    if info:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")

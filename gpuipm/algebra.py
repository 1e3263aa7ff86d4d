"""The linear algebra of a check: by SciPy's or CuPy's libraries, and by no kernel of ours."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from gpuipm import lazy
from gpuipm.arrays import Array, array_module, on_device

#: Above this order a Cholesky factorisation is tried before the far dearer eigenvalues.
_CHOLESKY_FIRST = 64
#: Up to this order NumPy's LAPACK stays on one thread, and so does not disturb SciPy's.
_SMALL_ORDER = 32
#: OpenBLAS's threaded Cholesky is not safe beyond this order; see backend/cpu/panels.py.
_SAFE_ORDER = 15_000


def dot(a: Array, b: Array) -> float:
    """The inner product of two vectors."""
    if not len(a):
        return 0.0
    return float(array_module(a).dot(a, b) if on_device(a) else blas.ddot(a, b))


def largest(values: Array) -> float:
    """The largest size of an entry, or zero if there is none. A NaN counts as infinite."""
    top = float(abs(values).max()) if values.size else 0.0
    return top if top == top else np.inf


def norm(vector: Array) -> float:
    """The Euclidean norm, with no square that could overflow."""
    if not on_device(vector):
        return float(blas.dnrm2(vector)) if len(vector) else 0.0
    top = largest(vector)
    return top * dot(vector / top, vector / top) ** 0.5 if 0 < top < np.inf else top


def times(matrix: Array, vector: Array, *, transpose: bool = False) -> Array:
    """The product of a C-ordered matrix, or of its transpose, with a vector."""
    if on_device(matrix) or not matrix.size:
        return array_module(matrix).dot(matrix.T if transpose else matrix, vector)
    return blas.dgemv(1.0, matrix.T, vector, trans=not transpose)


def lowest_eigenvalues(stack: Array) -> Array:
    """That of each symmetric matrix. It is minus infinity where an entry is not finite."""
    xp, n = array_module(stack), stack.shape[-1]
    if not xp.isfinite(stack).all():
        is_finite = xp.isfinite(stack).all(axis=(1, 2))
        cleaned = xp.where(is_finite[:, None, None], stack, 0.0)
        return xp.where(is_finite, lowest_eigenvalues(cleaned), -np.inf)
    if n == 1:
        return stack[:, 0, 0]
    if on_device(stack) or n <= _SMALL_ORDER:
        return xp.linalg.eigvalsh(stack)[:, 0]
    return np.array([scipy.linalg.eigvalsh(matrix, check_finite=False)[0] for matrix in stack])


def negativities(stack: Array) -> Array:
    """max(0, -lowest eigenvalue) of each symmetric matrix."""
    xp = array_module(stack)
    if _CHOLESKY_FIRST < stack.shape[-1] <= _SAFE_ORDER and all(map(is_definite, stack)):
        return xp.zeros(len(stack))
    return xp.maximum(-lowest_eigenvalues(stack), 0.0)


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    if on_device(matrix):
        try:
            with lazy.load("cupyx").errstate(linalg="raise"):
                factor, failed = array_module(matrix).linalg.cholesky(matrix), False
        except np.linalg.LinAlgError:
            return False
    else:
        factor, failed = lapack.dpotrf(matrix.T, clean=False)
    # A NaN can pass the factorisation, but it always reaches the diagonal.
    return not failed and largest(factor.diagonal()) < np.inf

"""Lower bounds on the discrepancy of every signing."""

import math

import numpy as np

from gpuipm.arrays import array_module, to_host
from gpuipm.backend import Array, Backend
from gpuipm.discrepancy.family import Family, Matrices, SparseVectors, Vectors

#: The spectral bound costs an eigendecomposition of order n, so it is left out above this.
_SPECTRAL_ORDER, _QUICK_ORDER = 4096, 1024
_CHUNK_ENTRIES = 2**21
_EPSILON = 2.0**-52


def lower_bound(family: Family, *, quick: bool = False) -> float:
    """The best of three: the least singular value, a row with one dominant entry, and parity."""
    order = _QUICK_ORDER if quick else _SPECTRAL_ORDER
    if isinstance(family, SparseVectors):
        rows = abs(family.host).tocsr()
        whole = bool((rows.data == np.floor(rows.data)).all())
        return _by_rows(rows.sum(axis=1), rows.max(axis=1).toarray().ravel(), whole, 0.0, family.n)
    if isinstance(family, Matrices):
        # The norm is at least the Frobenius norm over sqrt(d), and at least any diagonal entry.
        spectral = _spectral(family.backend, family.stack.reshape(family.n, -1), family.rows, order)
        return max(spectral, _of_matrix(family.stack.diagonal(0, 1, 2).T, 0.0))
    assert isinstance(family, Vectors)
    return _of_matrix(family.matrix, _spectral(family.backend, family.matrix.T, family.rows, order))


def _spectral(backend: Backend, members: Array, rows: int, order: int) -> float:
    """|A x|^2 >= lambda_min(A'A) n, and the largest of `rows` parts has at least its share."""
    n = len(members)
    if n > min(members.shape[1], order):
        return 0.0
    gram = backend.xp.zeros((n, n))
    backend.add_gram(gram, members)
    values = backend.eigvalsh(gram[None])
    lowest, total = backend.floats(values.min(), values.sum())
    return math.sqrt(max(0.0, lowest - 4 * _EPSILON * members.shape[1] * total) * n / rows)


def _of_matrix(matrix: Array, known: float) -> float:
    xp, step = array_module(matrix), max(1, _CHUNK_ENTRIES // matrix.shape[1])
    sums, largest, whole = [], [], True
    for start in range(0, len(matrix), step):
        part = abs(matrix[start : start + step])
        sums.append(to_host(part.sum(axis=1)))
        largest.append(to_host(part.max(axis=1)))
        whole = whole and bool((part == xp.floor(part)).all())
    return _by_rows(np.concatenate(sums), np.concatenate(largest), whole, known, matrix.shape[1])


def _by_rows(sums: Array, largest: Array, whole: bool, known: float, n: int) -> float:
    """Improve a known bound, given each row's sum and maximum of absolute values."""
    if not whole or sums.max() >= 2**53:
        return max(known, float((2 * largest - sums * (1 + n * _EPSILON)).max()))
    odd = sums % 2
    bound = max(math.ceil(known), float((2 * largest - sums).max()), float(odd.max()))
    # A row's signed sum has the parity of its plain sum.
    return float(bound + (not (odd == bound % 2).any()))

"""Sorting by small integer keys on the host, in linear time. Importing this loads Numba."""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.compiled import compiled
from gpuipm.backend.structures import Csr


def host_csr(rows: Array, columns: Array, values: Array, num_rows: int) -> Csr:
    """As `Csr.from_triplets`, and several times faster on large graphs."""
    pointers, order = sort_by_key(num_rows, rows)
    return Csr(pointers, columns[order].astype(np.int64, copy=False), values[order])


@compiled
def sort_by_key(n: int, keys: Array) -> tuple[Array, Array]:
    """A stable counting sort of keys below n: where each key begins, and the permutation."""
    pointers = np.zeros(n + 2, np.int64)
    for key in keys:
        pointers[key + 2] += 1
    for key in range(n):
        pointers[key + 2] += pointers[key + 1]
    order = np.empty(len(keys), np.int32)
    for i, key in enumerate(keys):
        order[pointers[key + 1]] = i
        pointers[key + 1] += 1
    return pointers[:-1], order

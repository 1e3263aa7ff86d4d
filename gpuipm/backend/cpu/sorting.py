"""Sorting by small integer keys on the host, in linear time."""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.structures import Csr


def host_csr(rows: Array, columns: Array, values: Array, num_rows: int) -> Csr:
    """As `Csr.from_triplets`, and several times faster on large graphs."""
    pointers, order = sort_by_key(num_rows, rows)
    return Csr(pointers, columns[order].astype(np.int64, copy=False), values[order])


def sort_by_key(n: int, keys: Array) -> tuple[Array, Array]:
    """A stable counting sort of keys below n: where each key begins, and the permutation."""
    keys, pointers = keys.astype(np.int64, copy=False), np.zeros(n + 2, np.int64)
    np.cumsum(np.bincount(keys, minlength=n), out=pointers[2:])
    order = np.empty(len(keys), np.int32)
    _deal(keys, pointers, order)
    return pointers[:-1], order


@tiered
def _deal(keys: Array, pointers: Array, order: Array) -> None:
    for i in range(len(keys)):
        order[pointers[keys[i] + 1]] = i
        pointers[keys[i] + 1] += 1

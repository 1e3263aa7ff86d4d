"""Scheduling a sparse triangular solve for a device: rows in levels that can run at once."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from gpuipm.backend.arrays import Array, run_pointers, stable_order
from gpuipm.backend.cpu.compiled import tiered
from gpuipm.backend.cuda.launcher import THREADS, blocks_for, lanes_for
from gpuipm.backend.structures import Csr, Elimination

#: A level with no more work than this for each thread of one block shares a launch with others.
_SMALL_LEVEL = 8


@dataclass(frozen=True)
class Sweep:
    """The arguments of the kernel `sweep_levels`, and its launches."""

    rows: Csr
    targets: Array
    scale: Array
    levels: Array
    #: Each is (blocks, first level, end level, lanes).
    launches: tuple[tuple[int, int, int, int], ...]


def schedule(factor: Elimination) -> tuple[Sweep, Sweep]:
    """The forward and the backward sweep, on vertices in the caller's numbering."""
    n = len(factor.order)
    later = scipy.sparse.csr_array(factor.shares.arrays[::-1], shape=(n, n), copy=True)
    later.eliminate_zeros()
    level = np.zeros(n, np.int64)
    _find_levels(later.indptr, later.indices, level)
    return (
        _sweep(later.T.tocsr(), level, factor.order, np.ones(n)),
        _sweep(later, level.max(initial=0) - level, factor.order, factor.inverse_pivots),
    )


@tiered
def _find_levels(pointers: Array, columns: Array, level: Array) -> None:
    for vertex in range(len(level)):
        for neighbour in columns[pointers[vertex] : pointers[vertex + 1]]:
            level[neighbour] = max(level[neighbour], level[vertex] + 1)


def _sweep(matrix: scipy.sparse.csr_array, level: Array, vertex: Array, scale: Array) -> Sweep:
    order = stable_order(level)
    matrix, vertex = matrix[order], vertex.astype(np.int64)
    rows = Csr(matrix.indptr.astype(np.int64), vertex[matrix.indices], matrix.data)
    levels = run_pointers(level[order], int(level.max(initial=-1)) + 1)

    sizes, entries = np.diff(levels), np.diff(rows.pointers[levels])
    small = sizes + entries <= _SMALL_LEVEL * THREADS
    starts = [i for i in range(len(small)) if not (i and small[i] and small[i - 1])]
    launches = []
    for first, end in zip(starts, [*starts[1:], len(small)], strict=False):
        count = int(sizes[first:end].sum())
        lanes = lanes_for(int(entries[first:end].sum()), count)
        launches.append((1 if small[first] else blocks_for(count * lanes), first, end, lanes))
    return Sweep(rows, vertex[order], scale[order], levels, tuple(launches))

"""The low end of the spectrum of S: an estimate from products, and a proof from a factor."""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import deadline
from gpuipm.arrays import count_up, to_host
from gpuipm.backend import Array
from gpuipm.sdp.methods.low_rank.spheres import Position, Spheres
from gpuipm.sparse import symbolic

#: Directions of V's that are this much shorter than its longest, squared, are rounding.
_RANK_TOL = 1e-13
#: Listing and checking one entry of a factor takes as long as this many operations.
_ENTRY_COST = 2000
#: The operations of a factorisation that a modest processor does in a second.
_MODEST_RATE = 2e10


def lowest_pairs(
    spheres: Spheres, here: Position, block: Array, degree: int
) -> tuple[Array, Array]:
    """Ritz values, ascending, and vectors: within a Chebyshev filter of `block`, away from V.

    The polynomial is at most one on the positive eigenvalues, and grows fast below them.
    """
    backend, basis = spheres.backend, orthonormal(spheres, here.V)
    top = backend.floats((here.y + spheres.radii).max())[0] or 1.0
    floor = top * (4.0 / degree) ** 2
    centre, radius = (top + floor) / 2, abs(top - floor) / 2
    shifted, older = spheres.slack(here.y - centre), 0 * block
    for step in range(degree):
        deadline.check()
        if step % 16 == 0:  # Before V's own directions, or the numbers, can grow too large.
            parts = (M - backend.matmul(basis, backend.matmul(basis.T, M)) for M in (older, block))
            older, block = (M / (abs(block).max() + 1e-300) for M in list(parts))
        newer = spheres.times(shifted, block)
        newer *= (2 if step else 1) / radius
        newer -= older
        older, block = block, newer
    block = orthonormal(spheres, block - backend.matmul(basis, backend.matmul(basis.T, block)))
    image = spheres.times(spheres.slack(here.y), block)
    values, vectors = backend.eigh(backend.matmul(block.T, image)[None])
    return to_host(values[0]), backend.matmul(block, vectors[0])


def principal(spheres: Spheres, V: Array, least: float) -> tuple[Array, Array]:
    """V with orthogonal columns, less those whose square is below that share; and the squares."""
    backend = spheres.backend
    values, vectors = backend.eigh(backend.matmul(V.T, V)[None])
    first = int((values[0] <= least * values[0, -1]).sum())
    return backend.matmul(V, vectors[0, :, first:]), values[0, first:]


def orthonormal(spheres: Spheres, V: Array) -> Array:
    """A basis of V's columns."""
    V, squares = principal(spheres, V, _RANK_TOL)
    return V / spheres.backend.xp.sqrt(squares)


def dominant_root(spheres: Spheres) -> Any:
    """As `Factoriser.root` for y = `radii`, with no factorisation.

    S is then the sum, over its entries s_ij, of |s_ij| v v' for v = e_i + sign(s_ij) e_j.
    """
    i, j, values = spheres.upper
    rows, columns = np.append(i, j), np.tile(np.arange(len(i)), 2)
    sizes = np.sqrt(abs(values))
    entries = np.append(sizes, np.sign(values) * sizes) / spheres.lengths[rows]
    return scipy.sparse.coo_array((entries, (rows, columns)), shape=(spheres.n, len(i)))


class Factoriser:
    """Sparse Cholesky factors of Diag(y) - C. One that fails is garbage, which no check accepts."""

    def __init__(self, spheres: Spheres) -> None:
        self._spheres, n, (i, j, values), put = (
            spheres,
            spheres.n,
            spheres.upper,
            spheres.backend.put,
        )
        half = scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), shape=(n, n))
        tree = symbolic.best_tree((half + half.T).tocsr())
        entries = int(tree.counts.sum())
        self._operations = tree.operations + _ENTRY_COST * entries
        #: About what one factor, with its check, takes.
        self.seconds = self._operations / _MODEST_RATE
        deadline.check(self._operations)
        spheres.backend.require_memory(40 * entries, "the sparse factor of S")
        self._plan = plan = symbolic.supernodes(tree, np.ones(n))
        positions = symbolic.Positions(plan)
        self._placed, self._diagonal = put(plan), put(positions(np.arange(n), np.arange(n)))
        self._entries = put(positions(i, j)), put(values)

    def root(self, y: Array) -> Any:
        """L with L L' = S in the form's own units, as a SciPy matrix."""
        backend, plan, n = self._spheres.backend, self._plan, self._spheres.n
        deadline.check(self._operations)
        values = backend.xp.zeros(plan.size)
        values[self._entries[0]], values[self._diagonal] = self._entries[1], y
        backend.sparse_factorize(self._placed, values, 0.0, 1.0)
        deadline.check(self._operations)
        heights = np.diff(plan.row_pointers)
        widths = np.repeat(np.diff(plan.first), heights)
        rows = np.repeat(plan.rows.astype(np.int32), widths)
        columns = np.repeat(np.repeat(plan.first[:-1], heights), widths) + count_up(widths)
        values, rows = to_host(values) * (rows >= columns), plan.order.astype(np.int32)[rows]
        values /= self._spheres.lengths[rows]
        return scipy.sparse.coo_array((values, (rows, columns.astype(np.int32))), shape=(n, n))

"""Constraints that are kept as whole matrices."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpuipm import deadline
from gpuipm.arrays import array_module, to_host
from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.hessian import add_dense_hessian
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.hermitian import parts_of
from gpuipm.sdp.data.layout import Group


@dataclass(frozen=True)
class DensePart:
    """Those of one group."""

    #: Which constraints, ascending, and their matrices, of shape (len(rows), k, n, n).
    rows: Array
    stacks: Array

    @classmethod
    def build(cls, entries: Entries, group: Group) -> "DensePart":
        """Fill in entries whose indices count within the group."""
        xp = array_module(entries.value)
        rows, row = xp.unique(entries.matrix, return_inverse=True)
        flat = xp.zeros((len(rows), group.length))
        for position in entries.stack_positions(group.order):
            flat[row, position] = entries.value
        return cls(rows, flat.reshape(len(rows), group.count, group.order, group.order))

    @property
    def matrix(self) -> Array:
        """One flattened constraint a row."""
        return self.stacks.reshape(len(self.rows), -1)

    def inner_products(self, backend: Backend, X: Array) -> Array:
        """<A_i, X>."""
        return backend.inner_products(self.stacks, X)

    def combination(self, backend: Backend, y: Array) -> Array:
        """sum y_i A_i."""
        return backend.combination(self.stacks, y)

    def add_gram(self, backend: Backend, out: Array) -> None:
        """out_ij += <A_i, A_j>."""
        backend.add_gram(out, self.matrix)

    def add_hessian(self, backend: Backend, out: Array, root: Array) -> None:
        """out_ij += <A_i, W A_j W>, for W = root root'."""
        add_dense_hessian(backend, out, self.stacks, root)


@dataclass(frozen=True)
class HermitianPart(DensePart):
    """Each matrix is the real form of some R + i I, which it holds twice.

    R is symmetric and I is skew, so R + I holds it all, in a quarter of the room.
    """

    #: A row for each constraint.
    sums: Array

    @classmethod
    def of(cls, rows: Array, stacks: Array) -> "HermitianPart":
        """From the real forms."""
        n = stacks.shape[-1] // 2
        return cls(rows, stacks, (stacks[..., :n, :n] + stacks[..., n:, :n]).reshape(len(rows), -1))

    def inner_products(self, backend: Backend, X: Array) -> Array:
        return backend.matmul(self.sums, backend.fuse(_sum_of_parts, X))

    def combination(self, backend: Backend, y: Array) -> Array:
        n = self.stacks.shape[-1] // 2
        return backend.fuse(_real_form, backend.matmul(self.sums.T, y).reshape(-1, n, n))

    def add_gram(self, backend: Backend, out: Array) -> None:
        backend.add_gram(out, self.sums, 2.0)

    def add_hessian(self, backend: Backend, out: Array, root: Array) -> None:
        """For a complex root G, each G* A_j G is again some R + i I, and B_j is vec(R + I)."""
        G, (m, k, order, _) = _complex_root(to_host(root)), self.stacks.shape
        right = np.concatenate([G.real, G.imag], axis=1)
        left = right + np.concatenate([-G.imag, G.real], axis=1)
        right = backend.put(right)
        width = max(1, backend.workspace_bytes() // (4 * m * k * order))
        for start in range(0, order // 2, width):
            deadline.check(self.stacks.size * min(width, order))
            columns = backend.put(left[:, :, start : start + width].copy())
            B = backend.sandwich(right, self.stacks, columns)
            backend.add_gram(out, B.reshape(m, -1), 2.0)


def _sum_of_parts(on: Backend, X: Array) -> Array:
    real, imaginary = parts_of(X)
    return (real + imaginary).reshape(-1)


def _real_form(on: Backend, sums: Array) -> Array:
    """From R + I. A formula joins arrays only along their first axis."""

    def joined(axis: int, *parts: Array) -> Array:
        return on.xp.concatenate([part.swapaxes(0, axis) for part in parts]).swapaxes(0, axis)

    real, imaginary = (sums + transposed(sums)) / 2, (sums - transposed(sums)) / 2
    return joined(1, joined(2, real, -imaginary), joined(2, imaginary, real))


def _complex_root(root: Array) -> Array:
    """G, such that root root' is the real form of G G*. QR keeps the small eigenvalues."""
    n = root.shape[-1] // 2
    tall = transposed(root[:, :n] - 1j * root[:, n:]) / 2**0.5
    factors = (scipy.linalg.qr(own, mode="r", check_finite=False)[0][:n] for own in tall)
    return np.array([R.conj().T for R in factors])

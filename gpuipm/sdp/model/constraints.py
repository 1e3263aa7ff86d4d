"""The constraints on one group of cones: A(X), its adjoint, and the group's share of H."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gpuipm import deadline
from gpuipm.arrays import array_module
from gpuipm.arrays.structures import Csr, SchurPlan
from gpuipm.backend import CPU, Array, Backend
from gpuipm.sdp.data.layout import Group
from gpuipm.sdp.model.dense import DensePart
from gpuipm.sdp.model.few_slots import FewSlots
from gpuipm.sdp.model.pattern import Hessian, lower_pairs
from gpuipm.sdp.model.terms import Terms, packed, plan_schur


class Metric(Protocol):
    """The matrices of one group that define its share of H_ij = <A_i, L A_j R>."""

    @property
    def left(self) -> Array:
        """L."""

    @property
    def right(self) -> Array:
        """R."""

    @property
    def root(self) -> Array:
        """G with G G' = L = R. Asked for only where all the constraints are dense."""


@dataclass(frozen=True)
class SparsePart:
    """Constraints kept as lists of entries."""

    #: The constraints that have entries here.
    rows: Array
    #: Maps a flattened symmetric stack to the m inner products.
    forward: Csr
    #: Maps y to the values of sum y_i A_i at `upper`, and so at their mirror images `lower`.
    backward: Csr
    upper: Array
    lower: Array
    plan: SchurPlan
    #: For a sparse H the plan fills this many numbers, which this function then adds to it.
    packed_size: int = 0
    assemble: Callable[[Array, Array], None] | None = None

    @classmethod
    def build(cls, terms: Terms, group: Group, m: int) -> "SparsePart":
        """Prepare entries whose indices count within the group."""
        xp, entries = array_module(terms.pivot), terms.entries
        position, mirror = entries.stack_positions(group.order)
        upper, first, slot = xp.unique(position, return_index=True, return_inverse=True)
        return cls(
            rows=xp.flatnonzero(xp.bincount(entries.matrix, minlength=m)),
            forward=Csr.from_triplets(entries.matrix, position, entries.weight, m),
            backward=Csr.from_triplets(slot, entries.matrix, entries.value, len(upper)),
            upper=upper,
            lower=mirror[first],
            plan=plan_schur(terms, group, m),
        )

    def for_sparse(self, hessian: Hessian, backend: Backend) -> "SparsePart":
        """The same, with its share added to a sparse H."""
        plan = CPU.put(self.plan)
        pairs = lower_pairs(plan.block_pieces[:-1], np.diff(plan.block_pieces))
        positions = hessian.positions(*(plan.piece_constraint[side] for side in pairs))
        return replace(
            self, plan=packed(plan), packed_size=len(positions), assemble=backend.adder(positions)
        )

    def add_share(self, backend: Backend, out: Array, left: Array, right: Array) -> None:
        """out_ij += <A_i, L A_j R>."""
        share = out if self.assemble is None else backend.xp.zeros(self.packed_size)
        backend.add_sparse_schur(share, self.plan, left, right)
        if self.assemble is not None:
            self.assemble(out, share)

    def values(self, backend: Backend, y: Array) -> Array:
        """sum y_i A_i at `upper`."""
        return backend.sparse_matmul(self.backward, y)


@dataclass(frozen=True)
class Pattern:
    """Where S can be non-zero, as a block-diagonal sparse matrix of order k n."""

    pointers: Array
    columns: Array
    positions: Array

    def times(self, backend: Backend, sparse: Array, dense: Array) -> Array:
        """The product of two stacks, of which the first is zero outside the pattern."""
        matrix = Csr(self.pointers, self.columns, sparse.reshape(-1)[self.positions])
        rows = dense.reshape(-1, dense.shape[-1])
        return backend.sparse_matmul(matrix, rows).reshape(dense.shape)


@dataclass(frozen=True)
class Constraints:
    """One group's constraints: all in `few`, or each in `sparse` or in `dense`."""

    sparse: SparsePart | None = None
    dense: DensePart | None = None
    few: FewSlots | None = None
    #: Set where S is sparse enough for sparse products to pay.
    pattern: Pattern | None = None

    def apply(self, backend: Backend, stack: Array, out: Array) -> None:
        """out_i += <A_i, X> for a symmetric X."""
        if self.few is not None:
            self.few.apply(backend, stack, out)
        if self.sparse is not None:
            out += backend.sparse_matmul(self.sparse.forward, stack.reshape(-1))
        if self.dense is not None:
            out[self.dense.rows] += self.dense.inner_products(backend, stack)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        """Write sum y_i A_i into `out`, a stack of zeros."""
        if (part := self.few or self.sparse) is not None:
            flat = out.reshape(-1)
            flat[part.upper] = flat[part.lower] = part.values(backend, y)
        if self.dense is not None:
            out += self.dense.combination(backend, y[self.dense.rows])

    @property
    def all_dense(self) -> bool:
        """Whether the share of H is a Gram product B B'."""
        return self.sparse is None and self.dense is not None

    def multiply(self, backend: Backend, left: Array, M: Array, right: Array) -> Array:
        """sym(L M R), for M with the sparsity of S."""
        pattern = self.pattern
        half = pattern.times(backend, M, right) if pattern else backend.matmul(M, right)
        return backend.symmetrize(backend.matmul(left, half))

    def add_share(self, backend: Backend, out: Array, metric: Metric) -> None:
        """out_ij += <A_i, L A_j R> in the lower triangle. The rest is unspecified."""
        if self.few is not None:
            add_on_rows(out, self.few.rows, self.few.share(backend, metric.left, metric.right))
        elif self.dense is None or self.sparse is not None:
            self._add_by_products(backend, out, metric.left, metric.right)
        elif len(self.dense.rows) == len(out):
            self.dense.add_hessian(backend, out, metric.root)
        else:
            share = backend.xp.zeros((len(self.dense.rows),) * 2)
            self.dense.add_hessian(backend, share, metric.root)
            add_on_rows(out, self.dense.rows, share)

    def _add_by_products(self, backend: Backend, out: Array, left: Array, right: Array) -> None:
        if self.sparse is not None:
            self.sparse.add_share(backend, out, left, right)
        if self.dense is None:
            return
        xp, rows = backend.xp, self.dense.rows
        step = max(1, backend.workspace_bytes() // (16 * left.size))
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step]
            deadline.check(len(chunk) * left.size * (len(rows) + left.shape[-1]))
            images = backend.sandwich(right, self.dense.stacks[start : start + step], left)
            images = backend.symmetrize(images.reshape(-1, *left.shape[1:])).reshape(len(chunk), -1)
            products = backend.matmul(images, self.dense.matrix.T)
            out[chunk[:, None], rows] += products * (chunk[:, None] >= rows)
            if self.sparse is not None:
                others = self.sparse.rows[:, None]
                products = backend.sparse_matmul(self.sparse.forward, images.T)[self.sparse.rows]
                out[xp.maximum(others, chunk), xp.minimum(others, chunk)] += products


def add_on_rows(out: Array, rows: Array, share: Array) -> None:
    """Add a matrix on the constraints `rows`, which ascend, to one on all of them."""
    if len(share) == len(out):
        out += share
    else:
        out[rows[:, None], rows] += share

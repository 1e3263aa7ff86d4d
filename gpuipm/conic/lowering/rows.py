"""The rows of a cone program, and the variables of an SDP that they stand for.

The inequalities are a diagonal block, and each semidefinite cone is a block. The other cones are
the SDP's columns, and after those come its free variables.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.conic.cones import RowLayout, entry_at, place
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.hermitian import embedded, is_complex

#: Two rows that differ by this share of their size are the same but for rounding.
_SAME = 1e-13
#: Takes the exponential cone to its dual.
_EXPONENTIAL_TO_DUAL = np.array([[0.0, -1, 0], [-1, -1, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Slacks:
    """The rows after the equalities, numbered from zero."""

    layout: RowLayout
    #: The blocks that are the real form of a Hermitian matrix.
    complex_blocks: frozenset[int] = frozenset()

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.layout.count - self.layout.cones.zero

    @property
    def _starts(self) -> Array:
        """The first row of each semidefinite cone, and then the one after them all."""
        layout = self.layout
        firsts = layout.starts[layout.numbers["semidefinite"]]
        return np.append(firsts, layout.rows["semidefinite"].stop) - layout.cones.zero

    def form(self, stacked: Any, b: Array) -> Form:
        """The SDP whose cost, and then whose constraints, are the rows of `stacked`.

        Its columns are these rows, and then any free variables.
        """
        cones, found, starts = self.layout.cones, stacked.tocsc().tocoo(), self._starts
        in_columns = np.r_[cones.nonnegative : starts[0], starts[-1] : stacked.shape[1]]
        number = np.full(stacked.shape[1], -1)
        number[in_columns] = np.arange(len(in_columns))
        in_block = number[found.col] < 0
        listed = found.row[~in_block], number[found.col[~in_block]], found.data[~in_block]
        columns = Columns.listed(
            len(in_columns), *listed, cones.second_order, self.layout.triple_parameters
        )

        in_block &= found.data != 0
        matrix, at, value = (a[in_block] for a in (found.row, found.col, found.data))
        block, row, column = np.zeros(len(at), np.int64), at.astype(np.int64), at.astype(np.int64)
        own = np.flatnonzero(at >= cones.nonnegative)
        cone = np.searchsorted(starts, at[own], side="right") - 1
        block[own] = cone + bool(cones.nonnegative)
        row[own], column[own] = entry_at(at[own] - starts[cone])
        value = np.where(row == column, value, value / math.sqrt(2))
        entries = Entries(matrix.astype(np.int64) + COST, block, row, column, value)
        sizes = (*[-cones.nonnegative] * bool(cones.nonnegative), *cones.semidefinite)
        return Form(sizes, entries, b, columns, {}, self.complex_blocks)

    def values(self, blocks: Sequence[Array], columns: Array, *, primal: bool) -> Array:
        """The rows' values, from X or S and the values of the SDP's columns."""
        cones, triangles = self.layout.cones, []
        diagonal, first = int(bool(cones.nonnegative)), sum(cones.second_order)
        for block in blocks[diagonal:]:
            block = embedded(block) / (1 + primal) if is_complex(block) else block
            scaled = math.sqrt(2) * block
            np.fill_diagonal(scaled, block.diagonal())
            triangles.append(scaled[np.tri(len(block), dtype=bool)])
        triples = columns[first : first + self.count - self._starts[-1]]
        return np.concatenate([*blocks[:diagonal], columns[:first], *triangles, triples])

    def to_dual_cones(self, rows: Any) -> Any:
        """A vector or a matrix of rows, under the linear map that takes each cone to its dual.

        That map is symmetric, so it also takes the multipliers of the new rows to those of the old.
        """
        cones, eye = self.layout.cones, scipy.sparse.eye_array
        if not len(self.layout.triple_parameters):
            return rows
        a = np.array(cones.power)
        parts = (
            eye(self._starts[-1]),
            scipy.sparse.kron(eye(cones.exponential), _EXPONENTIAL_TO_DUAL),
            scipy.sparse.diags_array(np.stack([a, 1 - a, np.ones(len(a))], axis=1).ravel()),
        )
        return scipy.sparse.block_diag([part for part in parts if part.shape[0]], "csr") @ rows

    def find_hermitian(self, A: Any, b: Array) -> tuple["Slacks", Any]:
        """Mark the cones whose rows read [[R, -I], [I, R]], as modelling tools write R + i I.

        Also returns orthonormal columns that span what the rows can then be; or None, for all.
        """
        if not self.layout.cones.semidefinite:
            return self, None
        # Equal rows give equal values at a random x, and others do not.
        x = np.random.default_rng(0).uniform(1, 2, A.shape[1])
        values, sizes, found, pairs, zeros = b - A @ x, abs(b) + abs(A) @ x, [], [], []
        for block, (own, twin, sign), diagonal in self._twins():
            misfit = abs(values[own] - sign * values[twin]) - _SAME * (sizes[own] + sizes[twin])
            if misfit.max() <= 0 and sizes[own[sign < 0]].any() and not sizes[diagonal].any():
                found.append(block)
                pairs.append((own, twin, sign))
                zeros.append(diagonal)
        if not found:
            return self, None
        own, twin, sign = map(np.concatenate, zip(*pairs, strict=True))
        kept = np.delete(np.arange(self.count), np.concatenate([twin, *zeros]))
        weight, column = np.ones(len(kept)), np.searchsorted(kept, own)
        weight[column] = math.sqrt(0.5)
        places = np.append(kept, twin), np.append(np.arange(len(kept)), column)
        basis = scipy.sparse.csr_array(
            (np.append(weight, sign * math.sqrt(0.5)), places), (self.count, len(kept))
        )
        return Slacks(self.layout, frozenset(found)), basis

    def _twins(self) -> Iterator[tuple[int, tuple[Array, Array, Array], Array]]:
        """For each cone of even order: rows, their twins, the signs between, and I's diagonal."""
        cones = self.layout.cones
        for k, (order, start) in enumerate(zip(cones.semidefinite, self._starts, strict=False)):
            if order % 2 or order < 4:
                continue
            n = order // 2
            (r, c), (i, j), d = np.triu_indices(n), np.triu_indices(n, 1), np.arange(n)
            own = np.append(place(r, c), place(i, j + n))
            twin = np.append(place(r + n, c + n), place(j, i + n))
            sign = np.append(np.ones(len(r)), -np.ones(len(i)))
            block = k + bool(cones.nonnegative)
            yield block, (start + own, start + twin, sign), start + place(d, d + n)

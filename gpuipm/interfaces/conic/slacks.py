"""The rows of a conic program, and the variables of an SDP that they stand for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.hermitian import embedded, is_complex

#: Two rows that differ by this share of their size are the same but for rounding.
_SAME = 1e-13
#: Takes the exponential cone to its dual. It is symmetric, so it also takes multipliers back.
_TO_DUAL = np.array([[0.0, -1, 0], [-1, -1, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Cones:
    """The cones that rows lie in, in this order, after the equalities.

    A semidefinite one is its upper triangle by columns, with off-diagonal entries times sqrt(2).
    """

    nonnegative: int
    second_order: Sequence[int]
    semidefinite: Sequence[int]
    exponential: int
    #: The blocks that are the real form of a Hermitian matrix.
    complex_blocks: frozenset[int] = frozenset()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The SDP's blocks."""
        return (*[-self.nonnegative] * bool(self.nonnegative), *map(int, self.semidefinite))

    @property
    def starts(self) -> Array:
        """The first row of each semidefinite cone, and then that of the exponential ones."""
        first = self.nonnegative + sum(self.second_order)
        return np.cumsum([first, *(n * (n + 1) // 2 for n in self.semidefinite)])

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self.starts[-1]) + 3 * self.exponential

    def form(self, stacked: Any, b: Array) -> Form:
        """The SDP whose cost and constraints are the rows of `stacked`.

        Its columns are the cones' rows, and then any free variables.
        """
        found, starts, width = stacked.tocsc().tocoo(), self.starts, stacked.shape[1]
        outside = np.r_[self.nonnegative : starts[0], starts[-1] : width]
        number = np.full(width, -1)
        number[outside] = np.arange(len(outside))
        inside = number[found.col] < 0
        listed = found.row[~inside], number[found.col[~inside]], found.data[~inside]
        columns = Columns.listed(len(outside), *listed, self.second_order, self.exponential)
        matrix, at, value = (
            a[inside & (found.data != 0)] for a in (found.row, found.col, found.data)
        )
        cone = np.searchsorted(starts, at, side="right") - 1
        row, column = (np.where(cone < 0, at, side) for side in _triangle(abs(at - starts[cone])))
        value = np.where(row == column, value, value / math.sqrt(2))
        entries = Entries(
            matrix.astype(np.int64) + COST, cone + bool(self.nonnegative), row, column, value
        )
        return Form(self.sizes, entries, b, columns, {}, self.complex_blocks)

    def rows(self, blocks: Sequence[Array], columns: Array, *, primal: bool) -> Array:
        """The rows' values, from X or S and the values of the SDP's columns."""
        first, matrices = sum(self.second_order), []
        for block in blocks[bool(self.nonnegative) :]:
            block = embedded(block) / (1 + primal) if is_complex(block) else block
            scaled = math.sqrt(2) * block
            np.fill_diagonal(scaled, block.diagonal())
            matrices.append(scaled[np.tri(len(block), dtype=bool)])
        exponential = columns[first : first + 3 * self.exponential]
        return np.concatenate(
            [*blocks[: bool(self.nonnegative)], columns[:first], *matrices, exponential]
        )

    def variables(self, rows: Array) -> tuple[Array, Array]:
        """The inverse of `rows` for real blocks: a flat X or S, and the columns' values."""
        starts, parts = self.starts, [rows[: self.nonnegative]]
        for n, start, end in zip(self.semidefinite, starts, starts[1:], strict=False):
            half = np.zeros((n, n))
            half[np.tri(n, dtype=bool)] = rows[start:end]
            matrix = (half + half.T) / math.sqrt(2)
            np.fill_diagonal(matrix, half.diagonal())
            parts.append(matrix.ravel())
        return np.concatenate(parts), np.append(
            rows[self.nonnegative : starts[0]], rows[starts[-1] :]
        )

    def dualised(self, rows: Any) -> Any:
        """A vector or a matrix of rows, with each exponential cone's mapped to its dual cone."""
        if not self.exponential:
            return rows
        triples = scipy.sparse.kron(scipy.sparse.eye_array(self.exponential), _TO_DUAL)
        return (
            scipy.sparse.block_diag([scipy.sparse.eye_array(self.starts[-1]), triples], "csr")
            @ rows
        )

    def find_hermitian(self, M: Any) -> tuple["Cones", Any]:
        """Mark the cones whose rows of M read [[R, -I], [I, R]], as modelling tools write R + i I.

        Also returns orthonormal columns that span what the rows can then be; or None, for all.
        """
        weights = np.random.default_rng(0).uniform(1, 2, M.shape[1])
        values, sizes, found, pairs, zeros = M @ weights, abs(M) @ weights, [], [], []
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
        weight, place = np.ones(len(kept)), np.searchsorted(kept, own)
        weight[place] = math.sqrt(0.5)
        places = np.append(kept, twin), np.append(np.arange(len(kept)), place)
        basis = scipy.sparse.csr_array(
            (np.append(weight, sign * math.sqrt(0.5)), places), (self.count, len(kept))
        )
        return replace(self, complex_blocks=frozenset(found)), basis

    def _twins(self) -> Iterator[tuple[int, tuple[Array, Array, Array], Array]]:
        """For each cone of even order: rows, their twins, the signs between, and I's diagonal."""
        for k, (order, start) in enumerate(zip(self.semidefinite, self.starts, strict=False)):
            if order % 2 or order < 4:
                continue
            n = order // 2
            (r, c), (i, j), d = np.triu_indices(n), np.triu_indices(n, 1), np.arange(n)
            own = np.append(_place(r, c), _place(i, j + n))
            twin = np.append(_place(r + n, c + n), _place(j, i + n))
            sign = np.append(np.ones(len(r)), -np.ones(len(i)))
            yield (
                k + bool(self.nonnegative),
                (start + own, start + twin, sign),
                start + _place(d, d + n),
            )


def _place(row: Array, column: Array) -> Array:
    return column * (column + 1) // 2 + row


def _triangle(place: Array) -> tuple[Array, Array]:
    """The inverse of `_place`."""
    column = ((np.sqrt(8.0 * place + 1) - 1) // 2).astype(np.int64)
    return place - _place(0 * column, column), column

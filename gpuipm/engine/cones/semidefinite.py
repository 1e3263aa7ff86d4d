"""The semidefinite cone, which is eliminated, with the scaling Phi(M) = sym(Z M inv(S)).

That scaling (HKM) needs no eigenvalues, and nor do the step lengths, which come from trial
factorisations. So every problem takes the same course. A cone's rows hold its upper triangle by
columns, with the entries off the diagonal times sqrt(2).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuipm.arrays import Array, count_up, distinct, run_pointers, run_starts, stable_order
from gpuipm.engine.cones.base import Cone, Layout, pairs_within
from gpuipm.engine.cones.central import clearance, positive_root
from gpuipm.engine.cones.matrices import diagonalise, factorize, invert, multiply
from gpuipm.engine.data import Data
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point, fill, sum_over
from gpuipm.loops import teams
from gpuipm.loops.teams import (
    Int,
    Least,
    Real,
    Sum,
    Table,
    Variable,
    Vector,
    Workspace,
    span,
    subroutine,
    together,
    when,
    where,
)  # fmt: skip

_HALF_ROOT = math.sqrt(0.5)
#: An entry of a sparse constraint costs this many multiplications for each row that is used.
_ENTRY_COST = 8


class _Block(NamedTuple):
    """One cone: its number, its order, its first row, the number of its rows, Z and inv(S)."""

    number: Int
    n: Int
    first: Int
    length: Int
    Z: Vector
    inverse: Vector


class Semidefinite(Cone):
    """A *piece* is the part of one column of A in one cone."""

    count: Int
    orders: Table
    starts: Table
    #: Where each cone's matrices start, in the two vectors that follow.
    offsets: Table
    Z: Vector
    inverses: Vector
    #: For each place in a triangle, its row and its column.
    row: Table
    column: Table
    #: Each cone's pieces; each piece's entries; and their places in the triangle and in A.
    piece_pointers: Table
    entry_pointers: Table
    entry_rows: Table
    entry_places: Table
    is_dense: Table
    #: For each cone, the places in its triangle that some piece uses.
    used_pointers: Table
    used: Table
    #: For each piece, where its products with itself and the later ones go in the factor.
    pair_pointers: Table
    pair_places: Table
    #: Three matrices, and a triangle, of the largest order.
    F: Vector
    G: Vector
    H: Vector
    packed: Vector

    @classmethod
    def lay_out(cls, pattern: Pattern, workspace: Workspace) -> Layout:
        if not pattern.cones.semidefinite:
            return cls.absent()
        orders, A, take = np.array(pattern.cones.semidefinite, np.int64), pattern.A, workspace.take
        count, widest = len(orders), int(orders.max())
        starts = pattern.kept + np.concatenate([[0], np.cumsum(orders * (orders + 1) // 2)])
        places = np.arange(*pattern.pointers[starts[[0, -1]]])
        cone = np.searchsorted(starts, A.row[places], "right") - 1
        order = stable_order(keys := cone * pattern.n + A.column[places])
        used, entries = distinct(A.row[places]), np.flatnonzero(run_starts(keys[order]))
        entry_pointers, owner = np.append(entries, len(places)), cone[order[entries]]
        pieces, used_pointers = run_pointers(owner, count), np.searchsorted(used, starts)
        variable, (i, j) = A.column[places[order[entries]]], pairs_within(np.diff(pieces))
        sparse_cost = _ENTRY_COST * np.diff(entry_pointers) * np.diff(used_pointers)[owner]
        offsets, lengths = np.concatenate([[0], np.cumsum(orders**2)]), np.arange(1, widest + 1)

        def build(pair_places: Array) -> "Semidefinite":
            return cls(
                count=count, orders=orders, starts=starts, offsets=offsets,
                Z=take(offsets[-1]), inverses=take(offsets[-1]),
                row=count_up(lengths), column=np.repeat(lengths - 1, lengths),
                piece_pointers=pieces, entry_pointers=entry_pointers,
                entry_rows=(A.row[places] - starts[cone])[order], entry_places=places[order],
                is_dense=sparse_cost > 2 * orders[owner] ** 3, used_pointers=used_pointers,
                used=used - np.repeat(starts[:-1], np.diff(used_pointers)),
                pair_pointers=run_pointers(j, len(entries)), pair_places=pair_places,
                F=take(widest**2), G=take(widest**2), H=take(widest**2), packed=take(lengths.sum()),
            )  # fmt: skip

        return Layout(variable[i], variable[j], build)

    def _blocks(self) -> Iterator[_Block]:
        """A loop over the cones, in which the team works on each together."""
        for k in span(self.count):
            first, at = self.starts[k], self.offsets[k]
            yield _Block(
                k,
                self.orders[k],
                first,
                self.starts[k + 1] - first,
                self.Z[at:],
                self.inverses[at:],
            )

    def centre(self, point: Point) -> None:
        for block in self._blocks():
            for i in together(block.n):
                place = block.first + i * (i + 3) // 2
                point.s[place] = point.z[place] = 1.0

    def scale(self, data: Data, point: Point, delta: Real, matrix: Vector) -> None:
        for block in self._blocks():
            self._unpack(block.n, point.z[block.first :], block.Z)
            self._unpack(block.n, point.s[block.first :], self.F)
            invert(block.n, self.F, self.packed, self.G, block.inverse)
            last = self.piece_pointers[block.number + 1]
            for piece in span(self.piece_pointers[block.number], last):
                self._scale_piece(block, piece, data.A.values)
                places = self.pair_places[self.pair_pointers[piece] - piece :]
                for other in together(piece, last):
                    matrix[places[other]] += sum_over(
                        self.entry_pointers[other],
                        self.entry_pointers[other + 1],
                        lambda k: (
                            data.A.values[self.entry_places[k]] * self.packed[self.entry_rows[k]]
                        ),
                    )

    def _entries(self, piece: Int, values: Vector) -> Iterator[tuple[Int, Real]]:
        for k in span(self.entry_pointers[piece], self.entry_pointers[piece + 1]):
            yield self.entry_rows[k], values[self.entry_places[k]]

    def _scale_piece(self, block: _Block, piece: Int, values: Vector) -> None:
        """Phi of it, in `packed`. A sparse one gets only the places that are used."""
        n, Z, inverse = block.n, block.Z, block.inverse
        with when(self.is_dense[piece]):
            fill(block.length, self.packed, 0.0)
            for k in together(self.entry_pointers[piece], self.entry_pointers[piece + 1]):
                self.packed[self.entry_rows[k]] = values[self.entry_places[k]]
            self._scaled(n, Z, inverse, self.packed, self.packed)
        with when(1 - self.is_dense[piece]):
            for k in together(
                self.used_pointers[block.number], self.used_pointers[block.number + 1]
            ):
                p, q, total = self.row[self.used[k]], self.column[self.used[k]], Sum()
                for place, value in self._entries(piece, values):
                    a, c = self.row[place] * n, self.column[place] * n
                    products = Z[a + p] * inverse[c + q] + Z[c + p] * inverse[a + q]
                    products += Z[a + q] * inverse[c + p] + Z[c + q] * inverse[a + p]
                    total.add(value * _weight(a, c) * products)
                self.packed[self.used[k]] = _weight(p, q) * total.value

    def apply(self, v: Vector, out: Vector) -> None:
        for block in self._blocks():
            self._scaled(block.n, block.Z, block.inverse, v[block.first :], out[block.first :])

    def correct(self, point: Point, predictor: Point, mu: Real, out: Vector) -> None:
        """mu inv(S) - sym(dZ dS inv(S))."""
        for block in self._blocks():
            n, own, inverse = block.n, out[block.first :], block.inverse
            self._unpack(n, predictor.z[block.first :], self.H)
            self._scaled(n, self.H, inverse, predictor.s[block.first :], own)
            for k, p, q in self._triangle(n):
                own[k] = 2 * mu * _weight(p, q) * inverse[p * n + q] - own[k]

    def split(self, point: Point, mus: Vector) -> Real:
        """Each eigenvalue of V is split by itself."""
        least, values, vectors = Least(), self.F, self.G
        for block in self._blocks():
            n, first, mu = block.n, block.first, mus[block.first]
            for k in together(block.length):
                self.packed[k] = point.z[first + k] - point.s[first + k]
            self._unpack(n, self.packed, values)
            diagonalise(n, values, vectors)
            for j in together(n):
                self.H[j] = z = positive_root(teams, values[j * n + j], mu)
                least.add(clearance(teams, z, mu))
            for j in together(n):
                values[j] = mu / self.H[j]
            for k, p, q in self._triangle(n):
                z_sum, s_sum = Sum(), Sum()
                for j in span(n):
                    product = vectors[j * n + p] * vectors[j * n + q]
                    z_sum.add(self.H[j] * product)
                    s_sum.add(values[j] * product)
                weight = 2 * _weight(p, q)
                point.z[first + k], point.s[first + k] = weight * z_sum.value, weight * s_sum.value
        return least.value

    def contains(self, point: Point, direction: Point, step: Real) -> Real:
        is_inside = Variable(1.0)
        for block in self._blocks():
            for k, p, q in self._triangle(block.n):
                i, weight = block.first + k, where(p.equals(q), 1.0, _HALF_ROOT)
                self.F[q * block.n + p] = weight * (point.s[i] + step * direction.s[i])
                self.G[q * block.n + p] = weight * (point.z[i] + step * direction.z[i])
            is_inside.set(is_inside.value & factorize(block.n, [self.F, self.G], []))
        return is_inside.value

    def _triangle(self, n: Int) -> Iterator[tuple[Int, Int, Int]]:
        """A shared loop over each place, its row and its column."""
        for k in together(n * (n + 1) // 2):
            yield k, self.row[k], self.column[k]

    @subroutine
    def _unpack(self, n: Int, v: Vector, out: Vector) -> None:
        for k, p, q in self._triangle(n):
            out[p * n + q] = out[q * n + p] = where(p.equals(q), 1.0, _HALF_ROOT) * v[k]

    @subroutine
    def _scaled(self, n: Int, left: Vector, right: Vector, v: Vector, out: Vector) -> None:
        """sym(left M right), from the triangle v of M to the triangle `out`, which may be v."""
        self._unpack(n, v, self.F)
        multiply(n, right, self.F, self.G)
        multiply(n, left, self.G, self.F)
        for k, p, q in self._triangle(n):
            out[k] = _weight(p, q) * (self.F[p * n + q] + self.F[q * n + p])


def _weight(p: Int, q: Int) -> Real:
    """What takes M_pq + M_qp to the triangle's entry."""
    return where(p.equals(q), 0.5, _HALF_ROOT)

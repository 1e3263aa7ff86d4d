"""A small problem as dense arrays, with no free variable and no constraint that others imply.

A *packed* vector holds each block's upper triangle by rows, with the entries off the diagonal times
sqrt(2). So inner products are those of the matrices.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from gpuipm.backend import CPU, Array
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.model.model import Point

#: A unit vector this near to the span of others lies in it. Squares show only the second.
_DEPENDENT, _DEPENDENT_SQUARE = 1e-11, 1e-13
#: A dependent equality that is off by this share of its terms contradicts the others.
_CONTRADICTION = 1e-10


class Unsuitable(Exception):
    """The equalities contradict each other, nearly repeat, or leave nothing to solve for."""


class Packing:
    """Between packed vectors and the caller's layout. `table` and `places` are as in `Blocks`."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.layout = layout = CallerLayout(sizes)
        orders, cone = np.bincount(layout.cone), layout.cone
        lengths = np.array([orders, orders * (orders + 1) // 2, orders**2])
        self.table = np.vstack([orders, lengths.cumsum(axis=1) - lengths]).T.copy()
        index, first = np.arange(len(cone)), self.table[cone, 1]
        widths = orders[cone] - (index - first)
        #: The packed place of each index's entry on the diagonal.
        self.diagonal = widths.cumsum() - widths
        row = np.repeat(index, widths)
        column = np.arange(len(row)) - self.diagonal[row] + row
        self.places = np.array([cone[row], row - first[row], column - first[row]]).T.copy()
        self.weight = np.where(row == column, 1.0, math.sqrt(2))
        #: The packed place of each of the caller's.
        self.place = np.empty(layout.length, np.intp)
        for ends in ((row, column), (column, row)):
            self.place[layout.positions(np, *ends)] = np.arange(len(row))

    def unpacked(self, packed: Array) -> Array:
        """In the caller's layout."""
        return (packed / self.weight)[self.place]


class Dense:
    """max <C, X> + offset subject to A X = b, with each row divided by its norm in `scales`."""

    def __init__(self, form: Form, scales: Scales) -> None:
        self.packing = packing = Packing(form.sizes)
        layout, entries, m = packing.layout, form.entries, len(form.b)
        #: `kept` is the caller's number for each constraint.
        self.scales, self.offset, self.kept = scales, form.offset, np.arange(m)
        both = np.zeros((m + 1, len(packing.weight)))
        places = packing.place[layout.positions(np, *layout.indices(entries))]
        norms = np.append(scales.rows, 1.0)[entries.matrix]
        both[entries.matrix, places] = entries.value * packing.weight[places] / norms
        for block, stack in form.stacks.items():
            own, unit = layout.view(packing.place, block), stack / scales.rows[:, None, None]
            both[:m, own] = (unit + unit.swapaxes(1, 2)) * (packing.weight[own] / 2)
        self.A, self.b, self.C = both[:m], form.b / scales.rows, both[COST]
        self._free = _FreeVariables(self, form) if len(form.columns) else None
        self._drop_dependent_rows()
        #: Whether mapping back adds some error of its own.
        self.is_changed = len(self.kept) < m

    def solution(self, point: Point, *, ray: bool) -> Solution:
        """In the caller's terms. A ray solves the equations with b, C = 0."""
        y, u = np.zeros(len(self.scales.rows)), np.zeros(0)
        y[self.kept] = point.y
        if self._free is not None:
            u = self._free.restore(point.X, y, weight=float(not ray))
        X, S = map(self.packing.unpacked, (point.X, point.S))
        return Solution(X, u, y / self.scales.rows, S, np.zeros(len(u)))

    def growth(self, point: Point) -> tuple[float, float]:
        """How many times larger than the data suggest y and X are."""
        y, x, scales = blas.dnrm2(point.y), blas.dnrm2(point.X), self.scales
        return y / (scales.norm_c or math.inf), x / (scales.least_x or math.inf)

    def keep(self, rows: Array) -> None:
        """Drop the other constraints."""
        self.A, self.b, self.kept = self.A[rows], self.b[rows], self.kept[rows]

    def _drop_dependent_rows(self) -> None:
        gram = blas.dsyrk(1.0, self.A.T, trans=1)
        if not gram.diagonal().max() > _DEPENDENT_SQUARE:
            raise Unsuitable
        factor, order, rank, _ = lapack.dpstrf(gram, tol=_DEPENDENT_SQUARE)
        if rank == len(self.b):
            return
        own, others = order[:rank] - 1, order[rank:] - 1
        mixtures = blas.dtrsm(1.0, factor[:rank, :rank], factor[:rank, rank:]).T
        misfit = self.A[others] - CPU.matmul(mixtures, self.A[own])
        gaps = self.b[others] - CPU.matmul(mixtures, self.b[own])
        if abs(misfit).max() > _DEPENDENT or abs(gaps).max() > _CONTRADICTION * abs(self.b).max():
            raise Unsuitable
        self.keep(np.sort(own))


class _FreeVariables:
    """F'y = c gives some of y in terms of the rest, and those constraints then give u.

    With pivoting, F' = Q [R, R T]. So the pivots' y is inv(R) Q'c less T times the others'.
    """

    def __init__(self, dense: Dense, form: Form) -> None:
        """Changes `dense`."""
        columns, F, times = form.columns, np.zeros((len(form.columns), len(form.b))), CPU.matmul
        F[columns.column, columns.row] = columns.value / dense.scales.rows[columns.row]
        norms = np.sqrt(np.square(F).sum(axis=1))
        norms[norms == 0] = 1.0
        factor, order, reflectors, *_ = lapack.dgeqp3(F / norms[:, None])
        rank, cost = np.count_nonzero(abs(factor.diagonal()) > _DEPENDENT), columns.cost / norms
        if not 0 < rank < len(form.b):
            raise Unsuitable
        Q, R = lapack.dorgqr(factor[:, :rank], reflectors[:rank])[0], factor[:rank, :rank]
        along = times(Q.T, cost)
        if abs(cost - times(Q, along)).max() > _CONTRADICTION * abs(cost).max():
            raise Unsuitable
        self._pivots, self._others = order[:rank] - 1, order[rank:] - 1
        self._T, self._origin = blas.dtrsm(1.0, R, factor[:rank, rank:]), blas.dtrsv(R, along)
        self._to_u = blas.dtrsm(1.0, R, Q.T).T / norms[:, None]
        self._A, self._b = dense.A[self._pivots], dense.b[self._pivots]
        dense.keep(self._others)
        dense.A -= times(self._T.T, self._A)
        dense.b -= times(self._T.T, self._b)
        dense.C -= times(self._A.T, self._origin)
        dense.offset += blas.ddot(self._b, self._origin)

    def restore(self, X: Array, y: Array, weight: float) -> Array:
        """Fill in y, and return u. `weight` multiplies b and c."""
        y[self._pivots] = weight * self._origin - CPU.matmul(self._T, y[self._others])
        return CPU.matmul(self._to_u, weight * self._b - CPU.matmul(self._A, X))

"""One problem's data, brought into the workspace in units where it is near one.

There x = column_units x', s' = row_units s and z = cost_unit row_units z', where the primes mark
the engine's own variables. The objective is divided by `cost_unit`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuipm.arrays import Array, run_pointers, stable_order
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point, Sparse, fill
from gpuipm.loops import teams
from gpuipm.loops.teams import (
    Cell,
    Int,
    Most,
    Real,
    Record,
    Rows,
    Sum,
    Table,
    Vector,
    Workspace,
    maximum,
    minimum,
    span,
    sqrt,
    together,
    where,
)  # fmt: skip

#: Sweeps of Ruiz's equilibration.
_SWEEPS = 3
#: An inequality is left out if x must be this many times larger than the data suggest to violate
#: it.
_HUGE = 1e7
#: Residuals relative to the data's own size may be this many times the tolerance.
_SLACK = 10.0
#: An entry that should be zero may be the root of the gap, which is safely below this.
_LEAST_SIZE = 1e-3


class Given(NamedTuple):
    """The caller's values. Those of A and P are their stored entries."""

    q: Rows
    b: Rows
    A: Rows
    P: Rows
    offset: Rows


class Data(Record):
    """A and P are by rows, and A' too. `At_eliminated` has only the rows that are not `kept`."""

    n: Int
    m: Int
    kept: Int
    #: The first inequality and the one after the last; the cones, and each one's first row.
    first_bound: Int
    last_bound: Int
    cones: Int
    starts: Table
    A: Sparse
    At: Sparse
    At_eliminated: Sparse
    P: Sparse
    A_count: Int
    P_count: Int
    A_source: Table
    P_source: Table
    q: Vector
    b: Vector
    offset: Cell
    column_units: Vector
    row_units: Vector
    cost_unit: Cell
    #: What each residual is measured against, apart from the terms that depend on the point.
    column_floors: Vector
    row_floors: Vector
    #: 1 + max |q_j| and 1 + max |b_i|, in the caller's units.
    q_size: Cell
    b_size: Cell

    @classmethod
    def of(cls, pattern: Pattern, workspace: Workspace) -> "Data":
        """A's values are followed by a zero."""
        n, m, A, P, take = pattern.n, pattern.m, pattern.A, pattern.P, workspace.take
        values, by_column = take(len(A) + 1), stable_order(A.column)
        ends = run_pointers(A.column[by_column], n)
        splits = ends[:-1] + np.bincount(A.column[: pattern.pointers[pattern.kept]], minlength=n)
        shared = {
            "ends": ends[1:],
            "columns": A.row[by_column],
            "places": by_column,
            "values": values,
        }

        def by_rows(pointers: Array, columns: Array, values: int) -> Sparse:
            places = np.arange(len(columns))
            return Sparse(
                starts=pointers, ends=pointers[1:], columns=columns, places=places, values=values
            )

        cones = pattern.cones
        return cls(
            n=n, m=m, kept=pattern.kept,
            first_bound=cones.zero, last_bound=cones.zero + cones.nonnegative,
            cones=len(pattern.lengths), starts=pattern.starts,
            A=by_rows(pattern.pointers, A.column, values),
            At=Sparse(starts=ends, **shared), At_eliminated=Sparse(starts=splits, **shared),
            P=by_rows(run_pointers(P.row, n), P.column, take(len(P))),
            A_count=len(A), P_count=len(P), A_source=A.source, P_source=P.source,
            q=take(n), b=take(m), offset=take(), column_units=take(n), row_units=take(m),
            cost_unit=take(), column_floors=take(n), row_floors=take(m),
            q_size=take(), b_size=take(),
        )  # fmt: skip

    def point(self, whole: Vector) -> Point:
        """The parts of n + 2 m numbers."""
        return Point(whole, whole[self.n :], whole[self.n + self.m :])

    def load(self, given: Given, near: tuple[Rows, Rows] | None = None) -> None:
        """Copy the values in, and change their units. Any x and z `near` become about one."""
        for k in together(self.A_count):
            self.A.values[k] = given.A[self.A_source[k]]
        self.A.values[self.A_count] = 0.0
        for k in together(self.P_count):
            self.P.values[k] = given.P[self.P_source[k]]
        for j in together(self.n):
            self.q[j] = given.q[j]
        for i in together(self.m):
            self.b[i] = given.b[i]
        self.offset.set(given.offset[0])
        self._find_floors()
        self._equilibrate()
        self._leave_out_huge_bounds(near[0] if near else None)
        self._choose_sizes()
        if near:
            self._fit_sizes(*near)
        self._rescale()

    def _find_floors(self) -> None:
        """By the certificate's rule: min(1, sum |a_j|) + |c|, or 1 + |c| with no coefficient."""
        for count, matrices, constants, floors, size in (
            (self.n, (self.At, self.P), self.q, self.column_floors, self.q_size),
            (self.m, (self.A,), self.b, self.row_floors, self.b_size),
        ):
            top = Most(0.0)
            for i in together(count):
                total, constant = Sum(), abs(constants[i])
                for matrix in matrices:
                    for _, value in matrix.entries(i):
                        total.add(abs(value))
                floors[i] = minimum(_or_one(total.value), 1.0) + constant
                top.add(where(constant < math.inf, constant, 0.0))
            size.set(1 + top.value)

    def _equilibrate(self) -> None:
        """A cone's rows share a unit. A lone entry takes any, so it leaves its column's alone."""
        columns, rows, curvature = self.column_units, self.row_units, Most(0.0)
        for k in together(self.P_count):
            curvature.add(abs(self.P.values[k]))
        fill(self.n, columns, 1.0)
        weight = 1 / _or_one(curvature.value)
        for _ in span(_SWEEPS):
            self._normalise_cones(only_shared=True)
            for j in together(self.n):
                top = Most(0.0)
                for i, value in self.At.entries(j):
                    top.add(abs(value) * rows[i])
                top.add(sqrt(weight * self._diagonal(j)))
                columns[j] /= sqrt(_or_one(top.value * columns[j]))
        self._normalise_cones(only_shared=False)

    def _diagonal(self, j: Int) -> Real:
        total = Sum()
        for k, value in self.P.entries(j):
            total.add(where(k.equals(j), abs(value), 0.0))
        return total.value

    def _normalise_cones(self, *, only_shared: bool) -> None:
        for cone in together(self.cones):
            first, last, top = self.starts[cone], self.starts[cone + 1], Most(0.0)
            begin, end = self.A.starts[first], self.A.starts[last]
            for k in span(begin, end):
                top.add(abs(self.A.values[k]) * self.column_units[self.A.columns[k]])
            unit = 1 / _or_one(top.value)
            unit = where(end - begin > 1, unit, 0.0) if only_shared else unit
            for i in span(first, last):
                self.row_units[i] = unit

    def _leave_out_huge_bounds(self, x: Rows | None) -> None:
        """Such a row gets the unit zero, and becomes 0 <= 1. The certificate still checks it."""
        forced = Most(1.0)
        if x is not None:
            for j in together(self.n):
                forced.add(abs(x[j]) / self.column_units[j])
        for i in together(self.last_bound):
            scaled = self.b[i] * self.row_units[i]
            forced.add(where(i < self.first_bound, abs(scaled), -scaled))
        for i in together(self.first_bound, self.last_bound):
            is_huge = (self.b[i] * self.row_units[i] > _HUGE * forced.value) & (self.b[i] > _HUGE)
            self.row_units[i] = where(is_huge, 0.0, self.row_units[i])

    def _choose_sizes(self) -> None:
        """One more unit for the variables, and one for the objective, bring b and q near one."""
        bounds = _typical(
            self.m, lambda i: where(self.row_units[i], self.row_units[i] * self.b[i], 0.0)
        )
        costs = _typical(self.n, lambda j: self.column_units[j] * self.q[j])
        curvatures = _typical(self.n, lambda j: self.column_units[j] ** 2 * self._diagonal(j))
        size = where(bounds > 0, bounds, where(costs * curvatures > 0, costs / curvatures, 1.0))
        self._set_sizes(size, _or_one(maximum(costs * size, curvatures * size * size)))

    def _fit_sizes(self, x: Rows, z: Rows) -> None:
        columns, rows, unit = self.column_units, self.row_units, self.cost_unit.value
        primal = _typical(self.n, lambda j: size_in(teams, columns[j], x[j]))
        dual = maximum(
            _typical(self.m, lambda i: where(rows[i], size_in(teams, unit * rows[i], z[i]), 0.0)),
            _typical(self.n, lambda j: columns[j] * self.q[j] / unit),
        )
        self._set_sizes(primal, unit * primal * _or_one(dual))

    def curvature(self) -> Real:
        """The size of P's diagonal, once the data is loaded; or zero."""
        return _typical(self.n, self._diagonal)

    def _set_sizes(self, size: Real, cost_unit: Real) -> None:
        self.cost_unit.set(cost_unit)
        for j in together(self.n):
            self.column_units[j] *= size
        for i in together(self.m):
            self.row_units[i] /= size

    def _rescale(self) -> None:
        weight = 1 / self.cost_unit.value
        for j in together(self.n):
            self._rescale_row(j, weight * self.column_units[j], self.P, self.q, self.column_floors)
        for i in together(self.m):
            self._rescale_row(i, self.row_units[i], self.A, self.b, self.row_floors)

    def _rescale_row(
        self, i: Int, unit: Real, matrix: Sparse, constants: Vector, floors: Vector
    ) -> None:
        for k in span(matrix.starts[i], matrix.ends[i]):
            matrix.values[k] *= unit * self.column_units[matrix.columns[k]]
        constants[i] = constant = where(unit, unit * constants[i], 1.0)
        floors[i] = minimum(_SLACK + abs(constant), where(unit, unit * floors[i], 1.0))


def size_in(xp: Any, unit: Any, value: Any) -> Any:
    """The size of a solution's entry in a unit. One that may be all error counts as larger."""
    return xp.maximum(abs(value), _LEAST_SIZE * xp.minimum(unit, 1.0)) / unit


def _or_one(size: Real) -> Real:
    return where(size > 0, size, 1.0)


def _typical(count: Int, value_of: Callable[[Int], Real]) -> Real:
    """The root mean square of the values that are not zero; or zero."""
    squares, used = Sum(), Sum()
    for i in together(count):
        squares.add(square := value_of(i) ** 2)
        used.add(square > 0)
    return sqrt(squares.value / _or_one(used.value))

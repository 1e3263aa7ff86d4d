"""The sparse factorisation K = L D L' of a quasi-definite matrix, whose pivots have known signs.

With U = L D, each entry is U_ij = K_ij - sum_k L_ik U_jk. Columns on one level of the elimination
tree need nothing of each other, so a team takes a whole level at a time.
"""

from collections.abc import Iterator

from gpuipm.engine.vectors import sum_over
from gpuipm.loops.teams import (
    Int,
    Real,
    Record,
    Sum,
    Table,
    Vector,
    span,
    subroutine,
    together,
    where,
)

#: A pivot below this share of all that went into it is rounding, and is replaced by the second.
_LOST_PIVOT, _NEW_PIVOT = 1e-15, 1e-11


class Factor(Record):
    """The matrix's lower triangle is written into `U`, at the places that `Ordering` gives."""

    size: Int
    entries: Int
    levels: Int
    #: The *nodes* are the unknowns, sorted by level. This says where each level's begin.
    level_pointers: Table
    #: For each node: its unknown, its pivot's sign, and its row's first and last place.
    unknown: Table
    signs: Table
    row_starts: Table
    diagonal: Table
    #: For each place, the unknown of its column.
    column_of: Table
    #: The entries below the diagonal, node by node: their places, and the unknowns that they join.
    column_pointers: Table
    place: Table
    row: Table
    column: Table
    #: Each of those entries' sums, as triples: a place in L, a place in U, and a length.
    run_pointers: Table
    runs: Table
    U: Vector
    L: Vector
    #: 1 / D, for each unknown.
    inverses: Vector

    @subroutine
    def factorize(self) -> None:
        """In place."""
        U, L = self.U, self.L
        for first, last in self._levels():
            for node in together(first, last):
                pivot = Sum(U[self.diagonal[node]])
                size, sign = Sum(abs(pivot.value)), self.signs[node]
                for k in span(self.row_starts[node], self.diagonal[node]):
                    pivot.add(-(term := L[k] * U[k]))
                    size.add(abs(term))
                instead = where(size.value > 0, _NEW_PIVOT * size.value, 1.0) * sign
                is_sound = pivot.value * sign > _LOST_PIVOT * size.value
                self.inverses[self.unknown[node]] = 1 / where(is_sound, pivot.value, instead)
            for entry in together(self.column_pointers[first], self.column_pointers[last]):
                total = Sum(U[place := self.place[entry]])
                for run in span(self.run_pointers[entry], self.run_pointers[entry + 1]):
                    total.add(-self._product(self.runs[3 * run :]))
                U[place], L[place] = total.value, total.value * self.inverses[self.column[entry]]

    def _product(self, run: Table) -> Real:
        left, right = self.L[run[0] :], self.U[run[1] :]
        return sum_over(0, run[2], lambda k: left[k] * right[k])

    @subroutine
    def solve(self, v: Vector) -> None:
        """Overwrite v with inv(K) v."""
        L, columns = self.L, self.column_pointers
        for first, last in self._levels():
            for node in together(first, last):
                row = self.row_starts[node], self.diagonal[node]
                v[self.unknown[node]] -= sum_over(*row, lambda k: L[k] * v[self.column_of[k]])
        for first, last in self._levels(downwards=True):
            for node in together(first, last):
                own, column = self.unknown[node], (columns[node], columns[node + 1])
                known = sum_over(*column, lambda k: L[self.place[k]] * v[self.row[k]])
                v[own] = v[own] * self.inverses[own] - known

    def _levels(self, *, downwards: bool = False) -> Iterator[tuple[Int, Int]]:
        """A loop over each level's first node, and the one after its last."""
        for count in span(self.levels):
            level = self.levels - 1 - count if downwards else count
            yield self.level_pointers[level], self.level_pointers[level + 1]

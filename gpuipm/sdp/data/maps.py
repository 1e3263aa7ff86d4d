"""A problem's linear maps, straight from its data, by plain array code."""

import copy
from collections.abc import Iterator
from dataclasses import replace

from gpuipm.algebra import dot, times
from gpuipm.arrays import Array, array_module, sum_by
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout

#: The sizes of a dense block's entries are formed this many at a time.
_CHUNK_ENTRIES = 2**18


class CallerMaps:
    """Works on flat vectors in the caller's layout; or in that of the pieces of `cliques`."""

    def __init__(self, problem: Form, cliques: Cliques | None = None) -> None:
        self._xp = xp = array_module(problem.b)
        self._entries, self._stacks, self._P = problem.entries, problem.stacks, problem.quadratic
        self._columns, self.layout = problem.columns.on(xp), CallerLayout(problem.sizes)
        self._m, self._takes_sizes = len(problem.b), False
        rows, columns = self.layout.indices(problem.entries)
        if cliques is not None:
            (rows, columns), self.layout = cliques.indices(rows, columns), cliques.pieces
        self._upper = self.layout.positions(xp, rows, columns)
        self._lower = self.layout.positions(xp, columns, rows)

    def of_sizes(self) -> "CallerMaps":
        """The same maps, with every datum replaced by its absolute value."""
        maps, entries, columns = copy.copy(self), self._entries, self._columns
        maps._entries = replace(entries, value=abs(entries.value))
        maps._columns = replace(columns, cost=abs(columns.cost), value=abs(columns.value))
        maps._P, maps._takes_sizes = None if self._P is None else abs(self._P), True
        return maps

    def apply(self, X: Array, x: Array) -> tuple[float, Array]:
        """<C, X> + c'x, and A(X) + F x."""
        terms = self._entries.weight * (X[self._upper] + X[self._lower]) / 2
        sums = sum_by(self._entries.matrix - COST, terms, self._m + 1)
        image = sums[1:] + self._columns.times(x, self._m)
        for block, rows, matrix in self._dense_parts():
            image[rows] += times(matrix, self.layout.view(X, block).ravel())
        return float(sums[0]) + dot(self._columns.cost, x), image

    def combine(self, y: Array | None, *, cost: float) -> tuple[Array, Array]:
        """cost * C + sum y_i A_i, and cost * c + F'y. None stands for zero."""
        y, dense = (self._xp.zeros(self._m), ()) if y is None else (y, self._dense_parts())
        multiples = self._xp.concatenate([self._xp.full(1, cost), y])
        terms = multiples[self._entries.matrix - COST] * self._entries.value
        total = sum_by(self._upper, terms, self.layout.length)
        total[self._lower] = total[self._upper]
        for block, rows, matrix in dense:
            target = self.layout.view(total, block)
            part = times(matrix, y[rows], transpose=True).reshape(target.shape)
            target[...] += (part + part.T) / 2
        return total, cost * self._columns.cost + self._columns.adjoint(y)

    def quadratic(self, y: Array) -> Array:
        """P y."""
        return 0 * y if self._P is None else self._P @ y

    def _dense_parts(self) -> Iterator[tuple[int, slice, Array]]:
        """A dense block, some of the constraints, and their flattened matrices."""
        for block, stack in self._stacks.items():
            matrix = stack.reshape(len(stack), -1)
            step = max(1, _CHUNK_ENTRIES // matrix.shape[1] if self._takes_sizes else len(matrix))
            for rows in (slice(start, start + step) for start in range(0, len(matrix), step)):
                yield block, rows, abs(matrix[rows]) if self._takes_sizes else matrix[rows]

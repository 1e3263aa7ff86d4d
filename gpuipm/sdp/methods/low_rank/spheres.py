"""The problem max <V, C V> over V with rows of unit length.

With y_i = v_i'(C V)_i and S = Diag(y) - C, half the gradient of the cost is S V.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuipm import deadline
from gpuipm.arrays import sum_by, to_host
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.methods.low_rank.sweeps import Sweeps

#: A step has at least this many sweeps.
FEWEST_SWEEPS = 10


def has_fixed_diagonal(form: Form) -> bool:
    """Whether there is one real block, and each constraint fixes one of its diagonal entries."""
    n, others = len(form.b), len(form.columns) or form.complex_blocks or form.quadratic is not None
    if form.sizes != (n,) or others or len(own := _constraints(form)) != n:
        return False
    is_each_once = all((np.bincount(a, minlength=n) == 1).all() for a in (own.matrix, own.row))
    is_positive = (to_host(form.b)[own.matrix] * own.value > 0).all()
    return bool(is_each_once and is_positive and (own.row == own.column).all())


def _constraints(form: Form) -> Entries:
    entries = form.all_entries()
    return entries[entries.matrix != COST]


@dataclass(frozen=True)
class Position:
    """V, with its y, the objective without C's diagonal, and the norm of S V."""

    V: Array
    y: Array
    value: float
    slope: float


class Spheres:
    """The form, scaled to a diagonal of ones. C's own diagonal only adds `constant`."""

    def __init__(self, form: Form, backend: Backend) -> None:
        self.backend, self.n, entries = backend, len(form.b), form.all_entries()
        n, self._own, cost = self.n, _constraints(form), entries[entries.matrix == COST]
        self._b, self.lengths = to_host(form.b), np.empty(n)
        self.lengths[self._own.row] = np.sqrt(self._b[self._own.matrix] / self._own.value)
        values, off = (
            cost.value * self.lengths[cost.row] * self.lengths[cost.column],
            cost.row != cost.column,
        )
        self._diagonal = sum_by(cost.row[~off], values[~off], n)
        self.constant = float(self._diagonal.sum()) + form.offset
        #: The upper triangle of -C, on the host.
        self.upper = i, j, values = cost.row[off], cost.column[off], -values[off]
        rows, columns = np.concatenate([i, j, np.arange(n)]), np.concatenate([j, i, np.arange(n)])
        matrix = Csr.from_triplets(rows, columns, np.concatenate([values, values, np.zeros(n)]), n)
        on_diagonal = matrix.columns == np.repeat(np.arange(n), np.diff(matrix.pointers))
        self._minus_C, self._places = backend.put(matrix), backend.put(np.flatnonzero(on_diagonal))
        self._sweeps = Sweeps(
            backend, Csr.from_triplets(rows[:-n], columns[:-n], np.tile(values, 2), n)
        )
        #: For each row, the sum of the sizes of its entries.
        self.radii = backend.put(
            sum_by(rows, abs(np.concatenate([values, values, np.zeros(n)])), n)
        )
        #: The products with S so far, each counted once for every column.
        self.products = 0

    def at(self, V: Array) -> Position:
        """V's rows are first scaled to unit length."""
        backend = self.backend
        V = V / backend.xp.sqrt(self._row_dots(V, V))
        gradient = backend.sparse_matmul(self._minus_C, V)
        y = -self._row_dots(V, gradient)
        gradient += y * V
        value, square = backend.floats(y.sum(), backend.dot(gradient, gradient))
        return Position(V, y[:, 0], value, square**0.5)

    def slack(self, y: Array) -> Csr:
        """S."""
        values = self._minus_C.values.copy()
        values[self._places] = y
        return replace(self._minus_C, values=values)

    def times(self, S: Csr, U: Array) -> Array:
        """S U."""
        self.products += U.shape[1]
        return self.backend.sparse_matmul(S, U)

    def ascend(self, here: Position, sweeps: int, omega: float) -> Array:
        """V after some sweeps of coordinate ascent."""
        V = here.V.copy()
        for sweep in range(sweeps):
            if sweep >= FEWEST_SWEEPS:
                deadline.check()
            self._sweeps.run(V, omega)
        self.products += sweeps * V.shape[1]
        return V

    def restore(self, V: Array, y: Array) -> tuple[Array, Array]:
        """V and y in the form's own terms, on the host."""
        own, found = self._own, np.empty(self.n)
        found[own.matrix] = (to_host(y) + self._diagonal)[own.row] / self._b[own.matrix]
        return to_host(V) * self.lengths[:, None], found

    def _row_dots(self, A: Array, B: Array) -> Array:
        return self.backend.matmul(A * B, self.backend.xp.ones(A.shape[1]))[:, None]

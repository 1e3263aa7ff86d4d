"""The arrays that cvxpylayers passes to a solver, as a `ConeSolver`'s values; and the way back."""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, stable_order, to_module
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.problem import ConeProgram
from gpuipm.conic.result import ConeBatchResult, ConeGradient
from gpuipm.conic.solver import ConeSolver
from gpuipm.interfaces.dpp.affine import cones_of


class LayerProgram:
    """One layer's program. CVXPY gives P's entries, q with the offset, and those of [-A, b].

    A or P is shared by the batch if no parameter reaches it.
    """

    def __init__(self, context: Any) -> None:
        """From the `LayersContext` of cvxpylayers."""
        layout, n = RowLayout(cones_of(context.cone_dims)), context.q.shape[0] - 1
        (row, column, constants, varies), m = _entries(context.reduced_A), layout.count
        in_A, self._in_b = np.flatnonzero(column < n), np.flatnonzero(column == n)
        self._b_rows, self._in_A = row[self._in_b], in_A[stable_order(row[in_A])]
        self._A_varies, self._widths = bool(varies[in_A].any()), (m, len(row))
        A = scipy.sparse.csr_array((-constants[in_A], (row[in_A], column[in_A])), (m, n))

        row, column, constants, varies = _entries(context.reduced_P)
        self._in_P, self._P_varies = stable_order(row), bool(varies.any())
        entries = constants * (not self._P_varies)
        P = scipy.sparse.csr_array((entries, (row, column)), (n, n)) if len(row) else None
        self.solver = ConeSolver(ConeProgram(np.zeros(n), A, np.zeros(m), layout.cones, P))

        #: cvxpylayers reads a matrix multiplier as the lower triangle by columns.
        self._z_order = np.arange(m)
        for _, rows in layout.matrix_rows():
            i, j = np.triu_indices(rows.shape[-1])
            self._z_order[rows[:, :1, 0] + np.arange(len(i))] = rows[:, i, j]

    def solve(self, P: Array | None, q: Array, both: Array, **options: Any) -> ConeBatchResult:
        """Each array has a row for each problem."""
        xp, b = array_module(q), array_module(q).zeros((len(q), self._widths[0]))
        b[:, to_module(xp, self._b_rows)] = _columns(both, self._in_b)
        values = {"q": q[:, :-1], "b": b}
        if self._A_varies:
            values["A"] = -_columns(both, self._in_A)
        if P is not None and self._P_varies:
            values["P"] = _columns(P, self._in_P)
        return self.solver.solve_entries(values, options)

    def answers(self, result: ConeBatchResult, is_solved: Array) -> tuple[Array, Array]:
        """x and z, with zeros for a problem that is not solved."""
        xp, z = array_module(result.x), _columns(result.z, self._z_order)
        mask = to_module(xp, is_solved[:, None])
        return xp.where(mask, result.x, 0.0), xp.where(mask, z, 0.0)

    def gradient(self, result: ConeBatchResult, dx: Array, dz: Array) -> ConeGradient:
        """From a loss's gradients in the `answers`."""
        return self.solver.gradient(result, x=dx, z=_columns(dz, np.argsort(self._z_order)))

    def in_given_arrays(self, found: ConeGradient) -> tuple[Array, Array, Array]:
        """The gradients in the three arrays that `solve` took."""
        xp, (count, n) = array_module(found.q), found.q.shape
        P, q, both = (
            xp.zeros((width, count)) for width in (len(self._in_P), n + 1, self._widths[1])
        )
        q[:-1], both[to_module(xp, self._in_b)] = found.q.T, _columns(found.b, self._b_rows).T
        if self._A_varies:
            both[to_module(xp, self._in_A)] = -found.A.T
        if self._P_varies:
            P[to_module(xp, self._in_P)] = found.P.T
        return P.T, q.T, both.T


def _entries(reduced: Any) -> tuple[Array, Array, Array, Array]:
    """For each of a CVXPY matrix's, by columns: its row, column and constant, and if it varies."""
    if reduced.problem_data_index is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool)
    (rows, pointers, _), terms = (
        reduced.problem_data_index,
        scipy.sparse.csr_array(reduced.reduced_mat),
    )
    columns = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
    return rows, columns, terms[:, [-1]].toarray().ravel(), np.diff(terms[:, :-1].indptr) > 0


def _columns(rows: Array, chosen: Array) -> Array:
    """cvxpylayers passes transposed views, whose columns are contiguous."""
    return rows[:, to_module(array_module(rows), chosen)]

"""A conic program, min c'x subject to b - A x in K, as whichever SDP has the smaller Hessian.

K is a product of the zero cone, the non-negative orthant and semidefinite cones, in that order.
Each semidefinite cone is an upper triangle by columns, with off-diagonal entries times sqrt(2).

In the *dual form* x is the SDP's y. In the *primal form* the slack b - A x is the SDP's X, and
each variable that some cone holds by itself is replaced by its slack. So a semidefinite
variable costs no constraints at all, where the dual form has one for each of its entries.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.backend.arrays import to_host
from gpuipm.memory import require_host_memory
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.problem import problem_of
from gpuipm.sdp.result import SDPResult, SDPStatus


@dataclass(frozen=True)
class ConicSolution:
    """x and the multipliers z, with c + A'z = 0. If one side is infeasible the other is a ray."""

    x: Array
    z: Array
    infeasible: bool
    unbounded: bool


class _Cones:
    """The place in the SDP's blocks of each row after the zero cone's."""

    def __init__(self, nonnegative: int, orders: Sequence[int]) -> None:
        self.sizes = [-nonnegative] * bool(nonnegative) + list(orders)
        triangles = {
            n: np.tril_indices(n) if n > 0 else (np.arange(-n),) * 2 for n in set(self.sizes)
        }
        self.column, self.row = (
            np.concatenate([np.zeros(0, np.int64), *(triangles[n][side] for n in self.sizes)])
            for side in (0, 1)
        )
        self.block = np.repeat(
            np.arange(len(self.sizes)), [len(triangles[n][0]) for n in self.sizes]
        )
        self._weight = np.where(self.row == self.column, 1.0, math.sqrt(2))

    def entries(self, matrices: scipy.sparse.sparray) -> Entries:
        """From a sparse matrix whose rows are svec(C), svec(A_1), svec(A_2), ..."""
        coo = matrices.tocoo()
        at, matrix = coo.col[coo.data != 0], coo.row[coo.data != 0].astype(np.int64) + COST
        values = coo.data[coo.data != 0] / self._weight[at]
        return Entries(matrix, self.block[at], self.row[at], self.column[at], values)

    def svec(self, blocks: Sequence[Array]) -> Array:
        layout = CallerLayout(self.sizes)
        first = layout.first_index[self.block]
        flat = np.concatenate([np.zeros(0), *map(to_host, blocks)], axis=None)
        return self._weight * flat[layout.positions(np, first + self.row, first + self.column)]


class ConicProgram:
    """Holds the SDP, as `problem`, and reads a result back."""

    def __init__(
        self,
        c: Array,
        A: scipy.sparse.sparray,
        b: Array,
        zero: int,
        nonnegative: int,
        orders: Sequence[int],
    ) -> None:
        A = scipy.sparse.csr_array(A, copy=True)
        A.sum_duplicates()
        A.eliminate_zeros()
        self._c, self._A, self._b, self._zero = c, A, b, zero
        self._cones = _Cones(nonnegative, orders)
        self._held = _held_rows(A, zero)
        rows, variables = A.shape
        # Constraints plus free variables, which cost as much.
        primal = (rows - len(self._held)) + (variables - len(self._held))
        self.is_primal = primal < variables + zero
        self.problem = problem_of(self._primal_form() if self.is_primal else self._dual_form())

    def solution(self, result: SDPResult) -> ConicSolution:
        """Map a result of `problem` back."""
        X = self._cones.svec(result.X)
        S = self._cones.svec(result.S)
        free = result.free
        y = result.y
        no_X = result.status is SDPStatus.PRIMAL_INFEASIBLE
        no_y = result.status is SDPStatus.DUAL_INFEASIBLE
        if not self.is_primal:
            return ConicSolution(y, np.append(free, X), infeasible=no_y, unbounded=no_X)
        x = self._from_slack @ X + (0 if no_y else self._origin)
        x[self._loose] = free
        return ConicSolution(x, np.append(y[: self._zero], S), infeasible=no_X, unbounded=no_y)

    def _dual_form(self) -> Form:
        """S = b - A y, so C = -b and A_i is minus column i."""
        stacked = -scipy.sparse.hstack(
            [scipy.sparse.csr_array(self._b[:, None]), self._A], format="csr"
        )
        free = _dense(stacked[: self._zero].T)
        return Form.of(
            self._cones.sizes,
            self._cones.entries(stacked[self._zero :].T),
            self._c,
            (free[0], free[1:]),
        )

    def _primal_form(self) -> Form:
        """x = origin + from_slack s, but for the loose variables; the other rows are equalities."""
        A, b, held, (rows, variables) = self._A, self._b, self._held, self._A.shape
        variable, coefficient = A.indices[A.indptr[held]], A.data[A.indptr[held]]
        slacks = rows - self._zero
        self._origin = np.zeros(variables)
        self._origin[variable] = b[held] / coefficient
        self._from_slack = scipy.sparse.csr_array(
            (-1 / coefficient, (variable, held - self._zero)), (variables, slacks)
        )
        self._loose = np.delete(np.arange(variables), variable)

        others = np.delete(np.arange(rows), held)
        on_x = scipy.sparse.vstack(
            [scipy.sparse.csr_array(-self._c[None]), A[others]], format="csr"
        )
        coned = np.flatnonzero(others >= self._zero)
        own = scipy.sparse.csr_array(
            (np.ones(len(coned)), (coned + 1, others[coned] - self._zero)),
            (len(others) + 1, slacks),
        )
        free = _dense(on_x[:, self._loose])
        entries = self._cones.entries(on_x @ self._from_slack + own)
        return Form.of(
            self._cones.sizes, entries, (b - A @ self._origin)[others], (free[0], free[1:])
        )


def _held_rows(A: scipy.sparse.csr_array, zero: int) -> Array:
    """Cone rows that hold one variable each, no two the same. Later cones have first choice."""
    single = zero + np.flatnonzero(np.diff(A.indptr)[zero:] == 1)
    holder = np.full(A.shape[1], -1)
    np.maximum.at(holder, A.indices[A.indptr[single]], single)
    return holder[holder >= 0]


def _dense(matrix: scipy.sparse.sparray) -> Array:
    require_host_memory(8 * math.prod(matrix.shape), "the free variables' coefficients")
    return matrix.toarray(order="C")

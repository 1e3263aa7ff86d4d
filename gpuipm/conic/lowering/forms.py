"""A cone program as the dual or as the primal of an SDP.

In the *dual form* x is the SDP's y. In the *primal form* the slacks s are the SDP's X, and each
variable that some row holds by itself is replaced by that row's slack. So a semidefinite variable
costs no constraints at all, where the dual form has one for each of its entries.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.algebra import dot
from gpuipm.backend import CPU, Array
from gpuipm.conic.lowering.rows import Slacks
from gpuipm.conic.program import Candidate, Program
from gpuipm.sdp.certificate import Verdict
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.result import SDPIteration, SDPStatus
from gpuipm.sdp.solve import whole_blocks

#: The primal form factorises P, densely on the variables that it couples: at most this many.
_MOST_COUPLED = 3000
EXCHANGED = {
    SDPStatus.PRIMAL_INFEASIBLE: SDPStatus.DUAL_INFEASIBLE,
    SDPStatus.DUAL_INFEASIBLE: SDPStatus.PRIMAL_INFEASIBLE,
}


class DualForm:
    """S = b - A y, so C is -b and each A_i is minus a column of A. z is X and the free ones."""

    def __init__(self, program: Program, slacks: Slacks | None = None) -> None:
        self._slacks = slacks = slacks or Slacks(program.layout)
        zero = program.layout.cones.zero
        data = -scipy.sparse.hstack([scipy.sparse.csr_array(program.b[:, None]), program.A], "csr")
        stacked = scipy.sparse.vstack([slacks.to_dual_cones(data[zero:]), data[:zero]], "csr").T
        self.form: Form = replace(
            slacks.form(stacked, program.q), quadratic=program.P, offset=program.offset
        )

    def candidate(self, verdict: Verdict) -> Candidate:
        """Map the SDP's answer back."""
        point, (X, _) = verdict.point, whole_blocks(self.form, None, verdict)
        on_cones = self._slacks.to_dual_cones(self._slacks.values(X, point.x, primal=True))
        z = np.append(point.x[self.form.columns.coned :], on_cones)
        return Candidate(point.y, z, EXCHANGED.get(verdict.status, SDPStatus.OPTIMAL))

    @staticmethod
    def restate(record: SDPIteration) -> SDPIteration:
        """With the program's objective first, and its errors as the primal ones."""
        return record.exchanged().negated()


class PrimalForm:
    """The variables are w = (slacks, loose x), where x = origin + T w. The SDP maximises -q'x.

    Its constraints are the equalities, and A_i x + s_i = b_i for each row that holds no variable.
    With P = R'R, more constraints say R x = y, and the SDP's objective has -y'y / 2.
    """

    def __init__(self, program: Program, slacks: Slacks, basis: Any, rows: "_Rows") -> None:
        """The slacks are `basis` times those of `rows`, or the same if that is None."""
        self._slacks, self._basis, self._zero = slacks, basis, program.layout.cones.zero
        (count, n), zero = rows.A.shape, self._zero
        self._origin, self._T = origin, T = rows.variables_in_terms_of_slacks()

        others, R = np.delete(np.arange(count), rows.held), _root(program.P, n)
        on_x = scipy.sparse.vstack(
            [scipy.sparse.csr_array(-program.q[None]), program.A[:zero], rows.A[others], R], "csr"
        )
        own_slacks = np.ones(len(others)), (1 + zero + np.arange(len(others)), others)
        stacked = (
            on_x @ T + scipy.sparse.csr_array(own_slacks, (on_x.shape[0], T.shape[1]))
        ).tocsc()
        if basis is not None:
            stacked = scipy.sparse.hstack([stacked[:, :count] @ basis.T, stacked[:, count:]])
        b = np.concatenate([program.b[:zero], rows.b[others], np.zeros(R.shape[0])])
        is_root = np.arange(len(b)) >= len(b) - R.shape[0]
        self.form: Form = replace(
            slacks.form(stacked, b - (on_x @ origin)[1:]),
            quadratic=scipy.sparse.diags_array(1.0 * is_root).tocsr() if is_root.any() else None,
            offset=-program.offset - dot(program.q, origin),
        )

    def candidate(self, verdict: Verdict) -> Candidate:
        """Map the SDP's answer back."""
        point, (X, S) = verdict.point, whole_blocks(self.form, None, verdict)
        s = self._slacks.values(X, point.x, primal=True)
        s = s if self._basis is None else self._basis.T @ s
        x = self._T @ np.append(s, point.x[self.form.columns.coned :])
        z = np.append(point.y[: self._zero], self._slacks.values(S, point.s, primal=False))
        if verdict.is_ray:
            return Candidate(x, z, verdict.status)
        return Candidate(self._origin + x, z)

    @staticmethod
    def restate(record: SDPIteration) -> SDPIteration:
        """With the program's objectives."""
        return record.negated()


class _Rows:
    """The rows after the equalities. Each `held` one has one variable, a different one."""

    def __init__(self, A: Any, b: Array) -> None:
        self.A, self.b = A, b
        single, holder = np.flatnonzero(np.diff(A.indptr) == 1), np.full(A.shape[1], -1)
        np.maximum.at(holder, A.indices[A.indptr[single]], single)  # Later cones have first choice.
        self.held, self._is_held = holder[holder >= 0], holder >= 0

    def variables_in_terms_of_slacks(self) -> tuple[Array, Any]:
        """The origin and T. A row a x_j + s_i = b_i gives x_j = (b_i - s_i) / a."""
        (count, n), a = self.A.shape, self.A.data[self.A.indptr[self.held]]
        origin, source, factor = np.zeros(n), np.empty(n, np.int64), np.ones(n)
        loose = np.flatnonzero(~self._is_held)
        origin[self._is_held], factor[self._is_held] = self.b[self.held] / a, -1 / a
        source[self._is_held], source[loose] = self.held, count + np.arange(len(loose))
        return origin, scipy.sparse.csr_array(
            (factor, (np.arange(n), source)), (n, count + len(loose))
        )


def smaller_form(program: Program) -> DualForm | PrimalForm:
    """Whichever has fewer constraints and free variables, which cost as much."""
    zero, P = program.layout.cones.zero, program.P
    if P is not None and not program.layout.cones.semidefinite:
        return DualForm(program)  # P then enters the Newton system as it is.
    A, b = program.A[zero:], program.b[zero:]
    slacks, basis = Slacks(program.layout).find_hermitian(A, b)
    rows = _Rows(A, b) if basis is None else _Rows((basis.T @ A).tocsr(), basis.T @ b)
    count, n = rows.A.shape
    primal = count + n - 2 * len(rows.held)
    if P is not None:
        coupled = np.diff(P.indptr) > 1
        if coupled.sum() > _MOST_COUPLED:
            return DualForm(program, slacks)
        # A variable that only names a square's argument goes again in presolve, with its row.
        uses = np.bincount(np.append(program.A[:zero].indices, rows.A.indices), minlength=n)
        squared = P.diagonal() != 0
        primal += int(squared.sum() - 2 * (squared & ~coupled & (uses == 1)).sum())
    return PrimalForm(program, slacks, basis, rows) if primal < n else DualForm(program, slacks)


def _root(P: Any, n: int) -> Any:
    """R with R'R = P."""
    if P is None:
        return scipy.sparse.csr_array((0, n))
    pick, coupled = scipy.sparse.eye_array(n, format="csr"), np.diff(P.indptr) > 1
    alone, coupled = np.flatnonzero(~coupled & (P.diagonal() > 0)), np.flatnonzero(coupled)
    values, vectors = (part[0] for part in CPU.eigh(P[coupled][:, coupled].toarray()[None]))
    kept = values > 1e-15 * len(values) * values.max(initial=0)
    dense = scipy.sparse.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T)
    return scipy.sparse.vstack(
        [pick[alone] * np.sqrt(P.diagonal()[alone])[:, None], dense @ pick[coupled]]
    )

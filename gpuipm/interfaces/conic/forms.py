"""A conic program as the dual or as the primal of an SDP.

In the *dual form* x is the SDP's y. In the *primal form* the rows' values are the SDP's X, and each
variable that some row holds by itself is replaced by that row. So a semidefinite variable costs no
constraints at all, where the dual form has one for each of its entries.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import CPU, Array
from gpuipm.interfaces.conic.slacks import Cones
from gpuipm.sdp.result import SDPResult, SDPStatus

#: The primal form factorises P, densely on the variables that it couples: at most this many.
_MOST_COUPLED = 3000


@dataclass(frozen=True)
class Program:
    """min c'x + x'P x / 2 + constant, with `equalities` (1, x) = 0 and `rows` (1, x) in the cones.

    Its multipliers satisfy P x + c = (equalities' z_0 + rows' z) without the first entry.
    """

    c: Array
    P: Any
    constant: float
    equalities: Any
    rows: Any
    cones: Cones


@dataclass(frozen=True)
class Values:
    """x and the multipliers. If one side is infeasible, the other is a ray."""

    x: Array
    on_equalities: Array
    on_rows: Array
    infeasible: bool
    unbounded: bool


class DualForm:
    """S = rows (1, y), so C is minus the first column and each A_i another."""

    def __init__(self, program: Program) -> None:
        self._cones = cones = program.cones
        stacked = scipy.sparse.vstack([cones.dualised(program.rows), program.equalities], "csr")
        stacked.data[stacked.indices == 0] *= -1
        self.form = replace(
            cones.form(stacked.T, program.c), quadratic=program.P, offset=program.constant
        )

    def values(self, result: SDPResult) -> Values:
        """Map a result back."""
        z = self._cones.dualised(self._cones.rows(result.X, _coned(result), primal=True))
        no_y, no_X = (
            result.status is s for s in (SDPStatus.DUAL_INFEASIBLE, SDPStatus.PRIMAL_INFEASIBLE)
        )
        return Values(result.y, result.free, z, infeasible=no_y, unbounded=no_X)


class PrimalForm:
    """The variables are the rows' values and the loose x. With P = R'R, more rows say R x = y."""

    def __init__(self, program: Program, basis: Any, rows: Any, held: Array) -> None:
        """The rows' values are `basis` times those of `rows`, or the same if that is None."""
        self._program, self._basis, (count, width) = program, basis, rows.shape
        terms = rows[held][:, 1:]
        variable, coefficient = terms.indices + 1, terms.data
        loose, others = (
            np.delete(np.arange(width), np.append(0, variable)),
            np.delete(np.arange(count), held),
        )
        origin = -rows[held][:, [0]].toarray().ravel() / coefficient
        places = (
            np.r_[0, variable, variable, loose],
            np.r_[0, 0 * held, 1 + held, 1 + count + np.arange(len(loose))],
        )
        values = np.r_[1.0, origin, 1 / coefficient, np.ones(len(loose))]
        #: (1, x) from (1, rows, loose x).
        self._to_x = scipy.sparse.csr_array((values, places), shape=(width, 1 + count + len(loose)))

        root = _root(program.P, width)
        cost = scipy.sparse.csr_array(np.append(program.constant, program.c)[None])
        stacked = (
            -scipy.sparse.vstack([cost, program.equalities, rows[others], root], "csr") @ self._to_x
        )
        own = 1 + program.equalities.shape[0] + np.arange(len(others)), 1 + others
        stacked = (
            stacked + scipy.sparse.csr_array((np.ones(len(others)), own), stacked.shape)
        ).tocsc()
        constants, stacked = stacked[:, [0]].toarray().ravel(), stacked[:, 1:]
        if basis is not None:
            stacked = scipy.sparse.hstack([stacked[:, :count] @ basis.T, stacked[:, count:]])
        is_root = np.arange(len(constants) - 1) >= len(constants) - 1 - root.shape[0]
        self.form = replace(
            program.cones.form(stacked, -constants[1:]),
            quadratic=scipy.sparse.diags_array(1.0 * is_root).tocsr() if is_root.any() else None,
            offset=float(constants[0]),
        )

    def values(self, result: SDPResult) -> Values:
        """Map a result back."""
        cones, columns = self._program.cones, self.form.columns
        no_y, no_X = (
            result.status is s for s in (SDPStatus.DUAL_INFEASIBLE, SDPStatus.PRIMAL_INFEASIBLE)
        )
        rows = cones.rows(result.X, _coned(result), primal=True)
        rows = rows if self._basis is None else self._basis.T @ rows
        x = (self._to_x @ np.concatenate([[float(not no_y)], rows, result.free]))[1:]
        z = cones.rows(
            result.S, columns.adjoint(result.y) - columns.cost * (not no_X), primal=False
        )
        return Values(
            x, result.y[: self._program.equalities.shape[0]], z, infeasible=no_X, unbounded=no_y
        )


def smaller_form(program: Program) -> DualForm | PrimalForm:
    """Whichever has fewer constraints and free variables, which cost as much."""
    cones, basis = program.cones.find_hermitian(program.rows)
    program = replace(program, cones=cones)
    rows = program.rows if basis is None else (basis.T @ program.rows).tocsr()
    held, (count, width), P = _held_rows(rows), rows.shape, program.P
    primal = count + width - 1 - 2 * len(held)
    if P is not None:
        coupled = np.diff(P.indptr) > 1
        if coupled.sum() > _MOST_COUPLED:
            return DualForm(program)
        # A variable that only names a square's argument goes again in presolve, with its row.
        uses = np.bincount(np.append(program.equalities.indices, rows.indices), minlength=width)[1:]
        squared = P.diagonal() != 0
        primal += int(squared.sum() - 2 * (squared & ~coupled & (uses == 1)).sum())
    return PrimalForm(program, basis, rows, held) if primal < width - 1 else DualForm(program)


def _coned(result: SDPResult) -> Array:
    return np.concatenate([np.zeros(0), *result.second_order, *result.exponential])


def _held_rows(rows: Any) -> Array:
    """Rows that hold one variable each, no two the same. Later cones have first choice."""
    terms = rows[:, 1:]
    single, holder = np.flatnonzero(np.diff(terms.indptr) == 1), np.full(terms.shape[1], -1)
    np.maximum.at(holder, terms.indices[terms.indptr[single]], single)
    return holder[holder >= 0]


def _root(P: Any, width: int) -> Any:
    """R with |R (1, x)|^2 = x'P x."""
    if P is None:
        return scipy.sparse.csr_array((0, width))
    pick, coupled = scipy.sparse.eye_array(width, format="csr")[1:], np.diff(P.indptr) > 1
    alone, coupled = np.flatnonzero(~coupled & (P.diagonal() > 0)), np.flatnonzero(coupled)
    values, vectors = (part[0] for part in CPU.eigh(P[coupled][:, coupled].toarray()[None]))
    kept = values > 1e-15 * len(values) * values.max(initial=0)
    dense = scipy.sparse.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T)
    return scipy.sparse.vstack(
        [pick[alone] * np.sqrt(P.diagonal()[alone])[:, None], dense @ pick[coupled]]
    )

"""A program about another origin, or with its squares in units that suit them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.arrays import Array
from gpuipm.conic.certificate.points import HUGE
from gpuipm.conic.program import Candidate, Program
from gpuipm.conic.restating.base import Restatement
from gpuipm.sdp.certificate.own_terms import floors

_solvers = lazy.module("scipy.sparse.linalg")

#: Exponents of two: a balance that changes by less is not worth a solve; and the most there may be.
_SLIGHT, _MOST = 3, 200
_FITTING_STEPS = 200
#: A huge bound is often idle, so it has this little say in the units.
_IDLE_WEIGHT = 0.01


def recentred(program: Program, origin: Array) -> Restatement:
    """In the differences from this x, which are found to far more digits than x itself."""

    def restore(found: Candidate) -> Candidate:
        return found if found.is_x_ray or found.is_z_ray else replace(found, x=origin + found.x)

    q, b = program.q + program.pull(origin), program.b - program.A @ origin
    return Restatement(replace(program, q=q, b=b, offset=program.objective(origin)), restore)


@dataclass(frozen=True)
class Units:
    """Exponents of two. Each rotated cone's u is multiplied by its balance, and its v divided.

    That is a hyperbolic rotation, which keeps the cone. If they are alike, neither hides the other.
    """

    balances: Array
    cones: Array | float = 0.0
    variables: Array | float = 0.0

    @classmethod
    def at(cls, program: Program, x: Array) -> "Units":
        """Those that give u and v terms of one size at this point."""
        rotations, T = program.rotations, program.rotations.matrix()
        sizes = abs(T @ program.A)
        terms = floors(sizes.sum(axis=1)) + abs(T @ program.b) + sizes @ abs(x)
        return cls(_whole(np.log2(terms[rotations.partners] / terms[rotations.heads]) / 2))

    @classmethod
    def of_data(cls, program: Program) -> "Units":
        """Those that bring every number nearest to one, by least squares in the logarithms.

        This is Curtis and Reid's scaling, with b as a column whose unit is fixed, and q as a row.
        """
        rotations, layout, n = program.rotations, program.layout, len(program.q)
        T, cones = rotations.matrix(), len(layout.lengths)
        b = T @ np.where(program.b < np.inf, program.b, 0.0)
        diagonal = np.zeros(n) if program.P is None else program.P.diagonal()
        blocks = [[T @ program.A, b[:, None]], [np.vstack([program.q, diagonal]), None]]
        data = scipy.sparse.block_array([[_sparse(M) for M in row] for row in blocks], format="coo")
        row, column, value = (part[data.data != 0] for part in (data.row, data.col, data.data))

        # The unknowns belong to the cones, the objective, the variables and the balances.
        owner, eye = np.append(layout.owner, [cones] * 2), scipy.sparse.eye_array
        of_rows, of_columns = eye(cones + 1, format="csr")[owner], eye(n + 1, n, format="csr")
        rows = eye(data.shape[0], format="csc")
        of_balances = (rows[:, rotations.heads] - rows[:, rotations.partners]).tocsr()
        powers = scipy.sparse.diags_array(1.0 + (row == data.shape[0] - 1))
        parts = [of_rows[row], powers @ of_columns[column], of_balances[row]]
        is_idle = (column == n) & (value > HUGE) & (row >= layout.cones.zero)
        weights = np.where(is_idle & (row < layout.rows["nonnegative"].stop), _IDLE_WEIGHT, 1.0)
        design = scipy.sparse.diags_array(weights) @ scipy.sparse.hstack(parts, "csr")
        norms = np.sqrt(np.maximum(design.power(2).sum(axis=0), 1))
        scaled, logs = design @ scipy.sparse.diags_array(1 / norms), weights * np.log2(abs(value))
        fitted = _whole(_solvers.lsqr(scaled, -logs, iter_lim=_FITTING_STEPS)[0] / norms)
        return cls(fitted[cones + 1 + n :], fitted[:cones], fitted[cones + 1 :][:n])

    def differ(self, other: "Units") -> bool:
        """Whether by enough to be worth a solve."""
        is_turned = abs(self.balances - other.balances).max() > _SLIGHT
        return bool(is_turned or np.abs(self.variables - other.variables).max() > 3 * _SLIGHT)

    def applied(self, program: Program) -> Restatement:
        """The program in these units."""
        rotations, layout, T = program.rotations, program.layout, program.rotations.matrix()
        exponents = (self.cones + np.zeros(len(layout.lengths)))[layout.owner]
        exponents[rotations.heads] += self.balances
        exponents[rotations.partners] -= self.balances
        rows, columns = rotations.halved(2.0**exponents), 2.0**self.variables + 0 * program.q
        R, D = scipy.sparse.diags_array(rows), scipy.sparse.diags_array(columns)
        A = scipy.sparse.csr_array(T @ (R @ (T @ program.A)) @ D)
        A.eliminate_zeros()
        A.sort_indices()
        P = None if program.P is None else scipy.sparse.csr_array(D @ program.P @ D)

        def restore(found: Candidate) -> Candidate:
            x = columns * found.x
            x = x if found.is_x_ray or found.is_z_ray else _within_bounds(program, x)
            return replace(found, x=x, z=T @ (rows * (T @ found.z)))

        scaled = replace(program, q=columns * program.q, A=A, b=T @ (rows * (T @ program.b)), P=P)
        return Restatement(scaled, restore, proves_rays=True)


def _within_bounds(program: Program, x: Array) -> Array:
    """What is rounding beside the other variables can be a plain miss of a variable's own bound."""
    A, rows = program.A, np.arange(len(program.b))[program.layout.rows["nonnegative"]]
    rows, x = rows[np.diff(A.indptr)[rows] == 1], x.copy()
    columns, values = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    is_missed = values * x[columns] > program.b[rows]
    x[columns[is_missed]] = (program.b[rows] / values)[is_missed]
    return x


def _sparse(matrix: Array | None) -> scipy.sparse.csr_array | None:
    return None if matrix is None else scipy.sparse.csr_array(matrix)


def _whole(exponents: Array) -> Array:
    return np.nan_to_num(exponents).round().clip(-_MOST, _MOST)

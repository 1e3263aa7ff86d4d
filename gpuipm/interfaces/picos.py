"""gpuipm as a PICOS solver: `problem.solve(ad_hoc_solver=GPUIPM)`."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.conic.call import Call
from gpuipm.conic.cones import Cones
from gpuipm.conic.problem import as_given, require_room
from gpuipm.conic.solve import Solve, options_of
from gpuipm.errors import require
from gpuipm.sdp.result import SDPStatus

require("picos", "picos")

import cvxopt  # noqa: E402
from picos import constraints, expressions  # noqa: E402
from picos.modeling import solution  # noqa: E402
from picos.modeling.footprint import Specification  # noqa: E402
from picos.solvers.solver import Solver  # noqa: E402

__all__ = ["GPUIPM"]

#: In the order of a conic program's rows, which begin with the affine equalities.
_KINDS = (
    constraints.AffineConstraint,
    constraints.SOCConstraint,
    constraints.RSOCConstraint,
    constraints.LMIConstraint,
    constraints.ExpConeConstraint,
)
_TOLERANCES = ("rel_prim_fsb_tol", "rel_dual_fsb_tol", "rel_ipm_opt_tol")
#: PICOS's default for each of those, which is taken to mean that the caller has no wish.
_PICOS_TOL = 1e-8
#: PICOS's words for the primal solution, the dual one and the problem.
_STATUSES = {
    SDPStatus.OPTIMAL: (solution.SS_OPTIMAL, solution.SS_OPTIMAL, solution.PS_FEASIBLE),
    SDPStatus.NEAR_OPTIMAL: (solution.SS_FEASIBLE, solution.SS_FEASIBLE, solution.PS_FEASIBLE),
    SDPStatus.PRIMAL_INFEASIBLE: (
        solution.SS_INFEASIBLE,
        solution.SS_UNKNOWN,
        solution.PS_INFEASIBLE,
    ),
    SDPStatus.DUAL_INFEASIBLE: (solution.SS_UNKNOWN, solution.SS_INFEASIBLE, solution.PS_UNBOUNDED),
    SDPStatus.UNKNOWN: (solution.SS_UNKNOWN, solution.SS_UNKNOWN, solution.PS_UNKNOWN),
}


class GPUIPM(Solver):  # type: ignore[misc]
    """Linear, second-order, semidefinite and exponential cones; PICOS converts the rest.

    The `SDPResult` is kept as `solution.info["gpuipm_result"]`.
    """

    int: Any
    SUPPORTED = Specification(
        objectives=[expressions.AffineExpression],
        variables=expressions.CONTINUOUS_VARTYPES,
        constraints=[constraints.DummyConstraint, *_KINDS],
    )

    @classmethod
    def supports(cls, footprint: Any, explain: bool = False) -> Any:
        if footprint not in cls.SUPPORTED:
            return (False, cls.SUPPORTED.mismatch_reason(footprint)) if explain else False
        return Solver.supports(footprint, explain)

    @classmethod
    def default_penalty(cls) -> float:
        return 0.0

    @classmethod
    def penalty(cls, options: Any) -> float:
        return 0.0

    @classmethod
    def test_availability(cls) -> None:
        """Nothing more to import."""

    @classmethod
    def names(cls) -> tuple[str, str, str, None]:
        return "gpuipm", "gpuipm", "gpuipm", None

    @classmethod
    def is_free(cls) -> bool:
        return True

    def reset_problem(self) -> None:
        self.int = None

    def _update_problem(self) -> None:
        raise NotImplementedError  # PICOS then imports the problem afresh.

    def _import_problem(self) -> None:
        variables = list(self.ext.variables.values())
        starts = np.cumsum([0, *(variable.dim for variable in variables)]).tolist()
        self._offsets, self._width = dict(zip(variables, starts, strict=False)), starts[-1]
        bounds = [variable.bound_constraint for variable in variables if variable.bound_constraint]
        listed = [c for c in (*self.ext.constraints.values(), *bounds) if isinstance(c, _KINDS)]
        require_room(sum(map(len, listed)))
        listed.sort(key=_rank)
        direction, objective = self.ext.no
        self._sign = -1 if direction == "max" else 1
        cost = self._sign * self._rows(objective).toarray().ravel()

        # For each constraint: its rows, and the map from those to the cone's rows.
        parts = [self._cone_rows(constraint) for constraint in listed]
        self._maps = {
            constraint: to_cone for constraint, (_, to_cone) in zip(listed, parts, strict=True)
        }
        M = scipy.sparse.vstack(
            [scipy.sparse.csr_array((0, len(cost))), *(T @ rows for rows, T in parts)], "csc"
        )
        lengths = [[self._maps[c].shape[0] for c in listed if _rank(c) == k] for k in range(6)]
        orders = [c.size[0] for c in listed if isinstance(c, constraints.LMIConstraint)]
        cones = Cones(
            sum(lengths[0]), sum(lengths[1]), lengths[2] + lengths[3], orders, len(lengths[5])
        )
        A, b = -M[:, 1:], M[:, [0]].toarray().ravel()
        self.int = as_given(cost[1:], A, b, cones, None, cost[0])

    def _rows(self, *parts: Any) -> Any:
        """The entries of affine expressions, by columns, as a matrix that acts on (1, x)."""
        blocks = []
        for part in parts:
            A, b = part.sparse_matrix_form(varOffsetMap=self._offsets, dense_b=True)
            rows, columns = (np.array(index, np.int64).ravel() for index in (A.I, A.J))
            linear = scipy.sparse.csr_array(
                (np.array(A.V).ravel(), (rows, columns)), (len(b), self._width)
            )
            blocks.append(scipy.sparse.hstack([scipy.sparse.csr_array(np.array(b)), linear]))
        return scipy.sparse.vstack(blocks, "csr")

    def _cone_rows(self, constraint: Any) -> tuple[Any, Any]:
        """Rows in the order of PICOS's dual, which is T'z; and T, their map into the cone."""
        same = scipy.sparse.eye_array(len(constraint), format="csr")
        if isinstance(constraint, constraints.AffineConstraint):
            if constraint.is_equality():
                return self._rows(constraint.lhs) - self._rows(constraint.rhs), same
            return self._rows(constraint.greater) - self._rows(constraint.smaller), same
        if isinstance(constraint, constraints.SOCConstraint):
            return self._rows(constraint.ub, constraint.ne), same
        if isinstance(constraint, constraints.RSOCConstraint):
            T = scipy.sparse.vstack([same[[0]] + same[[1]], same[[0]] - same[[1]], 2 * same[2:]])
            return self._rows(constraint.ub1, constraint.ub2, constraint.ne), T
        if isinstance(constraint, constraints.ExpConeConstraint):
            return self._rows(constraint.x, constraint.y, constraint.z), same[[2, 1, 0]]
        n = constraint.size[0]
        column, row = np.tril_indices(n)
        weight = np.where(row == column, 0.5, math.sqrt(0.5))[:, None]
        T = (same[row * n + column] + same[column * n + row]) * weight
        return self._rows(constraint.greater) - self._rows(constraint.smaller), T

    def _solve(self) -> Any:
        given = self.ext.options
        options = {
            "verbose": self.verbosity() > 0,
            "max_iterations": given.max_iterations,
            "time_limit": given.timelimit,
        }
        if wishes := [given[name] for name in _TOLERANCES if given[name] not in (None, _PICOS_TOL)]:
            options["tol"] = min(wishes)
        with self._stopwatch():
            result = (solve := Solve(self.int, Call(options_of(options)))).announced()
        (primal, dual, problem), primals, duals = _STATUSES[result.status], {}, {}
        if given.primals is not False and result.status is not SDPStatus.PRIMAL_INFEASIBLE:
            primals = {
                v: result.x[start : start + v.dim].tolist() for v, start in self._offsets.items()
            }
        if given.duals is not False and result.status is not SDPStatus.DUAL_INFEASIBLE:
            duals = self._duals(result.z)
        has_value = math.isfinite(result.objective)
        return solution.Solution(
            primals=primals,
            duals=duals,
            problem=self.ext,
            solver="gpuipm",
            primalStatus=primal,
            dualStatus=dual,
            problemStatus=problem,
            searchTime=self.timer,
            info={"gpuipm_result": solve.sdp_result},
            vectorizedPrimals=True,
            reportedValue=self._sign * result.objective if has_value else None,
        )

    def _duals(self, z: Array) -> dict[Any, Any]:
        found, start = {}, 0
        for constraint, T in self._maps.items():
            found[constraint], start = T.T @ z[start : start + T.shape[0]], start + T.shape[0]
        own = self.ext.constraints.values()
        return {c: cvxopt.matrix(found.get(c, np.zeros(len(c))), c.size) for c in own}


def _rank(constraint: Any) -> int:
    if isinstance(constraint, constraints.AffineConstraint) and constraint.is_equality():
        return 0
    return next(k for k, kind in enumerate(_KINDS, start=1) if isinstance(constraint, kind))

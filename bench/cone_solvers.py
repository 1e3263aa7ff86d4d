"""A cone program through each solver's own API, with its set-up, at a tolerance of 1e-7.

Each function puts the data in the form that its solver takes, and returns the call to be timed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import gpuipm
from bench.sdp_solvers import TOL

#: The status, the objective and the steps.
Call = Callable[[], tuple[str, float, int]]
_OURS = {"primal_infeasible": "infeasible", "dual_infeasible": "unbounded"}
_CLARABEL = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
_PIQP = {
    "PIQP_SOLVED": "optimal",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
}


def by_gpuipm(problem: gpuipm.ConeProgram) -> Call:
    """The time includes the checks of the data, and of the answer."""

    def call() -> tuple[str, float, int]:
        data = problem.q, problem.A, problem.b, problem.cones, problem.P, problem.offset
        result = gpuipm.solve_conic(gpuipm.ConeProgram(*data), tol=TOL)
        return _OURS.get(result.status, result.status), result.objective, result.iterations

    return call


def by_clarabel(problem: gpuipm.ConeProgram) -> Call:
    """It takes our standard form, by columns."""
    import clarabel

    cones, settings = problem.cones, clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOL
    listed = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    listed += map(clarabel.SecondOrderConeT, cones.second_order)
    listed += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    listed += [clarabel.ExponentialConeT()] * cones.exponential
    listed += map(clarabel.PowerConeT, cones.power)
    data = _upper(problem), problem.q, scipy.sparse.csc_matrix(problem.A), problem.b, listed

    def call() -> tuple[str, float, int]:
        found = clarabel.DefaultSolver(*data, settings).solve()
        status = _CLARABEL.get(str(found.status), "failed")
        return status, _value(status, found.obj_val + problem.offset), found.iterations

    return call


def by_piqp(problem: gpuipm.ConeProgram) -> Call:
    """For linear cones. It is given bounds as bounds, which is its quicker way."""
    import piqp

    A, b, zero, n = problem.A, problem.b, problem.cones.zero, len(problem.q)
    inequalities, low, high = np.arange(zero, len(b)), np.full(n, -np.inf), np.full(n, np.inf)
    is_bound = np.diff(A.indptr)[zero:] == 1
    bounds, others = inequalities[is_bound], inequalities[~is_bound]
    columns, values = A.indices[A.indptr[bounds]], A.data[A.indptr[bounds]]
    np.minimum.at(high, columns[values > 0], (b[bounds] / values)[values > 0])
    np.maximum.at(low, columns[values < 0], (b[bounds] / values)[values < 0])
    equalities, rest = scipy.sparse.csc_matrix(A[:zero]), scipy.sparse.csc_matrix(A[others])
    data = _upper(problem), problem.q, equalities, b[:zero], rest, None, b[others], low, high

    def call() -> tuple[str, float, int]:
        solver = piqp.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, TOL)
        solver.setup(*data)
        status, info = _PIQP.get(solver.solve().name, "failed"), solver.result.info
        return status, _value(status, info.primal_obj + problem.offset), info.iter

    return call


def _upper(problem: gpuipm.ConeProgram) -> Any:
    n = len(problem.q)
    return scipy.sparse.csc_matrix((n, n) if problem.P is None else scipy.sparse.triu(problem.P))


def _value(status: str, objective: float) -> float:
    return {"infeasible": math.inf, "unbounded": -math.inf}.get(status, objective)


SOLVERS = {"gpuipm": by_gpuipm, "Clarabel": by_clarabel, "PIQP": by_piqp}

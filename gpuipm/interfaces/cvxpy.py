"""gpuipm as a CVXPY solver: `problem.solve(solver=GPUIPM())`."""

import functools
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from gpuipm.conic.cones import Cones
from gpuipm.conic.problem import checked_program, require_room
from gpuipm.conic.result import ConeResult
from gpuipm.conic.solve import Solve
from gpuipm.errors import require
from gpuipm.interfaces.options import checked_options, under_our_names
from gpuipm.progress import StopReason
from gpuipm.sdp.methods.splitting.iteration import WarmStart
from gpuipm.sdp.options import METHODS
from gpuipm.sdp.result import SDPResult, SDPStatus

require("cvxpy", "cvxpy")

from cvxpy import Problem, settings  # noqa: E402
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero  # noqa: E402
from cvxpy.error import SolverError  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import defines, utilities  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver  # noqa: E402
from cvxpy.utilities.psd_utils import TriangleKind  # noqa: E402

__all__ = ["GPUIPM", "register"]

_NAME = "GPUIPM"
#: CVXPY passes this to every solver, for its own use.
_NOT_OURS = "use_quad_obj"
_STATUSES = {
    SDPStatus.OPTIMAL: settings.OPTIMAL,
    SDPStatus.NEAR_OPTIMAL: settings.OPTIMAL_INACCURATE,
    SDPStatus.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    SDPStatus.DUAL_INFEASIBLE: settings.UNBOUNDED,
    SDPStatus.UNKNOWN: settings.USER_LIMIT,
}


def register() -> None:
    """Make `solver="GPUIPM"` work, for libraries that take a solver by name.

    It does not change which solver CVXPY picks by default.
    """
    defines.SOLVER_MAP_CONIC.setdefault(_NAME, GPUIPM())
    for names in (
        defines.INSTALLED_SOLVERS,
        defines.INSTALLED_CONIC_SOLVERS,
        defines.CONIC_SOLVERS,
    ):
        if _NAME not in names:
            names.append(_NAME)


@dataclass(frozen=True)
class _Timed:
    result: ConeResult
    sdp_result: SDPResult
    setup_seconds: float
    solve_seconds: float


class GPUIPM(ConicSolver):  # type: ignore[misc]
    """Linear, quadratic and semidefinite programs, with second-order, exponential and power cones.

    The options of `gpuipm.solve_conic` may be given here, or to `problem.solve`. The `SDPResult`
    is kept as `problem.solver_stats.extra_stats`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def name(self) -> str:
        return _NAME

    def supports_quad_obj(self) -> bool:
        return True

    def import_solver(self) -> None:
        """Nothing more to import."""

    def cite(self, data: Any) -> str:
        return (
            "@phdthesis{kathuria2023, author = {T. Kathuria}, title = {Improved Interior Point "
            "Methods for Some Structured Combinatorial Problems}, school = {UC Berkeley}, "
            "number = {UCB/EECS-2023-292}, year = {2023}}"
        )

    def apply(self, problem: Any) -> Any:
        require_room(sum(constraint.size for constraint in problem.constraints))
        data, inverse_data = super().apply(problem)
        data[settings.OFFSET] = inverse_data[settings.OFFSET]
        return data, inverse_data

    def solve_via_data(
        self,
        data: Mapping[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Mapping[str, Any],
        solver_cache: Any = None,
    ) -> _Timed:
        options = under_our_names(self._options) | under_our_names(
            {k: v for k, v in solver_opts.items() if k != _NOT_OURS}
        )
        options["verbose"] = verbose or options.get("verbose", False)
        if solver_cache is not None:
            if not warm_start or _NAME not in solver_cache:
                solver_cache[_NAME] = WarmStart()
            options["warm_start"] = solver_cache[_NAME]
        start, dims = time.perf_counter(), data[self.DIMS]
        cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)
        q, A, b, P = data[settings.C], data[settings.A], data[settings.B], data.get(settings.P)
        solve = Solve(checked_options(options))
        program = checked_program(q, A, b, cones, P, data.get(settings.OFFSET, 0.0))
        ready, result = time.perf_counter(), solve.result(program)
        return _Timed(result, solve.sdp_result, ready - start, time.perf_counter() - ready)

    def invert(self, solution: _Timed, inverse_data: Any) -> Solution:
        result, status = solution.result, _STATUSES[solution.result.status]
        if result.status is SDPStatus.UNKNOWN and result.stop_reason is StopReason.STALLED:
            raise SolverError(f"Solver '{_NAME}' failed. {result.diagnosis}")
        statistics = {
            settings.SETUP_TIME: solution.setup_seconds,
            settings.SOLVE_TIME: solution.solve_seconds,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: solution.sdp_result,
        }
        duals: dict[int, Any] = {}
        zero = inverse_data[self.DIMS].zero
        for z, kind in ((result.z[:zero], self.EQ_CONSTR), (result.z[zero:], self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(z, utilities.extract_dual_value, inverse_data[kind])
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(
                status, statistics, duals if status == settings.INFEASIBLE else None
            )
        variables = {inverse_data[self.VAR_ID]: result.x}
        return Solution(status, result.objective, variables, duals, statistics)


def _solve_by(
    method: str, problem: Any, solver: Any = None, *arguments: Any, **options: Any
) -> Any:
    return problem._solve(solver or GPUIPM(), *arguments, method=method, **options)


# CVXPY keeps `method` for itself, and looks its value up among functions that have been registered.
for _method in METHODS:
    Problem.REGISTERED_SOLVE_METHODS.setdefault(_method, functools.partial(_solve_by, _method))

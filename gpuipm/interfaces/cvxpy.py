"""gpuipm as a CVXPY solver: `problem.solve(solver=GPUIPM())`."""

import inspect
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuipm.errors import InputError, require
from gpuipm.inputs import require_finite
from gpuipm.interfaces.conic import ConicProgram, ConicSolution
from gpuipm.progress import StopReason
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.methods.cost_model import iteration_work
from gpuipm.sdp.result import SDPResult, SDPStatus
from gpuipm.sdp.solve import solve_sdp

require("cvxpy", "cvxpy")

from cvxpy import settings  # noqa: E402
from cvxpy.constraints import NonNeg, SvecPSD, Zero  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import utilities  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver  # noqa: E402
from cvxpy.utilities.psd_utils import TriangleKind  # noqa: E402

__all__ = ["GPUIPM"]

_OPTIONS = sorted(set(inspect.signature(solve_sdp).parameters) - {"problem", "verbose"})
#: CVXPY passes this to every solver, for its own use.
_NOT_OURS = "use_quad_obj"
#: Variables are good to about the root of the tolerance, and CVXPY's users read them. So where
#: an iteration is this cheap, the solver aims for the fine tolerance, and settles for the usual.
_TOL, _FINE_TOL, _CHEAP = 1e-7, 1e-10, 1e7


@dataclass(frozen=True)
class _Answer:
    result: SDPResult
    accurate: bool
    solution: ConicSolution
    objective: float
    setup_seconds: float
    solve_seconds: float


class GPUIPM(ConicSolver):  # type: ignore[misc]
    """Linear, second-order cone and semidefinite programs.

    The options of `gpuipm.solve_sdp` may be given here, or to `problem.solve`. The `SDPResult`
    is kept as `problem.solver_stats.extra_stats`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def name(self) -> str:
        return "GPUIPM"

    def import_solver(self) -> None:
        """Nothing more to import."""

    def cite(self, data: Any) -> str:
        return (
            "@phdthesis{kathuria2023, author = {T. Kathuria}, title = {Improved Interior Point "
            "Methods for Some Structured Combinatorial Problems}, school = {UC Berkeley}, "
            "number = {UCB/EECS-2023-292}, year = {2023}}"
        )

    def solve_via_data(
        self,
        data: Mapping[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Mapping[str, Any],
        solver_cache: Any = None,
    ) -> _Answer:
        options = {k: v for k, v in {**self._options, **solver_opts}.items() if k != _NOT_OURS}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise InputError(f"GPUIPM has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
        start, dims = time.perf_counter(), data[self.DIMS]
        c, A, b = data[settings.C], data[settings.A], data[settings.B]
        # x <= inf says nothing, and 0 <= 1 can take its place.
        slack = np.zeros(len(b), dtype=bool)
        slack[dims.zero : dims.zero + dims.nonneg] = (
            b[dims.zero : dims.zero + dims.nonneg] == np.inf
        )
        if slack.any():
            A, b = A.multiply(~slack[:, None]), np.where(slack, 1.0, b)
        for name, values in (("c", c), ("A.data", A.data), ("b", b)):
            require_finite(values, f"CVXPY's {name}")
        program = ConicProgram(c, A, b, dims.zero, dims.nonneg, dims.psd)
        ready = time.perf_counter()
        tol = options.get("tol", _TOL)
        if iteration_work(form_of(program.problem)) < _CHEAP:
            options.setdefault("tol", _FINE_TOL)
        result = solve_sdp(program.problem, verbose=verbose, **options)
        solution = program.solution(result)
        solution.z[slack] = 0.0
        return _Answer(
            result,
            max(map(abs, result.errors)) <= tol,
            solution,
            float((c * solution.x).sum()),
            ready - start,
            time.perf_counter() - ready,
        )

    def invert(self, solution: _Answer, inverse_data: Any) -> Solution:
        result, found = solution.result, solution.solution
        statistics = {
            settings.SETUP_TIME: solution.setup_seconds,
            settings.SOLVE_TIME: solution.solve_seconds,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: result,
        }
        duals: dict[int, Any] = {}
        zero = inverse_data[self.DIMS].zero
        for z, kind in ((found.z[:zero], self.EQ_CONSTR), (found.z[zero:], self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(z, utilities.extract_dual_value, inverse_data[kind])
        status = _status(solution)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if found.infeasible else None)
        value = solution.objective + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: found.x}, duals, statistics)


def _status(answer: _Answer) -> str:
    result, solution = answer.result, answer.solution
    if solution.infeasible or solution.unbounded:
        return settings.INFEASIBLE if solution.infeasible else settings.UNBOUNDED
    if answer.accurate:
        return settings.OPTIMAL
    if result.status is SDPStatus.NEAR_OPTIMAL:
        return settings.OPTIMAL_INACCURATE
    return (
        settings.SOLVER_ERROR if result.stop_reason is StopReason.STALLED else settings.USER_LIMIT
    )

"""gpuipm as a CVXPY solver: `problem.solve(solver=GPUIPM())`."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from gpuipm.errors import require
from gpuipm.interfaces.conic.program import (
    Answer,
    our_options,
    program_of,
    require_room,
    solve_program,
)
from gpuipm.interfaces.conic.slacks import Cones
from gpuipm.progress import StopReason
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL
from gpuipm.sdp.methods.splitting.iteration import WarmStart

require("cvxpy", "cvxpy")

from cvxpy import settings  # noqa: E402
from cvxpy.constraints import SOC, ExpCone, NonNeg, SvecPSD, Zero  # noqa: E402
from cvxpy.error import SolverError  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import defines, utilities  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver  # noqa: E402
from cvxpy.utilities.psd_utils import TriangleKind  # noqa: E402

__all__ = ["GPUIPM", "register"]

_NAME = "GPUIPM"
#: CVXPY passes this to every solver, for its own use.
_NOT_OURS = "use_quad_obj"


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
    answer: Answer
    setup_seconds: float
    solve_seconds: float


class GPUIPM(ConicSolver):  # type: ignore[misc]
    """Linear, quadratic, second-order cone, exponential cone and semidefinite programs.

    The options of `gpuipm.solve_sdp` may be given here, or to `problem.solve`. The `SDPResult`
    is kept as `problem.solver_stats.extra_stats`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, SvecPSD, ExpCone]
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
        return super().apply(problem)

    def solve_via_data(
        self,
        data: Mapping[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Mapping[str, Any],
        solver_cache: Any = None,
    ) -> _Timed:
        options = our_options(self._options) | our_options(
            {k: v for k, v in solver_opts.items() if k != _NOT_OURS}
        )
        options["verbose"] = verbose or options.get("verbose", False)
        if solver_cache is not None:
            if not warm_start or _NAME not in solver_cache:
                solver_cache[_NAME] = WarmStart()
            options["warm_start"] = solver_cache[_NAME]
        start, dims = time.perf_counter(), data[self.DIMS]
        cones = Cones(dims.nonneg, dims.soc, dims.psd, dims.exp)
        c, A, b = data[settings.C], data[settings.A], data[settings.B]
        program = program_of(c, data.get(settings.P), A, b, dims.zero, cones)
        ready = time.perf_counter()
        return _Timed(solve_program(program, options), ready - start, time.perf_counter() - ready)

    def invert(self, solution: _Timed, inverse_data: Any) -> Solution:
        answer, found = solution.answer, solution.answer.values
        statistics = {
            settings.SETUP_TIME: solution.setup_seconds,
            settings.SOLVE_TIME: solution.solve_seconds,
            settings.NUM_ITERS: answer.result.iterations,
            settings.EXTRA_STATS: answer.result,
        }
        duals: dict[int, Any] = {}
        for z, kind in ((found.on_equalities, self.EQ_CONSTR), (found.on_rows, self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(z, utilities.extract_dual_value, inverse_data[kind])
        status = _status(answer)
        if status == settings.SOLVER_ERROR:
            raise SolverError(f"Solver '{_NAME}' failed. {answer.diagnosis}")
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if found.infeasible else None)
        value = answer.objective + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: found.x}, duals, statistics)


def _status(answer: Answer) -> str:
    if answer.values.infeasible or answer.values.unbounded:
        return settings.INFEASIBLE if answer.values.infeasible else settings.UNBOUNDED
    if answer.is_accurate:
        return settings.OPTIMAL
    if answer.error <= NEAR_OPTIMAL_TOL:
        return settings.OPTIMAL_INACCURATE
    has_ended = answer.result.stop_reason in (StopReason.STALLED, StopReason.CONVERGED)
    return settings.SOLVER_ERROR if has_ended else settings.USER_LIMIT

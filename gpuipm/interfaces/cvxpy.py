"""gpuipm as a CVXPY solver: `problem.solve(solver=GPUIPM())`."""

import functools
import time
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from gpuipm.arrays import array_module, to_module
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.convexity import check_quadratic
from gpuipm.conic.compiled.batch import solve_many
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.conic.problem import as_given, require_room
from gpuipm.conic.result import ConeResult
from gpuipm.conic.solve import Solve, options_of
from gpuipm.errors import InputError, require
from gpuipm.inputs import rounding_level
from gpuipm.interfaces.dpp.affine import AffineData, cones_of
from gpuipm.interfaces.dpp.instances import Instances
from gpuipm.interfaces.dpp.model import CompiledModel
from gpuipm.interfaces.dpp.result import ModelBatchResult
from gpuipm.interfaces.options import under_our_names
from gpuipm.progress import StopReason
from gpuipm.sdp.methods.splitting.iteration import WarmStart
from gpuipm.sdp.options import METHODS, Options
from gpuipm.sdp.result import SDPResult, SDPStatus

require("cvxpy", "cvxpy")

from cvxpy import Maximize, Problem, settings  # noqa: E402
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero  # noqa: E402
from cvxpy.error import DCPError, DPPError, SolverError  # noqa: E402
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import defines, utilities  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver  # noqa: E402
from cvxpy.utilities.psd_utils import TriangleKind  # noqa: E402

__all__ = ["GPUIPM", "register", "solve_batch"]

_NAME = "GPUIPM"
#: CVXPY passes this to every solver, for its own use.
_NOT_OURS = "use_quad_obj"
#: What has been worked out for CVXPY's parametrised programs and models, for as long as they last.
_PARAMETRISED = weakref.WeakKeyDictionary[Any, "_Parametrised"]()
_COMPILED = weakref.WeakKeyDictionary[Any, CompiledModel]()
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


class _BadData(SolverError, InputError):  # type: ignore[misc]
    """Programs that use CVXPY catch the first, and the second is what gpuipm promises."""


@dataclass(frozen=True)
class _Parametrised:
    """The maps that fill a DPP program's data, and what CVXPY's `apply` first made of it."""

    affine: AffineData
    data: dict[str, Any]
    inverse_data: dict[Any, Any]


@dataclass
class _Kept:
    """What one solve of a model leaves for the next."""

    warm_start: WarmStart = field(default_factory=WarmStart)
    analysed: Analysed | None = None
    #: The last entries of P that were checked. CVXPY takes a caller's word that P is semidefinite.
    convex_entries: Any = None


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

    def __eq__(self, other: object) -> bool:
        """CVXPY compiles a model again for a solver that is not equal to the last."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(_NAME)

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
        require_room(problem.constr_size)
        if (known := _PARAMETRISED.get(problem)) is None:
            data, inverse_data = super().apply(problem)
            problem = data.pop(settings.PARAM_PROB)
            if not (problem.parameters and isinstance(problem, ParamConeProg)):
                offset = inverse_data[settings.OFFSET]
                return data | {settings.PARAM_PROB: problem, settings.OFFSET: offset}, inverse_data
            known = _PARAMETRISED[problem] = _Parametrised(AffineData(problem), data, inverse_data)
        q, A, b, _, P, offset = known.affine.now()
        values = {
            settings.C: q,
            settings.A: A,
            settings.B: b,
            settings.P: P,
            settings.OFFSET: offset,
        }
        data = known.data | values | {settings.PARAM_PROB: problem}
        return data, known.inverse_data | {settings.OFFSET: offset}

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
        kept = _Kept() if solver_cache is None else solver_cache.setdefault(_NAME, _Kept())
        kept.warm_start = kept.warm_start if warm_start else WarmStart()
        start, program = time.perf_counter(), data.get(settings.PARAM_PROB)
        known = None if program is None else _PARAMETRISED.get(program)
        is_repeated = known is not None
        cones = known.affine.pattern.cones if known else cones_of(data[self.DIMS])
        q, A, b, P = data[settings.C], data[settings.A], data[settings.B], data.get(settings.P)
        try:
            given = as_given(q, A, b, cones, P, data.get(settings.OFFSET, 0.0))
            if given.P is not None and not np.array_equal(given.P.data, kept.convex_entries):
                check_quadratic(given.P, rounding_level(np.dtype(np.float32)), is_vouched_for=True)
                kept.convex_entries = given.P.data.copy() if is_repeated else None
        except InputError as error:
            raise _BadData(f"Solver '{_NAME}' cannot take this model's data: {error}") from None
        ready, chosen = (
            time.perf_counter(),
            replace(options_of(options), warm_start=kept.warm_start),
        )
        solve = Solve(given, Call(chosen), kept.analysed, is_repeated=is_repeated)
        kept.analysed = solve.analysed if is_repeated else None
        return _Timed(
            solve.announced(), solve.sdp_result, ready - start, time.perf_counter() - ready
        )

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
            return failure_solution(status, statistics, duals)
        variables = {inverse_data[self.VAR_ID]: result.x}
        return Solution(status, result.objective, variables, duals, statistics)


def solve_batch(model: Any, values: Mapping[Any, Any], **options: Any) -> ModelBatchResult:
    """Solve a model for N values of its parameters, and check each answer against its data.

    The model, its variables and its parameters keep the values that they have. An instance whose
    values hold a NaN, or lack a declared attribute, has the status "solver_error", and harms no
    other.

    Args:
        model: A CVXPY problem that follows the rules of DPP.
        values: For each parameter, an array with N first, or one value for every instance. A
            parameter that is left out has its own value. A `CallbackParam` cannot be left out.
        options: Those of `gpuipm.solve_conic`.

    Raises:
        InputError: The model is not DPP, or a shape or an option is invalid.
    """
    if not isinstance(model, Problem) or not isinstance(values, Mapping):
        raise InputError("give a CVXPY problem, and a mapping from its parameters to their values")
    chosen = options_of({"method": "compiled"} | under_our_names(options))
    return _solve_instances(model, chosen, list(values), *values.values())


@on_the_datas_device
def _solve_instances(model: Any, options: Options, keys: list[Any], *values: Any) -> Any:
    instances = Instances(compiled := _compiled(model), list(zip(keys, values, strict=True)))
    found = solve_many(compiled.analysed, instances, options)
    status = np.array(list(map(_STATUSES.__getitem__, found.status)), object)
    for index, note in found.notes.items():
        if found.status[index] is SDPStatus.UNKNOWN and note["stop_reason"] is StopReason.STALLED:
            status[index] = settings.SOLVER_ERROR
    xp, sign = array_module(found.x), -1 if isinstance(model.objective, Maximize) else 1
    has_point = to_module(xp, np.isin(status, (settings.OPTIMAL, settings.OPTIMAL_INACCURATE)))
    has_value = to_module(xp, found.status != SDPStatus.UNKNOWN)
    diagnoses = {i: own["diagnosis"] for i, own in found.notes.items() if own["diagnosis"]}
    return ModelBatchResult(
        status=status,
        objective=xp.where(has_value, sign * found.objective, np.nan),
        iterations=found.iterations,
        stop_reason=found.stop_reason,
        diagnoses=diagnoses,
        x=xp.where(has_point[:, None], found.x, np.nan),
        numbers=compiled.variables,
    )


class _Unevaluated(GPUIPM):
    """Stops at the parametrised cone program, which needs no parameter's value."""

    def apply(self, problem: Any) -> Any:
        require_room(problem.constr_size)
        if not problem.formatted:  # CVXPY 1.9 leaves the order of the rows to the solver.
            problem = self.format_constraints(problem, self.EXP_CONE_ORDER)
        return {settings.PARAM_PROB: problem}, {}


def _compiled(model: Any) -> CompiledModel:
    if model not in _COMPILED:
        try:
            twin = Problem(model.objective, model.constraints)
            data, chain, _ = twin.get_problem_data(_Unevaluated(), enforce_dpp=True)
        except (DCPError, DPPError, SolverError) as error:
            raise InputError(
                f"the model must be convex, continuous and DPP. CVXPY says: {error}"
            ) from None
        _COMPILED[model] = CompiledModel(model, data[settings.PARAM_PROB], chain.reductions)
    return _COMPILED[model]


def _solve_by(
    method: str, problem: Any, solver: Any = None, *arguments: Any, **options: Any
) -> Any:
    if not (isinstance(solver, GPUIPM) or solver is None or str(solver).upper() == _NAME):
        raise InputError(f"method={method!r} is one of {_NAME}'s, but the solver is {solver}")
    own = solver._options if isinstance(solver, GPUIPM) else {}
    return problem.solve(GPUIPM(**own | {"method": method}), *arguments, **options)


# CVXPY keeps `method` for itself, and looks its value up among functions that have been registered.
for _method in METHODS:
    Problem.REGISTERED_SOLVE_METHODS.setdefault(_method, functools.partial(_solve_by, _method))

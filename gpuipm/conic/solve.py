"""`solve_conic`: the engine where it applies, and then the block solver."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend.selection import home_of, on_the_datas_device
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.judge import better, judge, unproved
from gpuipm.conic.certificate.rounding import misses_rounding, warn_of_rounding
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.conic.compiled.single import Compiled
from gpuipm.conic.diagnosis import diagnose
from gpuipm.conic.lowering.results import as_dual_result
from gpuipm.conic.lowering.versions import solve_in_blocks
from gpuipm.conic.problem import ConeProgram, given_of, program_of, without_rounding
from gpuipm.conic.program import Candidate, Given, Judgement, Program
from gpuipm.conic.restating.attempts import Attempts
from gpuipm.conic.result import ConeResult
from gpuipm.errors import InputError
from gpuipm.progress import StopReason
from gpuipm.sdp.options import DEFAULT_TOL, Options
from gpuipm.sdp.result import SDPIteration, SDPResult, SDPStatus
from gpuipm.sdp.small import method_name

#: Variables are good to about the root of the tolerance, and modellers read them. So where
#: iterations are cheap and the tolerance is the usual one, the methods aim for this.
FINE_TOL = 1e-10


@on_the_datas_device
def solve_conic(
    problem: ConeProgram,
    *,
    method: str = "auto",
    tol: float = DEFAULT_TOL,
    presolve: bool = True,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    backend: str | None = None,
    verbose: bool = False,
    callback: Callable[[SDPIteration], object] | None = None,
    delta: float | None = None,
    radius: float | None = None,
) -> ConeResult:
    """Solve a linear, quadratic or other cone program, and check the answer against its data.

    A limit, a stall or Ctrl-C returns the best iterate, and `stop_reason` says which it was.

    Args:
        problem: From `ConeProgram` or `read_cbf`.
        tol: The largest relative error that counts as optimal: in each constraint beside its own
            terms, likewise in the dual, and in the gap.
        method, presolve, max_iterations, time_limit, backend, verbose, callback, delta, radius:
            As for `solve_sdp`.

    Raises:
        InputError: An option is invalid, or the solve cannot fit in memory.
        BackendError: CUDA was asked for, and is missing or out of memory.
    """
    given = given_of(problem)
    options = Options(
        method=method, tol=tol, presolve=presolve, max_iterations=max_iterations,
        time_limit=time_limit, backend=backend, verbose=verbose, callback=callback,
        delta=delta, radius=radius, aim=FINE_TOL if tol == DEFAULT_TOL else None,
    )  # fmt: skip
    return Solve(given, Call(options, problem.home)).announced()


OPTIONS = sorted(set(inspect.signature(solve_conic).parameters) - {"problem"})


def options_of(given: Mapping[str, Any]) -> Options:
    """From keywords of `solve_conic`. With no tolerance given, the methods aim for a finer one."""
    if unknown := sorted(set(given) - set(OPTIONS)):
        raise InputError(f"there is no option {unknown[0]!r}; there are {', '.join(OPTIONS)}")
    return Options(**given, aim=None if "tol" in given else FINE_TOL)


class Solve:
    """Making one solves a program.

    An improving ray proves it unbounded only beside a feasible point. A huge solution may be
    feasible only thanks to rounding. In both cases the constraints are also solved by themselves.

    Attributes:
        result: What the caller gets.
        analysed: The engine's analysis of the pattern, if one was given or made. Passing it to the
            next solve spares that the work.
        misses_rounding: Whether the answer misses a row that was left out as rounding.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, given: Given, call: Call, analysed: Analysed | None = None, *,
        is_repeated: bool = False, first: Candidate | None = None, wants_a_point: bool = True,
    ) -> None:  # fmt: skip
        """A program that `is_repeated`, with other values, is worth the engine's compiling.

        Any `first` candidate, which another solve has found, is tried before any method. Unless
        the caller `wants_a_point`, a ray of unboundedness stands by itself.
        """
        self._call, tol = call, call.options.tol
        self._given, rounding = without_rounding(given)
        self._compiled = Compiled(call, self._given, analysed, is_repeated=is_repeated)
        self.analysed, diagnosis = self._compiled.analysed, ""
        found = judge(self._program, first, tol) if first else None
        if found is None or not found.is_proof:
            found = self._first_answer(self._compiled, self._given, lambda: self._program)
        if not found.is_sure or given.cones.semidefinite:
            found = self._settled(self._program, found)
        if found.status is SDPStatus.DUAL_INFEASIBLE and wants_a_point:
            found, diagnosis = self._with_a_feasible_point(found)
        elif found.is_excused:
            other = self._feasibility(wants_a_point=False)
            found = other if other.status is SDPStatus.PRIMAL_INFEASIBLE else found
        if not found.is_proof and found.details is None:  # It is a ray that does not hold.
            found = unproved(self._program, found, tol)
        self._sdp_result, self.result = found.sdp_result, self._result(found, diagnosis)
        x, is_ray = found.candidate.x, found.candidate.is_x_ray
        self.misses_rounding = (
            rounding is not None
            and not found.candidate.is_z_ray
            and bool(misses_rounding(program_of(given), rounding, x, tol, is_ray=is_ray))
        )

    def announced(self) -> ConeResult:
        """The result, after any warning that the caller should have."""
        if self.misses_rounding:
            warn_of_rounding()
        return self.result

    @property
    def sdp_result(self) -> SDPResult:
        """That of the SDP which the program became, for modelling tools to pass on."""
        return self._sdp_result or as_dual_result(self._given, self.result)

    @cached_property
    def _program(self) -> Program:
        return program_of(self._given)

    def _first_answer(
        self, compiled: Compiled, given: Given, program: Callable[[], Program]
    ) -> Judgement:
        """`program` is the same in the block solver's form, which the engine seldom needs."""
        found = compiled.solve(given, program)
        if found is not None and (found.is_proof or self._call.is_stopped()):
            return found
        return better(found, solve_in_blocks(self._call, program()))

    def _settled(self, program: Program, first: Judgement) -> Judgement:
        def solve(other: Program) -> Judgement:
            given = Given(other.q, other.A, other.b, other.layout.cones, other.P, other.offset)
            compiled = Compiled(self._call, given, self.analysed, is_repeated=False)
            return self._first_answer(compiled, given, lambda: other)

        return Attempts(self._call, program, solve).settle(first)

    def _with_a_feasible_point(self, ray: Judgement) -> tuple[Judgement, str]:
        """The ray, if there is such a point; or else a proof that there is none, or a diagnosis."""
        found, tol = self._feasibility(wants_a_point=True), self._call.options.tol
        if found.status is SDPStatus.PRIMAL_INFEASIBLE:
            return found, ""
        is_feasible = found.details is not None and found.errors[0] <= tol
        if found.is_proof or (is_feasible and found.details and not found.details.are_doubtful):
            return ray, ""
        advice = diagnose(self._program, found, self._call.reason)
        point = judge(self._program, Candidate(found.candidate.x, 0 * found.candidate.z), tol)
        return replace(point, status=SDPStatus.UNKNOWN, sdp_result=found.sdp_result), (
            "The problem is infeasible or unbounded: the objective falls without end in some "
            f"direction, but no feasible point was found. {advice}"
        )

    def _feasibility(self, *, wants_a_point: bool) -> Judgement:
        """Any point that meets the constraints; or the least, if that one is huge."""
        given, call, zero = self._given, self._call, np.zeros(len(self._given.q))
        search = replace(self._program, q=zero, P=None, offset=0.0)
        found = judge(search, Candidate(zero, np.zeros(len(given.b))), call.options.tol)
        if not found.is_proof and not call.is_stopped():
            P = None if given.P is None else 0 * given.P  # The engine's pattern has its entries.
            flat = given._replace(q=zero, P=P, offset=0.0)
            found = self._first_answer(self._compiled, flat, lambda: search)
        if found.is_excused and not call.is_stopped():
            search = replace(search, P=scipy.sparse.eye_array(len(zero), format="csr"))
            found = solve_in_blocks(call, search)
        is_ray = found.is_proof and found.details is None
        return self._settled(search, found) if wants_a_point or is_ray else found

    def _result(self, found: Judgement, diagnosis: str) -> ConeResult:
        call, x, z, own = self._call, found.candidate.x, found.candidate.z, found.sdp_result
        if found.details is not None:
            s = found.details.s.reshape(-1)
            objectives = found.details.objective.item(), found.details.dual_objective.item()
        elif found.status is SDPStatus.PRIMAL_INFEASIBLE:
            s, objectives = np.zeros(len(z)), (np.inf, np.inf)
        else:
            s, objectives = np.array(found.candidate.s), (-np.inf, -np.inf)
        if not (found.is_proof or diagnosis):
            diagnosis = diagnose(self._program, found, call.reason)
        put = home_of(call.home).put
        return ConeResult(
            status=found.status,
            stop_reason=StopReason.CONVERGED if found.is_proof else call.reason,
            objective=objectives[0],
            dual_objective=objectives[1],
            errors=found.errors,
            x=put(x),
            s=put(s),
            z=put(z),
            method=own.method if own else method_name(call.options),
            backend=own.backend if own else "cpu",
            iterations=call.monitor.iterations,
            history=tuple(call.monitor.history),
            diagnosis=diagnosis,
        )

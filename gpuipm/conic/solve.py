"""`solve_conic`: try versions of a program until an answer passes on the caller's data."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.algebra import dot
from gpuipm.backend import Array
from gpuipm.backend.cpu.compiled import never_interpreting
from gpuipm.backend.selection import check_backend, home_of, on_the_datas_device
from gpuipm.conic.certificate import RayConditions, solution_errors
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.conic.compiled.single import aims_for, solve_alone
from gpuipm.conic.diagnosis import diagnose
from gpuipm.conic.loose import Guesses
from gpuipm.conic.lowering.solve import Lowered
from gpuipm.conic.problem import ConeProgram, given_of, program_of
from gpuipm.conic.program import Candidate, Given, Judgement, Program
from gpuipm.conic.rays import sharpened
from gpuipm.conic.result import ConeResult
from gpuipm.conic.scaling import Scaling
from gpuipm.engine.run import may_suit
from gpuipm.errors import InputError, TooLargeError
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate.points import status_of
from gpuipm.sdp.options import DEFAULT_TOL, Options
from gpuipm.sdp.result import SDPIteration, SDPResult, SDPStatus
from gpuipm.sdp.small import method_name

#: Variables are good to about the root of the tolerance, and modellers read them. So where
#: iterations are cheap and the tolerance is the usual one, the methods aim for this.
FINE_TOL = 1e-10
#: The unreduced form is tried if it has at most this many times the constraints, plus a few.
_GROWTH, _FEW = 4, 1000

_Answer = tuple[Judgement, SDPResult | None]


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
    return Solve(options, problem.home).result(given)


OPTIONS = sorted(set(inspect.signature(solve_conic).parameters) - {"problem"})


def options_of(given: Mapping[str, Any]) -> Options:
    """From keywords of `solve_conic`. With no tolerance given, the methods aim for a finer one."""
    if unknown := sorted(set(given) - set(OPTIONS)):
        raise InputError(f"there is no option {unknown[0]!r}; there are {', '.join(OPTIONS)}")
    return Options(**given, aim=None if "tol" in given else FINE_TOL)


class Solve:
    """One call. All the solves that it makes share one history, and one set of limits.

    Attributes:
        analysed: The engine's analysis of the pattern, if one was given or made. A caller that
            passes it to the next call spares that the work.
        sdp_result: That of the SDP whose answer was returned; or None, if it was the engine's.
    """

    sdp_result: SDPResult | None = None

    def __init__(
        self, options: Options, home: Array | None = None, analysed: Analysed | None = None
    ) -> None:
        self._options, self._home, self.analysed = options, home, analysed
        self._monitor = Monitor[SDPIteration](
            verbose=options.verbose,
            callback=options.callback,
            time_limit=options.time_limit,
            max_iterations=options.max_iterations,
        )
        #: Why no more may be tried, once that is so.
        self._limit: StopReason | None = None

    @np.errstate(all="ignore")
    def result(self, given: Given, *, is_repeated: bool = False) -> ConeResult:
        """Solve it. A program that `is_repeated`, with other values, is worth the engine's compiling.

        An improving ray proves it unbounded only beside a feasible point. A huge solution may be
        feasible only thanks to rounding. In both cases the constraints are solved by themselves.
        """
        program, diagnosis = functools.cache(lambda: program_of(given)), ""
        found = self._by_engine(given, program, is_repeated=is_repeated)
        if found is None or not (found.is_proof or self._is_stopped()):
            first = found and (found, None)
            found, self.sdp_result = self._better(
                first, (self._with_guesses(program()), self.sdp_result)
            )
        if found.status is SDPStatus.DUAL_INFEASIBLE:
            found, diagnosis = self._with_a_feasible_point(program(), found)
        elif found.is_excused:
            other = self._feasibility(program())
            found = other if other.status is SDPStatus.PRIMAL_INFEASIBLE else found
        if found.is_proof:
            return self._result(found, StopReason.CONVERGED, "")
        reason = self._limit or StopReason.STALLED
        if found.details is None:  # It is a ray that does not hold.
            point = Candidate(found.candidate.x, found.candidate.z)
            found = replace(_judge(program(), point, self._options.tol), status=SDPStatus.UNKNOWN)
        return self._result(found, reason, diagnosis or diagnose(program(), found, reason))

    def _by_engine(
        self, given: Given, program: Callable[[], Program], *, is_repeated: bool
    ) -> Judgement | None:
        """None if it is not for the engine. Unasked, that takes only what is repeated or tiny."""
        options, (m, n) = self._options, given.A.shape
        only_tiny = options.method == "auto" and not (is_repeated or self.analysed)
        kind = check_backend(options.backend)[0]
        if (
            options.method not in ("auto", "compiled")
            or kind == "cuda"
            or (only_tiny and not options.presolve)
        ):
            return None
        if not (self.analysed and self.analysed.fits(given)):
            if not may_suit(given.cones, m + n, given.entries, 1, only_tiny):
                return None
            with never_interpreting(options.method == "compiled"):
                self.analysed = Analysed(given, only_tiny=only_tiny)
        if not (self.analysed.engine and self.analysed.engine.suits_one):
            return None
        found, self._limit = solve_alone(
            self.analysed,
            given,
            options,
            aims_for(options, is_repeated=not only_tiny),
            self._monitor,
            lambda ray: _judge(program(), ray, options.tol),
        )
        return found

    def _with_a_feasible_point(self, program: Program, ray: Judgement) -> tuple[Judgement, str]:
        """The ray, if there is such a point; or else a proof that there is none, or a diagnosis."""
        found, z = self._feasibility(program), np.zeros(len(program.b))
        if found.status is SDPStatus.PRIMAL_INFEASIBLE:
            return found, ""
        is_near = found.errors[0] <= self._options.tol
        if found.is_proof or (is_near and found.details and not found.details.is_excused):
            return ray, ""
        point = _judge(program, Candidate(found.candidate.x, z), self._options.tol)
        advice = diagnose(_without_objective(program), found, self._limit or StopReason.STALLED)
        return replace(point, status=SDPStatus.UNKNOWN), (
            "The problem is infeasible or unbounded: the objective falls without end in some "
            f"direction, but no feasible point was found. {advice}"
        )

    def _feasibility(self, program: Program) -> Judgement:
        """Any point that meets the constraints; or the least, if that one is huge."""
        before, search = self.sdp_result, _without_objective(program)
        found = _judge(search, Candidate(search.q, np.zeros(len(search.b))), self._options.tol)
        if not found.is_proof and not self._is_stopped():
            found = self._with_guesses(search)
        if found.is_excused and not self._is_stopped():
            squares = scipy.sparse.eye_array(len(search.q), format="csr")
            found = self._with_guesses(replace(search, P=squares))
        if found.status is not SDPStatus.PRIMAL_INFEASIBLE:
            self.sdp_result = before
        return found

    def _with_guesses(self, program: Program) -> Judgement:
        """Without its huge bounds and costs; and then with as many of them as prove to matter."""
        guesses, best = Guesses(program), None
        while True:
            rest = guesses.program()
            found = own = self._in_each_version(rest)
            if rest is not program:
                restored = guesses.restore(own.candidate)
                found = _judge(program, restored, self._options.tol)
            best = self._better(best, (found, self.sdp_result))
            if found.is_proof or not guesses.are_made or self._is_stopped():
                found, self.sdp_result = best
                return found
            guesses.take_back(restored if own.is_proof else None)

    def _in_each_version(self, program: Program) -> Judgement:
        """The first proof; or the smallest error, once the versions or the limits run out."""
        best = None
        for lowered, scaling in self._versions(program):
            try:
                best = self._better(best, self._solve(program, lowered, scaling))
            except TooLargeError:
                if best is None:
                    raise
            if best[0].is_proof or self._is_stopped():
                break
        assert best is not None
        found, self.sdp_result = best
        return found

    @staticmethod
    def _better(old: _Answer | None, new: _Answer) -> _Answer:
        return new if old is None or new[0].is_proof or new[0].error < old[0].error else old

    def _versions(self, program: Program) -> Iterator[tuple[Lowered, Scaling | None]]:
        """Scaled and reduced; then without the reduction; and then in the caller's own units."""
        scaling, cones, n = Scaling(program), program.layout.cones, len(program.q)
        if (
            not cones.semidefinite
        ):  # The sparse Newton system gains less from presolve than it costs.
            yield Lowered(scaling.program, reduced=False, smaller=True, presolve=False), scaling
        yield (first := Lowered(scaling.program, reduced=True, smaller=True)), scaling
        if first.is_changed and n <= _GROWTH * len(first.form.b) + _FEW:
            yield Lowered(scaling.program, reduced=False, smaller=False), scaling
        if not scaling.is_trivial:
            yield Lowered(replace(program, offset=0.0), reduced=True, smaller=True), None

    def _solve(
        self, program: Program, lowered: Lowered, scaling: Scaling | None
    ) -> tuple[Judgement, SDPResult]:
        monitor, weight = self._monitor, scaling.weight if scaling else 1.0

        def judge(found: Candidate) -> Judgement:
            found = scaling.restore(found) if scaling else found
            return _judge(program, found, self._options.tol, scaling)

        def report(record: SDPIteration) -> bool:
            self._limit = monitor.report(
                replace(
                    record,
                    iteration=len(monitor.history),
                    objective=record.objective / weight + program.offset,
                    dual_objective=record.dual_objective / weight + program.offset,
                    seconds=monitor.seconds,
                )
            )
            return self._limit in (StopReason.INTERRUPTED, StopReason.ITERATION_LIMIT)

        left = None if self._options.time_limit is None else monitor.seconds_left
        options = replace(self._options, verbose=False, max_iterations=None, time_limit=left)
        found, result = lowered.solve(options, judge, report, self._home)
        if result.stop_reason in (StopReason.INTERRUPTED, StopReason.TIME_LIMIT):
            self._limit = self._limit or result.stop_reason
            result = replace(result, stop_reason=self._limit)
        return found, result

    def _is_stopped(self) -> bool:
        if self._limit is None and self._monitor.out_of_time:
            self._limit = StopReason.TIME_LIMIT
        return self._limit is not None

    def _result(self, found: Judgement, reason: StopReason, diagnosis: str) -> ConeResult:
        x, z, put, own = (
            found.candidate.x,
            found.candidate.z,
            home_of(self._home).put,
            self.sdp_result,
        )
        if found.details is not None:
            s = found.details.s.reshape(-1)
            objectives = found.details.objective.item(), found.details.dual_objective.item()
        elif found.status is SDPStatus.PRIMAL_INFEASIBLE:
            s, objectives = np.zeros(len(z)), (np.inf, np.inf)
        else:
            s, objectives = np.array(found.candidate.s), (-np.inf, -np.inf)
        return ConeResult(
            status=found.status,
            stop_reason=reason,
            objective=objectives[0],
            dual_objective=objectives[1],
            errors=found.errors,
            x=put(x),
            s=put(s),
            z=put(z),
            method=own.method if own else method_name(self._options),
            backend=own.backend if own else "cpu",
            iterations=self._monitor.iterations,
            history=tuple(self._monitor.history),
            diagnosis=diagnosis,
        )


def _without_objective(program: Program) -> Program:
    return replace(program, q=np.zeros(len(program.q)), P=None, offset=0.0)


def _judge(
    program: Program, found: Candidate, tol: float, units: Scaling | None = None
) -> Judgement:
    """What a candidate proves. A ray is first made exact, and is scaled to fall by one."""
    x, z = found.x, found.z
    if not (found.is_x_ray or found.is_z_ray):
        errors = solution_errors(program, x, z)
        return Judgement(found, status_of(max(errors.summary), tol), errors)
    if found.is_z_ray:
        conditions, w, sizes = RayConditions.for_z(program), z, units.rows if units else None
    else:
        conditions = RayConditions.for_x(program)
        w = np.append(x, np.where(program.b < np.inf, -(program.A @ x), 0.0))
        sizes = np.append(units.columns, units.slacks) if units else None
    ray = (
        w
        if conditions.hold(w)
        else sharpened(conditions, w, np.ones(len(w)) if sizes is None else sizes)
    )
    if ray is None:
        return Judgement(found, SDPStatus.UNKNOWN)
    ray = ray / -dot(conditions.c, ray)
    if found.is_z_ray:
        return Judgement(Candidate(np.zeros(len(x)), ray, found.claim), found.claim)
    return Judgement(Candidate(ray[: len(x)], 0 * z, found.claim, ray[len(x) :]), found.claim)

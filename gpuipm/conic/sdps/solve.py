"""`solve_sdp`: the block solver, and then the rules that every cone program is held to."""

import math
from collections.abc import Callable
from dataclasses import replace

from gpuipm import deadline
from gpuipm.backend import CPU, Backend
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.leeway import AMPLE, SINGLE
from gpuipm.conic.sdps.conversion import AsDual, AsPrimal
from gpuipm.conic.sdps.doubts import Doubts
from gpuipm.conic.solve import Solve
from gpuipm.errors import InputError, TooLargeError
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.problem import SDP
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.options import Options
from gpuipm.sdp.plan import Attempt
from gpuipm.sdp.result import SDPIteration, SDPResult, SDPStatus
from gpuipm.sdp.solve import first_attempt, on_host, solve_with

_INFINITIES = {SDPStatus.PRIMAL_INFEASIBLE: -math.inf, SDPStatus.DUAL_INFEASIBLE: math.inf}


@on_the_datas_device
def solve_sdp(
    problem: SDP,
    *,
    method: str = "auto",
    tol: float = 1e-7,
    presolve: bool = True,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    backend: str | None = None,
    verbose: bool = False,
    callback: Callable[[SDPIteration], object] | None = None,
    delta: float | None = None,
    radius: float | None = None,
) -> SDPResult:
    """Solve a semidefinite program, and check the answer against its data.

    A limit, a stall or Ctrl-C returns the best iterate, and `stop_reason` says which it was.

    Args:
        problem: From `SDP`, `SDP.from_blocks` or `read_sdp`.
        method: "primal-dual" solves anything. "dual-barrier" is the thesis's method with long
            steps, and "short-step" the same with its constants. "splitting" needs no Hessian,
            and "low-rank" no dense X, where the diagonal is fixed. "compiled" is the quickest
            for a loop over small problems, after a first compilation. "auto" picks by cost, and
            falls back to "primal-dual".
        tol: The largest DIMACS error that counts as optimal.
        presolve: Whether to use exact reformulations first.
        max_iterations: Stop after this many steps.
        time_limit: Seconds for the whole call.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
        verbose: Print a line an iterate on standard error.
        callback: Called with each record of the history. Return True to stop.
        delta: For "short-step": the accuracy, at most 0.01. The default is 1e-5.
        radius: For "short-step": a bound R on the norm of every feasible X. By default it is
            derived from constraints that fix the trace.

    Raises:
        InputError: An option is invalid, or the solve cannot fit in memory.
        BackendError: CUDA was asked for, and is missing or out of memory.
    """
    if not isinstance(problem, SDP):
        raise InputError(
            "problem must be an SDP, from gpuipm.SDP or gpuipm.read_sdp, "
            f"not {type(problem).__name__}"
        )
    options = Options(
        method=method,
        tol=tol,
        presolve=presolve,
        max_iterations=max_iterations,
        time_limit=time_limit,
        backend=backend,
        verbose=verbose,
        callback=callback,
        delta=delta,
        radius=radius,
    )
    return solve_with(problem, options, run=settled_attempt)[0]


def settled_attempt(
    form: Form, engine: Backend, monitor: Monitor[SDPIteration], options: Options
) -> Attempt:
    """A rough ray, a row of rounding or a forced zero sends the SDP on as a cone program."""
    doubts = Doubts(form)
    if doubts.of_rounding:
        return _as_a_program(AsPrimal(on_host(form), None), on_host(form), None, monitor, options)
    attempt = first_attempt(form, engine, monitor, options)
    verdict, is_solved = attempt.verdict, attempt.verdict.status is SDPStatus.OPTIMAL
    may_go_on = is_solved or attempt.stop_reason is StopReason.STALLED
    has_dual_face = doubts.of_S and not (verdict.cliques or len(form.columns.triples))
    if verdict.status is SDPStatus.PRIMAL_INFEASIBLE:
        checker = Checker(form, Scales.of(form), verdict.cliques)
        if checker.is_exact_y_ray(verdict.point, AMPLE * max(options.tol, SINGLE)):
            return attempt
    elif not verdict.is_ray and not (may_go_on and (doubts.of_X or has_dual_face)):
        return attempt
    try:
        host = on_host(form)
        is_primal = verdict.is_ray or doubts.of_X
        converted = AsPrimal(host, verdict.cliques) if is_primal else AsDual(host)
        return _as_a_program(converted, host, attempt, monitor, options)
    except TooLargeError:
        return replace(attempt, verdict=replace(verdict, status=SDPStatus.UNKNOWN))


def _as_a_program(
    converted: AsPrimal | AsDual, form: Form, first: Attempt | None,
    monitor: Monitor[SDPIteration], options: Options,
) -> Attempt:  # fmt: skip
    verdict: Verdict | None = CPU.put(first.verdict) if first else None
    offered = None
    if verdict and verdict.is_proof:
        offered = converted.candidate(verdict.point, verdict.status)
    call, records = Call(options, monitor=monitor), len(monitor.history)
    with monitor.restating(converted.restate), deadline.lifted():
        solve = Solve(converted.given, call, first=offered, wants_a_point=False)
    result, cliques = solve.announced(), verdict.cliques if verdict else None
    if first and offered and result.status is SDPStatus.OPTIMAL and result.x is offered.x:
        return first
    point, status = converted.solution(result)
    found = Checker(form, Scales.of(form), cliques).solution(point, 0.0, by_own_terms=False)
    found = replace(found, status=status, error=max(result.errors))
    if found.is_ray:
        found = replace(found, objective=_INFINITIES[status], dual_objective=_INFINITIES[status])
    method = first.method if first and len(result.history) == records else result.method
    return Attempt(method, found, result.stop_reason)

"""`solve_sdp`: check the options, try methods in turn, and return the best certified answer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Backend
from gpuipm.backend.selection import choose_backend, home_of, run_on
from gpuipm.errors import InputError
from gpuipm.options import check_choice, check_positive
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp import cost_model
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.dual_barrier import solve_dual_barrier
from gpuipm.sdp.embedding import Embedding
from gpuipm.sdp.hermitian import folded
from gpuipm.sdp.layout import CallerLayout
from gpuipm.sdp.prepared import Prepared
from gpuipm.sdp.primal_dual import solve_primal_dual
from gpuipm.sdp.problem import SDP
from gpuipm.sdp.result import SDPIteration, SDPResult
from gpuipm.sdp.scales import Scales
from gpuipm.sdp.short_step import solve_short_step
from gpuipm.sdp.tracker import Outcome

METHODS = ("auto", "primal-dual", "dual-barrier", "short-step")

#: The embedding's gap ends at delta^2, so float64 allows little less than this.
_DEFAULT_DELTA = 1e-5


@dataclass(frozen=True)
class _Attempt:
    method: str
    verdict: Verdict
    stop_reason: StopReason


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
            steps, and "short-step" the same with its constants. "auto" picks one of the first
            two by cost, and falls back to "primal-dual".
        tol: The largest DIMACS error that counts as optimal.
        presolve: Whether to use exact reformulations first.
        max_iterations: Stop after this many steps.
        time_limit: Stop at the first iterate after this many seconds.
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
    check_choice("method", method, METHODS)
    check_positive("tol", tol, below=1)
    _check_short_step_options(method, delta, radius)
    monitor = Monitor(
        verbose=verbose,
        callback=callback,
        time_limit=time_limit,
        max_iterations=max_iterations,
        restate=SDPIteration.negated if problem.minimize else None,
    )

    def solve(engine: Backend) -> SDPResult:
        monitor.history.clear()
        # Overflow on the way to a ray is ordinary, and a NaN ends a method as a stall.
        with np.errstate(all="ignore"), home_of(problem.b).active():
            if method == "short-step":
                best = _short_step(problem, engine, monitor, tol, delta or _DEFAULT_DELTA, radius)
            else:
                best = _best(_attempts(problem, engine, monitor, method, tol, presolve))
        return _result(problem, best, engine, monitor)

    work = cost_model.iteration_work(problem)
    return run_on(choose_backend(backend, work=work, data=problem.b), solve)


def _check_short_step_options(method: str, delta: float | None, radius: float | None) -> None:
    for name, value in (("delta", delta), ("radius", radius)):
        if value is not None:
            if method != "short-step":
                raise InputError(f"{name} is an option of the method 'short-step' only")
            check_positive(name, value)
    if delta is not None and not 1e-8 <= delta <= 0.01:
        raise InputError(f"delta must be between 1e-8 and 0.01, not {delta!r}")


def _attempts(
    problem: SDP,
    engine: Backend,
    monitor: Monitor[SDPIteration],
    method: str,
    tol: float,
    presolve: bool,
) -> Iterator[_Attempt]:
    """The methods to try, each run only if the one before it settled nothing."""
    prepared = Prepared(problem, engine, tol, presolve=presolve)

    def attempt(name: str, outcome: Outcome) -> _Attempt:
        return _Attempt(name, prepared.certify(outcome), outcome.stop_reason)

    if method == "auto" and cost_model.prefers_dual_barrier(prepared.model):
        # Finding a feasible y, or undoing a jam, takes many steps: too many at full cost.
        wary = not cost_model.has_maintained_hessian(prepared.model)
        outcome = solve_dual_barrier(prepared.model, monitor, prepared.tol, wary=wary)
        if monitor.history or outcome.stop_reason is not StopReason.STALLED:
            yield attempt("dual-barrier", outcome)
    name = "primal-dual" if method == "auto" else method
    run = solve_primal_dual if name == "primal-dual" else solve_dual_barrier
    outcome = run(prepared.model, monitor, prepared.tol)
    yield attempt(name, outcome)
    if outcome.stop_reason is StopReason.CONVERGED and prepared.reductions:
        # The presolved problem was solved, but its answer did not carry over.
        prepared = Prepared(problem, engine, tol, presolve=False)
        yield attempt(name, run(prepared.model, monitor, prepared.tol))


def _best(attempts: Iterator[_Attempt]) -> _Attempt:
    """The first proof; or the smallest error, once attempts run out or the caller stops them."""
    tried, reason = [], StopReason.STALLED
    for attempt in attempts:
        if attempt.verdict.is_proof:
            return attempt
        tried.append(attempt)
        if attempt.stop_reason not in (StopReason.CONVERGED, StopReason.STALLED):
            reason = attempt.stop_reason
            break
    best = min(tried, key=lambda attempt: attempt.verdict.error)
    return _Attempt(best.method, best.verdict, reason)


def _short_step(
    problem: SDP,
    engine: Backend,
    monitor: Monitor[SDPIteration],
    tol: float,
    delta: float,
    radius: float | None,
) -> _Attempt:
    home = home_of(problem.b)
    embedding = Embedding(problem, home, delta, radius)
    model = Prepared(embedding.problem, engine, tol, presolve=False).model
    outcome = solve_short_step(model, monitor, delta)
    point = embedding.restore(home.put(outcome.point or model.zero_point()))
    verdict = Checker(problem, Scales.of(problem), home).solution(point, tol)
    return _Attempt("short-step", verdict, outcome.stop_reason)


def _result(
    problem: SDP, attempt: _Attempt, engine: Backend, monitor: Monitor[SDPIteration]
) -> SDPResult:
    verdict, layout = attempt.verdict, CallerLayout(problem.sizes)
    X, S, sign = (
        layout.split(verdict.point.X),
        layout.split(verdict.point.S),
        -1 if problem.minimize else 1,
    )
    for block in problem.complex_blocks:
        X[block], S[block] = folded(X[block]), folded(S[block]) / 2
    return SDPResult(
        status=verdict.status,
        stop_reason=attempt.stop_reason,
        objective=sign * verdict.objective + 0.0,  # Never -0.0.
        dual_objective=sign * verdict.dual_objective + 0.0,
        errors=verdict.errors,
        X=X,
        free=verdict.point.free,
        y=sign * verdict.point.y,
        S=S,
        method=attempt.method,
        backend=engine.name,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
    )

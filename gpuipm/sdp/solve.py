"""`solve_sdp`: check the options, run a method, and certify what it found."""

from collections.abc import Callable

import numpy as np

from gpuipm.backend import CPU
from gpuipm.errors import InputError
from gpuipm.options import check_choice, check_positive
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.layout import CallerLayout
from gpuipm.sdp.prepared import Prepared
from gpuipm.sdp.primal_dual import solve_primal_dual
from gpuipm.sdp.problem import SDP
from gpuipm.sdp.result import SDPIteration, SDPResult

METHODS = ("auto", "primal-dual")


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
) -> SDPResult:
    """Solve a semidefinite program, and check the answer against its data."""
    if not isinstance(problem, SDP):
        raise InputError(
            f"problem must be an SDP, from gpuipm.SDP or gpuipm.read_sdp, "
            f"not {type(problem).__name__}"
        )
    check_choice("method", method, METHODS)
    check_positive("tol", tol, below=1)
    monitor = Monitor(
        verbose=verbose, callback=callback, time_limit=time_limit, max_iterations=max_iterations
    )
    engine = home = CPU
    # Overflow on the way to a ray is ordinary, and a NaN ends the method as a stall.
    with np.errstate(all="ignore"):
        prepared = Prepared(problem, engine, home, tol, presolve=presolve)
        outcome = solve_primal_dual(prepared.model, monitor, tol)
        verdict, reason = prepared.certify(outcome), outcome.stop_reason
        if reason is StopReason.CONVERGED and not verdict.is_proof and prepared.reductions:
            prepared = Prepared(problem, engine, home, tol, presolve=False)
            outcome = solve_primal_dual(prepared.model, monitor, tol)
            second, reason = prepared.certify(outcome), outcome.stop_reason
            verdict = second if second.is_proof or second.error < verdict.error else verdict
    if reason is StopReason.CONVERGED and not verdict.is_proof:
        reason = StopReason.STALLED
    layout = CallerLayout(problem.block_sizes)
    return SDPResult(
        status=verdict.status,
        stop_reason=reason,
        objective=verdict.objective,
        dual_objective=verdict.dual_objective,
        errors=verdict.errors,
        X=layout.split(verdict.point.X),
        free=verdict.point.free,
        y=verdict.point.y,
        S=layout.split(verdict.point.S),
        method="primal-dual",
        backend=engine.name,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
    )

"""Which methods to run on a problem, in what order. A new method joins in `_steps`."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from gpuipm.backend import Backend
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate import Verdict
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.methods import cost_model
from gpuipm.sdp.methods.barrier.long_step import solve_dual_barrier
from gpuipm.sdp.methods.primal_dual.homogeneous import solve_homogeneous
from gpuipm.sdp.methods.primal_dual.mehrotra import solve_primal_dual
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.model import Model
from gpuipm.sdp.prepared import Prepared
from gpuipm.sdp.result import SDPIteration

Runner = Callable[[Model, Monitor[SDPIteration], float], Outcome]


@dataclass(frozen=True)
class Attempt:
    """What one method's answer proves, and why the method stopped."""

    method: str
    verdict: Verdict
    stop_reason: StopReason


def _steps(method: str, model: Model) -> Iterator[tuple[str, Runner]]:
    """Each is run only if those before it settled nothing."""
    if method == "dual-barrier":
        yield method, solve_dual_barrier
        return
    if method == "auto" and cost_model.prefers_dual_barrier(model):
        # Finding a feasible y, or undoing a jam, takes many steps: too many at full cost.
        wary = not cost_model.has_maintained_hessian(model)
        yield "dual-barrier", functools.partial(solve_dual_barrier, wary=wary)
    if len(model.cones) > len(model.groups) or model.is_quadratic:
        yield "primal-dual", solve_homogeneous
        return
    yield "primal-dual", solve_primal_dual


def _attempts(
    form: Form,
    engine: Backend,
    monitor: Monitor[SDPIteration],
    method: str,
    tol: float,
    presolve: bool,
) -> Iterator[Attempt]:
    prepared = Prepared(form, engine, tol, presolve=presolve, blocks_only=method == "dual-barrier")
    for name, run in _steps(method, prepared.model):
        outcome = run(prepared.model, monitor, prepared.tol)
        declined = not monitor.history and outcome.stop_reason is StopReason.STALLED
        if not declined or method != "auto" or name == "primal-dual":
            yield Attempt(name, prepared.certify(outcome), outcome.stop_reason)
    if outcome.stop_reason is StopReason.CONVERGED and prepared.is_changed:
        # The presolved problem was solved, but its answer did not carry over.
        yield from _attempts(form, engine, monitor, name, tol, presolve=False)


def follow_plan(
    form: Form,
    engine: Backend,
    monitor: Monitor[SDPIteration],
    method: str,
    tol: float,
    presolve: bool,
) -> Attempt:
    """The first proof; or the smallest error, once attempts run out or the caller stops them."""
    tried, reason = [], StopReason.STALLED
    for attempt in _attempts(form, engine, monitor, method, tol, presolve):
        if attempt.verdict.is_proof:
            return attempt
        tried.append(attempt)
        if attempt.stop_reason not in (StopReason.CONVERGED, StopReason.STALLED):
            reason = attempt.stop_reason
            break
    return replace(min(tried, key=lambda attempt: attempt.verdict.error), stop_reason=reason)

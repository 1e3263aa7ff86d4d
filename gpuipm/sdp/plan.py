"""Which methods to run on a problem, in what order. A new method joins in `_steps`."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from gpuipm.backend import Backend
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate import Verdict
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.equilibration import Equilibration
from gpuipm.sdp.methods import cost_model
from gpuipm.sdp.methods.barrier.long_step import solve_dual_barrier
from gpuipm.sdp.methods.primal_dual.homogeneous import solve_homogeneous
from gpuipm.sdp.methods.primal_dual.mehrotra import solve_primal_dual
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.model import Model
from gpuipm.sdp.options import DEFAULT_TOL, Options
from gpuipm.sdp.prepared import Prepared
from gpuipm.sdp.result import SDPIteration

Runner = Callable[[Model, Monitor[SDPIteration], float], Outcome]

#: Variables whose units span more than this are worth trying in better ones.
_UNEVEN = 100.0


@dataclass(frozen=True)
class Attempt:
    """What one method's answer proves, and why the method stopped."""

    method: str
    verdict: Verdict
    stop_reason: StopReason
    #: As `Prepared.growth`.
    growth: tuple[float, float] = (0.0, 0.0)


def follow_plan(
    form: Form, engine: Backend, monitor: Monitor[SDPIteration], options: Options
) -> Attempt:
    """The first proof; or the smallest error, once attempts run out or the caller stops them."""
    best: Attempt | None = None
    # A finer aim takes another path. If that ends worse than the usual one promises, take that too.
    aim = min(options.aim or options.tol, options.tol)
    for target in (aim, max(options.tol, DEFAULT_TOL)) if aim < DEFAULT_TOL else (aim,):
        if best is not None and best.verdict.error <= target:
            break
        for attempt in _attempts(form, engine, monitor, options, target):
            if attempt.verdict.is_proof:
                return attempt
            if best is None or attempt.verdict.error < best.verdict.error:
                best = attempt
            if attempt.stop_reason not in (StopReason.CONVERGED, StopReason.STALLED):
                return replace(best, stop_reason=attempt.stop_reason)
    assert best is not None
    return replace(best, stop_reason=StopReason.STALLED)


def _attempts(
    form: Form, engine: Backend, monitor: Monitor[SDPIteration], options: Options, aim: float
) -> Iterator[Attempt]:
    """Every step, on each version of the problem in turn."""
    method = options.method
    for prepared in _versions(form, engine, options, aim):
        for name, run in _steps(method, form, prepared.model):
            outcome = run(prepared.model, monitor, prepared.tol)
            declined = not monitor.history and outcome.stop_reason is StopReason.STALLED
            if not declined or method != "auto" or name == "primal-dual":
                verdict = prepared.certify(outcome, options.tol)
                yield Attempt(name, verdict, outcome.stop_reason, prepared.growth(outcome))
        del prepared, outcome


def _versions(form: Form, engine: Backend, options: Options, aim: float) -> Iterator[Prepared]:
    """The presolved problem; the caller's own; and that in better units, if there are any."""
    blocks_only = options.method == "dual-barrier"
    prepare = functools.partial(Prepared, form, engine, blocks_only=blocks_only)
    yield (first := prepare(aim, presolve=options.presolve))
    is_changed, fits_unchanged = first.is_changed, first.fits_unchanged
    del first
    if not fits_unchanged:
        return
    if is_changed:
        yield prepare(aim, presolve=False)
    if options.presolve and (units := Equilibration(form)).spread > _UNEVEN:
        # Errors are now measured in other units than the caller's, so the method aims further.
        yield prepare(aim / _UNEVEN, presolve=False, units=units)


def _steps(method: str, form: Form, model: Model) -> Iterator[tuple[str, Runner]]:
    """Each is run only if those before it settled nothing."""
    if method == "dual-barrier":
        yield method, solve_dual_barrier
        return
    is_plain = len(model.cones) == len(model.groups) and not cost_model.is_sum_of_squares(form)
    if method == "auto" and is_plain and cost_model.prefers_dual_barrier(model):
        # Finding a feasible y, or undoing a jam, takes many steps: too many at full cost.
        wary = not cost_model.has_maintained_hessian(model)
        yield "dual-barrier", functools.partial(solve_dual_barrier, wary=wary)
    # Mehrotra's method takes fewer steps on plain problems. The embedding is surer everywhere.
    runners = [solve_primal_dual, solve_homogeneous]
    if model.is_quadratic:
        runners.remove(solve_primal_dual)  # Its unequal steps would undo the residual of P y.
    for runner in runners if is_plain else reversed(runners):
        yield "primal-dual", runner

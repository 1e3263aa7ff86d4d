"""`solve_sdp`: check the options, try methods in turn, and return the best certified answer."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuipm import deadline
from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.arrays import on_device, to_host
from gpuipm.backend.selection import choose_backend, home_of, on_the_datas_device, run_on
from gpuipm.errors import InputError
from gpuipm.memory import host_memory, require_host_memory
from gpuipm.progress import Monitor
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.certificate.factored import slack
from gpuipm.sdp.data.arrows import Arrows
from gpuipm.sdp.data.columns import EXPONENTIAL
from gpuipm.sdp.data.form import Form, matrix_bytes
from gpuipm.sdp.data.hermitian import folded
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.problem import SDP, arrows_of, form_of
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.diagnosis import diagnose
from gpuipm.sdp.methods import cost_model
from gpuipm.sdp.methods.barrier.embedding import Embedding
from gpuipm.sdp.methods.barrier.short_step import solve_short_step
from gpuipm.sdp.options import Options
from gpuipm.sdp.plan import Attempt, follow_plan, unstarted
from gpuipm.sdp.prepared import Prepared
from gpuipm.sdp.result import SDPIteration, SDPResult

#: The embedding's gap ends at delta^2, so float64 allows little less than this.
_DEFAULT_DELTA = 1e-5
#: Cones are shown as arrows if this many of each would fit in memory: X, S, and room to spare.
_ARROW_COPIES = 4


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
    return solve_with(problem, options)[0]


def solve_with(
    problem: SDP, options: Options, home: Array | None = None
) -> tuple[SDPResult, Attempt]:
    """`solve_sdp`, for the package's own callers. `home` is as for `choose_backend`'s data."""
    form, method = form_of(problem), options.method
    has_blocks_alone = not len(form.columns.triples) and form.quadratic is None
    if method in ("dual-barrier", "short-step") and not has_blocks_alone:
        raise InputError(
            f"{method} takes no exponential cone, power cone or quadratic objective: use 'auto'"
        )
    monitor = Monitor(
        verbose=options.verbose,
        callback=options.callback,
        time_limit=options.time_limit,
        max_iterations=options.max_iterations,
        restate=SDPIteration.negated if problem.minimize else None,
    )

    def solve(engine: Backend) -> tuple[SDPResult, Attempt]:
        monitor.history.clear()
        run = _short_step if method == "short-step" else follow_plan
        # Overflow on the way to a ray is ordinary, and a NaN ends a method as a stall.
        with np.errstate(all="ignore"), home_of(problem.b).active():
            own = (
                _on_host(form)
                if engine is CPU or (options.presolve and _may_reduce(form))
                else form
            )
            with deadline.set_by(lambda: monitor.seconds_left):
                try:
                    attempt = run(own, engine, monitor, options)
                except deadline.OutOfTime:
                    attempt = unstarted(own, monitor, options)
            return _result(problem, attempt, engine, monitor), attempt

    work = cost_model.solve_work(form)
    data = problem.b if home is None else home
    return run_on(choose_backend(options.backend, work=work, data=data), solve)


def _may_reduce(form: Form) -> bool:
    """Presolve, which runs on the host, changes nothing in a problem of dense blocks alone."""
    return len(form.stacks) < len(form.sizes) or len(form.columns) > 0


def _on_host(form: Form) -> Form:
    if not on_device(form.b):
        return form
    return replace(CPU.put(form), stacks={k: to_host(stack) for k, stack in form.stacks.items()})


def _short_step(
    problem: Form, engine: Backend, monitor: Monitor[SDPIteration], options: Options
) -> Attempt:
    home, tol, delta = home_of(problem.b), options.tol, options.delta or _DEFAULT_DELTA
    arrows = Arrows(len(problem.sizes))
    embedding = Embedding(arrows.expand(problem), home, delta, options.radius)
    model = Prepared(embedding.problem, engine, tol, presolve=False, blocks_only=True).model
    outcome = solve_short_step(model, monitor, delta)
    point = embedding.restore(home.put(outcome.point or model.zero_point()))
    with deadline.lifted():
        checker = Checker(problem, Scales.of(problem))
        verdict = checker.solution(arrows.contract(problem, point), tol)
        verdict = options.review(verdict)
    return Attempt("short-step", verdict, outcome.stop_reason)


def _result(
    problem: SDP, attempt: Attempt, engine: Backend, monitor: Monitor[SDPIteration]
) -> SDPResult:
    verdict, form, sign = attempt.verdict, form_of(problem), -1 if problem.minimize else 1
    home = home_of(problem.b)
    verdict = replace(verdict, point=home.put(verdict.point))
    columns, arrows, x = form.columns, arrows_of(problem), verdict.point.x
    if arrows and arrows.rotated:
        rotation = arrows.rotation(columns.lengths, len(columns))
        x = rotation @ x
        verdict = replace(verdict, point=replace(verdict.point, x=x, s=rotation @ verdict.point.s))

    # Where X and S were not held whole, forming them can cost more than the solve did.
    @functools.cache
    def both() -> tuple[list[Array], list[Array]]:
        with home.active():
            blocks = whole_blocks(
                _on_host(form) if verdict.factor is not None else form, arrows, verdict
            )
            return list(map(home.put, blocks[0])), list(map(home.put, blocks[1]))

    is_held = not (arrows or verdict.cliques) and verdict.factor is None
    return SDPResult(
        status=verdict.status,
        stop_reason=attempt.stop_reason,
        objective=sign * verdict.objective + 0.0,  # Never -0.0.
        dual_objective=sign * verdict.dual_objective + 0.0,
        errors=verdict.errors,
        X=both()[0] if is_held else lambda: both()[0],
        free=x[columns.coned :],
        second_order=_split(x, columns.lengths),
        exponential=list(
            columns.split(x)[1][: int((to_host(columns.triples) == EXPONENTIAL).sum())]
        ),
        y=sign * verdict.point.y,
        S=both()[1] if is_held else lambda: both()[1],
        factors=[None] * len(problem.block_sizes)
        if verdict.factor is None
        else [home.put(verdict.factor)],
        method=attempt.method,
        backend=engine.name,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
        diagnosis=diagnose(verdict, attempt.stop_reason, *attempt.growth),
    )


def _split(x: Array, lengths: Array) -> list[Array]:
    return [x[start:end] for start, end in itertools.pairwise([0, *np.cumsum(lengths).tolist()])]


def whole_blocks(
    form: Form, arrows: Arrows | None, verdict: Verdict
) -> tuple[list[Array], list[Array]]:
    """X and S as the caller knows them: whole, complex where they were, and with any arrows."""
    point, layout, lengths = verdict.point, CallerLayout(form.sizes), form.columns.lengths
    flat = point.X, point.S
    if verdict.factor is not None:
        require_host_memory(2 * matrix_bytes(form.sizes), "X and S as dense matrices")
        V = verdict.factor
        return [CPU.matmul(V, V.T)], [slack(form, to_host(point.y)).toarray()]
    if cliques := verdict.cliques:
        require_host_memory(2 * matrix_bytes(form.sizes), "X and S as dense matrices")
        flat = (
            cliques.completed(to_host(point.X), verdict.negativity),
            cliques.added_up(to_host(point.S)),
        )
    X, S = map(layout.split, flat)
    for block in form.complex_blocks:
        X[block], S[block] = folded(X[block]), folded(S[block]) / 2
    if arrows:
        cones = _split(point.x, lengths), _split(point.s, lengths)
        if _ARROW_COPIES * matrix_bytes(arrows.orders(lengths).tolist()) <= host_memory():
            cones = arrows.matrices(lengths, point.x, point.s)
        at = slice(arrows.position, arrows.position)
        X[at], S[at] = cones
    return X, S

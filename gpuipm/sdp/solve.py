"""One solve of an SDP: choose a back end, try methods in turn, and give the best answer."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuipm import deadline
from gpuipm.arrays import on_device, to_host
from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.selection import choose_backend, home_of, run_on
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


def first_attempt(
    form: Form, engine: Backend, monitor: Monitor[SDPIteration], options: Options
) -> Attempt:
    """What the methods find. A ray is rough, unless the options have a reviewer."""
    run = _short_step if options.method == "short-step" else follow_plan
    try:
        return run(form, engine, monitor, options)
    except deadline.OutOfTime:
        return unstarted(form, monitor, options)


def solve_with(
    problem: SDP,
    options: Options,
    home: Array | None = None,
    run: Callable[..., Attempt] = first_attempt,
) -> tuple[SDPResult, Attempt]:
    """`home` is as for `choose_backend`'s data, and `run` takes what `first_attempt` does."""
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
        # Overflow on the way to a ray is ordinary, and a NaN ends a method as a stall.
        with np.errstate(all="ignore"), home_of(problem.b).active():
            own = (
                on_host(form) if engine is CPU or (options.presolve and _may_reduce(form)) else form
            )
            with deadline.set_by(lambda: monitor.seconds_left):
                attempt = run(own, engine, monitor, options)
            return _result(problem, attempt, engine, monitor), attempt

    work = cost_model.solve_work(form)
    data = problem.b if home is None else home
    return run_on(choose_backend(options.backend, work=work, data=data), solve)


def _may_reduce(form: Form) -> bool:
    """Presolve, which runs on the host, changes nothing in a problem of dense blocks alone."""
    return len(form.stacks) < len(form.sizes) or len(form.columns) > 0


def on_host(form: Form) -> Form:
    """With NumPy's arrays."""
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
                on_host(form) if verdict.factor is not None else form, arrows, verdict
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

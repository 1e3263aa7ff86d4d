"""A cone program by the block solver: versions of it are tried until an answer passes."""

from collections.abc import Iterator
from dataclasses import replace

from gpuipm.conic.call import Call
from gpuipm.conic.certificate.judge import better, judge
from gpuipm.conic.lowering.loose import Guesses
from gpuipm.conic.lowering.lowered import Lowered
from gpuipm.conic.lowering.scaling import Scaling
from gpuipm.conic.program import Candidate, Judgement, Program
from gpuipm.errors import TooLargeError
from gpuipm.progress import StopReason
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration

#: The unreduced form is tried if it has at most this many times the constraints, plus a few.
_GROWTH, _FEW = 4, 1000


def solve_in_blocks(call: Call, program: Program) -> Judgement:
    """Without its huge bounds and costs; and then with as many of them as prove to matter."""
    guesses, best = Guesses(program), None
    while True:
        rest = guesses.program()
        found = own = _in_each_version(call, rest)
        if rest is not program:
            restored = guesses.restore(own.candidate)
            found = replace(judge(program, restored, call.options.tol), sdp_result=own.sdp_result)
        best = better(best, found)
        if found.is_proof or not guesses.are_made or call.is_stopped():
            return best
        guesses.take_back(restored if own.is_proof else None)


def _in_each_version(call: Call, program: Program) -> Judgement:
    """The first proof; or the smallest error, once the versions or the limits run out."""
    best = None
    for lowered, scaling in _versions(program):
        # Once a version has missed the tolerance, nothing finer is worth aiming for.
        options = call.options if best is None else replace(call.options, aim=None)
        try:
            best = better(best, _solve(call, options, program, lowered, scaling))
        except TooLargeError:
            if best is None:
                raise
        if best.is_proof or call.is_stopped():
            break
    assert best is not None
    return best


def _versions(program: Program) -> Iterator[tuple[Lowered, Scaling | None]]:
    """Scaled and reduced; then without the reduction; and then in the caller's own units."""
    scaling, n = Scaling(program), len(program.q)
    # With no matrix, a sparse Newton system gains less from reductions than they cost.
    if not program.layout.cones.semidefinite:
        yield Lowered(scaling.program, reduced=False, smaller=True, presolve=False), scaling
    yield (first := Lowered(scaling.program, reduced=True, smaller=True)), scaling
    if first.is_changed and n <= _GROWTH * len(first.form.b) + _FEW:
        yield Lowered(scaling.program, reduced=False, smaller=False), scaling
    if not scaling.is_trivial:
        yield Lowered(replace(program, offset=0.0), reduced=True, smaller=True), None


def _solve(
    call: Call, options: Options, program: Program, lowered: Lowered, scaling: Scaling | None
) -> Judgement:
    monitor, weight = call.monitor, scaling.weight if scaling else 1.0

    def review(found: Candidate) -> Judgement:
        if scaling is None:
            return judge(program, found, call.options.tol)
        return judge(program, scaling.restore(found), call.options.tol, scaling)

    def report(record: SDPIteration) -> bool:
        call.limit = monitor.report(
            replace(
                record,
                iteration=len(monitor.history),
                objective=record.objective / weight + program.offset,
                dual_objective=record.dual_objective / weight + program.offset,
                seconds=monitor.seconds,
            )
        )
        return call.limit in (StopReason.INTERRUPTED, StopReason.ITERATION_LIMIT)

    left = None if call.options.time_limit is None else monitor.seconds_left
    options = replace(options, verbose=False, max_iterations=None, time_limit=left)
    found, result = lowered.solve(options, review, report, call.home)
    if result.stop_reason in (StopReason.INTERRUPTED, StopReason.TIME_LIMIT):
        call.limit = call.limit or result.stop_reason
        result = replace(result, stop_reason=call.limit)
    return replace(found, sdp_result=result)

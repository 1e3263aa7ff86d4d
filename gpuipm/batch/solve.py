"""`solve_sdp_batch`: the fast path on every chunk, and then `solve_sdp` on whatever is left."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpuipm.backend import Backend
from gpuipm.backend.costs import Work
from gpuipm.backend.cpu.threads import count_threads, on_every_core
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.batch.answers import Answers
from gpuipm.batch.fast_path import room_for, solve_chunk
from gpuipm.batch.matrices import Shape
from gpuipm.batch.problems import Problems
from gpuipm.batch.result import BatchProgress, SDPBatchResult
from gpuipm.errors import InputError
from gpuipm.options import check_count
from gpuipm.progress import Monitor, StopReason, plain_interrupts
from gpuipm.sdp.options import Options
from gpuipm.sdp.solve import solve_with

#: A chunk, with its temporaries, takes about this share of the back end's workspace.
_WORKSPACE_SHARE = 16
#: With more multiplications in a step than this, a problem is solved sooner by itself.
_MOST_WORK = 10**7
#: The calls of a chunk; and the operations of a large product that a whole solve takes as long as,
#: for each multiplication in a step.
_CALLS, _OPERATIONS = 200, 300
#: Problems that are solved one by one are reported this many seconds apart.
_REPORT_SECONDS = 0.5


@on_the_datas_device
def solve_sdp_batch(
    C: Any,
    A: Any = None,
    b: Any = None,
    *,
    minimize: bool = False,
    tol: float = 1e-7,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    backend: str | None = None,
    verbose: bool = False,
    callback: Callable[[BatchProgress], object] | None = None,
) -> SDPBatchResult:
    """Solve N small semidefinite programs of one shape, and check each answer against its data.

    For several blocks, call `solve_sdp_batch([(C_1, A_1), (C_2, A_2), ...], b)`. A diagonal block
    has C of shape (N, n) and A of shape (N, m, n). A limit or Ctrl-C keeps what has been solved.

    Args:
        C: Shape (N, n, n), symmetric or Hermitian. Any array may drop its N, and is then shared.
        A: Shape (N, m, n, n).
        b: Shape (N, m).
        minimize, tol, backend: As for `SDP` and `solve_sdp`.
        max_iterations: For each problem.
        time_limit: For the whole batch, in seconds.
        verbose: Print the progress on standard error.
        callback: Called with each record of progress. Return True to stop.

    Raises:
        InputError: A shape or an option is invalid, or a matrix is not symmetric.
    """
    options = Options(tol=tol, max_iterations=max_iterations, backend=backend)
    if max_iterations is not None:
        check_count("max_iterations", max_iterations)
    monitor = Monitor(verbose=verbose, callback=callback, time_limit=time_limit)
    if as_blocks := A is None or b is None:
        b = A if b is None else b
        if b is None or not isinstance(C, list | tuple) or not all(map(_is_pair, C)):
            raise InputError("give C, A and b; or a list of (C, A) pairs, and b")
    problems = Problems(C if as_blocks else [(C, A)], b, named=as_blocks, minimize=bool(minimize))

    def solve(engine: Backend) -> SDPBatchResult:
        answers = Answers(problems)
        reason = _follow(_work(engine, problems, answers, options, monitor), problems, monitor)
        return answers.result(reason, engine.name, as_blocks=as_blocks)

    work = Work(_CALLS, operations=_OPERATIONS * problems.count * _step_work(problems))
    return run_on(choose_backend(backend, work=work, data=problems.home), solve)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _step_work(problems: Problems) -> int:
    cubes, m = sum(n**3 if n > 0 else -n for n in problems.sizes), problems.m
    return (2 * m + 15) * cubes + m * m * (problems.length + m) // 2


def _follow(
    work: Iterator[tuple[int, int]], problems: Problems, monitor: Monitor[BatchProgress]
) -> StopReason:
    try:
        with plain_interrupts():
            for count, (done, deferred) in enumerate(work):
                record = BatchProgress(
                    iteration=count,
                    done=done,
                    deferred=deferred,
                    total=problems.count,
                    seconds=monitor.seconds,
                )
                if (reason := monitor.report(record)) and done < problems.count:
                    return reason
    except KeyboardInterrupt:
        return StopReason.INTERRUPTED
    return StopReason.CONVERGED


def _work(
    engine: Backend, problems: Problems, answers: Answers, options: Options, monitor: Monitor[Any]
) -> Iterator[tuple[int, int]]:
    """From time to time, yields how many problems are done, and how many deferred."""
    fits = room_for(problems.sizes, problems.m) <= engine.team_room
    if fits and _step_work(problems) <= _MOST_WORK:
        yield from _in_chunks(engine, problems, answers, options)
    left, reported = np.flatnonzero(answers.codes == 0).tolist(), monitor.seconds
    for count, index in enumerate(left, 1):
        _solve_alone(problems, index, answers, replace(options, time_limit=monitor.seconds_left))
        if (
            count == len(left)
            or monitor.out_of_time
            or monitor.seconds > reported + _REPORT_SECONDS
        ):
            reported = monitor.seconds
            yield problems.count - len(left) + count, len(left) - count


def _in_chunks(
    engine: Backend, problems: Problems, answers: Answers, options: Options
) -> Iterator[tuple[int, int]]:
    N, shape, deferred = problems.count, Shape.of(engine, problems.sizes, problems.m), 0
    numbers = problems.length * (12 + 3 * problems.m * (not problems.shares_A)) + 8 * problems.m
    threads = count_threads(engine.host_threads)
    size = max(engine.lanes, engine.workspace_bytes() // (8 * _WORKSPACE_SHARE * numbers))
    rounds = -(-N // (size * threads)) or 1
    size = max(1, -(-N // (rounds * threads * engine.lanes))) * engine.lanes

    def work(first: int, share: int, shares: int) -> None:
        for start in range(first + share * size, min(first + threads * size, N), shares * size):
            with np.errstate(all="ignore"):  # A NaN stays within its own problem.
                chunk = problems.chunk(engine, start, min(start + size, N))
                found = solve_chunk(engine, shape, chunk, options.tol, options.max_iterations)
                answers.store_chunk(start, found)

    for first in range(0, N, threads * size):
        on_every_core(functools.partial(work, first), threads)
        end = min(first + threads * size, N)
        deferred += int((answers.codes[first:end] == 0).sum())
        yield end - deferred, deferred


def _solve_alone(problems: Problems, index: int, answers: Answers, options: Options) -> None:
    try:
        problem = problems.single(index)
    except InputError as error:
        if "finite" not in str(error):
            raise InputError(f"problem {index}: {error}") from None
        return answers.refuse(index, f"The data is not finite: {error}.")
    # A small problem by itself is for the CPU, wherever the batch ran.
    is_small = _step_work(problems) <= _MOST_WORK
    result = solve_with(problem, replace(options, backend="cpu") if is_small else options)[0]
    answers.store(index, result)
    if result.stop_reason is StopReason.INTERRUPTED:
        raise KeyboardInterrupt
    return None

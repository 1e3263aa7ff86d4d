"""`solve_sdp_batch`: the engine on every chunk, and then `solve_sdp` on whatever is left."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.batch.answers import Answers
from gpuipm.batch.fast_path import engine_for, solve_chunk
from gpuipm.batch.problems import Problems
from gpuipm.batch.result import SDPBatchResult
from gpuipm.conic.sdps.solve import settled_attempt
from gpuipm.engine.batches import Batch, BatchProgress, batch_work
from gpuipm.engine.run import Engine
from gpuipm.errors import InputError
from gpuipm.options import check_count
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.options import Options
from gpuipm.sdp.solve import solve_with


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
    engine = engine_for(problems.sizes, problems.m, CPU.lanes)

    def solve(on: Backend) -> SDPBatchResult:
        batch = _SDPBatch(on, engine, problems, options)
        return batch.answers.result(batch.run(monitor), on.name, as_blocks=as_blocks)

    work = batch_work(problems.count, engine)
    return run_on(choose_backend(backend, work=work, data=problems.home), solve)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


class _SDPBatch(Batch):
    def __init__(
        self, backend: Backend, engine: Engine | None, problems: Problems, options: Options
    ) -> None:
        super().__init__(backend, engine, problems.count)
        self._problems, self._options, self.answers = problems, options, Answers(problems)

    def numbers_each(self) -> int:
        problems = self._problems
        return problems.length * (12 + 3 * problems.m * (not problems.shares_A)) + 8 * problems.m

    def solve_chunk(self, engine: Engine, start: int, end: int) -> Array:
        chunk, options = self._problems.chunk(self.backend, start, end), self._options
        found = solve_chunk(self.backend, engine, chunk, options.tol, options.max_iterations)
        self.answers.store_chunk(start, found)
        return self.answers.codes[start:end] > 0

    def solve_alone(self, index: int, seconds: float) -> StopReason | None:
        try:
            problem = self._problems.single(index)
        except InputError as error:
            if "finite" not in str(error):
                raise InputError(f"problem {index}: {error}") from None
            self.answers.refuse(index, f"The data is not finite: {error}.")
            return None
        # A small problem by itself is for the CPU, wherever the batch ran.
        backend = "cpu" if self.engine else self._options.backend
        options = replace(self._options, time_limit=seconds, backend=backend)
        result = solve_with(problem, options, run=settled_attempt)[0]
        self.answers.store(index, result)
        return result.stop_reason

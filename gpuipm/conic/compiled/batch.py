"""Many cone programs of one pattern: solved and checked a chunk at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array, Backend
from gpuipm.backend.selection import choose_backend, home_of, run_on
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.points import solution_errors
from gpuipm.conic.certificate.rounding import misses_rounding, warn_of_rounding
from gpuipm.conic.compiled.consistency import consistent
from gpuipm.conic.compiled.programs import Analysed, Programs
from gpuipm.conic.compiled.single import aims_for, ray_of
from gpuipm.conic.compiled.values import Source, are_usable, checked_single
from gpuipm.conic.restating.faces import may_have_a_face
from gpuipm.conic.result import ConeBatchResult
from gpuipm.conic.solve import Solve
from gpuipm.engine.batches import Batch, BatchProgress, batch_work
from gpuipm.engine.run import MOST_STEPS, Engine
from gpuipm.errors import InputError
from gpuipm.options import check_count
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPStatus

#: The arrays that the certificate holds at once, for each entry of A and for each row or variable.
_COPIES_OF_ENTRIES, _COPIES_OF_VECTORS = 4, 16


def solve_many(analysed: Analysed, source: Source, options: Options) -> ConeBatchResult:
    """`verbose`, `callback` and `time_limit` are for the whole batch."""
    if options.max_iterations is not None:
        check_count("max_iterations", options.max_iterations)
    monitor = Monitor[BatchProgress](
        verbose=options.verbose, callback=options.callback, time_limit=options.time_limit
    )
    engine = analysed.engine if options.method in ("auto", "compiled") else None
    each = replace(options, verbose=False, callback=None)

    def solve(backend: Backend) -> ConeBatchResult:
        batch = _ConeBatch(backend, engine, analysed, source, each)
        result = batch.result(batch.run(monitor))
        if batch.misses_rounding:
            warn_of_rounding()
        return result

    work = batch_work(source.count, engine)
    return run_on(choose_backend(options.backend, work=work, data=source.home), solve)


class _ConeBatch(Batch):
    """Until it is solved, a problem has NaN for its objectives and errors."""

    def __init__(
        self,
        backend: Backend,
        engine: Engine | None,
        analysed: Analysed,
        source: Source,
        options: Options,
    ) -> None:
        super().__init__(backend, engine, N := source.count)
        self._analysed, self._source, self._options = analysed, source, options
        self._home, (m, n) = home_of(source.home), analysed.A.shape
        self._home.require_memory(8 * N * (n + 2 * m + 7), "the answers")
        xp = self._home.xp
        self._arrays = {
            "objective": xp.full(N, np.nan), "dual_objective": xp.full(N, np.nan),
            "errors": xp.full((N, 3), np.nan),
            "x": xp.zeros((N, n)), "s": xp.zeros((N, m)), "z": xp.zeros((N, m)),
            "iterations": xp.zeros(N, dtype=np.int64),
        }  # fmt: skip
        self._status, self._notes = np.empty(N, object), dict[int, dict[str, Any]]()
        self._status[:] = SDPStatus.UNKNOWN
        #: On the host: how the engine ended on each problem that it did not settle.
        self._endings = np.zeros(N)
        #: Whether some answer misses a row that was left out as rounding.
        self.misses_rounding = False

    def numbers_each(self) -> int:
        A, P = self._analysed.A, self._analysed.P
        entries = _COPIES_OF_ENTRIES * (len(A.row) + len(P.row))
        return entries + _COPIES_OF_VECTORS * sum(A.shape) + self._source.numbers_each

    def solve_chunk(self, engine: Engine, start: int, end: int) -> Array:
        backend, options = self.backend, self._options
        values = self._source.part(backend, start, end)
        programs, rounding = (whole := Programs(self._analysed, values)).without_rounding()
        steps = MOST_STEPS if options.max_iterations is None else options.max_iterations
        moved, aims = consistent(programs, options.tol), aims_for(options, is_repeated=True)
        found = engine.solve(backend, end - start, moved, aims, steps)
        is_usable = are_usable(self._analysed, values, self._source)
        is_usable = is_usable & backend.xp.isfinite(found.x.sum(axis=1) + found.z.sum(axis=1))
        x, z = (backend.xp.where(is_usable[:, None], own, 0.0) for own in (found.x, found.z))
        errors = solution_errors(programs, x, z)
        is_optimal = is_usable & (errors.largest.max(axis=1) <= options.tol) & ~errors.are_doubtful
        if programs.layout.cones.semidefinite:
            is_optimal &= ~may_have_a_face(programs, end - start, self._analysed.A.row_counts)
        if (
            rounding is not None
            and misses_rounding(whole, rounding, x, options.tol)[is_optimal].any()
        ):
            self.misses_rounding = True
        for array, value in zip(
            self._arrays.values(),
            (errors.objective, errors.dual_objective, errors.largest, x, errors.s, z, found.steps),
            strict=True,
        ):
            array[start:end] = self._home.put(value.astype(array.dtype, copy=False))
        self._status[start:end][is_settled := to_host(is_optimal)] = SDPStatus.OPTIMAL
        if not is_settled.all():
            self._endings[start:end] = to_host(found.ending)
        return is_settled

    def solve_alone(self, index: int, seconds: float) -> StopReason | None:
        # A small problem by itself is for the CPU, wherever the batch ran.
        backend = "cpu" if self.engine else self._options.backend
        options = replace(self._options, time_limit=seconds, backend=backend)
        try:
            given = checked_single(self._analysed, self._source, index)
        except InputError as error:
            for name in ("objective", "dual_objective", "errors"):
                self._arrays[name][index] = np.nan
            self._notes[index] = {"stop_reason": StopReason.STALLED, "diagnosis": f"{error}."}
            return None
        x, z, steps = (to_host(self._arrays[name][index]) for name in ("x", "z", "iterations"))
        ray = ray_of(self._endings.item(index), x, z)
        solve = Solve(given, Call(options), self._analysed, is_repeated=True, first=ray)
        result = replace(solve.result, iterations=solve.result.iterations or int(steps))
        self.misses_rounding |= solve.misses_rounding
        for name, array in self._arrays.items():
            array[index] = self._home.put(np.asarray(getattr(result, name)))
        names = "stop_reason", "diagnosis", "method", "backend"
        self._status[index] = result.status
        self._notes[index] = {name: getattr(result, name) for name in names}
        return result.stop_reason

    def result(self, reason: StopReason) -> ConeBatchResult:
        """All the answers."""
        own: dict[str, Any] = self._arrays
        return ConeBatchResult(
            status=self._status,
            stop_reason=reason,
            backend=self.backend.name,
            notes=self._notes,
            **own,
        )

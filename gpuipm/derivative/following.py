"""Taking solved problems to the central path: small ones in chunks, and large ones one by one."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.costs import Work
from gpuipm.backend.selection import Choice, choose_backend
from gpuipm.conic.certificate.leeway import SINGLE
from gpuipm.conic.compiled.consistency import consistent
from gpuipm.conic.compiled.programs import Analysed, Programs
from gpuipm.conic.compiled.values import Source, given_at
from gpuipm.conic.problem import program_of, without_rounding
from gpuipm.derivative.large.path import follow
from gpuipm.engine.batches import Batch, batch_work
from gpuipm.engine.path import EXACT, NEARLY_EXACT, Report
from gpuipm.engine.run import Engine, Followed, Start
from gpuipm.progress import StopReason

#: The arrays that a chunk holds at once, for each entry of A and P and for each row or variable.
_COPIES_OF_ENTRIES, _COPIES_OF_VECTORS = 4, 20
#: For a large problem: the calls; and the products that GMRES may take with a semidefinite cone.
_CALLS, _PRODUCTS = 2000, 400


class Task(NamedTuple):
    """Solved problems, whose `start` has a row for each."""

    analysed: Analysed
    source: Source
    start: Start
    #: On the host: which of them have a solution.
    is_solved: Array

    @property
    def engine(self) -> Engine | None:
        """The engine, if it is the quicker for so many."""
        engine = self.analysed.engine
        return engine if engine and (self.source.count > 1 or engine.suits_one) else None

    def choose_backend(self, request: str | None) -> Choice:
        """As for the solve."""
        cubes = sum(n**3.0 for n in self.analysed.layout.cones.semidefinite)
        large = Work(_CALLS, operations=2 * _PRODUCTS * cubes)
        work = batch_work(self.source.count, self.engine) if self.engine else large
        return choose_backend(request, work=work, data=self.source.home)


class Following(Batch):
    """A subclass says what to do with the points."""

    def __init__(self, backend: Backend, task: Task) -> None:
        super().__init__(backend, task.engine, task.source.count)
        self.task, self.is_settled = task, ~task.is_solved

    @abstractmethod
    def keep(self, part: slice, found: Followed, program: Any) -> Array:
        """`program` is these problems' `Programs`; or the `Program` of one, on the host.

        Returns, on the host, which are good. One that the engine fails on comes again by itself.
        """

    def numbers_each(self) -> int:
        A, P = self.task.analysed.A, self.task.analysed.P
        return _COPIES_OF_ENTRIES * (len(A.row) + len(P.row)) + _COPIES_OF_VECTORS * sum(A.shape)

    def _start(self, backend: Backend, part: slice) -> Start:
        def rows(array: Array) -> Array:
            return backend.put(array[part]).astype(np.float64, order="C", copy=False)

        start, is_solved = self.task.start, backend.put(self.task.is_solved[part, None])
        return start._replace(
            x=backend.xp.where(is_solved, rows(start.x), np.nan),
            z=rows(start.z),
            s=rows(start.s),
            loss=start.loss and (rows(start.loss[0]), rows(start.loss[1])),
        )

    def solve_chunk(self, engine: Engine, start: int, end: int) -> Array:
        backend, part = self.backend, slice(start, end)
        values = self.task.source.part(backend, start, end)
        programs = Programs(self.task.analysed, values).without_rounding()[0]
        found = engine.follow(backend, consistent(programs, SINGLE), self._start(backend, part))
        is_good = self.keep(part, found, programs)
        if self.task.start.aim <= EXACT:
            is_good = is_good & to_host(Report(*found.report.T).error <= NEARLY_EXACT)
        return is_good | ~self.task.is_solved[part]

    def solve_alone(self, index: int, seconds: float) -> StopReason | None:
        given = without_rounding(given_at(self.task.analysed, self.task.source, index))[0]
        program, part = program_of(given), slice(index, index + 1)
        backend = CPU if self.engine else self.backend  # A small problem by itself is for the CPU.
        with backend.active():
            self.keep(part, follow(backend, program, self._start(CPU, part)), program)
        return None

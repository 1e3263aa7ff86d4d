"""Running a batch: in chunks through the engine, and then one by one for whatever is left."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.costs import Work
from gpuipm.engine.run import Engine
from gpuipm.loops.threads import count_threads, on_every_core
from gpuipm.pickling import Stored
from gpuipm.progress import Monitor, StopReason, plain_interrupts

#: A chunk, with its temporaries, takes about this share of the back end's workspace.
_WORKSPACE_SHARE = 16
#: On the CPU, a chunk has at most this many multiplications in a step, so that it ends soon.
_CHUNK_WORK = 1e8
#: The calls of a chunk; and the operations of a large product that a whole solve takes as long as,
#: for each multiplication in a step.
_CALLS, _OPERATIONS = 200, 100
#: Problems that are solved one by one are reported this many seconds apart.
_REPORT_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class BatchProgress(Stored):
    """How far a batch has got. A batch's `callback` gets these.

    Attributes:
        iteration: Counts these records.
        done, deferred, total: The problems that are finished; that are waiting to be solved one
            by one; and that there are.
        seconds: The time since the call began.
    """

    iteration: int
    done: int
    deferred: int
    total: int
    seconds: float

    def heading(self) -> str:
        """Column titles for `row`."""
        return "     done  deferred        of    time"

    def row(self) -> str:
        """The record as a line of a table."""
        return f"{self.done:9d} {self.deferred:9d} {self.total:9d} {self.seconds:7.2f}"


def batch_work(count: int, engine: Engine | None) -> Work:
    """For choosing a back end. With no engine, each problem chooses its own."""
    return Work(_CALLS, operations=_OPERATIONS * count * engine.work) if engine else Work(0)


class Batch(ABC):
    """A subclass says how to solve its problems, and keeps their answers."""

    def __init__(self, backend: Backend, engine: Engine | None, count: int) -> None:
        self.backend, self.count = backend, count
        self.engine = engine.on(backend) if engine else None
        #: On the host: whether a chunk has settled each problem.
        self.is_settled: Array = np.zeros(count, bool)

    @abstractmethod
    def numbers_each(self) -> int:
        """About how many numbers a chunk holds for each of its problems."""

    @abstractmethod
    def solve_chunk(self, engine: Engine, start: int, end: int) -> Array:
        """Solve and check these problems. Returns which are settled, on the host."""

    @abstractmethod
    def solve_alone(self, index: int, seconds: float) -> StopReason | None:
        """Solve one more, within this time. Returns why that stopped."""

    def run(self, monitor: Monitor[BatchProgress]) -> StopReason:
        """A limit or Ctrl-C keeps what has been solved."""
        try:
            with plain_interrupts():
                for iteration, (done, deferred) in enumerate(self._work(monitor)):
                    record = BatchProgress(
                        iteration=iteration, done=done, deferred=deferred, total=self.count,
                        seconds=monitor.seconds,
                    )  # fmt: skip
                    if (reason := monitor.report(record)) and done < self.count:
                        return reason
        except KeyboardInterrupt:
            return StopReason.INTERRUPTED
        return StopReason.CONVERGED

    def _work(self, monitor: Monitor[Any]) -> Iterator[tuple[int, int]]:
        """From time to time, yields how many problems are done, and how many deferred."""
        if self.engine:
            yield from self._in_chunks(self.engine)
        left, reported = np.flatnonzero(~self.is_settled).tolist(), monitor.seconds
        for count, index in enumerate(left, 1):
            if self.solve_alone(index, monitor.seconds_left) is StopReason.INTERRUPTED:
                raise KeyboardInterrupt
            is_due = monitor.out_of_time or monitor.seconds > reported + _REPORT_SECONDS
            if is_due or count == len(left):
                reported = monitor.seconds
                yield self.count - len(left) + count, len(left) - count

    def _in_chunks(self, engine: Engine) -> Iterator[tuple[int, int]]:
        backend, N, deferred = self.backend, self.count, 0
        threads = count_threads(backend.host_threads)
        size = backend.workspace_bytes() // (8 * _WORKSPACE_SHARE * self.numbers_each())
        size = size if backend.has_dear_calls else min(size, int(_CHUNK_WORK / engine.work))
        rounds = -(-N // (max(size, backend.lanes) * threads)) or 1
        size = max(1, -(-N // (rounds * threads * backend.lanes))) * backend.lanes

        def work(first: int, share: int, shares: int) -> None:
            for start in range(first + share * size, min(first + threads * size, N), shares * size):
                with np.errstate(all="ignore"):  # A NaN stays within its own problem.
                    end = min(start + size, N)
                    self.is_settled[start:end] = self.solve_chunk(engine, start, end)

        for first in range(0, N, threads * size):
            on_every_core(functools.partial(work, first), threads)
            end = min(first + threads * size, N)
            deferred += int((~self.is_settled[first:end]).sum())
            yield end - deferred, deferred


def remarks(result: Any, index: int, method: str) -> dict[str, Any]:
    """For one problem of a result: its `stop_reason`, `diagnosis`, `method` and `backend`."""
    was_reached = result.status[index] != "unknown"
    usual = {
        "stop_reason": StopReason.CONVERGED if was_reached else result.stop_reason,
        "diagnosis": "" if was_reached else "The batch was stopped before this was solved.",
        "method": method,
        "backend": result.backend,
    }
    return usual | result.notes.get(index, {})


def tally(statuses: Array) -> str:
    """How many have each status, as the start of a list of arguments."""
    names, counts = np.unique(statuses.astype(str), return_counts=True)
    return "".join(f"{name}={count}, " for name, count in zip(names, counts, strict=True))

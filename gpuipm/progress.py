"""What every solver does between iterations: keep a history, print it, and honour limits."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from enum import StrEnum
from numbers import Real
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from gpuipm.deadline import OutOfTime
from gpuipm.errors import InputError
from gpuipm.options import check_count
from gpuipm.pickling import Stored


class StopReason(Stored, StrEnum):
    """Why a solver stopped. How good its answer is, the result says separately."""

    CONVERGED = "converged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"


def reason_for(stop: KeyboardInterrupt) -> StopReason:
    """Why a method that caught this has stopped."""
    return StopReason.TIME_LIMIT if isinstance(stop, OutOfTime) else StopReason.INTERRUPTED


@contextlib.contextmanager
def plain_interrupts() -> Iterator[None]:
    """Ctrl-C while a compiled loop builds its result arrives as a SystemError. Undo that."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


class Record(Protocol):
    """One line of a solver's history."""

    @property
    def iteration(self) -> int:
        """Steps taken before this line."""

    def heading(self) -> str:
        """Column titles for `row`."""

    def row(self) -> str:
        """The record as a line of a table."""


RecordT = TypeVar("RecordT", bound=Record)


class Table:
    """Prints records on standard error, with a heading whenever their columns change."""

    def __init__(self) -> None:
        self._heading = ""

    def __call__(self, record: Record) -> None:
        if record.heading() != self._heading:
            self._heading = record.heading()
            print(self._heading, file=sys.stderr)
        print(record.row(), file=sys.stderr, flush=True)


class Monitor(Generic[RecordT]):
    """Collects the records of one solve, and says when the caller's limits end it."""

    def __init__(
        self,
        *,
        verbose: bool = False,
        callback: Callable[[RecordT], object] | None = None,
        time_limit: float | None = None,
        max_iterations: int | None = None,
        restate: Callable[[RecordT], RecordT] | None = None,
    ) -> None:
        """`restate` puts each record in the caller's terms."""
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of one argument, not {callback!r}")
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise InputError(f"time_limit must be zero or more seconds, not {time_limit!r}")
        if max_iterations is not None:
            check_count("max_iterations", max_iterations)
        self.history: list[RecordT] = []
        #: What checks a method's candidate for an answer. It returns zero to accept it.
        self.referee: Callable[[Any], float] | None = None
        #: If the referee can make a rough ray exact: the largest error that it should be shown.
        self.roughest_ray: float | None = None
        self._table = Table() if verbose else None
        self._callback, self._restate = callback, restate
        self._time_limit = math.inf if time_limit is None else time_limit
        self._max_iterations = math.inf if max_iterations is None else max_iterations
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        """Time since the solve began."""
        return time.perf_counter() - self._start

    @property
    def seconds_left(self) -> float:
        """Until the time limit."""
        return max(0.0, self._time_limit - self.seconds)

    @property
    def out_of_time(self) -> bool:
        """Whether the time limit has passed."""
        return self.seconds >= self._time_limit

    @property
    def iterations(self) -> int:
        """Steps taken so far."""
        return self.history[-1].iteration if self.history else 0

    @contextlib.contextmanager
    def restating(self, first: Callable[[RecordT], RecordT]) -> Iterator[None]:
        """Meanwhile, each record goes through this function before anything else."""
        then = self._restate
        self._restate = first if then is None else lambda record: then(first(record))
        try:
            yield
        finally:
            self._restate = then

    def report(self, record: RecordT) -> StopReason | None:
        """Note one iteration. Return a reason if the solver must stop there."""
        record = record if self._restate is None else self._restate(record)
        self.history.append(record)
        if self._table is not None:
            self._table(record)
        if self._callback is not None:
            # Only a boolean counts: `lambda r: file.write(...)` returns a truthy length.
            answer = self._callback(record)
            if isinstance(answer, bool | np.bool_) and answer:
                return StopReason.INTERRUPTED
        if record.iteration >= self._max_iterations:
            return StopReason.ITERATION_LIMIT
        return StopReason.TIME_LIMIT if self.out_of_time else None


class Progress:
    """Counts the iterations since any of several quantities fell to a share of its record."""

    def __init__(self, share: float) -> None:
        self._share, self._idle = share, 0
        self._records: dict[int, float] = {}

    def idle_after(self, *values: float) -> int:
        """Note one iteration's values."""
        self._idle += 1
        for i, value in enumerate(values):
            if value < self._share * self._records.get(i, math.inf):
                self._records[i], self._idle = value, 0
        return self._idle

"""The time limit of the solve under way, for long work that lies far below its main loop."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: A job of so few operations always goes ahead, so that a small problem gets its first iterate.
_TRIFLE = 1e8
#: The operations in one part of a long job: a fraction of a second's worth.
_PART = 1e10
_SECONDS_LEFT: ContextVar[Callable[[], float]] = ContextVar("deadline", default=lambda: math.inf)


class OutOfTime(KeyboardInterrupt):
    """The limit has passed. A method ends on this as on Ctrl-C, with its best iterate."""


@contextlib.contextmanager
def set_by(clock: Callable[[], float]) -> Iterator[None]:
    """Meanwhile, this function gives the seconds left. The caller must catch OutOfTime."""
    token = _SECONDS_LEFT.set(clock)
    try:
        yield
    finally:
        _SECONDS_LEFT.reset(token)


@contextlib.contextmanager
def lifted() -> Iterator[None]:
    """Meanwhile there is no limit. This is for the work that saves and checks what was found."""
    with set_by(lambda: math.inf):
        yield


def clock() -> Callable[[], float]:
    """The function that now gives the seconds left, which are infinite if there is no limit."""
    return _SECONDS_LEFT.get()


def seconds_left() -> float:
    """Its present value."""
    return clock()()


def check(operations: float = math.inf) -> None:
    """Raise OutOfTime if the limit has passed, unless the next job is of only a few operations."""
    if operations > _TRIFLE and seconds_left() <= 0:
        raise OutOfTime


def parts_for(operations: float) -> int:
    """How many parts to cut a job into, with a `check` between them. One, if there is no limit."""
    return 1 if seconds_left() == math.inf else max(1, int(operations / _PART))

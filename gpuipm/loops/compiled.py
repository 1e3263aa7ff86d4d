"""The one way in which gpuipm uses Numba, which is not imported until a loop needs it.

Compiling a solver's loops takes seconds, and even loading them takes longer than a small solve. So
a `tiered` loop starts out as plain Python, and is compiled once that no longer pays.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ClassVar, TypeVar

import numpy as np

from gpuipm import lazy

_store = lazy.module("gpuipm.loops.cache.store")  # It loads Numba.

F = TypeVar("F", bound=Callable[..., Any])

#: A call on more numbers than this would take longer to interpret than to load.
_SMALL_CALL = 20_000
#: Seconds that one loop may spend being interpreted, which is about what compiling it takes.
_ALLOWANCE = 0.4
_IS_EAGER = ContextVar("is_eager", default=False)


class Loop:
    """A function that becomes machine code on first use. Other loops may call it."""

    #: Whether the last loop came from the cache. If so, the others cost little to load.
    cache_is_filled: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    @property
    @lazy.once
    def dispatcher(self) -> Any:
        """Numba's form of the function."""
        return _store.cached_dispatcher(self._function, self._note_load, **self._options)

    @staticmethod
    def _note_load(found: bool) -> None:
        Loop.cache_is_filled = found

    @property
    def _numba_type_(self) -> Any:
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)


class TieredLoop(Loop):
    """A loop that is interpreted while its calls are small and few."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # With nothing allocated there are no references to count, which halves the compiling.
        super().__init__(function, _nrt=False)
        self._seconds_left = _ALLOWANCE

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds_left <= 0:
            return self.dispatcher(*arguments)
        if is_warm() or _is_large(arguments):
            self._seconds_left = 0.0
            return self.dispatcher(*arguments)
        start = time.perf_counter()
        try:
            with np.errstate(all="ignore"):  # As in machine code, integers wrap in silence.
                return self._function(*arguments)
        finally:
            self._seconds_left -= time.perf_counter() - start


def is_warm() -> bool:
    """Whether another loop is likely to cost only the reading of a file."""
    return Loop.cache_is_filled or not may_interpret()


def may_interpret() -> bool:
    """Whether the caller is outside `never_interpreting`."""
    return not _IS_EAGER.get()


@contextlib.contextmanager
def never_interpreting(applies: bool = True) -> Iterator[None]:
    """Meanwhile, every loop that this thread calls runs as machine code."""
    token = _IS_EAGER.set(applies or _IS_EAGER.get())
    try:
        yield
    finally:
        _IS_EAGER.reset(token)


def _is_large(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_is_large, value))
    return isinstance(value, np.ndarray) and value.size > _SMALL_CALL


def compiled(function: F) -> F:
    """Always run a loop as machine code, with its sums in whichever order is fastest.

    It cannot allocate. So it counts no references, which threads would contend for.
    """
    loop: Any = Loop(function, fastmath={"reassoc", "contract"}, _nrt=False)
    return loop


def inner(function: F) -> F:
    """As `compiled`, for a function that only other loops call. It compiles sooner."""
    loop: Any = Loop(
        function, fastmath={"reassoc", "contract"}, _nrt=False, no_cpython_wrapper=True
    )
    return loop


def tiered(function: F) -> F:
    """Run a loop as Python or as machine code. It must give the same bits either way.

    It cannot allocate, so its caller passes in every array.
    """
    loop: Any = TieredLoop(function)
    return loop

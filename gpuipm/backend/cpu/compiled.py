"""The one way in which gpuipm uses Numba, which is not imported until a loop needs it.

Compiling a solver's loops takes seconds, and even loading them takes longer than a small solve. So
a `tiered` loop starts out as plain Python, and is compiled once that no longer pays.
"""

import functools
import os
import threading
import time
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

#: A call on more numbers than this would take longer to interpret than to load.
_SMALL_CALL = 20_000
#: Seconds that one loop may spend being interpreted, which is about what compiling it takes.
_ALLOWANCE = 0.4
_TEAMS = threading.local()


class Loop:
    """A function that becomes machine code on first use. Other loops may call it."""

    #: Whether the last loop came from the cache. If so, the others cost little to load.
    cache_is_filled: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba's form of the function."""
        from gpuipm.backend.cpu.code_cache import cached_dispatcher

        return cached_dispatcher(self._function, self._note_load, **self._options)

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
        if Loop.cache_is_filled or _is_large(arguments):
            self._seconds_left = 0.0
            return self.dispatcher(*arguments)
        start = time.perf_counter()
        try:
            with np.errstate(all="ignore"):  # As in machine code, integers wrap in silence.
                return self._function(*arguments)
        finally:
            self._seconds_left -= time.perf_counter() - start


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


def allocating(function: F) -> F:
    """As `compiled`, for a loop that makes arrays or draws random numbers."""
    loop: Any = Loop(function, fastmath={"reassoc", "contract"})
    return loop


def tiered(function: F) -> F:
    """Run a loop as Python or as machine code. It must give the same bits either way.

    It cannot allocate, so its caller passes in every array.
    """
    loop: Any = TieredLoop(function)
    return loop


def on_every_core(work: Callable[[int, int], None], most: float) -> None:
    """Run work(share, shares) for each share, on as many threads as the BLAS has, up to `most`.

    Each calling thread has helpers of its own, which sleep between calls, and end with it.
    """
    shares = max(1, min(_blas_pool().num_threads, int(most))) if most >= 2 else 1
    if shares == 1:
        return work(0, 1)
    if getattr(_TEAMS, "process", None) != os.getpid():  # Threads do not survive a fork.
        _TEAMS.process, _TEAMS.helpers = os.getpid(), []
    # They are taken out meanwhile, so that one which an interrupt leaves at work is not used again.
    helpers, _TEAMS.helpers = _TEAMS.helpers, []
    helpers += [_Helper() for _ in range(len(helpers), shares - 1)]
    for share in range(1, shares):
        helpers[share - 1].tasks.put(functools.partial(work, share, shares))
    work(0, shares)
    errors = [helper.errors.get() for helper in helpers[: shares - 1]]
    _TEAMS.helpers = helpers
    for error in filter(None, errors):
        raise error
    return None


class _Helper:
    """A thread that answers each task with its error, or None. An executor takes twice as long."""

    def __init__(self) -> None:
        self.tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.errors: SimpleQueue[Exception | None] = SimpleQueue()
        threading.Thread(target=_serve, args=(self.tasks, self.errors), daemon=True).start()
        weakref.finalize(self, self.tasks.put, None)


def _serve(tasks: SimpleQueue[Any], errors: SimpleQueue[Exception | None]) -> None:
    while (task := tasks.get()) is not None:
        try:
            task()
            del task  # It holds the caller's arrays.
        except Exception as error:
            errors.put(error)
        else:
            errors.put(None)


@functools.cache
def _blas_pool() -> Any:
    """Its `num_threads` follows the caller's limits, whether set by a variable or at run time."""
    import threadpoolctl

    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return max(
        pools,
        key=lambda pool: pool.num_threads,
        default=SimpleNamespace(num_threads=os.cpu_count() or 1),
    )

"""Threads for compiled loops: as many as the BLAS has, so that they follow the caller's limits.

Each calling thread has helpers of its own. They sleep when there is no work, and end with it.
"""

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import scipy

from gpuipm import lazy
from gpuipm.arrays import Array

A = TypeVar("A")
B = TypeVar("B")

#: Work on this many numbers outlasts the waking of a thread.
_WORTH_A_THREAD = 20_000
_LIMITS = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)  # fmt: skip
_LOCAL = threading.local()


def on_every_core(work: Callable[[int, int], None], most: float) -> None:
    """Run work(share, shares) for each share, on up to `most` threads."""
    shares = count_threads(most)
    if shares == 1:
        return work(0, 1)
    team, job = _team(), _Job(work, shares)
    try:
        team.board[0] = 1  # Any that are watching the board leave it.
        for share, tasks in enumerate(team.helpers(shares - 1), 1):
            tasks.put(functools.partial(job.run, share))
        job.run(0)
        errors = [job.errors.get() for _ in range(shares)]
    except BaseException:
        _LOCAL.is_sharing = False
        job.cancel()
        raise
    for error in filter(None, errors):
        raise error
    return None


class _Job:
    """Each share holds a lock while it works, so that an interrupted caller can wait for it."""

    def __init__(self, work: Callable[[int, int], None], shares: int) -> None:
        self._work, self._is_cancelled = work, False
        self._locks = [threading.Lock() for _ in range(shares)]
        #: One item for each share that has ended.
        self.errors = SimpleQueue[Exception | None]()

    def run(self, share: int) -> None:
        """Do one share, unless the job has been cancelled."""
        with self._locks[share]:
            _LOCAL.is_sharing = True
            try:
                if not self._is_cancelled:
                    self._work(share, len(self._locks))
            except Exception as error:
                self.errors.put(error)
            else:
                self.errors.put(None)
            finally:
                _LOCAL.is_sharing = False

    def cancel(self) -> None:
        """Return only once no helper can write to the caller's arrays, whatever Ctrl-C follows."""
        self._is_cancelled, busy = True, self._locks[1:]
        while busy:
            with contextlib.suppress(KeyboardInterrupt), busy[-1]:
                busy.pop()


def side_by_side(size: int, first: Callable[[], A], second: Callable[[], B]) -> tuple[A, B]:
    """The results of two functions, which run at the same time if their work has a large `size`."""
    results: list[Any] = [first, second]

    def work(share: int, shares: int) -> None:
        for k in range(share, 2, shares):
            results[k] = results[k]()

    on_every_core(work, min(2, size / _WORTH_A_THREAD))
    return results[0], results[1]


def rally(assist: Callable[[Array], None], most: float) -> int:
    """Have helpers run assist(board), up to `most` threads in all. Returns the board's address."""
    team = _team()
    if (count := count_threads(most) - 1) > len(team.watching):
        board, watching = team.board, team.watching
        board[0] = 0

        def task(tasks: object) -> None:
            assist(board)
            watching.discard(tasks)

        for tasks in set(team.helpers(count)) - watching:
            watching.add(tasks)
            tasks.put(functools.partial(task, tasks))
    return team.address


class _Team:
    def __init__(self) -> None:
        self.process, self.board = os.getpid(), np.zeros(24, np.int64)
        self.address = self.board.ctypes.data
        self.watching: set[Any] = set()
        self._queues: list[SimpleQueue[Any]] = []

    def helpers(self, count: int) -> list[SimpleQueue[Any]]:
        """Their queues of tasks."""
        while len(self._queues) < count:
            self._queues.append(tasks := SimpleQueue[Any]())
            threading.Thread(target=_serve, args=(tasks,), daemon=True).start()
            weakref.finalize(self, tasks.put, None)
        return self._queues[:count]


def _serve(tasks: SimpleQueue[Any]) -> None:
    while (task := tasks.get()) is not None:
        task()
        del task  # It holds the caller's arrays.


def _team() -> _Team:
    team = getattr(_LOCAL, "team", None)
    if team is None or team.process != os.getpid():  # Threads do not survive a fork.
        team = _LOCAL.team = _Team()
    return team


def count_threads(most: float) -> int:
    """How many would be used. Work that is itself one share of a job gets only one."""
    if most < 2 or getattr(_LOCAL, "is_sharing", False):
        return 1
    return max(1, int(min(max(pool.num_threads for pool in _blas_pools()), most)))


@lazy.once
def _blas_pools() -> list[Any]:
    """Their `num_threads` follow the caller's limits, whether set by a variable or at run time.

    A wheel of SciPy brings its own BLAS. Otherwise SciPy's is one of those that are loaded, among
    which may be another package's that never has more than one thread.
    """
    libraries = lazy.load("threadpoolctl").ThreadpoolController()
    pools = libraries.select(user_api="blas").lib_controllers
    folder = os.path.realpath(scipy.__path__[0])
    bundled = [pool for pool in pools if pool.filepath.startswith((folder + os.sep, folder + "."))]
    return bundled or pools or [_UnknownPool()]


class _UnknownPool:
    """For a BLAS that threadpoolctl cannot ask, such as Apple's."""

    @property
    def num_threads(self) -> int:
        """The cores that the process may use, or fewer if any BLAS's variable says so."""
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        # OpenMP takes a list, whose first number is for the outermost level.
        given = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS)
        limits = [int(text) for text in given if text.isdecimal() and int(text)]
        return min([len(usable) if usable else os.cpu_count() or 1, *limits])

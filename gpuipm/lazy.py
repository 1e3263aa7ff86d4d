"""Work that is put off until it is first needed: importing a large library, or compiling a loop.

Such work cannot safely be done twice at once, nor be left half done. So one lock keeps threads
apart, and the main thread, which is the only one that Ctrl-C reaches, hands the work to another and
waits. Ctrl-C then ends the wait, and the work goes on to its end.
"""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from types import ModuleType
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_LOCK = threading.RLock()
_LOCAL = threading.local()
if hasattr(os, "register_at_fork"):  # A child would inherit half-done work, and a locked lock.
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def shielded(work: Callable[[], T]) -> T:
    """The result of `work`, which no other such work overlaps, and no signal interrupts."""
    if threading.current_thread() is not threading.main_thread() or is_shielded():
        return _exclusively(work)
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(_exclusively(work))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="gpuipm first use").start()
    except RuntimeError:  # No thread can start while Python exits, or past a limit on threads.
        return _exclusively(work)
    return outcome.result()


def is_shielded() -> bool:
    """Whether the caller is itself part of such work."""
    return getattr(_LOCAL, "is_shielded", False)


def _exclusively(work: Callable[[], T]) -> T:
    with _LOCK:
        before, _LOCAL.is_shielded = is_shielded(), True
        try:
            return work()
        finally:
            _LOCAL.is_shielded = before


def once(function: Callable[[*Arguments], T]) -> Callable[[*Arguments], T]:
    """As `functools.cache`, with each result computed by `shielded`, and so only once.

    For a property, put `property` over this. Up to Python 3.11 `cached_property` has a lock of its
    own, and two threads that took the two locks in opposite orders would wait for ever.
    """
    results: dict[tuple[*Arguments], T] = {}

    def compute(arguments: tuple[*Arguments]) -> None:
        if arguments not in results:
            results[arguments] = function(*arguments)

    @functools.wraps(function)
    def remembering(*arguments: *Arguments) -> T:
        if arguments not in results:
            shielded(functools.partial(compute, arguments))
        return results[arguments]

    return remembering


def load(name: str) -> ModuleType:
    """Import a module. If another thread is importing it, wait until that has finished."""
    if name in sys.modules:
        return importlib.import_module(name)
    return shielded(lambda: importlib.import_module(name))


def module(name: str) -> Any:
    """What stands for a module, and imports it when one of its attributes is first read."""
    return _Module(name)


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name
        self._loaded: ModuleType | None = None

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # Tools that inspect objects ask for these.
            raise AttributeError(attribute)
        if self._loaded is None:
            self._loaded = load(self._name)
        return getattr(self._loaded, attribute)

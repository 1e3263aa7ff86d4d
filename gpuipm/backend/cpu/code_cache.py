"""Keeping compiled loops on disk. Importing this loads Numba.

Numba uses the first of its folders that it can write to, and no other. An image that was built with
a filled cache and is then run read-only would compile on every run. So all its folders are read.
"""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import caching


def cached_dispatcher(
    function: Callable[..., Any], on_load: Callable[[bool], None], **options: Any
) -> Any:
    """A function to be compiled on first use. `on_load` hears whether the cache had it.

    Numba's own thread pool would compete with BLAS's, so it is never used.
    """
    jit: Any = numba.njit
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    dispatcher = jit(**options)(function)
    dispatcher._cache = _EveryFolder(function, on_load)
    return dispatcher


class _EveryFolder(caching.NullCache):
    """Loads from any of Numba's folders, and saves to the first that takes it."""

    def __init__(self, function: Callable[..., Any], on_load: Callable[[bool], None]) -> None:
        self._caches, self._on_load = list(_caches(function)), on_load

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for cache in self._caches:
            try:
                found = cache.load_overload(sig, target_context)
            except Exception:  # An unreadable or damaged file is only a miss.
                continue
            if found is not None:
                self._on_load(True)
                return found
        self._on_load(False)
        _announce(any(_can_write(cache.cache_path) for cache in self._caches))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        for cache in self._caches:
            try:
                os.makedirs(cache.cache_path, exist_ok=True)
                cache.save_overload(sig, cres)
            except Exception:  # Read-only, full or damaged: the next folder may do.
                continue
            return


def _caches(function: Callable[..., Any]) -> Iterator[Any]:
    """A cache for each folder, with Numba's test that it can be written left out."""
    implementation: Any = caching.CompileResultCacheImpl
    for base in implementation._locator_classes:
        locator = type(base.__name__, (base,), {"ensure_cache_path": lambda self: None})
        only = type("OneFolder", (implementation,), {"_locator_classes": [locator]})
        try:
            yield type("Cache", (caching.FunctionCache,), {"_impl_class": only})(function)
        except RuntimeError:  # This kind of folder does not apply, as when its variable is unset.
            continue


def _can_write(folder: str) -> bool:
    while not os.path.exists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


@functools.cache
def _announce(will_be_kept: bool) -> None:
    """Explain the wait to a person, once."""
    if sys.stderr is not None and sys.stderr.isatty():
        ending = (
            "later runs will not have to"
            if will_be_kept
            else "set NUMBA_CACHE_DIR to a writable folder to keep them"
        )
        print(f"gpuipm: compiling loops, which takes some seconds; {ending}", file=sys.stderr)

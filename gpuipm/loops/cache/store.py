"""Compiling loops by Numba, and keeping their machine code on disk. Importing this loads Numba.

Numba's own cache stamps a function by its own file alone, trusts what it reads, and uses only the
first folder that it can write to. So `CodeFiles` takes its place.
"""

import contextlib
import functools
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core import caching, compiler, serialize

from gpuipm import lazy
from gpuipm.loops.cache import files, sources
from gpuipm.loops.cache.folders import announce_compiling

#: Numba's settings that change the code, apart from the processor's.
_SETTINGS = "OPT BOUNDSCHECK DEBUGINFO_DEFAULT LOOP_VECTORIZE SLP_VECTORIZE USING_SVML"
#: This makes a loop's code from its source, whether or not its own file names it.
_GENERATOR = sources.PACKAGE / "loops" / "fused" / "rewriting.py"
_untyped: Any = numba, compiler, serialize
_numba, _compiler, _serialize = _untyped


def cached_dispatcher(
    function: Callable[..., Any], on_load: Callable[[bool], None], **options: Any
) -> Any:
    """A function to be compiled on first use. `on_load` hears whether the cache had it.

    Numba's own thread pool would compete with BLAS's, so it is never used.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    with _jit_enabled():
        dispatcher = _numba.njit(**options)(function)
    dispatcher._cache = _Cache(function, on_load)
    compile_or_load = _jit_enabled()(dispatcher.compile)
    dispatcher.compile = lambda types: lazy.shielded(functools.partial(compile_or_load, types))
    return dispatcher


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging the caller's functions. Ours have no form in Python."""
    before, _numba.config.DISABLE_JIT = _numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        _numba.config.DISABLE_JIT = before


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any], on_load: Callable[[bool], None]) -> None:
        self._files, self._on_load = files.CodeFiles(function, _GENERATOR), on_load

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if code := self._files.read(*_variant(sig, target_context.codegen())):
            with contextlib.suppress(Exception):  # It is only a miss, whatever the reason.
                found = _compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
                self._on_load(True)
                return found
        self._on_load(False)
        announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # It holds an address, good for this process only.
            files.unsaved.append(self._files.name)
        else:
            self._files.write(_serialize.dumps(cres._reduce()), *_variant(sig, cres.codegen))


def _variant(sig: Any, codegen: Any) -> tuple[object, ...]:
    versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
    settings = [getattr(_numba.config, name, None) for name in _SETTINGS.split()]
    python = platform.python_version(), sys.implementation.cache_tag, sys.flags.optimize
    return tuple(sig), codegen.magic_tuple(), versions, settings, python

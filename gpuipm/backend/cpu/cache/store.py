"""Compiling loops, and keeping their machine code on disk. Importing this loads Numba.

Numba's own cache stamps a function by its own file alone, trusts what it reads, and uses only the
first folder that it can write to. Here each file is named by all that went into its code, starts
with a checksum, and is sought in every folder. So a stale or damaged file is only a miss, and a
cache that was filled for an image serves when that is run read-only.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core import caching, compiler, serialize

from gpuipm import lazy
from gpuipm.backend.cpu.cache import sources
from gpuipm.backend.cpu.cache.folders import announce_compiling, folders

#: Numba's settings that change the code, apart from the processor's.
_SETTINGS = "OPT BOUNDSCHECK DEBUGINFO_DEFAULT LOOP_VECTORIZE SLP_VECTORIZE USING_SVML"
#: These make a loop's code from its source, whether or not its own file names them.
_GENERATORS = [sources.PACKAGE / "backend" / "cpu" / "fusing" / "rewriting.py"]
_CHECKSUM_BYTES = 32
_untyped: Any = numba, compiler, serialize
_numba, _compiler, _serialize = _untyped

#: The loops that this process has compiled and could not keep.
unsaved: list[str] = []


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
    """One function's files, named FUNCTION-SOURCES-VARIANT."""

    def __init__(self, function: Callable[..., Any], on_load: Callable[[bool], None]) -> None:
        self._name = f"{function.__module__}.{function.__name__}".removeprefix("gpuipm.")
        self._digest = sources.digest(Path(function.__code__.co_filename).absolute(), *_GENERATORS)
        self._on_load = on_load

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for folder in folders() if self._digest else ():
            name = self._file_name(sig, target_context.codegen())
            # A file that cannot be read is only a miss, whatever the reason.
            with contextlib.suppress(Exception):
                data = (folder / name).read_bytes()
                checksum, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, payload):
                    found = _compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
                    self._on_load(True)
                    return found
        self._on_load(False)
        announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        # Code that holds an address is good for this process only.
        if self._digest and not cres.library.has_dynamic_globals:
            name, payload = self._file_name(sig, cres.codegen), _serialize.dumps(cres._reduce())
            for folder in folders():
                with contextlib.suppress(OSError):  # Read-only or full: the next folder may do.
                    self._write(folder / name, _checksum(name, payload) + payload)
                    return
        unsaved.append(self._name)

    def _file_name(self, sig: Any, codegen: Any) -> str:
        versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
        settings = [getattr(_numba.config, name, None) for name in _SETTINGS.split()]
        python = platform.python_version(), sys.implementation.cache_tag, sys.flags.optimize
        variant = _hash(tuple(sig), codegen.magic_tuple(), versions, settings, python)
        return f"{self._name}-{_hash(self._digest)}-{variant}"

    def _write(self, path: Path, data: bytes) -> None:
        """Whole or not at all, and in place of what other sources left."""
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parent.glob(f"{self._name}-*"):
            if not other.name.startswith(f"{self._name}-{_hash(self._digest)}-"):
                other.unlink(missing_ok=True)
        unfinished = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
        try:
            unfinished.write_bytes(data)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()

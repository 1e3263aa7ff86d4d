"""Running a compiled loop on the BLAS's own threads. Importing this loads Numba.

After each call OpenBLAS's threads spin for a tenth of a second, and would take half of any core
that another thread tried to use. It will run a function on them, which must then not need Python.
With any other BLAS, the package's own threads serve.
"""

import ctypes
import functools
import operator
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.np.numpy_support import from_dtype
from scipy.linalg import cython_blas

from gpuipm import lazy
from gpuipm.loops.compiled import Loop
from gpuipm.loops.fused.native import address_of
from gpuipm.loops.threads import count_threads, on_every_core

_types: Any = types
_from_dtype: Callable[[Any], Any] = from_dtype


class Shared(Loop):
    """A loop with one argument, whose item [0] is a tuple of the others. It may not call the BLAS.

    Those are numbers, C-ordered arrays and tuples of them. It is compiled for each set of types.
    """

    def __init__(self, function: Callable[[Any], None]) -> None:
        super().__init__(
            function, fastmath={"reassoc", "contract"},
            _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False,
        )  # fmt: skip

    def __call__(self, most: float, arguments: Callable[[int, int], tuple[Any, ...]]) -> None:
        """On up to `most` threads, each of which gets arguments(share, shares)."""
        pool, shares, words = _openblas(), count_threads(most), list[int]()
        shares = shares if pool is None else min(shares, pool[1]())
        held = [arguments(share, shares) for share in range(shares)]
        (kind,) = {_lay_out(own, words) for own in held}
        address, table = self._address(kind), np.array(words, np.int64).reshape(shares, -1)
        if pool is not None and shares > 1:
            pool[0](shares, address, table.ctypes.data, table.strides[0])
            return
        call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)

        def work(thread: int, threads: int) -> None:
            for row in table[thread::threads]:
                call(row.ctypes.data)

        on_every_core(work, shares)

    @lazy.once
    def _address(self, kind: Any) -> int:
        """Compile or load the loop."""
        return address_of(self, (_types.CPointer(_numba_type(kind)),))


def _lay_out(value: Any, words: list[int]) -> Any:
    """Append the 64-bit words in which Numba keeps this value. Returns a key for its type."""
    if isinstance(value, tuple):
        return tuple(_lay_out(item, words) for item in value)
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a shared loop takes contiguous arrays")
        # The two zeros are for an owner of the memory, and for a Python object.
        words += 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
        return f"{value.dtype.char}{value.ndim}"
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return "float64"
    words.append(operator.index(value))
    return "int64"


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple):
        return _types.BaseTuple.from_types([_numba_type(item) for item in kind])
    if kind in ("float64", "int64"):
        return getattr(_types, kind)
    return _types.Array(_from_dtype(np.dtype(kind[0])), int(kind[1:]), "C")


@functools.cache
def _openblas() -> tuple[Any, Any] | None:
    """The functions that run a function on SciPy's threads, and that count those."""
    try:
        library = ctypes.CDLL(cython_blas.__file__)
        run = library.gotoblas_pthread
        count = getattr(library, "scipy_openblas_get_num_threads", None)
        count = count or library.openblas_get_num_threads
    except (OSError, AttributeError):
        return None
    run.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int
    return run, count

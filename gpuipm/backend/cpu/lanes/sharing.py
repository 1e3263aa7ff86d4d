"""Running a compiled loop on the BLAS's own threads. Importing this loads Numba.

After each call OpenBLAS's threads spin for a tenth of a second, and would take half of any core
that another thread tried to use. It will run a function on them, which must then not need Python.
With any other BLAS, the package's own threads serve.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.linalg import cython_blas

from gpuipm import lazy
from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import Loop, inner
from gpuipm.backend.cpu.fusing.native import POINTERS, address_of
from gpuipm.backend.cpu.threads import count_threads, on_every_core

_words = POINTERS["int64"]
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class Shared:
    """A loop whose one argument is the address of the others. It may not call the BLAS."""

    def __init__(self, function: Callable[[int], None]) -> None:
        self._loop = Loop(
            function, fastmath={"reassoc", "contract"},
            _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False,
        )  # fmt: skip

    @lazy.once
    def compile(self) -> int:
        """Compile or load the loop, and return its address."""
        return address_of(self._loop, 1)

    def __call__(self, most: float, arguments: Callable[[int, int], Sequence[Array | int]]) -> None:
        """On up to `most` threads. arguments(share, shares) gives numbers and arrays."""
        pool, shares = _openblas(), count_threads(most)
        shares = shares if pool is None else min(shares, pool[1]())
        held = [arguments(share, shares) for share in range(shares)]
        table = np.array([[_described(value) for value in own] for own in held], np.int64)
        if pool is not None and shares > 1:
            pool[0](shares, self.compile(), table.ctypes.data, table.strides[0])
            return
        call = ctypes.CFUNCTYPE(None, ctypes.c_int64)(self.compile())

        def work(thread: int, threads: int) -> None:
            for row in table[thread::threads]:
                call(row.ctypes.data)

        on_every_core(work, shares)


def _described(value: Array | int) -> tuple[int, int]:
    if not isinstance(value, np.ndarray):
        return value, 0
    if value.dtype.kind != "f" or not value.flags.c_contiguous:
        raise TypeError("a shared loop takes contiguous floats")
    return value.ctypes.data, value.size


@inner
def number(arguments: int, place: int) -> int:
    """In a shared loop, the argument at this place."""
    return _words(arguments)[2 * place]


def _reader(element: Any) -> Callable[..., Array]:
    flat = element[::1]

    def read(typing: Any, arguments: Any, place: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            word, made = ir.IntType(64), context.make_array(flat)(context, builder)
            pairs = builder.inttoptr(values[0], ir.ArrayType(word, 2).as_pointer())
            pair, size = builder.load(builder.gep(pairs, [values[1]])), word(element.bitwidth // 8)
            data = builder.inttoptr(builder.extract_value(pair, 0), made.data.type)
            shape = [builder.extract_value(pair, 1)]
            context.populate_array(
                made, data=data, shape=shape, strides=[size], itemsize=size, meminfo=None
            )
            return made._getvalue()

        return flat(types.int64, types.int64), generate

    return _intrinsic(read)


#: As `number`, for arrays of float64 and of float32. They come flat.
doubles, singles = _reader(types.float64), _reader(types.float32)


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

"""Cholesky factors and symmetric products of large order, a panel of rows at a time.

OpenBLAS 0.3.30's threaded `syrk`, and the `potrf` built on it, crash from an order of about 16000
on processors with AVX-512. Panels keep both far below that, and leave the bulk to `gemm`.

SciPy's Python wrappers copy a part of a matrix, so its C entry points are called instead.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

from gpuipm import deadline
from gpuipm.arrays import Array

#: The largest order that `syrk` and `potrf` are given.
PANEL = 6144
#: Under a time limit panels are narrower, since it is looked at only between them.
_TIMED_PANEL = 768

# This module and `supernodal` pass those entry points 32-bit integers.
if scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError(
        "gpuipm needs a SciPy whose BLAS takes 32-bit integers, and this one was built for 64-bit "
        "ones (ILP64). Install one of SciPy's usual builds"
    )


def cholesky_in_panels(matrix: Array) -> bool:
    """Overwrite the lower triangle with its factor. Returns whether there is one."""
    for start, end in _panels(len(matrix)):
        corner, below = matrix[start:end, start:end], matrix[end:, start:end]
        status = ctypes.c_int()
        _call("potrf", matrix.dtype, b"U", len(corner), corner, status)
        if status.value:
            return False
        if len(below):
            sizes = len(corner), len(below)
            _call("trsm", matrix.dtype, b"L", b"U", b"T", b"N", *sizes, 1.0, corner, below)
            add_gram_in_panels(matrix[end:, end:], below, -1.0)
    return True


def add_gram_in_panels(out: Array, rows: Array, weight: float) -> None:
    """Add weight * B B' to the lower triangle of `out`, whose rows must be contiguous."""
    if rows.itemsize not in rows.strides or min(rows.strides) <= 0:
        rows = np.ascontiguousarray(rows)
    by_rows, width = rows.strides[1] == rows.itemsize, rows.shape[1]
    first, second = (b"T", b"N") if by_rows else (b"N", b"T")
    for start, end in _panels(len(out)):
        deadline.check((end - start) * end * width)
        own, earlier = (part if by_rows else part.T for part in (rows[start:end], rows[:start]))
        corner, beside = out[start:end, start:end], out[start:end, :start]
        _call("syrk", out.dtype, b"U", first, end - start, width, weight, own, 1.0, corner)
        if start:
            sizes = start, end - start, width
            _call("gemm", out.dtype, first, second, *sizes, weight, earlier, own, 1.0, beside)


def widest(order: int) -> int:
    """The widest panel of a matrix of this order."""
    return PANEL if deadline.parts_for(order**3 / 3) == 1 else min(PANEL, _TIMED_PANEL)


def _panels(order: int) -> list[tuple[int, int]]:
    count = -(-order // widest(order))
    return [(order * i // count, order * (i + 1) // count) for i in range(count)]


def _call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Call a Fortran routine. A matrix stands for its transpose and its leading dimension."""
    single = dtype == np.float32
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            leading = max(value.strides[0] // value.itemsize, value.shape[1])
            passed += [ctypes.c_void_p(value.ctypes.data), ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(value, float):
            passed.append(ctypes.byref((ctypes.c_float if single else ctypes.c_double)(value)))
        elif isinstance(value, int):
            passed.append(ctypes.byref(ctypes.c_int(value)))
        else:
            passed.append(value if isinstance(value, bytes) else ctypes.byref(value))
    _routine(("s" if single else "d") + name)(*passed)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    """Cython exports each function in a capsule, under the name of its signature."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)

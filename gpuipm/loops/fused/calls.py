"""Calls of fused functions, bound to their arguments.

The items are cut into chunks by the size of the work alone, and each chunk has its own partial
results. So neither the number of threads, nor whether a call is interpreted, changes any bit.
"""

import ctypes
import functools
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import Array
from gpuipm.loops import threads
from gpuipm.loops.compiled import is_warm
from gpuipm.loops.fused import rewriting
from gpuipm.loops.fused.language import REDUCTIONS, Fused, flat_arguments

_native = lazy.module("gpuipm.loops.fused.native")  # It loads Numba.

#: A chunk has about this many of the arguments' numbers, and there are at most this many chunks.
_CHUNK, _MOST_CHUNKS = 20_000, 256
#: A sleeping thread is woken for this many chunks.
_CHUNKS_FOR_A_THREAD = 8
#: A function is interpreted for calls on up to this many numbers, and for this many seconds in all.
_SMALL_CALL, _ALLOWANCE = 10_000, 0.4


class _Code:
    """One function in both its forms."""

    def __init__(self, function: Fused) -> None:
        self.function, self.seconds_left = function, _ALLOWANCE
        self.parameters, kinds = function.parameters[1:], enumerate(function.reductions)
        self.kinds = sum(list(REDUCTIONS).index(kind) << 2 * k for k, kind in kinds)
        letters = ("q" if p.is_array or p.dtype.kind == "i" else "d" for p in self.parameters)
        self.layout = struct.Struct("q" * rewriting.HEADER + "".join(letters))

    @property
    @lazy.once
    def python(self) -> Callable[..., None]:
        return rewriting.interpreted(self.function)

    @property
    @lazy.once
    def address(self) -> int:
        self.seconds_left = 0.0
        return _native.address_of(rewriting.compiled(self.function))


_code = lazy.once(_Code)


def compile_fused(function: Fused) -> int:
    """Compile or load it now, with all that calling it needs. Returns its code's address."""
    _native.entry_points()
    return _code(function).address


class Call:
    """As `Backend.bind` returns."""

    def __init__(self, function: Fused, count: int, arguments: Sequence[Any], out: Any) -> None:
        self._code, self._count, self._out = _code(function), count, out
        self._arguments, self._size = flat_arguments(arguments), 0
        for parameter, value in zip(self._code.parameters, self._arguments, strict=True):
            if parameter.is_array:
                if value.dtype != parameter.dtype or not value.flags.c_contiguous:
                    raise TypeError(
                        f"{function.name}: {parameter.name} must be contiguous {parameter.dtype}"
                    )
                self._size += value.size
        self.chunks = max(1, min(self._size // _CHUNK, _MOST_CHUNKS, count))

    @property
    def is_interpreted(self) -> bool:
        """Whether it would now run as Python."""
        return self._code.seconds_left > 0 and self._size <= _SMALL_CALL and not is_warm()

    @functools.cached_property
    def block(self) -> bytes:
        """All that the machine code needs, as `native` describes."""
        code, width = self._code, len(self._code.function.reductions)
        out = _address(self._out) if width else 0
        self._partial = np.empty(width * self.chunks) if width and self.chunks > 1 else None
        partial = out if self._partial is None else _address(self._partial)
        pairs = zip(code.parameters, self._arguments, strict=True)
        values = [_address(value) if p.is_array else value for p, value in pairs]
        header = code.address, self.chunks, self._count, partial, out, width, code.kinds
        return code.layout.pack(*header, *values)

    def __call__(self) -> None:
        if not self.is_interpreted:
            _run(self.block, 1, self.chunks)
            return
        code, start = self._code, time.perf_counter()
        pairs = zip(code.parameters, self._arguments, strict=True)
        values = [value.ravel() if p.is_array else p.dtype.type(value) for p, value in pairs]
        with np.errstate(all="ignore"):  # As in machine code, integers wrap in silence.
            code.python(0, 1, self._count, self._out, *values)
        code.seconds_left -= time.perf_counter() - start


def chain(calls: Sequence[Any]) -> Callable[[], object]:
    """As `Backend.chain`. Python is not entered between the calls."""
    if not calls or any(call.is_interpreted for call in calls):
        return lambda: [call() for call in calls]
    blocks = b"".join(struct.pack("q", len(call.block) // 8) + call.block for call in calls)
    chunks = sum(call.chunks - 1 for call in calls)
    return lambda: _run(blocks, -len(calls), chunks)  # `calls` keeps the arrays alive.


def _run(blocks: bytes, count: int, chunks: int) -> None:
    _native.lead(blocks, count, threads.rally(_native.assist, chunks / _CHUNKS_FOR_A_THREAD))


def _address(array: Array) -> int:
    if array.size and array.flags.writeable:  # Three times as quick as the general way.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data

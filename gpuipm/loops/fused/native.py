"""Sharing the chunks of fused calls among threads, in machine code. Importing this loads Numba.

Waking a thread can take as long as a pass over a million numbers. So helpers watch a *board* for a
while after each call, and take chunks as they come. The leader takes chunks too, and so never
waits for a helper that is asleep.

A call is a *block* of 64-bit words: its code's address, the chunks, the items, where the partial
and the final reductions go, their number and their kinds; and then the arguments.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpuipm import lazy
from gpuipm.arrays import Array
from gpuipm.loops.compiled import Loop, inner

#: The board's words: chunks not yet taken, the block, chunks done, and whether to leave.
_LEFT, _BLOCK, _DONE, _DISMISSED = 8, 9, 16, 0
#: A helper goes back to sleep after giving way this many times, which is about a millisecond.
_PATIENCE = 3000
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_WORD = ir.IntType(64)


def address_of(loop: Loop, signature: tuple[Any, ...] = (types.int64,) * 2) -> int:
    """Compile or load a function of these types, and return its address for C."""
    loop.dispatcher.compile(signature)
    code = loop.dispatcher.overloads[signature]
    return code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name)


def _pointer_to(element: Any) -> Callable[..., Any]:
    def cast(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), generate  # type: ignore[no-untyped-call]

    return _intrinsic(cast)


#: By the name of a dtype, the function that takes an address for an array of it.
POINTERS = {
    name: _pointer_to(getattr(types, "uint8" if name == "bool" else name))
    for name in ("float64", "float32", "int64", "int32", "bool")
}
_words, _floats = POINTERS["int64"], POINTERS["float64"]


def _word_at(builder: Any, board: Any, place: Any) -> Any:
    return builder.gep(builder.inttoptr(board, _WORD.as_pointer()), [place])


def _atomic(operation: str) -> Callable[..., Any]:
    def change(typing: Any, board: Any, place: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word = _word_at(builder, *arguments[:2])
            return builder.atomic_rmw(operation, word, arguments[2], "seq_cst")

        return types.int64(*[types.int64] * 3), generate

    return _intrinsic(change)


_add, _set = _atomic("add"), _atomic("xchg")


@_intrinsic
def _read(typing: Any, board: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word_at(builder, *arguments), "acquire", 8)

    return types.int64(types.int64, types.int64), generate


@_intrinsic
def _call(typing: Any, address: Any, words: Any) -> Any:
    """Call C with a tuple of 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[1], k) for k in range(len(words))]
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(values))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return types.void(types.int64, words), generate


@inner
def _take_chunk(board: int) -> bool:
    chunk = _add(board, _LEFT, -1) - 1 if _read(board, _LEFT) > 0 else -1
    if chunk >= 0:
        block = _read(board, _BLOCK)
        _call(_words(block)[0], (block, _words(block)[1] - 1 - chunk))
        _add(board, _DONE, 1)
    return chunk >= 0


def _assist(board: int, give_way: int) -> None:
    idle = 0
    while idle < _PATIENCE and not _read(board, _DISMISSED):
        idle = 0 if _take_chunk(board) else idle + 1
        if idle:
            _call(give_way, ())


def _lead(start: int, count: int, board: int, give_way: int) -> None:
    """A negative count is that of a chain, in which each block follows its length."""
    for _ in range(abs(count)):
        block = start + 8 * (count < 0)
        start, words = block + 8 * _words(start)[0] * (count < 0), _words(block)
        chunks = words[1]
        if chunks == 1:
            _call(words[0], (block, chunks - 1))
            continue
        _set(board, _BLOCK, block)
        _set(board, _DONE, 0)
        _set(board, _LEFT, chunks)
        while _read(board, _DONE) < chunks:
            if not _take_chunk(board):
                _call(give_way, ())
        partial, out = _floats(words[3]), _floats(words[4])
        for k in range(words[5]):
            kind, total = words[6] >> 2 * k & 3, partial[k * chunks]
            for place in range(k * chunks + 1, (k + 1) * chunks):
                value = partial[place]
                is_beyond = value > total if kind == 1 else value < total
                total = (
                    total + value if not kind else value if is_beyond or value != value else total
                )
            out[k] = total


@lazy.once
def _for_python(function: Callable[..., None], *kinds: Any) -> Callable[..., None]:
    """Through ctypes, which lets other threads run meanwhile."""
    _KEPT.append(
        loop := Loop(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False)
    )
    return ctypes.CFUNCTYPE(None, *kinds)(address_of(loop, (types.int64,) * len(kinds)))


_KEPT: list[Loop] = []
_SYSTEM: Any = ctypes.CDLL("kernel32" if sys.platform == "win32" else None)
_GIVE_WAY = ctypes.cast(
    _SYSTEM.SwitchToThread if sys.platform == "win32" else _SYSTEM.sched_yield, ctypes.c_void_p
).value


@functools.cache
def entry_points() -> tuple[Callable[..., None], Callable[..., None]]:
    """The leader's and the helpers'."""
    word = ctypes.c_int64
    return _for_python(_lead, ctypes.c_char_p, word, word, word), _for_python(_assist, word, word)


def assist(board: Array) -> None:
    """Take chunks from the board until none has come for a while."""
    entry_points()[1](board.ctypes.data, _GIVE_WAY)


def lead(blocks: bytes, count: int, board: int) -> None:
    """Run calls to their end, with whatever helpers are watching the board at this address."""
    entry_points()[0](blocks, count, board, _GIVE_WAY)

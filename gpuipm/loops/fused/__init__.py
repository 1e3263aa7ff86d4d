"""Loops that are written once, in a small part of Python, and compiled for either back end.

    @fused("sum")
    def advance(i: int, x: Floats, p: Floats, step: float) -> float:
        x[i] += step * p[i]
        return x[i] * x[i]

    (square,) = backend.each(advance, len(x), x, p, 0.5)

The function runs for each i below a count, in any order and at the same time, so no i may write
what another reads or writes. What it returns is reduced over i, always in the same order.

It may use numbers, arithmetic, comparisons, `if`, `while`, `for` over a `range` or `run_of`, the
module's constants, `abs`, `min`, `max`, `int`, `float`, `sqrt` and functions marked `@helper`.
Arrays are indexed as flat ones, never from the end, and may come bundled in a NamedTuple. However
they are stored, all arithmetic has 64 bits. `//` and `%` are for numbers that are not negative.
"""

from gpuipm.loops.fused.language import (
    Flags,
    Floats,
    Fused,
    Ints,
    Longs,
    Runs,
    Singles,
    fused,
    helper,
    run_of,
    sqrt,
)

__all__ = [
    "Flags",
    "Floats",
    "Fused",
    "Ints",
    "Longs",
    "Runs",
    "Singles",
    "fused",
    "helper",
    "run_of",
    "sqrt",
]

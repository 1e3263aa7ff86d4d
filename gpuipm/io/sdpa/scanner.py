"""A compiled reader of tidy lines of four indices and a value, for files worth loading Numba.

Most of NumPy's time on such a file goes to rounding long decimals. Here a decimal's digits are
multiplied by the leading 64 bits of its power of ten (the idea of Eisel and Lemire). That decides
the rounding of all but about one in 300, which Python then converts.
"""

import functools
import math

import numpy as np

from gpuipm.arrays import Array
from gpuipm.loops.compiled import compiled

_LEAST_POWER, _MOST_POWER = -300, 280
_NEWLINE, _SPACE, _STAR, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _BIG_E = b"\n *+-.09eE"
_u64 = np.uint64


def scan_entries(text: bytes) -> tuple[Array, Array] | None:
    """The (count, 4) indices and the values, or None if some line is not of the plainest kind."""
    text += b"\n"
    room = text.count(b"\n")
    indices = np.empty((room, 4), np.int64)
    values = np.empty(room)
    spans = np.empty((room, 2), np.int64)
    count = _scan(np.frombuffer(text, np.uint8), *_powers_of_ten(), indices, values, spans)
    if count < 0:
        return None
    for row in np.flatnonzero(np.isnan(values[:count])).tolist():
        values[row] = float(text[spans[row, 0] : spans[row, 1]])
    return indices[:count], values[:count]


@functools.cache
def _powers_of_ten() -> tuple[Array, Array]:
    """Each as leading * 2^exponent, with 64 leading bits, rounded down."""
    scaled = [
        (10**p << 1100) if p >= 0 else (1 << 1100) // 10**-p
        for p in range(_LEAST_POWER, _MOST_POWER + 1)
    ]
    shifts = [value.bit_length() - 64 for value in scaled]
    leading = [value >> shift for value, shift in zip(scaled, shifts, strict=True)]
    return np.array(leading, _u64), np.array(shifts) - 1100


@compiled
def _scan(
    text: Array, leading: Array, exponents: Array, indices: Array, values: Array, spans: Array
) -> int:
    """Returns the number of entries, or -1. A value left for Python is NaN."""
    at, count = 0, 0
    while at < len(text):
        at = _skip_blanks(text, at)
        if text[at] != _NEWLINE and text[at] != _STAR:
            for column in range(4):
                end, number = _digits(text, at, _u64(0))
                if not 0 < end - at <= 18 or text[end] != _SPACE:
                    return -1
                indices[count, column], at = number, _skip_blanks(text, end)
            end, values[count] = _decimal(text, at, leading, exponents)
            spans[count, 0], spans[count, 1], count = at, end, count + 1
            if end == at or text[_skip_blanks(text, end)] not in (_NEWLINE, _STAR):
                return -1
            at = end
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return count


@compiled
def _skip_blanks(text: Array, at: int) -> int:
    while text[at] == _SPACE:
        at += 1
    return at


@compiled
def _digits(text: Array, at: int, number: np.uint64) -> tuple[int, np.uint64]:
    """Append a run of digits to a number. Returns where the run ends, too."""
    while _ZERO <= text[at] <= _NINE:
        number, at = number * _u64(10) + _u64(text[at] - _ZERO), at + 1
    return at, number


@compiled
def _decimal(text: Array, start: int, leading: Array, exponents: Array) -> tuple[int, float]:
    """Where a number ends, which is `start` if there is none, and its value."""
    first = start + (text[start] == _PLUS or text[start] == _MINUS)
    at, digits = _digits(text, first, _u64(0))
    length, power = at - first, 0
    if text[at] == _POINT:
        point = at + 1
        at, digits = _digits(text, point, digits)
        length, power = length + at - point, point - at
    if not length:
        return start, 0.0
    if text[at] == _E or text[at] == _BIG_E:
        sign, first = text[at + 1], at + 1 + (text[at + 1] == _PLUS or text[at + 1] == _MINUS)
        at, exponent = _digits(text, first, _u64(0))
        if not 0 < at - first < 9:
            return start, 0.0
        power += int(np.int64(exponent)) * (-1 if sign == _MINUS else 1)
    if length > 19 or not _LEAST_POWER <= power <= _MOST_POWER:
        return at, math.nan
    power -= _LEAST_POWER
    value = _round(digits, leading[power], exponents[power]) if digits else 0.0
    return at, -value if text[start] == _MINUS else value


@compiled
def _round(digits: np.uint64, power: np.uint64, exponent: int) -> float:
    """digits * power * 2^exponent as the nearest float, or NaN if it is too near a tie to tell."""
    for shift in (32, 16, 8, 4, 2, 1):
        if not digits >> _u64(64 - shift):
            digits, exponent = digits << _u64(shift), exponent - shift
    half, mask = _u64(32), _u64(2**32 - 1)
    cross, other = (digits >> half) * (power & mask), (digits & mask) * (power >> half)
    # The leading 64 bits of the product, too low by less than 4.
    top = (digits >> half) * (power >> half) + (cross >> half) + (other >> half)
    extra = _u64(10) + (top >> _u64(63))
    tail = np.int64(top & ((_u64(1) << extra) - _u64(1))) - np.int64(_u64(1) << (extra - _u64(1)))
    if -4 <= tail <= 0:
        return math.nan
    return math.ldexp(
        float(np.int64(top >> extra) + (tail > 0)), exponent + 64 + int(np.int64(extra))
    )

"""The logarithm and the exponential, by plain arithmetic.

Libraries round them in different ways, and have no form for lanes. These give the same bits
wherever they run, to within a few roundings of the truth, for results and arguments from 1e-300 to
1e300.
"""

import math
from collections.abc import Sequence

from gpuipm.loops.teams.control import subroutine
from gpuipm.loops.teams.values import Real, computed, maximum, minimum, operand, where

#: log 2, in two parts. The first times any exponent is exact.
_LOG_2, _REST_OF_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
#: Adding this and taking it away rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52


@subroutine
def log(x: Real) -> Real:
    """NaN unless x > 0. With x = 2^k m for m near one, log m = 2 atanh((m - 1) / (m + 1))."""
    k = _within(computed("exponent", operand(x * math.sqrt(2))), 1021.0)
    m = x * computed("power_of_two", operand(-k))
    f = (m - 1) / (m + 1)
    series = f * _polynomial(f * f, [2 / (2 * j + 1) for j in range(10)])
    return where(x > 0, k * _LOG_2 + (series + k * _REST_OF_LOG_2), math.nan)


@subroutine
def exp(x: Real) -> Real:
    """2^k exp(r), for a small r."""
    inside = _within(x, 700.0)
    k = inside * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    r = inside - k * _LOG_2 - k * _REST_OF_LOG_2 + 0 * x  # The last term passes a NaN on.
    series = _polynomial(r, [1 / math.factorial(j) for j in range(14)])
    return series * computed("power_of_two", operand(k))


def log1p(x: Real) -> Real:
    """log(1 + x). The quotient undoes the rounding of the sum."""
    rounded = (total := 1 + x) - 1
    return where(abs(rounded) > 0, log(total) * (x / rounded), x)


def expm1(x: Real) -> Real:
    """exp(x) - 1."""
    near_zero = x * _polynomial(x, [1 / math.factorial(j) for j in range(1, 11)])
    return where(abs(x) < 0.1, near_zero, exp(x) - 1)


def _within(x: Real, most: float) -> Real:
    return minimum(most, maximum(-most, x))


def _polynomial(x: Real, coefficients: Sequence[float | Real]) -> Real:
    """By Estrin's scheme, whose chains of dependent operations are short."""
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    halved = [low + high * x for low, high in pairs]
    if len(coefficients) == 2:
        return halved[0]
    return _polynomial(x * x, [*halved, *coefficients[2 * len(halved) :]])

"""Rounding is not a constraint.

A modelling tool splits a complex equality in two, and the imaginary half often holds only numbers
near 1e-16. Judged by its own terms, it would cut the feasible set at random. So an equality or an
inequality is left out if all its numbers are tiny, and far below those that its variables have
elsewhere. It could also be meant, in tiny units, so the caller is told if the answer misses it.
"""

import warnings
from typing import Any

import numpy as np

from gpuipm.arrays import Array, array_module
from gpuipm.sdp.certificate.own_terms import own_errors

#: Every number of such a row is below this; and below this share of its variable's other ones.
DUST, DUST_SHARE = 1e-9, 1e-13
#: No constant above this is rounding.
_MOST = 1e-6


def may_hold_rounding(entries: Array) -> bool:
    """A quick test of A's stored entries."""
    sizes = abs(entries)
    return bool(((sizes < DUST) & (sizes > 0)).any())


@np.errstate(all="ignore")
def rounding_rows(program: Any) -> Array:
    """A mask of the rows to leave out: of a `Program`, or of each of some `Programs`."""
    (in_rows, in_columns), xp = program.coefficients(), array_module(program.b)
    shares = program.times(xp.where(in_columns > 0, 1 / in_columns, 0.0))[1]
    # The constant is the rounding of other constants, which are large if the origin is far.
    b = abs(program.b)
    most = (DUST_SHARE * xp.where(b < np.inf, b, 0.0).max(axis=-1, keepdims=True)).clip(DUST, _MOST)
    is_dust = (in_rows > 0) & (in_rows < DUST) & (b < most) & (shares < DUST_SHARE)
    is_dust[..., program.layout.rows["nonnegative"].stop :] = False
    return is_dust


@np.errstate(all="ignore")
def misses_rounding(
    program: Any, rows: Array, x: Array, tol: float, *, is_ray: bool = False
) -> Array:
    """For each program: whether x misses one of the rows in this mask, by that row's own terms."""
    (image, terms), b = program.times(x), program.b * (not is_ray)
    misses, zero = image - b, program.layout.cones.zero
    misses[..., :zero] = abs(misses[..., :zero])
    errors = own_errors(misses, program.coefficients()[0], abs(b), terms)
    is_missed: Array = rows & (errors > tol)
    return array_module(x).any(is_missed, axis=-1)


def warn_of_rounding() -> None:
    """For an answer that does."""
    warnings.warn(
        f"a constraint whose coefficients are all below {DUST:g} was taken for rounding and left "
        "out, and the answer does not meet it. If it is the imaginary part of a real expression, "
        "take the real part, as with cp.real. If it is meant, multiply it so that its numbers are "
        "near one",
        RuntimeWarning,
        stacklevel=3,
    )

"""The normal equations Q Q'dy = h, whose rows Q are the scaled constraints.

Forming Q Q' squares the condition number. So while Cholesky's pivots show that rows are nearly
dependent, they are replaced by inv(L) Q, which is nearer to orthonormal (Cholesky QR).
"""

from typing import NamedTuple

from gpuipm.backend import Array
from gpuipm.backend.cpu.compiled import inner
from gpuipm.backend.cpu.routines import NO, RIGHT, UPPER, YES, dgemv, dpotrf, dsyrk, dtrsm, dtrsv

#: The rows will do once the squared sine of each to those before it is above this.
_WELL_APART = 1e-8
#: Where Cholesky's method fails, the diagonal is raised by this share.
_SHIFT = 1e-13
MOST_PASSES = 4


class Equations(NamedTuple):
    """Q in its last basis; and each pass's factor, of which the last is that of Q Q'."""

    Q: Array
    factors: Array
    diagonal: Array


@inner
def factorize(equations: Equations) -> int:
    """Returns the number of changes of basis, or -1 if it failed."""
    Q, factors, diagonal = equations
    (m, length), changes, shift = Q.shape, 0, 0.0
    while changes < MOST_PASSES:
        factor, is_apart = factors[changes], not shift
        dsyrk((UPPER, YES, m, length, 1.0, Q, length, 0.0, factor, m))
        for i in range(m):
            diagonal[i] = factor[i, i] = factor[i, i] * (1 + shift)
        if dpotrf((UPPER, m, factor, m, 0)):
            if shift:
                break
            shift = _SHIFT
            continue
        for i in range(m):
            is_apart = is_apart and factor[i, i] ** 2 > _WELL_APART * diagonal[i]
        if is_apart:
            return changes
        dtrsm((RIGHT, UPPER, NO, NO, length, m, 1.0, factor, m, Q, length))
        changes, shift = changes + 1, 0.0
    return -1


@inner
def to_last_basis(factors: Array, changes: int, h: Array) -> None:
    """For a right-hand side, in place."""
    for k in range(changes):
        dtrsv((UPPER, YES, NO, len(h), factors[k], len(h), h, 1))


@inner
def to_first_basis(factors: Array, changes: int, dy: Array) -> None:
    """For a solution, in place."""
    for k in range(changes - 1, -1, -1):
        dtrsv((UPPER, NO, NO, len(dy), factors[k], len(dy), dy, 1))


@inner
def solve(factor: Array, h: Array) -> None:
    """In place, in the last basis."""
    dtrsv((UPPER, YES, NO, len(h), factor, len(h), h, 1))
    dtrsv((UPPER, NO, NO, len(h), factor, len(h), h, 1))


@inner
def project(Q: Array, packed: Array, out: Array) -> None:
    """Q times a packed vector."""
    dgemv((YES, len(packed), len(out), 1.0, Q, len(packed), packed, 1, 0.0, out, 1))


@inner
def combine(Q: Array, dy: Array, out: Array) -> None:
    """Q'dy."""
    dgemv((NO, len(out), len(dy), 1.0, Q, len(out), dy, 1, 0.0, out, 1))

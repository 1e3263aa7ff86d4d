"""How far a positive definite matrix can move in a direction and stay so."""

import functools
import math
from collections.abc import Iterable
from typing import Any

from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.lanczos import smallest_eigenvalue

#: From this order a few Lanczos steps are cheaper than all the eigenvalues.
_LANCZOS_ORDER = 70
_LANCZOS_STEPS, _ROUGH_LANCZOS_STEPS = 16, 8


def relative_eigenvalue(
    backend: Backend, lower: Array, direction: Array, *, rough: bool = False
) -> Any:
    """lambda_min of inv(L) D inv(L') over a stack, as a scalar on the back end.

    For large blocks it is an estimate, so the step must be confirmed by a factorisation.
    """
    n = lower.shape[-1]
    if n == 1:
        return (direction / lower**2).min()
    if n < _LANCZOS_ORDER:
        half = backend.solve_triangular(lower, direction)
        return backend.eigvalsh(backend.solve_triangular(lower, transposed(half))).min()
    steps = _ROUGH_LANCZOS_STEPS if rough else _LANCZOS_STEPS
    estimates = [
        smallest_eigenvalue(backend, functools.partial(_product, backend, L, D), n, steps)
        for L, D in zip(lower, direction, strict=True)
    ]
    return functools.reduce(backend.xp.minimum, estimates)


def _product(backend: Backend, lower: Array, direction: Array, vector: Array) -> Array:
    inner = backend.solve_triangular(lower, vector, transpose=True)
    return backend.solve_triangular(lower, backend.matmul(direction, inner))


def longest_step(relative_eigenvalues: Iterable[float]) -> float:
    """The largest a with 1 + a lambda >= 0 for each lambda."""
    lowest = min(relative_eigenvalues, default=0.0)
    return math.inf if lowest >= 0 else -1 / lowest

"""How a positive definite matrix L L' changes along a direction D, and how far it can go."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.lanczos import spectral_density

#: From this order a few Lanczos steps are cheaper than all the eigenvalues.
_LANCZOS_ORDER = 70
_LANCZOS_STEPS, _ROUGH_LANCZOS_STEPS = 12, 7


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, and how many each stands for. A step from an inexact one must be confirmed."""

    values: Array
    weights: Array
    exact: bool


def relative_spectrum(
    backend: Backend, lower: Array, direction: Array, *, rough: bool = False
) -> Spectrum:
    """The eigenvalues of inv(L) D inv(L') over a stack."""
    k, n, _ = lower.shape
    if n == 1:
        return Spectrum((direction / lower**2).reshape(k), backend.xp.ones(k), exact=True)
    if n < _LANCZOS_ORDER:
        half = backend.solve_triangular(lower, direction)
        values = backend.eigvalsh(backend.solve_triangular(lower, transposed(half)))
        return Spectrum(values.reshape(k * n), backend.xp.ones(k * n), exact=True)

    # The whole stack acts as one block-diagonal matrix. One block needs no batched calls.
    L, D, shape = (lower[0], direction[0], (n,)) if k == 1 else (lower, direction, (k, n, 1))

    def product(vector: Array) -> Array:
        inner = backend.solve_triangular(L, vector.reshape(shape), transpose=True)
        return backend.solve_triangular(L, backend.matmul(D, inner)).reshape(k * n)

    steps = _ROUGH_LANCZOS_STEPS if rough else _LANCZOS_STEPS
    return Spectrum(*spectral_density(backend, product, k * n, steps), exact=False)


def longest_step(relative_eigenvalues: Iterable[float]) -> float:
    """The largest a with 1 + a lambda >= 0 for each lambda."""
    lowest = min(relative_eigenvalues, default=0.0)
    return math.inf if lowest >= 0 else -1 / lowest

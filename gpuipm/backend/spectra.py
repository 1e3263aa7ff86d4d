"""Spectra from a few products, and how a definite matrix changes along a direction."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.base import Backend, transposed

#: From this order a few Lanczos steps are cheaper than all the eigenvalues.
_LANCZOS_ORDER = 70
_LANCZOS_STEPS, _ROUGH_LANCZOS_STEPS = 12, 7


@functools.lru_cache(maxsize=16)
def _start_vector(backend: Backend, n: int) -> Array:
    """Fixed, so that solves repeat; random, so that no symmetry of the data hides from it."""
    vector = np.random.default_rng(0).standard_normal(n)
    return backend.put(vector / np.sqrt(np.square(vector).sum()))


def spectral_density(
    backend: Backend, operator: Callable[[Array], Array], n: int, steps: int
) -> tuple[Array, Array]:
    """Ritz values, ascending, and about how many of the n eigenvalues each stands for.

    The lowest Ritz value lies above lambda_min, so its error bound min(r, r^2 / gap) is taken
    off, where r is the Ritz vector's residual. That is no proof: confirm by factorising.
    """
    xp = backend.xp
    steps = min(steps, n)
    basis = xp.empty((steps + 1, n))
    projected = xp.zeros((1, steps, steps))
    basis[0] = _start_vector(backend, n)
    for j in range(steps):
        known, product = basis[: j + 1], operator(basis[j])
        overlaps = backend.matmul(known, product)
        projected[0, j, : j + 1] = overlaps
        product -= backend.matmul(known.T, overlaps)
        # A second pass keeps the basis orthogonal when the Krylov space runs out.
        product -= backend.matmul(known.T, backend.matmul(known, product))
        length = xp.sqrt(backend.dot(product, product))
        basis[j + 1] = product / (length + 1e-300)
    values, vectors = backend.eigh(projected)
    residual = length * abs(vectors[0, -1, 0])
    gap = values[0, min(1, steps - 1)] - values[0, 0]
    values[0, 0] -= xp.minimum(residual, residual**2 / (gap + 1e-300))
    return values[0], n * vectors[0, 0] ** 2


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

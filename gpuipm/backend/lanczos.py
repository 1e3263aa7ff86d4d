"""The spectrum of a symmetric operator from a few products, on any back end."""

import functools
from collections.abc import Callable

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.base import Backend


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

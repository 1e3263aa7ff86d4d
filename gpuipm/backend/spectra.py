"""Spectra from a few products, and how a definite matrix changes along a direction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuipm.arrays import Array
from gpuipm.backend import lanczos
from gpuipm.backend.base import Backend, transposed

#: From this order a few Lanczos steps are cheaper than all the eigenvalues.
_LANCZOS_ORDER = 70
_LANCZOS_STEPS, _ROUGH_LANCZOS_STEPS = 12, 7
#: Where calls are dear, the matrix is formed if that costs less than this many of them.
_CALLS_SAVED = 25


def spectral_density(
    backend: Backend, operator: Callable[[Array], Array], n: int, steps: int
) -> tuple[Array, Array]:
    """Ritz values, ascending, and about how many of the n eigenvalues each stands for.

    The lowest Ritz value lies above lambda_min, so its error bound min(r, r^2 / gap) is taken
    off, where r is the Ritz vector's residual. That is no proof: confirm by factorising.
    """
    return _density(backend, n, *lanczos.by_products(backend, operator, n, min(steps, n)))


def _density(backend: Backend, n: int, projected: Array, length: Array) -> tuple[Array, Array]:
    values, vectors = backend.eigh(projected)
    return backend.fuse(_lowered, values[0], vectors[0], length, n)


def _lowered(
    on: Backend, values: Array, vectors: Array, length: Any, n: int
) -> tuple[Array, Array]:
    residual, gap = length * abs(vectors[-1, 0]), values[min(1, len(values) - 1)] - values[0]
    values = values.copy()
    values[0] -= on.xp.minimum(residual, residual**2 / (gap + 1e-300))
    return values, n * vectors[0] ** 2


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues. If they are estimates, each has a weight: about how many it stands for."""

    values: Array
    weights: Array | None = None


def relative_spectrum(
    backend: Backend, lower: Array, direction: Array, *, rough: bool = False
) -> Spectrum:
    """The eigenvalues of inv(L) D inv(L') over a stack. A step from estimates must be confirmed."""
    (k, n, _), steps = lower.shape, _ROUGH_LANCZOS_STEPS if rough else _LANCZOS_STEPS
    if n == 1:
        return Spectrum(backend.fuse(_over_square, direction, lower).reshape(k))
    if n < _LANCZOS_ORDER or (
        backend.has_dear_calls and 2 * k * n**3 < _CALLS_SAVED * backend.call_cost
    ):
        half = backend.solve_triangular(lower, direction)
        whole = backend.solve_triangular(lower, transposed(half))
        if n < _LANCZOS_ORDER:
            return Spectrum(backend.eigvalsh(whole).reshape(k * n))
        return Spectrum(*_density(backend, k * n, *lanczos.in_one_call(backend, whole, steps)))

    # The whole stack acts as one block-diagonal matrix. One block needs no batched calls.
    L, D, shape = (lower[0], direction[0], (n,)) if k == 1 else (lower, direction, (k, n, 1))

    def product(vector: Array) -> Array:
        inner = backend.solve_triangular(L, vector.reshape(shape), transpose=True)
        return backend.solve_triangular(L, backend.matmul(D, inner)).reshape(k * n)

    return Spectrum(*spectral_density(backend, product, k * n, steps))


def _over_square(on: Backend, direction: Array, root: Array) -> Array:
    return direction / root**2

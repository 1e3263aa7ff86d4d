"""The equations in dy and du, through a dense factor of the Schur complement H."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.sdp.equations.cholesky import factorize, gram_matrix
from gpuipm.sdp.model.model import Breakdown, Model

#: Added to every entry of a float32 matrix, relative to its diagonal: far below its rounding.
_FLOOR = 1e-12


@dataclass(frozen=True)
class Redundancy:
    """Masks of the constraints, and the free variables, that others make redundant."""

    rows: Array | None = None
    columns: Array | None = None


class NormalEquations:
    """Solves H dy - F du = h and F'dy = g.

    H alone may be singular. Adding F D times the second equation to the first, for a diagonal
    D, makes it definite and changes no solution. With H + F D F' = L L' and Z = inv(L) F, du
    then comes from the Gram matrix Z'Z.
    """

    def __init__(
        self, model: Model, schur: Callable[[], Array], redundancy: Redundancy, shift: float = 0.0
    ) -> None:
        self._model = model
        backend = model.backend
        self._weights = backend.xp.zeros(0)
        self.factor = factorize(
            backend,
            lambda: self._augment(schur()),
            shift=shift,
            pinned=redundancy.rows,
        )
        self.free_factor = None
        if len(model.free_cost):
            self._Z = backend.solve_triangular(self.factor.lower, model.free_columns)
            self.free_factor = factorize(
                backend, lambda: gram_matrix(backend, self._Z.T), pinned=redundancy.columns
            )

    def solve(self, h: Array, g: Array) -> tuple[Array, Array]:
        """dy and du."""
        if self.free_factor is None:
            return self.factor.solve(h), g
        half, du = self._halfway(h, g)
        return self._model.backend.solve_triangular(self.factor.lower, half, transpose=True), du

    def _halfway(self, h: Array, g: Array) -> tuple[Array, Array]:
        """L'dy and du."""
        backend, lower = self._model.backend, self.factor.lower
        if self.free_factor is None:
            return backend.solve_triangular(lower, h), g
        h = h + backend.matmul(self._model.free_columns, self._weights * g)
        half = backend.solve_triangular(lower, h)
        du = self.free_factor.solve(g - backend.matmul(self._Z.T, half))
        return half + backend.matmul(self._Z, du), du

    def _augment(self, H: Array) -> Array:
        model, xp = self._model, self._model.backend.xp
        if len(model.free_cost):
            self._weights = free_weights(model, H.diagonal())
            model.backend.add_gram(H, model.free_columns * xp.sqrt(self._weights))
        return H


def free_weights(model: Model, diagonal: Array) -> Array:
    """The largest D that swamps no row of H. Rows where H is zero get a typical size."""
    xp, squares, used = model.backend.xp, model.scales.rows**2, diagonal > 0
    logs = xp.log(xp.where(used, diagonal / squares, 1.0))
    typical = xp.exp(logs.sum() / xp.maximum(used.sum(), 1))
    sizes = xp.where(used, diagonal, typical * squares)
    load = model.backend.matmul(xp.square(model.free_columns).T, 1 / sizes)
    return 1 / xp.where(load > 0, load, 1.0)


class RoughEquations:
    """H dy = h through a float32 factor: twice as fast on a CPU, and far more on most GPUs.

    The answer is only a start for refinement. There must be no free variables.
    """

    def __init__(self, backend: Backend, H: Array) -> None:
        """Raises Breakdown if float32 is not enough to factorise H."""
        self._backend = backend
        single = H.astype(np.float32)
        # Products of entries near zero would be subnormal, which many processors crawl through.
        single += (_FLOOR * H.diagonal().min()).astype(np.float32)
        if (lower := backend.cholesky(single, overwrite=True)) is None:
            raise Breakdown
        self._lower = lower

    def solve(self, h: Array, g: Array) -> tuple[Array, Array]:
        """dy, and an empty du."""
        backend = self._backend
        single, size = backend.fuse(_to_float32, h)
        return backend.fuse(_to_float64, backend.cholesky_solve(self._lower, single), size), g


def _to_float32(on: Backend, h: Array) -> tuple[Array, Array]:
    size = abs(h).max() + 1e-300
    return (h / size).astype(np.float32), size


def _to_float64(on: Backend, single: Array, size: Array) -> Array:
    return single.astype(np.float64) * size

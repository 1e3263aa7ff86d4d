"""The cone of positive semidefinite matrices.

Nesterov-Todd scaling is the more accurate, and makes a dense Hessian a Gram product of half the
size, but it needs an eigendecomposition. So large sparse blocks use HKM scaling, at least until
the Schur matrix becomes singular to working precision.
"""

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.spectra import relative_spectrum
from gpuipm.sdp.cones.base import Cone, Prediction, Rooted, Scaling, Storage

#: Up to this order an eigendecomposition costs little beside the rest of an iteration.
_NESTEROV_TODD_ORDER = 40
#: What it costs beyond HKM scaling, over the order cubed.
_NESTEROV_TODD_COST = 80
#: Up to this share of the eigenvectors are cheaper to find by themselves.
_RARE = 0.15


class Semidefinite(Cone):
    """X with no negative eigenvalue, which is its own dual. A factor is Cholesky's."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, self.order, self.order

    @property
    def degree(self) -> int:
        return self.count * self.order

    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        xp = self.backend.xp
        multiples = (multiple * xp.ones(self.count))[:, None, None]
        return multiples * xp.eye(self.order), xp.sqrt(multiples) * xp.eye(self.order)

    def factor(self, point: Array) -> Array | None:
        return self.backend.cholesky(point)

    def squares(self, stack: Array) -> Array:
        return (stack * stack).sum(axis=(1, 2)) / self.order

    def projector(self) -> Callable[[Array], Array]:
        return _Projector(self.backend)

    def identity(self) -> Any:
        eye = self.centre(1.0)[0]
        return SimpleNamespace(left=eye, right=eye, root=eye)

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        affordable = _NESTEROV_TODD_COST * self.count * self.order**3 <= spare_work
        if storage.all_dense or self.order <= _NESTEROV_TODD_ORDER or affordable:
            return NesterovTodd(self.backend, *factors)
        return Hkm(self.backend, storage, X, *factors)


class _Projector:
    """Drops negative eigenvalues. Where one sign was rare last time, only its vectors are found."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._is_lopsided = backend, False

    def __call__(self, stack: Array) -> Array:
        backend, xp, n = self._backend, self._backend.xp, stack.shape[-1]
        if self._is_lopsided:
            values, vectors_at = backend.eigh_on_demand(stack)
        else:
            values, vectors = backend.eigh(stack)
        counts = (values > 0).sum(axis=1)
        positive, negative = map(int, backend.floats(counts.max(), n - counts.min()))
        sign, count = (1, positive) if positive <= negative else (-1, negative)
        places = xp.arange(n - count, n) if sign > 0 else xp.arange(count)
        was_lopsided, self._is_lopsided = self._is_lopsided, count <= _RARE * n
        if not count:
            return 0 * stack if sign > 0 else stack
        root = vectors_at(places) if was_lopsided else vectors[:, :, places]
        root *= xp.sqrt(xp.maximum(sign * values[:, places], 0.0))[:, None, :]
        part = backend.symmetrize(backend.matmul(root, transposed(root)))
        return part if sign > 0 else stack + part


class NesterovTodd(Rooted):
    """Phi(M) = W M W, where W = G G' and G' S G = inv(G) X inv(G') = diag(lambda)."""

    def __init__(self, backend: Backend, X_factor: Array, S_factor: Array) -> None:
        self._backend = backend
        product = backend.matmul(transposed(S_factor), X_factor)
        squares, basis = backend.eigh(backend.matmul(transposed(product), product))
        self._lambda = backend.xp.sqrt(squares)
        columns = self._lambda[:, None, :]
        self.root = backend.matmul(X_factor, basis) / backend.xp.sqrt(columns)
        #: inv(G'), found without inverting anything.
        self._dual_root = backend.matmul(S_factor, backend.matmul(product, basis)) / columns**1.5

    @cached_property
    def left(self) -> Array:  # type: ignore[override]
        """W."""
        return self._backend.symmetrize(self._backend.matmul(self.root, transposed(self.root)))

    @property
    def right(self) -> Array:  # type: ignore[override]
        """W."""
        return self.left

    def apply(self, M: Array) -> Array:
        return self._backend.conjugate(self.root, M)

    def rows(self, stacks: Array) -> Array:
        return self._backend.congruence(self.root, stacks)

    def unscaled(self, row: Array) -> Array:
        backend, xp, n = self._backend, self._backend.xp, self.root.shape[-1]
        lower, (i, j) = xp.zeros(self.root.shape), map(backend.put, np.tril_indices(n))
        lower[:, i, j] = row.reshape(len(lower), -1)
        # Symmetrising halves what is off the diagonal, where svec has a factor of sqrt(2).
        lower *= 2**0.5 + (1 - 2**0.5) * xp.eye(n)
        return backend.symmetrize(backend.transform(transposed(self.root), lower))

    def predict(self, dS: Array) -> Prediction:
        """In G's coordinates dX = -diag(lambda) - dS, so one spectrum bounds both steps."""
        backend, rows = self._backend, self._lambda[:, :, None]
        identity, dS = backend.xp.eye(dS.shape[-1]), backend.transform(self.root, dS)
        X = rows * identity
        dX = -X - dS
        values = backend.eigvalsh(dS / backend.xp.sqrt(rows * transposed(rows)))

        def corrector(mu: float) -> Array:
            product = backend.matmul(dX, dS)
            second_order = (product + transposed(product)) / (rows + transposed(rows))
            scaled = mu / rows * identity - second_order
            return backend.symmetrize(backend.transform(transposed(self.root), scaled))

        lowest = -1 - values.max(), values.min()
        return Prediction(lowest, backend.dot(X, dS), backend.dot(dX, dS), corrector)

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        weight = self._lambda[:, None, :] ** -0.5
        primal = self._backend.eigvalsh(self._backend.transform(self._dual_root * weight, dX))
        dual = self._backend.eigvalsh(self._backend.transform(self.root * weight, dS))
        return primal.min(), dual.min()


class Hkm(Scaling):
    """Phi(M) = sym(X M inv(S)), of Helmberg et al., Kojima et al. and Monteiro."""

    def __init__(
        self, backend: Backend, storage: Storage, X: Array, X_factor: Array, S_factor: Array
    ) -> None:
        self._backend, self._storage = backend, storage
        self._X_factor, self._S_factor = X_factor, S_factor
        self.left, self.right = X, backend.cholesky_inverse(S_factor)

    def apply(self, M: Array) -> Array:
        return self._storage.multiply(self._backend, self.right, M, self.left)

    def predict(self, dS: Array) -> Prediction:
        backend, dX = self._backend, -self.left - self.apply(dS)
        return Prediction(
            self.lowest(dX, dS, rough=True),
            backend.dot(self.left, dS),
            backend.dot(dX, dS),
            lambda mu: mu * self.right - self._storage.multiply(backend, self.right, dS, dX),
        )

    def lowest(self, dX: Array, dS: Array, *, rough: bool = False) -> tuple[Any, Any]:
        primal = relative_spectrum(self._backend, self._X_factor, dX, rough=rough)
        dual = relative_spectrum(self._backend, self._S_factor, dS, rough=rough)
        return primal.values.min(), dual.values.min()

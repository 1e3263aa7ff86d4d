"""The non-negative orthant, as a stack of matrices of order one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Damped, Prediction, Rooted, Scaling, Storage, Terms, VectorCone


class Nonnegative(VectorCone):
    """x >= 0, which is its own dual. A factor is the square root."""

    signs, has_diagonal = (), True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, 1, 1

    @property
    def degree(self) -> int:
        return self.count

    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        point = (multiple * self.backend.xp.ones(self.count)).reshape(self.shape)
        return point, self.backend.xp.sqrt(point)

    def factor(self, point: Array) -> tuple[Array, Any]:
        return self.backend.fuse(_root, point)

    def projector(self) -> Callable[[Array], Array]:
        return lambda stack: self.backend.xp.maximum(stack, 0.0)

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _Ratio(self.backend, X, S)


class _Ratio(Rooted):
    """Phi(m) = x m / s."""

    def __init__(self, backend: Backend, X: Array, S: Array) -> None:
        self._backend, self._X, self._S = backend, X, S
        self._ratio = X / S

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        return Terms(self._backend.xp.sqrt(self._ratio), ())

    def damped(self, delta: Any) -> Damped:
        return _DampedRatio(*self._backend.fuse(_damped, self._ratio, delta))

    def apply(self, M: Array) -> Array:
        return self._ratio * M

    def rows(self, stacks: Array) -> Array:
        return (self.terms.diagonal * stacks).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return self.terms.diagonal * row[:, None, None]

    def predict(self, dS: Array) -> Prediction:
        fuse, S = self._backend.fuse, self._S
        dX, lowest, X_dS, dX_dS = fuse(_predicted, self._X, S, self._ratio, dS)
        return Prediction(lowest, X_dS, dX_dS, lambda mu: fuse(_corrector, mu, dX, dS, S))

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        return self._backend.fuse(_lowest, self._X, self._S, dX, dS)


class _DampedRatio:
    def __init__(self, ratio: Array, root: Array, share: Array) -> None:
        self._ratio, self.terms, self._share = ratio, Terms(root, ()), share

    def apply(self, M: Array) -> Array:
        return self._ratio * M

    def kept(self, M: Array) -> Array:
        return self._share * M


def _root(on: Backend, point: Array) -> tuple[Array, Any]:
    return abs(point) ** 0.5, point.min()


def _damped(on: Backend, ratio: Array, delta: Any) -> tuple[Array, Array, Array]:
    kept = 1 / (1 + delta * ratio)
    return (less := kept * ratio), less**0.5, kept


def _predicted(on: Backend, X: Array, S: Array, ratio: Array, dS: Array) -> tuple[Any, ...]:
    dX = -X - ratio * dS
    return dX, _lowest(on, X, S, dX, dS), on.dot(X, dS), on.dot(dX, dS)


def _corrector(on: Backend, mu: float, dX: Array, dS: Array, S: Array) -> Array:
    return (mu - dX * dS) / S


def _lowest(on: Backend, X: Array, S: Array, dX: Array, dS: Array) -> tuple[Any, Any]:
    return (dX / X).min(), (dS / S).min()

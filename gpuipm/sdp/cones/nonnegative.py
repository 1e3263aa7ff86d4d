"""The non-negative orthant, as a stack of matrices of order one."""

from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Cone, Prediction, Scaling, Storage


class Nonnegative(Cone):
    """x >= 0, which is its own dual."""

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _Ratio(self.backend, X, S)


class _Ratio(Scaling):
    """Phi(m) = x m / s."""

    def __init__(self, backend: Backend, X: Array, S: Array) -> None:
        self._backend, self._X, self._S = backend, X, S
        self.left, self.right = X, 1 / S
        self._ratio = X / S
        self.root = backend.xp.sqrt(backend.xp.sqrt(self._ratio))

    def apply(self, M: Array) -> Array:
        return self._ratio * M

    def predict(self, dS: Array) -> Prediction:
        dot, dX = self._backend.dot, -self._X - self.apply(dS)
        return Prediction(
            self.lowest(dX, dS), dot(self._X, dS), dot(dX, dS), lambda mu: (mu - dX * dS) / self._S
        )

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        return (dX / self._X).min(), (dS / self._S).min()

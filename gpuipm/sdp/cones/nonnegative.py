"""The non-negative orthant, as a stack of matrices of order one."""

from collections.abc import Callable
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Prediction, Rooted, Scaling, Storage, Terms, VectorCone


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

    def factor(self, point: Array) -> Array | None:
        return self.backend.xp.sqrt(point) if point.min() > 0 else None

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
        self.terms = Terms(backend.xp.sqrt(self._ratio), ())

    def apply(self, M: Array) -> Array:
        return self._ratio * M

    def rows(self, stacks: Array) -> Array:
        return (self.terms.diagonal * stacks).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return self.terms.diagonal * row[:, None, None]

    def predict(self, dS: Array) -> Prediction:
        dot, dX = self._backend.dot, -self._X - self.apply(dS)
        return Prediction(
            self.lowest(dX, dS), dot(self._X, dS), dot(dX, dS), lambda mu: (mu - dX * dS) / self._S
        )

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        return (dX / self._X).min(), (dS / self._S).min()

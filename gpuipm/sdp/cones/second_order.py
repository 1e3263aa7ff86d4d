"""The second-order cone |z| <= t, which is its own dual. A stack has a column (t, z) for each cone.

With J = diag(1, -1, ..., -1), the barrier is -log(x'J x) / 2, and x o s = (x's, x_0 s_1 + s_0 x_1).
Nesterov-Todd scaling is Phi = W^2 = eta^2 (2 w w' - J), for a w with w'J w = 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module
from gpuipm.sdp.cones.base import Prediction, Rooted, Scaling, Storage, Terms, VectorCone

#: Up to this length Phi is given by the columns of W, so that rounding cannot make H indefinite.
#: A longer cone's is a multiple of the identity plus rank two, which costs only its length.
_SHORT = 6


class SecondOrder(VectorCone):
    """A factor is sqrt(x'J x)."""

    @property
    def degree(self) -> int:
        return self.count

    @property
    def signs(self) -> tuple[int, ...]:
        return (1,) * self.order if self.order <= _SHORT else (1, -1)

    @property
    def has_diagonal(self) -> bool:
        return self.order > _SHORT

    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        point = self.backend.xp.zeros(self.shape)
        point[0] = multiple
        return point, point[0].copy()

    def factor(self, point: Array) -> Array | None:
        radius = _norms(point[1:])
        margin = point[0] - radius
        return self.backend.xp.sqrt(margin * (point[0] + radius)) if margin.min() > 0 else None

    def projector(self) -> Callable[[Array], Array]:
        def project(stack: Array) -> Array:
            xp, radius = self.backend.xp, _norms(stack[1:])
            high, low = xp.maximum(stack[0] + radius, 0.0), xp.maximum(stack[0] - radius, 0.0)
            out = stack * xp.where(low > 0, 1.0, high / (2 * radius + 1e-300))
            out[0] = (high + low) / 2
            return out

        return project

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _NesterovTodd(self.backend, X, S, *factors)


class _NesterovTodd(Rooted):
    """W = eta B(w), where B(w) is the hyperbolic rotation that takes (1, 0) to w."""

    def __init__(self, backend: Backend, X: Array, S: Array, X_size: Array, S_size: Array) -> None:
        xp = backend.xp
        self._backend, self._X, self._sizes = backend, X, (X_size, S_size)
        self._x, self._s = x, s = X / X_size, S / S_size
        gamma = xp.sqrt((1 + (x * s).sum(axis=0)) / 2)
        self._w, self._eta = (x + _reflected(s)) / (2 * gamma), xp.sqrt(X_size / S_size)
        #: lambda = W S = inv(W) X is `_size` times this, found with no cancellation.
        self._unit = ((gamma + s[0]) * x + (gamma + x[0]) * s) / (x[0] + s[0] + 2 * gamma)
        self._unit[0], self._size = gamma, xp.sqrt(X_size * S_size)

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        xp, w, eta = self._backend.xp, self._w, self._eta
        if len(w) <= _SHORT:
            bent = w.copy()
            bent[0] += 1
            W = bent[:, None] * (bent / bent[0]) - _reflected(xp.eye(len(w)))[:, :, None]
            return Terms(None, eta * W)
        # B^2 has the eigenvalues (w_0 +- |w_1|)^2 along (1, +-w_1 / |w_1|), and 1 elsewhere.
        radius = _norms(w[1:])
        axis, growth = w / (radius + 1e-300), radius * (w[0] + radius)
        axis[0] = 1.0
        vectors = [axis * xp.sqrt(growth), _reflected(axis) * xp.sqrt(radius / (w[0] + radius))]
        return Terms(eta * xp.ones(w.shape), eta * xp.stack(vectors))

    def apply(self, M: Array) -> Array:
        out = 2 * (self._w * M).sum(axis=0) * self._w + M
        out[0] -= 2 * M[0]
        return self._eta**2 * out

    def rows(self, stacks: Array) -> Array:
        images = self._eta * _rotated(self._w[:, None], stacks.swapaxes(0, 1))
        return images.swapaxes(0, 1).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return self._eta * _rotated(self._w, row.reshape(self._w.shape))

    def predict(self, dS: Array) -> Prediction:
        dot, unit, size = self._backend.dot, self._unit, self._size
        scaled_X, scaled_dS = size * unit, self._eta * _rotated(self._w, dS)
        scaled_dX = -scaled_X - scaled_dS
        relative = _rotated(_reflected(unit), scaled_dS) / size
        radius = _norms(relative[1:])

        def corrector(mu: float) -> Array:
            """W v, where lambda o v = mu e - dX o dS in W's coordinates."""
            target = -(scaled_dX[0] * scaled_dS + scaled_dS[0] * scaled_dX)
            target[0] = mu - (scaled_dX * scaled_dS).sum(axis=0)
            first = (_reflected(unit) * target).sum(axis=0)
            v = (target - first * unit) / unit[0]
            v[0] = first
            return self._eta / size * _rotated(self._w, v)

        lowest = -1 - (relative[0] + radius).max(), (relative[0] - radius).min()
        return Prediction(lowest, dot(scaled_X, scaled_dS), dot(scaled_dX, scaled_dS), corrector)

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        def least(unit: Array, size: Array, direction: Array) -> Any:
            relative = _rotated(_reflected(unit), direction)
            return ((relative[0] - _norms(relative[1:])) / size).min()

        return least(self._x, self._sizes[0], dX), least(self._s, self._sizes[1], dS)


def _norms(vectors: Array) -> Array:
    return array_module(vectors).sqrt((vectors * vectors).sum(axis=0))


def _reflected(x: Array) -> Array:
    """J x."""
    out = -x
    out[0] = x[0]
    return out


def _rotated(w: Array, v: Array) -> Array:
    """B(w) v. The inverse of B(w) is B(J w)."""
    along = (w * v).sum(axis=0)
    out = v + w * ((along + v[0]) / (1 + w[0]))
    out[0] = along
    return out

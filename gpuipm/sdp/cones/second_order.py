"""The second-order cone |z| <= t, which is its own dual. A stack has a column (t, z) for each cone.

With J = diag(1, -1, ..., -1), the barrier is -log(x'J x) / 2, and x o s = (x's, x_0 s_1 + s_0 x_1).
Nesterov-Todd scaling is Phi = W^2 = eta^2 (2 w w' - J), for a w with w'J w = 1.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Damped, Prediction, Rooted, Scaling, Storage, Terms, VectorCone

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

    def factor(self, point: Array) -> tuple[Array, Any]:
        return self.backend.fuse(_size, point)

    def projector(self) -> Callable[[Array], Array]:
        return lambda stack: self.backend.fuse(_nearest, stack)

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _NesterovTodd(self.backend, X, S, *factors)


class _NesterovTodd(Rooted):
    """W = eta B(w), where B(w) is the hyperbolic rotation that takes (1, 0) to w."""

    def __init__(self, backend: Backend, X: Array, S: Array, X_size: Array, S_size: Array) -> None:
        self._backend = backend
        x, s, self._w, self._eta, *self._lambda = backend.fuse(_scale, X, S, X_size, S_size)
        self._sides = (x, X_size), (s, S_size)

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        return Terms(*self._backend.fuse(_terms, self._w, self._eta))

    def apply(self, M: Array) -> Array:
        return self._backend.fuse(_apply, self._w, self._eta, M)

    def damped(self, delta: Any) -> Damped:
        return _DampedSpectrum(self._backend, self._w, self._eta, delta)

    def rows(self, stacks: Array) -> Array:
        images = self._eta * _rotated(self._w[:, None], stacks.swapaxes(0, 1))
        return images.swapaxes(0, 1).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return self._eta * _rotated(self._w, row.reshape(self._w.shape))

    def predict(self, dS: Array) -> Prediction:
        fuse, own = self._backend.fuse, (self._w, self._eta, *self._lambda)
        scaled, lowest, X_dS, dX_dS = fuse(_follow, *own, dS)
        return Prediction(lowest, X_dS, dX_dS, lambda mu: fuse(_corrector, *own, *scaled, mu))

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        return self._backend.fuse(_lowest, self._sides, (dX, dS))


class _DampedSpectrum:
    """Damping changes the eigenvalues of Phi, and leaves its eigenvectors."""

    def __init__(self, backend: Backend, w: Array, eta: Array, delta: Any) -> None:
        self._fuse = backend.fuse
        self._axis, self._values, self._shares, terms = backend.fuse(_damped, w, eta, delta)
        self.terms = Terms(*terms)

    def apply(self, M: Array) -> Array:
        return self._fuse(_spectral, self._axis, self._values, M)

    def kept(self, M: Array) -> Array:
        return self._fuse(_spectral, self._axis, self._shares, M)


def _size(on: Backend, point: Array) -> tuple[Array, Any]:
    radius = _norms(point[1:])
    margin = point[0] - radius
    return abs(margin * (point[0] + radius)) ** 0.5, margin.min()


def _nearest(on: Backend, stack: Array) -> Array:
    xp, radius = on.xp, _norms(stack[1:])
    high, low = xp.maximum(stack[0] + radius, 0.0), xp.maximum(stack[0] - radius, 0.0)
    out = stack * xp.where(low > 0, 1.0, high / (2 * radius + 1e-300))
    out[0] = (high + low) / 2
    return out


def _scale(on: Backend, X: Array, S: Array, X_size: Array, S_size: Array) -> tuple[Array, ...]:
    """X and S at size one; w and eta; and lambda = W S = inv(W) X, as a unit and its size."""
    x, s = X / X_size, S / S_size
    gamma = ((1 + (x * s).sum(axis=0)) / 2) ** 0.5
    unit = ((gamma + s[0]) * x + (gamma + x[0]) * s) / (x[0] + s[0] + 2 * gamma)  # Nothing cancels.
    unit[0], w = gamma, (x + _reflected(s)) / (2 * gamma)
    return x, s, w, (X_size / S_size) ** 0.5, unit, (X_size * S_size) ** 0.5


def _terms(on: Backend, w: Array, eta: Array) -> tuple[Array | None, Array]:
    return _damped(on, w, eta, 0.0)[-1]


def _damped(on: Backend, w: Array, eta: Array, delta: Any) -> tuple[Any, ...]:
    """Phi has the eigenvalues eta^2 (w_0 +- |w_1|)^2 along (1, +-w_1 / |w_1|), and eta^2 elsewhere.

    Returns the first of those axes; the three damped eigenvalues, and the shares of Phi's that
    they are; and the terms.
    """
    xp, radius = on.xp, _norms(w[1:])
    axis, stretch = w / (radius + 1e-300), w[0] + radius
    axis[0] = 1.0
    undamped = (eta * stretch) ** 2, eta**2, (eta / stretch) ** 2
    shares = [1 / (1 + delta * value) for value in undamped]
    values = high, middle, low = [a * b for a, b in zip(shares, undamped, strict=True)]
    mirror = _reflected(axis)
    if len(w) <= _SHORT:
        root = middle**0.5
        along, against = (high**0.5 - root) / 2 * axis, (low**0.5 - root) / 2 * mirror
        columns = axis[:, None] * along + mirror[:, None] * against
        return axis, values, shares, (None, columns + root * xp.eye(len(w))[:, :, None])
    vectors = [axis * abs((high - middle) / 2) ** 0.5, mirror * abs((middle - low) / 2) ** 0.5]
    return axis, values, shares, (middle**0.5 * xp.ones(w.shape), xp.stack(vectors))


def _spectral(on: Backend, axis: Array, values: Sequence[Array], M: Array) -> Array:
    """The map with Phi's eigenvectors and these eigenvalues."""
    (high, middle, low), across = values, (axis[1:] * M[1:]).sum(axis=0)
    along, against = high * (M[0] + across) / 2, low * (M[0] - across) / 2
    out = middle * (M - across * axis) + (along - against) * axis
    out[0] = along + against
    return out


def _apply(on: Backend, w: Array, eta: Array, M: Array) -> Array:
    out = 2 * (w * M).sum(axis=0) * w + M
    out[0] -= 2 * M[0]
    return eta**2 * out


def _follow(
    on: Backend, w: Array, eta: Array, unit: Array, size: Array, dS: Array
) -> tuple[Any, ...]:
    """The predictor in W's coordinates, and what a `Prediction` holds."""
    X, dS = size * unit, eta * _rotated(w, dS)
    dX, relative = -X - dS, _rotated(_reflected(unit), dS) / size
    radius = _norms(relative[1:])
    lowest = -1 - (relative[0] + radius).max(), (relative[0] - radius).min()
    return (dX, dS), lowest, on.dot(X, dS), on.dot(dX, dS)


def _corrector(
    on: Backend, w: Array, eta: Array, unit: Array, size: Array, dX: Array, dS: Array, mu: float
) -> Array:
    """W v, where lambda o v = mu e - dX o dS in W's coordinates."""
    target = -(dX[0] * dS + dS[0] * dX)
    target[0] = mu - (dX * dS).sum(axis=0)
    first = (_reflected(unit) * target).sum(axis=0)
    v = (target - first * unit) / unit[0]
    v[0] = first
    return eta / size * _rotated(w, v)


def _lowest(on: Backend, sides: Any, directions: Any) -> tuple[Any, ...]:
    def least(unit: Array, size: Array, direction: Array) -> Any:
        relative = _rotated(_reflected(unit), direction)
        return ((relative[0] - _norms(relative[1:])) / size).min()

    return tuple(least(unit, size, d) for (unit, size), d in zip(sides, directions, strict=True))


def _norms(vectors: Array) -> Array:
    return (vectors * vectors).sum(axis=0) ** 0.5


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

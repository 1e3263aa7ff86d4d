"""The exponential cone y exp(x / y) <= z with y > 0. A stack has a column (x, y, z) for each cone.

It is not its own dual. But S = (u, v, w) is in the dual cone just when s = (u - v, -u, w) is in the
cone, so the work is done on s, with the barrier

    F(s) = -log psi - log y - log z,   psi = y log(z / y) - x,

and on x, which is X in the matching coordinates: <x, s> = <X, S>. The scaling and the corrector are
those of Dahl and Andersen (2022), in the coordinates where F''(s) = R R' is the identity.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module
from gpuipm.sdp.cones.base import Prediction, Rooted, Scaling, Storage, Terms, VectorCone

#: The s with s = -F'(s).
_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)
#: This close to the central path, the second secant equation is all rounding, and is left out.
_CENTRAL = 1e-8
_OMEGA_STEPS = 5
#: The longest step is bracketed among this many candidates, twice; and is at most the last.
_CANDIDATES, _LONGEST = 16, 4.0
#: A projection's ray is sought up to this ratio x / y, beyond which exp leaves the doubles.
_STEEPEST, _BISECTIONS = 300.0, 56


class Exponential(VectorCone):
    """A factor is psi."""

    signs, has_diagonal = (1, 1, 1), False

    @property
    def degree(self) -> int:
        return 3 * self.count

    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        return (X := _to_X(self._times(multiple, _CENTRE))), _psi(X)

    def dual_centre(self, multiple: Array | float) -> tuple[Array, Array]:
        x, y, z = _CENTRE
        return (S := self._times(multiple, (-y, -y - x, z))), _psi(_to_s(S))

    def factor(self, point: Array) -> tuple[Array, Any]:
        with np.errstate(all="ignore"):
            return _psi(point), 1.0 * _is_inside(point).all()

    def dual_factor(self, point: Array) -> tuple[Array, Any]:
        return self.factor(_to_s(point))

    def projector(self) -> Callable[[Array], Array]:
        return _nearest

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _TwoSecants(self.backend, X, S, *factors)

    def _times(self, multiple: Array | float, point: tuple[float, ...]) -> Array:
        xp = self.backend.xp
        return xp.stack([xp.full(self.count, value) for value in point]) * multiple


class _TwoSecants(Rooted):
    """Phi takes s to x, and the shadow -F*'(x) to the shadow -F'(s); elsewhere it is mu F''(s)."""

    def __init__(self, backend: Backend, X: Array, S: Array, X_psi: Array, psi: Array) -> None:
        xp = backend.xp
        self._backend, self._X, self._s, self._psi = backend, X, _to_s(S), psi
        _, y, z = self._s
        # F'' is g g' / psi^2 for the gradient g of psi, plus a matrix on y and z alone.
        self._g = xp.stack([-xp.ones(len(y)), xp.log(z / y) - 1, y / z])
        ratio = y / psi
        first = xp.sqrt(1 + ratio)
        self._lower = first / y, -ratio / (first * z), xp.sqrt(1 + ratio / (1 + ratio)) / z

        x, s = self._scaled_x(_to_x(X)), self._scaled_s(self._s)
        mu = (X * S).sum(axis=0) / 3
        dx, ds = x - mu * s, s - mu * self._scaled_s(_shadow(X, X_psi))
        product = (dx * ds).sum(axis=0)
        is_off = product > _CENTRAL * mu
        # On the path any direction across s will do.
        across = xp.stack([0 * mu, s[2], -s[1]])
        second = xp.where(is_off, dx / xp.sqrt(abs(product) + 1e-300), _unit(across) * xp.sqrt(mu))
        third = _unit(_cross(s, xp.where(is_off, ds, across))) * xp.sqrt(mu)
        vectors = [X / xp.sqrt(3 * mu), *(_to_X(self._unscaled_x(v)) for v in (second, third))]
        self.terms, self._shadow = Terms(None, xp.stack(vectors)), _to_X(self._unscaled_x(s))

    def apply(self, M: Array) -> Array:
        vectors = self.terms.vectors
        return (vectors * (vectors * M).sum(axis=1)[:, None]).sum(axis=0)

    def rows(self, stacks: Array) -> Array:
        return (self.terms.vectors * stacks[:, None]).sum(axis=2).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return (self.terms.vectors * row.reshape(3, 1, -1)).sum(axis=0)

    def predict(self, dS: Array) -> Prediction:
        dot, dX = self._backend.dot, -self._X - self.apply(dS)
        response = self._unscaled_s(self._scaled_x(_to_x(dX)))
        third = _to_X(self._third_derivative(_to_s(dS), response))
        return Prediction(
            self.lowest(dX, dS),
            dot(self._X, dS),
            dot(dX, dS),
            lambda mu: mu * self._shadow + third / 2,
        )

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        xp = self._backend.xp
        points = xp.stack([self._X, self._s], axis=1)[:, :, None]
        directions = xp.stack([dX, _to_s(dS)], axis=1)[:, :, None]
        # The rate is one over the step. It is bracketed on a log scale, and then more finely.
        low, span = xp.full((2, 1), -np.log(_LONGEST)), 16.0
        for _ in range(3):
            span /= _CANDIDATES
            steps = xp.exp(-low - span * xp.arange(_CANDIDATES))[:, :, None]
            outside = ~_is_inside(points + steps * directions).all(axis=2)
            low = low + span * xp.maximum(outside.sum(axis=1) - 1, 0)[:, None]
        rates = xp.exp(low + span)
        return -rates[0, 0], -rates[1, 0]

    def _scaled_s(self, v: Array) -> Array:
        """R'v."""
        a, b, c = self._lower
        along = (self._g * v).sum(axis=0) / self._psi
        return self._backend.xp.stack([along, a * v[1] + b * v[2], c * v[2]])

    def _unscaled_s(self, v: Array) -> Array:
        """inv(R') v."""
        (a, b, c), g = self._lower, self._g
        z = v[2] / c
        y = (v[1] - b * z) / a
        return self._backend.xp.stack([g[1] * y + g[2] * z - self._psi * v[0], y, z])

    def _scaled_x(self, v: Array) -> Array:
        """inv(R) v."""
        (a, b, c), rest = self._lower, v + v[0] * self._g
        second = rest[1] / a
        return self._backend.xp.stack([-v[0] * self._psi, second, (rest[2] - b * second) / c])

    def _unscaled_x(self, v: Array) -> Array:
        """R v."""
        (a, b, c), out = self._lower, self._g * (v[0] / self._psi)
        out[1] += a * v[1]
        out[2] += b * v[1] + c * v[2]
        return out

    def _third_derivative(self, u: Array, v: Array) -> Array:
        """F'''[u, v]. Along u the gradient of psi changes by bend(u) (0, 1, -y / z)."""
        (_, y, z), psi, g = self._s, self._psi, self._g
        u_rise, v_rise = (g * u).sum(axis=0) / psi, (g * v).sum(axis=0) / psi
        u_bend, v_bend = u[2] / z - u[1] / y, v[2] / z - v[1] / y
        out = g * (-(2 * u_rise * v_rise + y * u_bend * v_bend / psi) / psi)
        mixed, along_y, along_z = (
            u_rise * v_bend + v_rise * u_bend,
            u[1] * v[1] / y**2,
            u[2] * v[2] / z**2,
        )
        out[1] += (mixed + along_z - along_y) / psi - 2 * along_y / y
        out[2] += (-y * mixed + (u[1] * v[2] + u[2] * v[1]) / z - 2 * y * along_z) / (
            z * psi
        ) - 2 * along_z / z
        return out


def _nearest(v: Array) -> Array:
    """The projection: on a flat face, or on a ray (rho, 1, exp(rho)), after Friberg (2021)."""
    xp, (r, s, t) = array_module(v), v
    with np.errstate(all="ignore"):
        low = xp.where(r > 0, 1 - s / r, -_STEEPEST).clip(-_STEEPEST, _STEEPEST)
        high = xp.where(s > 0, r / s, _STEEPEST).clip(-_STEEPEST, _STEEPEST)
        for _ in range(_BISECTIONS):
            rho = (low + high) / 2
            rise = xp.exp(rho)
            height = ((rho - 1) * r + s) * rise - (r - rho * s) / rise
            is_past = height > t * (rho * rho - rho + 1)
            low, high = xp.where(is_past, low, rho), xp.where(is_past, rho, high)
        ray = xp.stack([rho, 1 + 0 * rho, rise])
        best = ray * (xp.maximum((ray * v).sum(axis=0), 0.0) / (ray * ray).sum(axis=0))
        flat = xp.stack([xp.minimum(r, 0.0), 0 * s, xp.maximum(t, 0.0)])
        raised = xp.stack([r, s, xp.where(s > 0, xp.maximum(t, s * xp.exp(r / s)), np.inf)])
        for other in (flat, raised):
            # Of two points of the cone, the nearer: a difference of squares, with no cancellation.
            best = xp.where(((other - best) * (other + best - 2 * v)).sum(axis=0) < 0, other, best)
    return best


def _psi(p: Array) -> Array:
    return p[1] * array_module(p).log(p[2] / p[1]) - p[0]


def _is_inside(p: Array) -> Array:
    with np.errstate(all="ignore"):
        return (p[1] > 0) & (_psi(p) > 0)


def _to_s(S: Array) -> Array:
    return array_module(S).stack([S[0] - S[1], -S[0], S[2]])


def _to_x(X: Array) -> Array:
    return array_module(X).stack([-X[1], -X[0] - X[1], X[2]])


def _to_X(x: Array) -> Array:
    """The inverse of `_to_x`, which is the same map as `_to_s`."""
    return _to_s(x)


def _shadow(X: Array, psi: Array) -> Array:
    """The s with -F'(s) = x. Its y is 1 / (X_1 h), where h + log(1 + h) = psi(X) / X_1."""
    xp, target = array_module(X), psi / X[1]
    h = xp.maximum(target / 2, target - xp.log1p(target))
    for _ in range(_OMEGA_STEPS):
        h = h + (target - h - xp.log1p(h)) * (1 + h) / (2 + h)
    y, z = 1 / (X[1] * h), (1 + 1 / h) / X[2]
    return xp.stack([y * xp.log(z / y) - 1 / X[1], y, z])


def _cross(a: Array, b: Array) -> Array:
    return array_module(a).stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _unit(v: Array) -> Array:
    return v / array_module(v).sqrt((v * v).sum(axis=0))

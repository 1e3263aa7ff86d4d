"""The second-order cone |v| <= t, which is kept, with Nesterov and Todd's scaling.

With J = diag(1, -1, ..., -1), inv(Phi) = eta^2 (2 w w' - J) for a w with w'J w = 1. Its root is
eta B(w), where B(w) is the hyperbolic rotation that takes (1, 0) to w.

inv(Phi) is also eta^2 I + u u' - v v'. So each cone adds two unknowns, whose columns are u and v,
and the matrix gets no dense block.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.engine.cones.base import Cone, Layout
from gpuipm.engine.cones.central import clearance, positive_root
from gpuipm.engine.data import Data
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point
from gpuipm.loops import teams
from gpuipm.loops.teams import (
    Int,
    Least,
    Most,
    Real,
    Sum,
    Table,
    Vector,
    Workspace,
    span,
    sqrt,
    subroutine,
    together,
    where,
)  # fmt: skip


class SecondOrder(Cone):
    """Tables and vectors with an entry for each row start at the program's first row."""

    count: Int
    starts: Table
    #: Places in the factor: of each row's diagonal entry, u and v; and of each cone's two pivots.
    diagonal: Table
    u_places: Table
    v_places: Table
    pivots: Table
    w: Vector
    spare: Vector
    #: For each cone: eta, sqrt(s'J s) and sqrt(z'J z).
    eta: Vector
    s_size: Vector
    z_size: Vector

    @classmethod
    def lay_out(cls, pattern: Pattern, workspace: Workspace) -> Layout:
        lengths, take = pattern.cones.second_order, workspace.take
        if not lengths:
            return cls.absent()
        count, rows, first = len(lengths), sum(lengths), pattern.kept - sum(lengths)
        own, added = (
            pattern.n + np.arange(first, pattern.kept),
            pattern.n + pattern.kept + np.arange(2 * count),
        )
        u = np.repeat(added[::2], lengths)

        def build(places: Array) -> "SecondOrder":
            tables = np.zeros((3, pattern.kept), np.int64)
            tables[:, first:] = places[: 3 * rows].reshape(3, rows)
            return cls(
                count=count, starts=np.cumsum([first, *lengths]),
                diagonal=tables[0], u_places=tables[1], v_places=tables[2],
                pivots=places[3 * rows :],
                w=take(rows) - first, spare=take(rows) - first,
                eta=take(count), s_size=take(count), z_size=take(count),
            )  # fmt: skip

        pairs = np.concatenate([own, own, own, added]), np.concatenate([own, u, u + 1, added])
        return Layout(*pairs, build, np.array([1, -1] * count, np.int64))

    def _cones(self) -> Iterator[tuple[Int, Int, Int]]:
        """A shared loop over each cone's number, its first row, and the row after its last."""
        for k in together(self.count):
            yield k, self.starts[k], self.starts[k + 1]

    def centre(self, point: Point) -> None:
        for _, first, _ in self._cones():
            point.s[first] = point.z[first] = 1.0

    def scale(self, data: Data, point: Point, delta: Real, matrix: Vector) -> None:
        (_, z, s), w = point, self.w
        for k, first, last in self._cones():
            self.s_size[k], self.z_size[k] = s_size, z_size = (
                _size(s, first, last),
                _size(z, first, last),
            )
            product = (s[first] * z[first] + _tail_dot(s, z, first, last)) / (s_size * z_size)
            twice_gamma = sqrt(2 + 2 * product)
            on_s, on_z = 1 / (twice_gamma * s_size), 1 / (twice_gamma * z_size)
            w[first] = on_s * s[first] + on_z * z[first]
            for i in span(first + 1, last):
                w[i] = on_s * s[i] - on_z * z[i]
            self.eta[k] = eta = sqrt(s_size / z_size)

            radius = sqrt(_tail_dot(w, w, first, last))
            u, v = (
                eta * sqrt(radius * (w[first] + radius)),
                eta * sqrt(radius / (w[first] + radius)),
            )
            inverse = where(radius > 0, 1 / radius, 0.0)
            matrix[self.u_places[first]], matrix[self.v_places[first]] = u, v
            for i in span(first + 1, last):
                along = inverse * w[i]
                matrix[self.u_places[i]], matrix[self.v_places[i]] = u * along, -v * along
            for i in span(first, last):
                matrix[self.diagonal[i]] = -eta * eta - delta
            matrix[self.pivots[2 * k]], matrix[self.pivots[2 * k + 1]] = 1.0, -1.0

    def apply(self, v: Vector, out: Vector) -> None:
        w = self.w
        for k, first, last in self._cones():
            along, square = (
                2 * (w[first] * v[first] + _tail_dot(w, v, first, last)),
                self.eta[k] ** 2,
            )
            out[first] = square * (along * w[first] - v[first])
            for i in span(first + 1, last):
                out[i] = square * (along * w[i] + v[i])

    def correct(self, point: Point, predictor: Point, mu: Real, out: Vector) -> None:
        """eta B(w) y, where lambda o y = mu e - ds o dz in the scaled coordinates."""
        w, spare = self.w, self.spare
        for k, first, last in self._cones():
            ds, dz = out, spare  # The factors eta and 1 / eta cancel in their product.
            _rotate(w, -1.0, predictor.s, ds, first, last)
            _rotate(w, 1.0, predictor.z, dz, first, last)
            head = mu - ds[first] * dz[first] - _tail_dot(ds, dz, first, last)
            for i in span(first + 1, last):
                out[i] = -(ds[first] * dz[i] + dz[first] * ds[i])
            scaled = spare  # It is lambda / eta, which again cancels the last factor.
            _rotate(w, 1.0, point.z, scaled, first, last)
            y = (scaled[first] * head - _tail_dot(scaled, out, first, last)) / self.z_size[k] ** 2
            out[first], inverse = y, 1 / scaled[first]
            for i in span(first + 1, last):
                out[i] = (out[i] - y * scaled[i]) * inverse
            _rotate(w, 1.0, out, out, first, last)

    def split(self, point: Point, mus: Vector) -> Real:
        """v = (t, y) has the eigenvalues t + |y| and t - |y|, and each is split by itself."""
        least, v = Least(), self.spare
        for _, first, last in self._cones():
            for i in span(first, last):
                v[i] = point.z[i] - point.s[i]
            radius, mu = sqrt(_tail_dot(v, v, first, last)), mus[first]
            zs = [positive_root(teams, v[first] + own, mu) for own in (radius, -radius)]
            z, s = (zs[0] + zs[1]) / 2, (mu / zs[0] + mu / zs[1]) / 2
            point.z[first], point.s[first] = z, s
            for i in span(first + 1, last):
                point.z[i], point.s[i] = z / (z + s) * v[i], -s / (z + s) * v[i]
            for own in zs:
                least.add(clearance(teams, own, mu))
        return least.value

    def rate(self, point: Point, direction: Point) -> Real:
        fastest = Most(0.0)
        for k, first, last in self._cones():
            fastest.add(_rate(point.s, self.s_size[k], direction.s, first, last))
            fastest.add(_rate(point.z, self.z_size[k], direction.z, first, last))
        return fastest.value


@subroutine
def _tail_dot(a: Vector, b: Vector, first: Int, last: Int) -> Real:
    total = Sum()
    for i in span(first + 1, last):
        total.add(a[i] * b[i])
    return total.value


def _size(v: Vector, first: Int, last: Int) -> Real:
    radius = sqrt(_tail_dot(v, v, first, last))
    return sqrt((v[first] - radius) * (v[first] + radius))


@subroutine
def _rotate(w: Vector, sign: Any, v: Vector, out: Vector, first: Int, last: Int) -> None:
    """B(w) v for a sign of 1, and its inverse B(J w) v for -1. `out` may be v."""
    along = w[first] * v[first] + sign * _tail_dot(w, v, first, last)
    share = sign * (along + v[first]) / (1 + w[first])
    out[first] = along
    for i in span(first + 1, last):
        out[i] = v[i] + share * w[i]


@subroutine
def _rate(v: Vector, size: Real, change: Vector, first: Int, last: Int) -> Real:
    """Minus the least eigenvalue of the change, after the map that takes v to (1, 0)."""
    along = (v[first] * change[first] - _tail_dot(v, change, first, last)) / size
    share, square = (along + change[first]) / (size + v[first]), Sum()
    for i in span(first + 1, last):
        square.add((change[i] - share * v[i]) ** 2)
    return (sqrt(square.value) - along) / size

"""Cones of three that are given by a `Barrier`. They are eliminated, with Phi = V V'."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from gpuipm.arrays import Array, run_starts, stable_order
from gpuipm.engine.cones.barrier import Barrier, Triple, curvature_term, dot, minus, secants, times
from gpuipm.engine.cones.base import Cone, Layout, pairs_within
from gpuipm.engine.cones.central import BISECTIONS, LEAST_RATIO, MOST_RATIO, clearance
from gpuipm.engine.cones.exponential import Exponential
from gpuipm.engine.cones.power import Power
from gpuipm.engine.data import Data
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point
from gpuipm.loops import teams
from gpuipm.loops.teams import (
    Int,
    Least,
    Real,
    Sum,
    Table,
    Vector,
    Workspace,
    span,
    together,
    where,
)

_BASE = 2.0**31


class Nonsymmetric(Cone):
    """A *piece* is the part a of one column of A in one cone."""

    barrier: ClassVar[type[Barrier]]
    count: Int
    first: Int
    #: Each cone's parameter, as `_as_integers` gives it.
    parameters: Table
    #: For each cone, the three columns of V; and s's shadow.
    vectors: Vector
    shadows: Vector
    #: For each piece: its cone, the places of its three values in A, and V'a.
    pieces: Int
    owner: Table
    places: Table
    products: Vector
    #: The entries of the Schur complement: where each goes, and the pairs of pieces that add to it.
    targets: Int
    target_places: Table
    pair_pointers: Table
    left: Table
    right: Table

    @staticmethod
    @abstractmethod
    def members(pattern: Pattern) -> tuple[int, Sequence[float]]:
        """The first row of the cones of this kind, and each one's parameter, from 0 to 1."""

    @classmethod
    def lay_out(cls, pattern: Pattern, workspace: Workspace) -> Layout:
        (first, parameters), A, n, take = cls.members(pattern), pattern.A, pattern.n, workspace.take
        if not (count := len(parameters)):
            return cls.absent()
        entries = np.arange(pattern.pointers[first], pattern.pointers[first + 3 * count])
        cone, within = np.divmod(A.row[entries] - first, 3)
        keys, piece = np.unique(cone * n + A.column[entries], return_inverse=True)
        places, (owner, variable) = np.full((len(keys), 3), len(A)), np.divmod(keys, n)
        places[piece, within] = entries
        i, j = pairs_within(np.bincount(owner))
        order = stable_order(pairs := variable[i] * n + variable[j])
        starts = np.flatnonzero(run_starts(pairs[order]))

        def build(target_places: Array) -> "Nonsymmetric":
            return cls(
                count=count, first=first, parameters=_as_integers(parameters),
                vectors=take(9 * count), shadows=take(3 * count),
                pieces=len(keys), owner=owner, places=places.ravel(), products=take(3 * len(keys)),
                targets=len(starts), target_places=target_places,
                pair_pointers=np.append(starts, len(order)), left=i[order], right=j[order],
            )  # fmt: skip

        return Layout(variable[i[order[starts]]], variable[j[order[starts]]], build)

    def _cones(self) -> Iterator[tuple[Int, Int, Barrier]]:
        """A shared loop over each cone's number, first row and barrier."""
        for k in together(self.count):
            high, low = (teams.real(self.parameters[2 * k + j]) for j in range(2))
            yield k, self.first + 3 * k, self.barrier(teams, (high + low / _BASE) / _BASE)

    def _V(self, k: Int) -> list[Triple]:
        return [_read(self.vectors, 9 * k + 3 * j) for j in range(3)]

    def centre(self, point: Point) -> None:
        for _, row, barrier in self._cones():
            _write(point.s, row, barrier.centre())
            _write(point.z, row, barrier.centre())

    def scale(self, data: Data, point: Point, delta: Real, matrix: Vector) -> None:
        for k, row, barrier in self._cones():
            s, z = _read(point.s, row), _read(point.z, row)
            *others, shadow = secants(barrier, s, barrier.from_dual(z), (gap := dot(s, z)) / 3)
            for j, column in enumerate([times(gap**-0.5, z), *others]):
                _write(self.vectors, 9 * k + 3 * j, column)
            _write(self.shadows, 3 * k, shadow)
        for piece in together(self.pieces):
            a = [data.A.values[self.places[3 * piece + j]] for j in range(3)]
            _write(self.products, 3 * piece, [dot(v, a) for v in self._V(self.owner[piece])])
        for target in together(self.targets):
            total = Sum()
            for pair in span(self.pair_pointers[target], self.pair_pointers[target + 1]):
                total.add(
                    dot(*(_read(self.products, 3 * side[pair]) for side in (self.left, self.right)))
                )
            matrix[self.target_places[target]] += total.value

    def apply(self, v: Vector, out: Vector) -> None:
        for k, row, _ in self._cones():
            V, own = self._V(k), _read(v, row)
            shares = [dot(column, own) for column in V]
            _write(out, row, [dot(shares, across) for across in zip(*V, strict=True)])

    def correct(self, point: Point, predictor: Point, mu: Real, out: Vector) -> None:
        for k, row, barrier in self._cones():
            term = curvature_term(
                barrier, *(_read(v, row) for v in (point.s, predictor.s, predictor.z))
            )
            _write(out, row, [mu * self.shadows[3 * k + j] + term[j] for j in range(3)])

    def split(self, point: Point, mus: Vector) -> Real:
        """Each round of bisection takes all the cones, so that no step waits for the one before."""
        least, low, high = Least(), self.shadows, self.shadows[self.count :]

        def trial(k: Int, row: Int, barrier: Barrier) -> tuple[Real, Any, Triple, Triple]:
            v = minus(_read(point.z, row), 1.0, _read(point.s, row))
            return (ratio := teams.sqrt(low[k] * high[k])), *barrier.split(v, mus[row], ratio)

        for k in together(self.count):
            low[k], high[k] = LEAST_RATIO, MOST_RATIO
        for _ in span(teams.choose(self.count, BISECTIONS, 0)):
            for k, row, barrier in self._cones():
                ratio, is_small, _, _ = trial(k, row, barrier)
                low[k], high[k] = where(is_small, ratio, low[k]), where(is_small, high[k], ratio)
        for k, row, barrier in self._cones():
            for out, own in zip((point.z, point.s), trial(k, row, barrier)[2:], strict=True):
                _write(out, row, own)
                least.add(clearance(teams, teams.sqrt(dot(own, own)), mus[row]))
        return least.value

    def contains(self, point: Point, direction: Point, step: Real) -> Real:
        is_inside = Least(1.0)
        for _, row, barrier in self._cones():
            s = [point.s[row + j] + step * direction.s[row + j] for j in range(3)]
            z = [point.z[row + j] + step * direction.z[row + j] for j in range(3)]
            is_inside.add(barrier.is_inside(s) & barrier.is_inside(barrier.from_dual(z)))
        return is_inside.value


class ExponentialCones(Nonsymmetric):
    """They come before the power cones."""

    barrier = Exponential

    @staticmethod
    def members(pattern: Pattern) -> tuple[int, Sequence[float]]:
        cones = pattern.cones
        return pattern.m - 3 * (cones.exponential + len(cones.power)), [0.0] * cones.exponential


class PowerCones(Nonsymmetric):
    """They come last."""

    barrier = Power

    @staticmethod
    def members(pattern: Pattern) -> tuple[int, Sequence[float]]:
        return pattern.m - 3 * len(pattern.cones.power), pattern.cones.power


def _as_integers(fractions: Sequence[float]) -> Array:
    """Two digits of each in base `_BASE`, since a plan holds only integers."""
    return np.array([divmod(int(a * _BASE**2), int(_BASE)) for a in fractions], np.int64).ravel()


def _read(v: Vector, first: Int) -> Triple:
    return [v[first + j] for j in range(3)]


def _write(out: Vector, first: Int, triple: Triple) -> None:
    for j, value in enumerate(triple):
        out[first + j] = value

"""The Newton system, for residuals r_d and r_p with a weight w, and for a target T:

    P dx + A'dz = w r_d,    A dx + ds = w r_p,    dz + Phi ds = T.

The eliminated cones' rows, marked e, leave a quasi-definite matrix in dx and the kept rows' dz:

    [ P + A_e'Phi A_e + rho        A_k'       ] [ dx   ]   [ w r_d - A_e'(T - w Phi r_p) ]
    [          A_k          -inv(Phi) - delta ] [ dz_k ] = [ w r_p - inv(Phi) T          ]

Refinement against the true equations removes the error that rho and delta cause.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuipm.engine.cones.base import Cone
from gpuipm.engine.cones.linear import Linear
from gpuipm.engine.cones.nonsymmetric import ExponentialCones, PowerCones
from gpuipm.engine.cones.second_order import SecondOrder
from gpuipm.engine.cones.semidefinite import Semidefinite
from gpuipm.engine.data import Data
from gpuipm.engine.ldl.factor import Factor
from gpuipm.engine.ldl.ordering import Ordering
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point, dot, fill
from gpuipm.loops.teams import (
    Int,
    Most,
    Real,
    Record,
    Table,
    Variable,
    Vector,
    Workspace,
    leave_unless,
    span,
    sqrt,
    subroutine,
    together,
    when,
    where,
)  # fmt: skip

#: rho and delta, in the units where s and z are about one.
_STRENGTH = 1e-8
#: Refinement ends after so many rounds, or once a round leaves this share of the error.
_MOST_REFINEMENTS, _LEAST_GAIN = 4, 0.9


class Cones(Record):
    """A new kind of cone gets a field here."""

    linear: Linear
    second_order: SecondOrder
    semidefinite: Semidefinite
    exponential: ExponentialCones
    power: PowerCones

    def __iter__(self) -> Iterator[Cone]:
        return iter(vars(self).values())

    @subroutine
    def apply_kept(self, v: Vector, out: Vector) -> None:
        """inv(Phi), on the kept rows."""
        self.linear.apply(v, out)
        self.second_order.apply(v, out)

    @subroutine
    def apply_eliminated(self, v: Vector, out: Vector) -> None:
        """Phi, on the others."""
        for cone in (self.semidefinite, self.exponential, self.power):
            cone.apply(v, out)


class Analysis:
    """The Newton system's pattern, on the host. Its size is known before its tables are built."""

    def __init__(self, pattern: Pattern, workspace: Workspace) -> None:
        self._pattern, self._workspace, n = pattern, workspace, pattern.n
        A, P, kept = pattern.A, pattern.P, pattern.pointers[pattern.kept]
        self._layouts = {
            name: kind.lay_out(pattern, workspace) for name, kind in Cones.__annotations__.items()
        }
        self._lower, own = np.flatnonzero(P.row >= P.column), np.arange(n)
        pairs = [
            (own, own),
            (P.row[self._lower], P.column[self._lower]),
            (n + A.row[:kept], A.column[:kept]),
        ]
        pairs += [layout[:2] for layout in self._layouts.values()]
        self._ends = np.cumsum([0, *(len(first) for first, _ in pairs)]).tolist()
        self._pairs = [np.concatenate(side) for side in zip(*pairs, strict=True)]
        added = (layout.signs for layout in self._layouts.values())
        self._signs = np.concatenate([np.repeat([1, -1], [n, pattern.kept]), *added])
        self.ordering = Ordering(len(self._signs), *self._pairs)

    def newton(self) -> "Newton":
        """With all its tables."""
        self.ordering.lay_out()
        n, m, take = self._pattern.n, self._pattern.m, self._workspace.take
        places = self.ordering.places(*self._pairs)
        diagonal, in_P, in_A, *rest = (places[a:b] for a, b in itertools.pairwise(self._ends))
        layouts = zip(self._layouts.items(), rest, strict=True)
        return Newton(
            cones=Cones(**{name: layout.build(own) for (name, layout), own in layouts}),
            factor=self.ordering.factor(self._signs, self._workspace), diagonal=diagonal,
            P_count=len(in_P), P_entries=self._lower, P_places=in_P, A_places=in_A,
            unknowns=take(len(self._signs)), scaled=take(m), spare=take(m), zeros=take(m),
            errors=take(n + m), correction=take(n + 2 * m),
        )  # fmt: skip


class Newton(Record):
    """Residuals come as one vector: r_d, and then r_p."""

    cones: Cones
    factor: Factor
    #: Places in the factor: of x's diagonal, of P's lower triangle, and of the kept rows of A.
    diagonal: Table
    P_count: Int
    P_entries: Table
    P_places: Table
    A_places: Table
    unknowns: Vector
    #: Phi r_p, on the eliminated rows.
    scaled: Vector
    spare: Vector
    zeros: Vector
    errors: Vector
    correction: Vector

    def prepare(self, data: Data, point: Point, residuals: Vector) -> None:
        """Factorise at an iterate, and take its residuals."""
        primal = dot(data.n, point.x, point.x), dot(data.m, point.s, point.s)
        unit = sqrt((1 + dot(data.m, point.z, point.z)) / (1 + primal[0] + primal[1]))
        self.factorize(data, point, unit)
        self.take_residuals(data, residuals)

    def factorize(self, data: Data, point: Point, unit: Any, strength: float = _STRENGTH) -> None:
        """Build the matrix at a point where z is about `unit` times s, and factorise it."""
        matrix, n, m = self.factor.U, data.n, data.m
        fill(self.factor.entries, matrix, 0.0)
        fill(m, self.zeros, 0.0)
        for k in together(self.P_count):
            matrix[self.P_places[k]] = data.P.values[self.P_entries[k]]
        with when(data.kept):  # Otherwise every pivot has one sign, and rho only costs accuracy.
            for j in together(n):
                matrix[self.diagonal[j]] += strength * unit
        for k in together(data.A.starts[data.kept]):
            matrix[self.A_places[k]] = data.A.values[k]
        for cone in self.cones:
            cone.scale(data, point, strength / unit, matrix)
        self.factor.factorize()

    def take_residuals(self, data: Data, residuals: Vector) -> None:
        """Prepare `solve` for these."""
        self.cones.apply_eliminated(residuals[data.n :], self.scaled)

    def solve(
        self, data: Data, residuals: Vector, weight: Any, target: Vector, out: Vector
    ) -> None:
        """The direction that the factor gives, for the residuals that it has taken."""
        self._solve(data, residuals, self.scaled, weight, target, out)

    @subroutine
    def _solve(
        self,
        data: Data,
        residuals: Vector,
        scaled: Vector,
        weight: Any,
        target: Vector,
        out: Vector,
    ) -> None:
        n, m, kept, v, spare = data.n, data.m, data.kept, self.unknowns, self.spare
        r_d, r_p, (dx, dz, ds) = residuals, residuals[n:], data.point(out)
        for i in together(kept, m):
            spare[i] = target[i] - weight * scaled[i]
        for j in together(n):
            v[j] = weight * r_d[j] - data.At_eliminated.times(j, spare)
        for i in together(kept):
            v[n + i] = weight * r_p[i] - target[i]
        fill(self.factor.size - n - kept, v[n + kept :], 0.0)
        self.factor.solve(v)
        for k in together(n + kept):
            out[k] = v[k]
        self.cones.apply_kept(dz, ds)
        for i in together(kept):
            ds[i] = target[i] - ds[i]
        for i in together(kept, m):
            ds[i] = weight * r_p[i] - data.A.times(i, dx)
        self.cones.apply_eliminated(ds, dz)
        for i in together(kept, m):
            dz[i] = target[i] - dz[i]

    def refine(
        self,
        data: Data,
        residuals: Vector,
        weight: Any,
        weights: Vector,
        allowed: Real,
        out: Vector,
        rounds: int = _MOST_REFINEMENTS,
    ) -> Real:
        """Until each equation's error, times its entry of `weights`, is at most `allowed`.

        Returns the largest of those, as it was last measured.
        """
        n, errors, (dx, dz, ds), last = data.n, self.errors, data.point(out), Variable(np.inf)
        fill(data.m - data.kept, errors[n + data.kept :], 0.0)
        for _ in span(rounds):
            worst = Most(0.0)
            for j in together(n):
                errors[j] = error = (
                    weight * residuals[j] - data.P.times(j, dx) - data.At.times(j, dz)
                )
                worst.add(abs(error) * weights[j])
            for i in together(data.kept):
                errors[n + i] = error = weight * residuals[n + i] - data.A.times(i, dx) - ds[i]
                worst.add(abs(error) * weights[n + i])
            is_needed = (worst.value > allowed) & (worst.value < _LEAST_GAIN * last.value)
            last.set(worst.value)
            leave_unless(is_needed)
            self._solve(data, errors, self.zeros, 1.0, self.zeros, self.correction)
            for k in together(n + 2 * data.m):
                out[k] = where(is_needed, out[k] + self.correction[k], out[k])
        return last.value

"""Equalities, whose s is zero, and inequalities, with inv(Phi) = s / z. Both are kept."""

import numpy as np

from gpuipm.engine.cones.base import Cone, Layout
from gpuipm.engine.cones.central import LINEAR_NEAR, clearance, positive_root
from gpuipm.engine.data import Data
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point, fill
from gpuipm.loops import teams
from gpuipm.loops.teams import Int, Least, Most, Real, Table, Vector, Workspace, together


class Linear(Cone):
    """The rows before `equalities` are those, and the rest up to `rows` are inequalities."""

    equalities: Int
    rows: Int
    diagonal: Table
    ratios: Vector

    @classmethod
    def lay_out(cls, pattern: Pattern, workspace: Workspace) -> Layout:
        zero, rows = pattern.cones.zero, pattern.cones.zero + pattern.cones.nonnegative
        own, ratios = pattern.n + np.arange(rows), workspace.take(rows)
        return Layout(
            own, own, lambda places: cls(equalities=zero, rows=rows, diagonal=places, ratios=ratios)
        )

    def centre(self, point: Point) -> None:
        fill(self.equalities, self.ratios, 0.0)
        for i in together(self.equalities, self.rows):
            point.s[i] = point.z[i] = 1.0

    def scale(self, data: Data, point: Point, delta: Real, matrix: Vector) -> None:
        for i in together(self.equalities, self.rows):
            self.ratios[i] = point.s[i] / point.z[i]
        for i in together(self.rows):
            matrix[self.diagonal[i]] = -self.ratios[i] - delta

    def apply(self, v: Vector, out: Vector) -> None:
        for i in together(self.rows):
            out[i] = self.ratios[i] * v[i]

    def correct(self, point: Point, predictor: Point, mu: Real, out: Vector) -> None:
        for i in together(self.equalities, self.rows):
            out[i] = (mu - predictor.s[i] * predictor.z[i]) / point.z[i]

    def split(self, point: Point, mus: Vector) -> Real:
        least = Least()
        for i in together(self.equalities, self.rows):
            v = point.z[i] - point.s[i]
            point.z[i], point.s[i] = (positive_root(teams, own, mus[i]) for own in (v, -v))
            least.add(clearance(teams, point.z[i], mus[i], LINEAR_NEAR))
        fill(self.equalities, self.ratios, 0.0)
        fill(self.equalities, point.s, 0.0)
        return least.value

    def rate(self, point: Point, direction: Point) -> Real:
        fastest = Most(0.0)
        for i in together(self.equalities, self.rows):
            fastest.add(-direction.s[i] / point.s[i])
            fastest.add(-direction.z[i] / point.z[i])
        return fastest.value

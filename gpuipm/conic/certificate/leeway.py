"""A proof of infeasibility must survive the tolerance.

A ray shows only that the data as given has no solution. If it stops being a ray when each constant
moves by `tol` of its own terms, the program is feasible to within `tol`, and is solved as such. The
same holds for the costs, and a ray of unboundedness. Data that came as float32 may move further.
A sign constraint, or one in small whole numbers, was never rounded, and so does not move.

A constant can also be large merely because the origin is far away, as in |x - 1e10| <= 1. So if
another origin makes all the constants small, the *leeway* is at most a share of what they are then.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.algebra import dot, largest
from gpuipm.arrays import Array, sum_by
from gpuipm.conic.certificate.points import PLAIN_MISS, depths
from gpuipm.conic.program import Candidate, Program
from gpuipm.sdp.certificate.own_terms import ROUNDING, floors

_solvers = lazy.module("scipy.sparse.linalg")

#: A few roundings in float32.
SINGLE = 2.0**-22
#: A ray that survives this many times the leeway of the constants alone needs no second look.
AMPLE = 30.0
#: Whole numbers below this are too short to have been rounded at the tolerance.
_SMALL = 1e5
#: In finding the origin: a constant this many times those in question is an idle bound; and the
#: most steps of least squares.
_IDLE, _ORIGIN_STEPS = 1e3, 300


def precision_of(program: Program, tol: float) -> float:
    """`tol`, or float32's rounding if that is more and some number plainly came as one."""
    values = np.concatenate([program.q, program.b[program.b < np.inf], program.A.data])
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    fills_its_digits = (single.view(np.int32) & 0xF != 0) & (single != np.rint(single))
    return max(tol, SINGLE) if (fills_its_digits & (single == values)).any() else tol


def _are_long(values: Array) -> Array:
    """Whether each is other than a small whole number, or that times the root of two."""
    squares = 2 * values.clip(-_SMALL, _SMALL) ** 2
    return (abs(values) >= _SMALL) | (abs(squares - squares.round()) > 1e-15 * squares)


class Leeway:
    """How far each constant and each cost of a program may move.

    Attributes:
        tol: The share of its own terms.
        of_rows, of_columns: Those terms, apart from any that depend on the solution.
    """

    def __init__(self, program: Program, tol: float) -> None:
        self._program, self.tol = program, precision_of(program, tol)
        self._in_rows, in_columns = program.coefficients()
        self._has_bound = program.b < np.inf
        self._b = np.where(self._has_bound, program.b, 0.0)
        A, layout, is_long = program.A, program.layout, 1.0 * _are_long(program.A.data)
        is_sign = (layout.lengths == 1)[layout.owner] & (np.diff(A.indptr) == 1) & (self._b == 0)
        counts = ~is_sign * sum_by(program.entry_rows, is_long, len(is_sign)) + _are_long(self._b)
        self._may_move = layout.largest(counts)[layout.owner] > 0
        self.of_rows = self._may_move * (floors(self._in_rows) + abs(self._b))
        is_rounded = _are_long(program.q) | (sum_by(A.indices, is_long, A.shape[1]) > 0)
        is_rounded |= program.curvature(np.ones(A.shape[1]))[1] > 0
        self.of_columns = is_rounded * (floors(in_columns) + abs(program.q))

    def is_ample(self, ray: Candidate) -> bool:
        """Whether a ray, which falls by one, survives whatever terms a solution might add."""
        return bool(AMPLE * self.tol * self._exposure(ray, 0 * ray.x) < 1)

    def survives(self, ray: Candidate, x: Array) -> bool:
        """Whether a ray z, which falls by one, still does when the rows move as they may at x."""
        return self.tol * self._exposure(ray, x) < 1

    def survives_any_origin(self, ray: Candidate) -> bool:
        """Whether it does when they move as far as a far origin leaves room for."""
        allowed = self._beside_origin(abs(ray.z) * self.of_rows)
        return dot(self._may_move * allowed, abs(ray.z)) < 1

    def admits(self, x: Array) -> bool:
        """Whether x misses no cone by more than a far origin leaves room for."""
        program, (image, terms) = self._program, self._program.times(x)
        slacks = np.where(self._has_bound, self._b - image, 0.0)
        rounding = ROUNDING * program.layout.largest(terms)
        misses = -depths(program.layout, slacks, dual=False) - rounding
        terms_alone = floors(self._in_rows) + abs(self._b)
        allowed = self._beside_origin((misses > 0)[program.layout.owner] * terms_alone)
        return bool((misses <= program.layout.largest(allowed)).all())

    def _origin(self, weights: Array) -> Array:
        """The x nearest to meeting every row as an equality, and to making the objective flat.

        Rows are left out if their constants dwarf those of the rows with the most weight.
        """
        matrix, constants = self._unit_rows
        involved = np.flatnonzero(weights >= 1e-3 * weights.max(initial=0))
        is_kept = abs(constants) <= _IDLE * (1 + largest(constants[involved]))
        matrix, constants = matrix[np.flatnonzero(is_kept)], constants[is_kept]
        norms = np.sqrt(matrix.power(2).sum(axis=0))
        units = 1 / np.where(norms > 0, norms, 1.0)
        scaled = matrix @ scipy.sparse.diags_array(units)
        return units * _solvers.lsqr(scaled, constants, 0, 0, 0, 0, _ORIGIN_STEPS)[0]

    def _beside_origin(self, weights: Array) -> Array:
        """For each row, the miss that is plain to see beside the constants about that origin."""
        (matrix, constants), x = self._unit_rows, self._origin(weights)
        is_idle = abs(constants) > _IDLE * (1 + largest(x))
        extent = max(1.0, largest((constants - matrix @ x)[~is_idle]))
        return PLAIN_MISS * extent * np.maximum(self._in_rows, floors(self._in_rows))

    @cached_property
    def _unit_rows(self) -> tuple[scipy.sparse.csr_array, Array]:
        """A x = b and P x = -q, with each row's coefficients adding up to one."""
        program = self._program
        matrix = scipy.sparse.vstack([program.A, *[program.P] * (program.P is not None)], "csr")
        constants = np.append(self._b, -program.q)[: matrix.shape[0]]
        sums = abs(matrix).sum(axis=1)
        sums[: len(self._b)] *= self._has_bound
        weights = np.where(sums > 0, 1 / np.where(sums > 0, sums, 1.0), 0.0)
        scaled = scipy.sparse.csr_array(scipy.sparse.diags_array(weights) @ matrix)
        return scaled, weights * constants

    def _exposure(self, ray: Candidate, x: Array) -> float:
        """What the ray's fall can change by, for each unit of `tol`."""
        if ray.is_x_ray:
            return dot(self.of_columns, abs(ray.x))
        program, z = self._program, self._may_move * ray.z
        T = program.rotations.matrix()
        sizes, z = abs(T @ program.A), program.rotations.halved(T @ z)
        return dot(floors(sizes.sum(axis=1)) + abs(T @ self._b) + sizes @ abs(x), abs(z))

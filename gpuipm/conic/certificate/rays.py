"""What makes a ray a proof that there is no solution.

A ray is a vector w in some cones, with M w = 0 and c'w < 0:

    no x is feasible:             w = z,       M w = A'z,             c'w = b'z;
    the objective falls for ever: w = (x, s),  M w = (A x + s, P x),  c'w = q'x.

A rough ray shows only that any solution is large, and solutions often are. So a ray must be exact
but for rounding: in each entry of M w beside that entry's own terms, and in each cone. A cone is
first balanced by a map that keeps it, so that the test does not depend on how the cone was written.
For that, the rows of a rotated second-order cone are its u and v here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.algebra import dot
from gpuipm.arrays import Array
from gpuipm.conic.certificate.points import depths
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Program
from gpuipm.conic.rotated import Rotations
from gpuipm.sdp.certificate.own_terms import floors

#: A ray may miss by this share of its own terms; and must fall by ten times that share of its own.
RAY_ROUNDING = 1e-13


@dataclass(frozen=True)
class RayConditions:
    """M w = 0 and c'w < 0, where w is `free` entries of any sign, and then the layout's rows."""

    M: Any
    c: Array
    free: int
    layout: RowLayout
    is_dual: bool
    #: For each entry of w, the least change of c that `own_terms` would notice, over the tolerance.
    c_floors: Array
    rotations: Rotations

    @classmethod
    def for_z(cls, program: Program) -> "RayConditions":
        """That no x is feasible."""
        A, b = _rotated(program)
        rows = floors(abs(A).sum(axis=1))
        return cls(A.T.tocsr(), b, 0, program.layout, True, rows, program.rotations)

    @classmethod
    def for_x(cls, program: Program) -> "RayConditions":
        """That the objective falls for ever along x."""
        (m, n), A = program.A.shape, _rotated(program)[0]
        quadratic = [] if program.P is None else [[program.P, None]]
        M = scipy.sparse.block_array([[A, scipy.sparse.eye_array(m)], *quadratic], format="csr")
        c, columns = np.pad(program.q, (0, m)), np.pad(floors(abs(A).sum(axis=0)), (0, m))
        return cls(M, c, n, program.layout, False, columns, program.rotations)

    @cached_property
    def sizes(self) -> Any:
        """|M|."""
        return abs(self.M)

    def falls(self, w: Array) -> bool:
        """Whether c'w is negative beyond the rounding of c."""
        return -dot(self.c, w) > 10 * RAY_ROUNDING * dot(abs(self.c) + self.c_floors, abs(w))

    @np.errstate(all="ignore")
    def hold(self, w: Array) -> bool:
        """Whether w is a ray."""
        is_null = (abs(self.M @ w) <= RAY_ROUNDING * (self.sizes @ abs(w))).all()
        return bool(self.falls(w) and is_null and (self.shortfalls(w) <= RAY_ROUNDING).all())

    @np.errstate(all="ignore")
    def shortfalls(self, w: Array) -> Array:
        """For each cone, the share by which its entries must change to bring w into it.

        An entry that is zero must stay so, since a tiny one can excuse a huge solution.
        """
        layout, v = self.layout, w[self.free :].copy()
        for _, places in layout.matrix_rows():  # Bring each diagonal entry that is not zero to one.
            roots = np.sqrt(abs(v[places.diagonal(0, 1, 2)]))
            v[places] = np.where(
                v[places] == 0, 0.0, v[places] / roots[:, :, None] / roots[:, None]
            )
        heads, partners = self.rotations.heads, self.rotations.partners
        means = np.sqrt(v[heads]) * np.sqrt(v[partners])  # A negative one gives NaN, which fails.
        v[heads], v[partners] = (1 + self.is_dual) * means, 0.0
        for kind, change in (("exponential", _balance_exponential), ("power", _balance_power)):
            if len(triples := layout.triples(v, kind)):
                change(triples, np.array(layout.cones.power), self.is_dual)
        sizes = layout.largest(abs(v))
        misses = -depths(layout, np.where(np.isfinite(v), v, 0.0), dual=self.is_dual)
        return np.where(np.isfinite(sizes), misses / (sizes + 1e-300), np.inf)


def _rotated(program: Program) -> tuple[Any, Array]:
    """A and b with each rotated cone's u and v for rows. A row with no bound becomes zeros."""
    A, has_bound = program.A, program.b < np.inf
    A = A if has_bound.all() else (A * has_bound[:, None]).tocsr()
    b = np.where(has_bound, program.b, 0.0)
    if not program.rotations:
        return A, b
    T = program.rotations.matrix()
    return T @ A, T @ b


def _balance_exponential(triples: Array, _: Array, is_dual: bool) -> None:
    """Map each triple with y > 0 to one with z = y, by a map that keeps the cone."""
    x, y, z = triples.T
    if is_dual:  # Here -x has the part of y, and y that of -x.
        shift = np.where(x < 0, x * np.log(z / -x), 0.0)
        triples[:, 1], triples[:, 2] = y - shift, np.where(x < 0, -x, z)
    else:
        shift = np.where(y > 0, y * np.log(z / y), 0.0)
        triples[:, 0], triples[:, 2] = x - shift, np.where(y > 0, y, z)
    # On the flat face the three entries have nothing to do with each other.
    is_flat = triples[:, 0] >= 0 if is_dual else triples[:, 1] <= 0
    triples[is_flat] = np.sign(triples[is_flat])


def _balance_power(triples: Array, exponents: Array, _: bool) -> None:
    """Map each triple to one whose x and y are 0 or of size 1, by a map that keeps the cone."""
    x, y = abs(triples[:, :2].T)
    mean = x**exponents * y ** (1 - exponents)
    triples[:, 2] = np.where(triples[:, 2] == 0, 0.0, triples[:, 2] / mean)
    triples[:, :2] = np.sign(triples[:, :2])

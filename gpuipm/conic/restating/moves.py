"""Moving the constants or the costs within their leeway, so that a program has a solution."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array
from gpuipm.conic.certificate.points import depths
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Candidate, Program
from gpuipm.conic.restating.base import Restatement

#: The least miss is multiplied by this as an objective, so that the gap resolves a tiny one.
_MAGNIFIED = 1e3
#: Points inside an exponential cone and inside any power cone.
_INSIDE_EXPONENTIAL, _INSIDE_POWER = (-1.0, 1.0, 1.0), (1.0, 1.0, 0.0)


class LeastMiss:
    """min t, where each row may be missed by t times its `terms`. The last variable is t."""

    def __init__(self, original: Program, terms: Array) -> None:
        self._original, self._inward = original, _inward(original.layout, terms)
        layout, zero, n = original.layout, original.layout.cones.zero, len(original.q)
        self._loose, firm = np.flatnonzero(terms[:zero]), np.flatnonzero(terms[:zero] == 0)
        # A loose equality becomes two inequalities. The row after the firm ones says that t >= 0.
        self._rows = np.concatenate([firm, self._loose, self._loose, np.arange(zero, layout.count)])
        self._signs, self._extra = np.ones(len(self._rows)), len(firm)
        self._signs[len(firm) : zero] = -1.0
        A = scipy.sparse.diags_array(self._signs) @ original.A[self._rows]
        column = scipy.sparse.csr_array(-self._inward[self._rows, None])
        A, floor = scipy.sparse.hstack([A, column], "csr"), -scipy.sparse.eye_array(1, n + 1, k=n)
        A = scipy.sparse.vstack([A[: len(firm)], floor, A[len(firm) :]], "csr")
        b = np.insert(self._signs * original.b[self._rows], len(firm), 0.0)
        count = 1 + 2 * len(self._loose) + layout.cones.nonnegative
        cones = replace(layout.cones, zero=len(firm), nonnegative=count)
        self.program = Program(np.append(np.zeros(n), _MAGNIFIED), A, b, RowLayout(cones))

    def ray(self, found: Candidate) -> Candidate:
        """The multipliers, which are the ray that survives the largest moves."""
        z = self._signs * np.delete(found.z, self._extra)
        return Candidate.z_ray(np.bincount(self._rows, z, len(self._inward)), len(self._original.q))

    def moved(self, x: Array, t: float) -> Array:
        """The original's constants, moved to admit a solution x and t."""
        program, layout = self._original, self._original.layout
        image = program.A @ x

        def misses(b: Array) -> Array:
            return -depths(layout, np.where(b < np.inf, b - image, 0.0), dual=False)[layout.owner]

        b = program.b + (misses(program.b) > 0) * t * self._inward
        b += 2 * misses(b) * _inward(layout, np.ones(len(b)))  # That is the solve's own error.
        b[: layout.cones.zero] = program.b[: layout.cones.zero]
        b[self._loose] = image[self._loose]
        return b


def _inward(layout: RowLayout, terms: Array) -> Array:
    """A point inside each cone, as large as its terms. An equality counts as an inequality."""
    point, largest = np.zeros(layout.count), layout.largest(terms)[layout.owner]
    point[layout.starts] = 1.0
    layout.triples(point, "exponential")[:] = _INSIDE_EXPONENTIAL
    layout.triples(point, "power")[:] = _INSIDE_POWER
    point *= largest
    for _, places in layout.matrix_rows():
        point[places.diagonal(0, 1, 2)] = terms[places.diagonal(0, 1, 2)]
    return point


def penalised(program: Program, weights: Array) -> Restatement:
    """With sum w_j |x_j| added, so that each cost may move by w_j. The new variables are |x|."""
    n, zero, eye = len(program.q), program.layout.cones.zero, scipy.sparse.eye_array(len(program.q))
    blocks = [[program.A[:zero], None], [eye, -eye], [-eye, -eye], [program.A[zero:], None]]
    cones = replace(program.layout.cones, nonnegative=program.layout.cones.nonnegative + 2 * n)
    P = None if program.P is None else scipy.sparse.block_diag([program.P, 0 * eye], "csr")
    larger = Program(
        np.append(program.q, weights),
        scipy.sparse.csr_array(scipy.sparse.block_array(blocks, format="csr")),
        np.insert(program.b, [zero] * 2 * n, 0.0),
        RowLayout(cones),
        None if P is None else scipy.sparse.csr_array(P.multiply(P != 0)),
        program.offset,
    )
    added = slice(zero, zero + 2 * n)
    return Restatement(
        larger, lambda found: replace(found, x=found.x[:n], z=np.delete(found.z, added))
    )

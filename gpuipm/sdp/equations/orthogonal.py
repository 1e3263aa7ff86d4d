"""The normal equations solved from the scaled constraints themselves, for twice the digits.

H = B B', where row i of B is A_i in the scaling's coordinates. Forming H squares B's condition
number. The factors B = L Q, with orthonormal rows in Q, do not. Shifted Cholesky QR finds them from
products alone (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Rooted
from gpuipm.sdp.equations.cholesky import Factor, factorize, gram_matrix
from gpuipm.sdp.equations.normal import NormalEquations, Redundancy, free_weights
from gpuipm.sdp.model.model import Model

#: The shift of the first of the two passes. A smaller one would leave its factor to rounding.
_SHIFT = 1e-13


class DenseRows:
    """Every constraint as a dense row, however the model keeps it; and a square root of P."""

    def __init__(self, model: Model) -> None:
        backend, xp, m = model.backend, model.backend.xp, model.m
        self.stacks, units = [xp.empty((m, *cone.shape)) for cone in model.cones], xp.eye(m)
        for i in range(m):
            for whole, part in zip(self.stacks, model.stacks(model.adjoint(units[i])), strict=True):
                whole[i] = part
        self.root_of_P = xp.zeros((m, 0))
        if model.is_quadratic:
            P = xp.stack([model.quadratic(unit) for unit in units])
            sizes = xp.sqrt(P.diagonal()) + 1e-150
            values, vectors = backend.eigh((P / sizes / sizes[:, None])[None])
            self.root_of_P = sizes[:, None] * vectors[0] * xp.sqrt(xp.maximum(values, 0.0))


def orthogonal_cost(model: Model) -> tuple[float, int]:
    """The operations of one factorisation, and the bytes that it takes."""
    m, width = model.m, model.length + len(model.free) + model.m * model.is_quadratic
    cubes = sum(group.count * group.order**3 for group in model.groups)
    return m * (2.0 * m * width + 4.0 * cubes), 20 * m * (m + width)


class OrthogonalEquations(NormalEquations):
    """As its base. Through Q it also gives Phi(A'dy), with none of the rounding of a huge dy."""

    def __init__(
        self, model: Model, dense: DenseRows, scalings: Sequence[Rooted], redundancy: Redundancy
    ) -> None:
        backend, xp = model.backend, model.backend.xp
        self._model, self._scalings, self._weights = model, scalings, model.free_cost
        parts = [each.rows(stack) for each, stack in zip(scalings, dense.stacks, strict=True)]
        self._starts = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        parts.append(dense.root_of_P)
        if len(model.free):
            diagonal = sum(((part * part).sum(axis=1) for part in parts), xp.zeros(model.m))
            self._weights = free_weights(model, diagonal)
            parts.append(model.free_columns * xp.sqrt(self._weights))
        parts = [xp.concatenate(parts, axis=1)]
        self.factor, self._Q = _orthogonalize(backend, parts.pop(), redundancy.rows)
        self.free_factor = None
        if len(model.free):
            self._Z = backend.solve_triangular(self.factor.lower, model.free_columns)
            self.free_factor, _ = _orthogonalize(backend, self._Z.T, redundancy.columns)

    def respond(self, h: Array, g: Array) -> tuple[Array, Array, Array]:
        """dy, du and Phi(A'dy)."""
        backend, (half, du) = self._model.backend, self._halfway(h, g)
        scaled = backend.matmul(self._Q.T, half)
        spans = zip(self._scalings, self._starts, self._starts[1:], strict=False)
        response = self._model.join([each.unscaled(scaled[a:b]) for each, a, b in spans])
        return backend.solve_triangular(self.factor.lower, half, transpose=True), du, response


def _orthogonalize(backend: Backend, rows: Array, pinned: Array | None) -> tuple[Factor, Array]:
    """L and Q. Rows in the mask `pinned` get a huge pivot, and so vanish from Q."""
    factors, triangle = [], backend.put(np.tri(len(rows), dtype=bool))
    for shift in (_SHIFT, 0.0):
        factor = factorize(backend, gram_matrix(backend, rows).copy, shift=shift, pinned=pinned)
        factors.append(factor.lower * triangle)
        rows = backend.solve_triangular(factors[-1], rows)
    return replace(factor, lower=backend.matmul(*factors)), rows

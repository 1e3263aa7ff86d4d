"""The equations in dy and du, through a sparse factor of H with its border:

    [ H    B    F ] [  dy ]   [ h ]
    [ B'  -+I   0 ] [  v  ] = [ 0 ]
    [ F'   0    0 ] [ -du ]   [ g ]

Eliminating v adds +-B B' to H. Shifting the diagonal a little, up for dy and down for du, makes the
matrix quasi-definite: it then has a factor L diag(signs) L' in any order, with no pivoting. The
shift's error is left to refinement.
"""

import numpy as np

from gpuipm.backend import Array
from gpuipm.backend.arrays import sum_by
from gpuipm.sdp.model.model import Model
from gpuipm.sdp.model.pattern import SparseHessian

#: The shift, in the data's own units, where there is a border. Its square must exceed rounding.
_SHIFT = 1e-8
#: A pivot below this share of all that went into it is rounding, and is replaced by the second.
_LOST_PIVOT, _NEW_PIVOT = 1e-15, 1e-8


class SparseSystem:
    """What stays the same from one factorisation to the next."""

    def __init__(self, model: Model) -> None:
        backend, hessian, free, m = model.backend, model.hessian, model.free, model.m
        assert isinstance(hessian, SparseHessian)
        self.model, self.plan, n = model, backend.put(hessian.plan), len(hessian.plan.order)
        self.first_free, signs = n - len(free), np.empty(n)
        signs[hessian.plan.order] = hessian.plan.signs
        self._diagonal = backend.put(hessian.positions(np.arange(n), np.arange(n)))
        self._F = (
            backend.put(hessian.positions(self.first_free + free.column, free.row)),
            backend.put(free.value),
        )

        scales, rows = model.scales, backend.put(free.row)
        # Phi is about as large as X over S.
        unit, xp = (scales.least_x or 1.0) / (scales.max_c or 1.0), backend.xp
        squares = sum_by(backend.put(free.column), (self._F[1] / scales.rows[rows]) ** 2, len(free))
        self._shifts = backend.put(signs)
        self._shifts[:m] = (n > m) * _SHIFT * unit * scales.rows**2
        self._shifts[self.first_free :] = -_SHIFT / unit * xp.where(squares > 0, squares, 1.0)

    def factorize(self, values: Array) -> "SparseEquations":
        """`values` is what `Model.schur` built, and becomes the factor."""
        values[self._F[0]] = self._F[1]
        values[self._diagonal] += self._shifts
        self.model.backend.sparse_factorize(self.plan, values, _LOST_PIVOT, _NEW_PIVOT)
        return SparseEquations(self, values)


class SparseEquations:
    """Solves H dy - F du = h and F'dy = g, nearly."""

    def __init__(self, system: SparseSystem, factor: Array) -> None:
        self._system, self._factor = system, factor

    def solve(self, h: Array, g: Array) -> tuple[Array, Array]:
        """dy and du."""
        system, backend = self._system, self._system.model.backend
        between = system.first_free - len(h)
        rhs = backend.xp.concatenate([h, backend.xp.zeros(between), g]) if between or len(g) else h
        x = backend.sparse_solve(system.plan, self._factor, rhs)
        return x[: len(h)], -x[system.first_free :]

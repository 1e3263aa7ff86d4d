"""The Newton system as one sparse, regularised matrix:

    [ H + P + rho    B        F    ] [  dy ]   [ h ]
    [     B'        -+I       0    ] [  v  ] = [ 0 ]
    [     F'         0     -delta  ] [ -du ]   [ g ]

B holds the long columns of the vector cones, and eliminating v adds their share to H. With rho and
delta above zero the matrix is quasi-definite: it has a factor L diag(signs) L' in any order, with
no pivoting. The vector cones get delta too, as inv(Phi) + delta. That bounds Phi, which near the
optimum would otherwise hide P and the other terms of H in its rounding.

Refinement against the true equations removes the error that rho and delta cause.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuipm.arrays import sum_by
from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Metric, Scaling
from gpuipm.sdp.equations.newton import Damping
from gpuipm.sdp.model.model import Model, Point
from gpuipm.sdp.model.pattern import SparseHessian
from gpuipm.sdp.model.vectors import VectorConstraints

#: The strength is rho and delta in the units where X and S are about one. Rounding grows as one
#: over their product, so it starts near the root of float64's precision, and stays within these.
_FIRST_STRENGTH, _WEAKEST, _STRONGEST = 1e-8, 1e-12, 1e-5
#: Rounding leads once a direction's error is this many times that which the strength causes. The
#: strength then rises by at most the second factor, and otherwise falls by the third.
_LEAD, _MOST_RISE, _FALL = 10, 10, 3
#: A pivot below this share of all that went into it is rounding.
_LOST_PIVOT = 1e-15
#: It is replaced by the first share where there is a rho, and by the second where there is none.
_NEW_PIVOT, _NEW_BARE_PIVOT = 1e-14, 1e-8


class SparseSystem:
    """What stays the same from one factorisation to the next."""

    def __init__(self, model: Model) -> None:
        backend, hessian, free, m = model.backend, model.hessian, model.free, model.m
        assert isinstance(hessian, SparseHessian)
        self.model, self.plan, n = model, backend.put(hessian.plan), len(hessian.plan.order)
        self.first_free, signs = n - len(free), np.empty(n)
        signs[hessian.plan.order] = hessian.plan.signs
        diagonal = hessian.positions(np.arange(n), np.arange(n))
        self._on_rows, self._on_free = (
            backend.put(diagonal[:m]),
            backend.put(diagonal[self.first_free :]),
        )
        fixed = np.append(
            diagonal[m : self.first_free],
            hessian.positions(self.first_free + free.column, free.row),
        )
        self._fixed = (
            backend.put(fixed),
            backend.put(np.append(signs[m : self.first_free], free.value)),
        )

        rows, put = model.scales.rows, backend.put
        squares = sum_by(put(free.column), (put(free.value) / rows[put(free.row)]) ** 2, len(free))
        # Matrix blocks with no border need no rho, and their accuracy would suffer from it.
        has_rho = n > m or not model.has_matrices
        self._rho = has_rho * rows**2
        #: That of the next factor, and that of the last one.
        self._strength = self._last_strength = _FIRST_STRENGTH
        self._new_pivot = _NEW_PIVOT if has_rho else _NEW_BARE_PIVOT
        self._delta = backend.xp.where(squares > 0, squares, 1.0)
        self._bordered = [
            (k, own)
            for k, own in enumerate(model.constraints)
            if isinstance(own, VectorConstraints) and own.has_plain_border
        ]
        #: About how large Phi is: the size of X over that of S.
        self._unit: Any = (model.scales.least_x or 1.0) / (model.scales.max_c or 1.0)

    def factorize(self, values: Array) -> "SparseEquations":
        """`values` is what `Model.schur` built, and becomes the factor."""
        self._last_strength = self._strength
        values[self._fixed[0]] = self._fixed[1]
        values[self._on_rows] += self._rho * (self._strength * self._unit)
        if len(self._on_free):
            values[self._on_free] = self._delta * (-self._strength / self._unit)
        self.model.backend.sparse_factorize(self.plan, values, _LOST_PIVOT, self._new_pivot)
        return SparseEquations(self, values)

    def regularised(
        self, point: Point, scalings: Sequence[Scaling]
    ) -> tuple[Sequence[Metric], Damping | None]:
        """The scalings with delta, in the point's units, which later factors will have too."""
        model, backend, scales = self.model, self.model.backend, self.model.scales
        sizes = tuple(vars(point).values()), scales.rows, scales.least_x, scales.max_c
        self._unit = backend.fuse(_unit, *sizes)
        delta = self._strength / self._unit
        damped = [scaling.damped(delta) for scaling in scalings]
        if not any(damped):
            return scalings, None
        metrics = [own or plain for own, plain in zip(damped, scalings, strict=True)]
        if not all(damped):
            shapes = zip(damped, model.cones, strict=True)
            delta = delta * model.join(
                [backend.xp.full(cone.shape, float(own is not None)) for own, cone in shapes]
            )
        scale, kept = [own.apply for own in metrics], [own.kept if own else _same for own in damped]
        maps = partial(model.map_groups, scale), partial(model.map_groups, kept)
        return metrics, Damping(delta, *maps, partial(self._as_solved, metrics))

    def _as_solved(self, metrics: Sequence[Metric], image: Array, border: Array) -> Array:
        if not self._bordered:
            return image
        stacks = self.model.stacks(image := image.copy())
        for k, constraints in self._bordered:
            constraints.as_solved(metrics[k], stacks[k], border)
        return image

    def adapt(self, direction: Point, error: float) -> bool:
        """Balance the causes of the error in one solve's direction. Returns whether rounding led.

        The error that rho and delta cause is known. The rest is rounding, which grows as they fall.
        """
        scales, strength = self.model.scales, self._strength
        of_rho, of_free, of_cones = self.model.backend.norms(
            self._rho * self._unit * direction.y / scales.units,
            self._delta / self._unit * direction.free,
            direction.X / self._unit,
        )
        of_delta = math.hypot(of_free, of_cones) / (scales.max_c or 1.0)
        excess = error / (strength * math.hypot(of_rho, of_delta) or error or 1.0)
        if excess > _LEAD:
            return self.strengthen(min(_MOST_RISE, excess ** (1 / 3)))
        self._strength = max(strength / _FALL, _WEAKEST)
        return False

    def strengthen(self, factor: float = _MOST_RISE) -> bool:
        """Raise rho and delta above the last factor's. Returns whether there was room to.

        This overrules any fall that `adapt` chose, so a step is never tried twice at one strength.
        """
        self._strength = min(self._last_strength * factor, _STRONGEST)
        return self._strength > self._last_strength


def _same(M: Array) -> Array:
    return M


def _unit(on: Backend, point: Sequence[Array], rows: Array, least_x: float, max_c: float) -> Any:
    (X, u, y, S), count = point, math.prod(point[0].shape) + len(point[1]) + 1
    primal = (on.dot(X, X) + on.dot(u, u) + least_x**2) / count
    dual = (on.dot(S, S) + max_c**2) / count + on.dot(y * rows, y * rows) / (len(y) + 1)
    return ((primal + 1e-100) / (dual + 1e-100)) ** 0.5


class SparseEquations:
    """Solves (H + P) dy - F du = h and F'dy = g, nearly."""

    def __init__(self, system: SparseSystem, factor: Array) -> None:
        self._system, self._factor = system, factor

    def solve(self, h: Array, g: Array) -> tuple[Array, Array]:
        """dy and du."""
        return self.solve_with_border(h, g)[:2]

    def solve_with_border(self, h: Array, g: Array) -> tuple[Array, Array, Array]:
        """dy, du and v."""
        system, backend = self._system, self._system.model.backend
        between = system.first_free - len(h)
        rhs = backend.xp.concatenate([h, backend.xp.zeros(between), g]) if between or len(g) else h
        x = backend.sparse_solve(system.plan, self._factor, rhs)
        return x[: len(h)], -x[system.first_free :], x[len(h) : system.first_free]

"""A group of cones of three entries, given by a `Barrier`. A stack has a column for each.

Here X lies in the cone, and S in its dual. The barrier's formulas get s, the image of S in the
cone; and x, which is X in the matching coordinates: <x, s> = <X, S>. Inside the formulas a stack is
held as its three rows, so that nothing is stacked until the end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.engine.cones.barrier import Barrier, Triple, curvature_term, dot, minus, secants, times
from gpuipm.sdp.cones.base import Damped, Prediction, Rooted, Scaling, Storage, Terms, VectorCone

#: The longest step is sought up to the first, and down by the second on a log scale.
_LONGEST, _RANGE, _BISECTIONS = 4.0, 16.0, 12


@dataclass(frozen=True)
class Nonsymmetric(VectorCone):
    """A factor is the point itself."""

    signs, has_diagonal = (1, 1, 1), False
    barrier: type[Barrier]
    #: One for each cone, on the back end.
    parameters: Array

    @property
    def degree(self) -> int:
        return 3 * self.count

    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        own = self.barrier(self.backend.xp, self.parameters)
        return (X := self._times(multiple, own.from_dual(own.centre()))), X

    def dual_centre(self, multiple: Array | float) -> tuple[Array, Array]:
        own = self.barrier(self.backend.xp, self.parameters)
        return (S := self._times(multiple, own.to_dual(own.centre()))), S

    def factor(self, point: Array) -> tuple[Array, Any]:
        return point, self.fuse(_are_inside, point, False)

    def dual_factor(self, point: Array) -> tuple[Array, Any]:
        return point, self.fuse(_are_inside, point, True)

    def projector(self) -> Callable[[Array], Array]:
        return self.barrier(self.backend.xp, self.parameters).nearest

    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        return _TwoSecants(self, X, S)

    def fuse(self, formula: Callable[..., Any], *arguments: Any) -> Any:
        """formula(on, barrier, *arguments), as `Backend.fuse` runs it."""
        with np.errstate(all="ignore"):
            return self.backend.fuse(
                _with_barrier, formula, self.barrier, self.parameters, arguments
            )

    def _times(self, multiple: Array | float, point: Triple) -> Array:
        ones = self.backend.xp.ones(self.count)
        return self.backend.xp.stack([ones * value for value in point]) * multiple


class _TwoSecants(Rooted):
    """Phi takes s to x, and the shadow -F*'(x) to the shadow -F'(s); elsewhere it is mu F''(s)."""

    def __init__(self, cone: Nonsymmetric, X: Array, S: Array) -> None:
        self._cone, self._X, self._S = cone, X, S
        vectors, self._shadow = cone.fuse(_scale, X, S)
        self.terms = Terms(None, vectors)

    def apply(self, M: Array) -> Array:
        return self._cone.backend.fuse(_apply, self.terms.vectors, M)

    def damped(self, delta: Any) -> Damped:
        return _DampedSecants(self._cone.backend, self.terms.vectors, delta)

    def rows(self, stacks: Array) -> Array:
        return (self.terms.vectors * stacks[:, None]).sum(axis=2).reshape(len(stacks), -1)

    def unscaled(self, row: Array) -> Array:
        return (self.terms.vectors * row.reshape(3, 1, -1)).sum(axis=0)

    def predict(self, dS: Array) -> Prediction:
        cone, dX = self._cone, -self._X - self.apply(dS)
        second_order, X_dS, dX_dS = cone.fuse(_follow, self._X, self._S, dX, dS)
        return Prediction(
            self.lowest(dX, dS), X_dS, dX_dS, lambda mu: mu * self._shadow + second_order
        )

    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        return self._cone.fuse(_lowest, self._X, self._S, dX, dS)


class _DampedSecants:
    def __init__(self, backend: Backend, vectors: Array, delta: Any) -> None:
        self._backend, self._delta = backend, delta
        self.terms = Terms(None, backend.fuse(_damped, vectors, delta))

    def apply(self, M: Array) -> Array:
        return self._backend.fuse(_apply, self.terms.vectors, M)

    def kept(self, M: Array) -> Array:
        return M - self._delta * self.apply(M)


def _with_barrier(
    on: Backend, formula: Callable[..., Any], barrier: type[Barrier], a: Array, arguments: Any
) -> Any:
    return formula(on, barrier(on.xp, a), *arguments)


def _are_inside(on: Backend, barrier: Barrier, point: Array, is_dual: bool) -> Any:
    p = barrier.from_dual(rows_of(point)) if is_dual else rows_of(point)
    return (1.0 * barrier.is_inside(p)).min()


def _scale(on: Backend, barrier: Barrier, X_stack: Array, S_stack: Array) -> tuple[Array, Array]:
    """The three vectors whose squares add up to Phi; and -F'(s), as an X."""
    xp, X, S = on.xp, rows_of(X_stack), rows_of(S_stack)
    mu = dot(X, S) / 3
    *others, shadow = map(barrier.from_dual, secants(barrier, barrier.from_dual(S), X, mu))
    vectors = xp.array([entry for own in (times((3 * mu) ** -0.5, X), *others) for entry in own])
    return vectors.reshape(3, 3, -1), xp.array(shadow)


def _apply(on: Backend, vectors: Array, M: Array) -> Array:
    return (vectors * (vectors * M).sum(axis=1)[:, None]).sum(axis=0)


def _damped(on: Backend, vectors: Array, delta: Any) -> Array:
    """Z inv(R), for Phi = Z Z' and R'R = I + delta Z'Z: Gram-Schmidt on Z, with I below it."""
    done: list[list[Any]] = []
    for k in range(3):
        column = [vectors[k][0], vectors[k][1], vectors[k][2], *(1.0 * (i == k) for i in range(3))]
        for other in done:
            share = delta * dot(column, other) + dot(column[3:], other[3:])
            column = list(minus(column, share, other))
        square = delta * dot(column, column) + dot(column[3:], column[3:])
        done.append(list(times(square**-0.5, column)))
    return on.xp.array([entry for column in done for entry in column[:3]]).reshape(3, 3, -1)


def _follow(
    on: Backend, barrier: Barrier, X: Array, S: Array, dX: Array, dS: Array
) -> tuple[Any, ...]:
    """The corrector's term, as an X; and <X, dS> and <dX, dS>."""
    s, ds = (barrier.from_dual(rows_of(stack)) for stack in (S, dS))
    term = barrier.from_dual(curvature_term(barrier, s, ds, barrier.to_dual(rows_of(dX))))
    return on.xp.array(term), on.dot(X, dS), on.dot(dX, dS)


def _lowest(
    on: Backend, barrier: Barrier, X: Array, S: Array, dX: Array, dS: Array
) -> tuple[Any, Any]:
    """Each cone has a bisection of its own, with both sides at once."""
    xp = on.xp
    point, direction = (
        [
            xp.array(pair)
            for pair in zip(rows_of(own), barrier.from_dual(rows_of(dual)), strict=True)
        ]
        for own, dual in ((X, S), (dX, dS))
    )
    step = _LONGEST * math.exp(-_RANGE) * xp.ones(point[0].shape)
    for halvings in range(1, _BISECTIONS + 1):
        trial = step * math.exp(_RANGE / 2**halvings)
        moved = [p + trial * d for p, d in zip(point, direction, strict=True)]
        step = xp.where(barrier.is_inside(moved), trial, step)
    return -1 / step[0].min(), -1 / step[1].min()


def rows_of(stack: Array) -> Triple:
    """The three rows."""
    return stack[0], stack[1], stack[2]

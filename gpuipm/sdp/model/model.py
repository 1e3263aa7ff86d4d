"""A problem as the methods see it: grouped, on a back end, with flat vectors for its points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import VectorCone
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.model.assembly import Assembly
from gpuipm.sdp.model.vectors import LinearMap

#: An estimated step that leaves the cone is cut to this share, at most this many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.8, 12


class Breakdown(ArithmeticError):
    """Rounding has left no step to take."""


@dataclass(frozen=True)
class Point:
    """Values of all the variables, or a direction. X and S hold every cone, group after group."""

    X: Array
    free: Array
    y: Array
    S: Array


class Move(NamedTuple):
    """A step to try, of X or of the `dual` S."""

    start: Array
    change: Array
    step: float
    dual: bool


class Model:
    """The data, moved to the back end once, and the linear maps that it defines."""

    def __init__(
        self,
        form: Form,
        scales: Scales,
        layout: Layout,
        backend: Backend,
        *,
        bordered: bool = True,
        newton: bool = True,
    ) -> None:
        self.backend, self.layout, self.groups = backend, layout, layout.groups
        self.m, self.b, self.offset = len(form.b), backend.put(form.b), form.offset
        self.scales = backend.put(scales)
        parts = Assembly(form, layout, backend, bordered=bordered, newton=newton)
        self.cones, self.constraints, self.hessian = parts.cones, parts.constraints, parts.hessian
        self.C, self._places, self._whole = self.join(parts.costs), parts.places, parts.whole_map()
        self._starts = np.cumsum([0, *(math.prod(cone.shape) for cone in self.cones)]).tolist()
        self.length, self.degree = self._starts[-1], sum(cone.degree for cone in self.cones)

        #: The free variables, on the host. A sparse Newton system has them last.
        self.free = free = parts.free
        self.free_cost, self._form = backend.put(free.cost), form
        self._free_map = LinearMap(backend, free.row, free.column, free.value, (self.m, len(free)))
        self._quadratic = None
        if form.quadratic is not None:
            P = form.quadratic.tocoo()
            self._quadratic = LinearMap(backend, P.row, P.col, P.data, P.shape)
            lower = P.row >= P.col
            at = self.hessian.positions(*(a[lower].astype(np.int64) for a in (P.row, P.col)))
            self._quadratic_entries = backend.put(at), backend.put(P.data[lower])

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective has a term y'P y / 2."""
        return self._quadratic is not None

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear program."""
        return not self.is_quadratic and {cone.order for cone in self.cones} == {1}

    @property
    def has_matrices(self) -> bool:
        """Whether any cone is semidefinite, and not one of vectors."""
        return not all(isinstance(cone, VectorCone) for cone in self.cones)

    @cached_property
    def free_columns(self) -> Array:
        """F as a dense matrix, for a dense Newton system."""
        F = np.zeros((self.m, len(self.free)))
        F[self.free.row, self.free.column] = self.free.value
        return self.backend.put(F)

    def zero_point(self) -> Point:
        """Every variable zero."""
        zeros = self.backend.xp.zeros
        return Point(zeros(self.length), zeros(len(self.free)), zeros(self.m), zeros(self.length))

    def solution(self, point: Point) -> Solution:
        """A point as values of the form's own variables."""
        xp, places = self.backend.xp, self.backend.put(self._places)
        x = xp.concatenate([point.X[places], point.free])
        s = xp.concatenate([point.S[places], 0 * self.free_cost])
        return Solution(
            self.layout.to_caller(point.X), x, point.y, self.layout.to_caller(point.S), s
        )

    def identity(self) -> Array:
        """The central point of each cone."""
        return self.join([cone.centre(1.0)[0] for cone in self.cones])

    def stacks(self, flat: Array) -> list[Array]:
        """A view of each group."""
        spans = zip(self.cones, self._starts, self._starts[1:], strict=False)
        return [flat[start:end].reshape(cone.shape) for cone, start, end in spans]

    def join(self, stacks: Sequence[Array]) -> Array:
        """The flat vector with these groups. One group is not copied."""
        parts = [stack.reshape(-1) for stack in stacks] or [self.backend.xp.zeros(0)]
        return parts[0] if len(parts) == 1 else self.backend.fuse(_joined, parts)

    def map_groups(self, maps: Sequence[Callable[[Array], Array]], flat: Array) -> Array:
        """Apply one function to each group."""
        return self.join([f(stack) for f, stack in zip(maps, self.stacks(flat), strict=True)])

    def apply(self, X: Array, free: Array | None = None) -> Array:
        """A(X) + F u."""
        if self._whole is not None:
            out = self._whole.times(X)
        else:
            out = self.backend.xp.zeros(self.m)
            for constraints, stack in zip(self.constraints, self.stacks(X), strict=True):
                constraints.apply(self.backend, stack, out)
        if free is not None and len(free):
            out += self._free_map.times(free)
        return out

    def adjoint(self, y: Array) -> Array:
        """sum y_i A_i."""
        if self._whole is not None:
            return self._whole.adjoint(y)
        out = self.backend.xp.zeros(self.length)
        for constraints, stack in zip(self.constraints, self.stacks(out), strict=True):
            constraints.adjoint(self.backend, y, stack)
        return out

    def free_adjoint(self, y: Array) -> Array:
        """F'y."""
        return self._free_map.adjoint(y) if len(self.free) else self.free_cost.copy()

    def quadratic(self, y: Array) -> Array:
        """P y, if there is a P."""
        assert self._quadratic is not None
        return self._quadratic.times(y)

    def schur(self, metrics: Sequence[Any]) -> Array:
        """The lower triangle of H + P, in the layout of `hessian`."""
        out = self.backend.xp.zeros(self.hessian.shape)
        if self.is_quadratic:
            out.reshape(-1)[self._quadratic_entries[0]] = self._quadratic_entries[1]
        for constraints, metric in zip(self.constraints, metrics, strict=True):
            constraints.add_share(self.backend, out, metric)
        return out

    def factorize(self, flat: Array, *, dual: bool = True) -> list[Array] | None:
        """Each group's factor, or None if the point is not inside the cones, or their duals."""
        return self._factorize_all([(flat, dual)])[0]

    def _factorize_all(self, points: Sequence[tuple[Array, bool]]) -> list[list[Array] | None]:
        """With one wait for the device."""
        tried = [
            [
                cone.dual_factor(stack) if dual else cone.factor(stack)
                for cone, stack in zip(self.cones, self.stacks(flat), strict=True)
            ]
            for flat, dual in points
        ]
        margins = iter(self.backend.floats(*(margin for own in tried for _, margin in own)))
        are_inside = [sum(next(margins) > 0 for _ in own) == len(own) for own in tried]
        return [
            [f for f, _ in own] if ok else None for own, ok in zip(tried, are_inside, strict=True)
        ]

    def advance(self, *moves: Move) -> list[tuple[float, Array, list[Array]]]:
        """For each move: the step that a factorisation confirms, the point, and its factors."""
        steps = {k: move.step for k, move in enumerate(moves)}
        done: dict[int, tuple[float, Array, list[Array]]] = {}
        for _ in range(_MAX_BACKTRACKS):
            points = [
                self.backend.fuse(plus, moves[k].start, t, moves[k].change)
                for k, t in steps.items()
            ]
            found = self._factorize_all(
                [(p, moves[k].dual) for p, k in zip(points, steps, strict=True)]
            )
            for k, point, factors in zip(steps, points, found, strict=True):
                if factors is not None:
                    done[k] = steps[k], point, factors
            if not (steps := {k: _BACKTRACK * t for k, t in steps.items() if k not in done}):
                return [done[k] for k in range(len(moves))]
        raise Breakdown


def plus(on: Backend, start: Array, multiple: Any, change: Array) -> Array:
    """A formula for start + multiple * change."""
    moved = multiple * change
    moved += start
    return moved


def _joined(on: Backend, parts: Sequence[Array]) -> Array:
    return on.xp.concatenate(parts)

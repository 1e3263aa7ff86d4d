"""A problem as the methods see it: grouped, on a back end, with flat vectors for matrices."""

from collections.abc import Callable, Sequence

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module
from gpuipm.sdp.cones.nonnegative import Nonnegative
from gpuipm.sdp.cones.semidefinite import Semidefinite
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Point
from gpuipm.sdp.data.layout import Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.model.constraints import Metric
from gpuipm.sdp.model.formulas import store_group
from gpuipm.sdp.model.fronts import plan_fronts

#: An estimated step that leaves the cone is cut to this share, at most this many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.8, 12


class Breakdown(ArithmeticError):
    """Rounding has left no step to take."""


class Model:
    """The data, moved to the back end once, and the linear maps that it defines."""

    def __init__(self, problem: Form, scales: Scales, layout: Layout, backend: Backend) -> None:
        self.backend, self.layout, self.groups = backend, layout, layout.groups
        self.cones = [
            (Semidefinite if g.order > 1 else Nonnegative)(backend, g.count, g.order)
            for g in self.groups
        ]
        self.m = len(problem.b)
        self.b = backend.put(problem.b)
        self.free_cost = backend.put(problem.free_cost)
        self.free_columns = backend.put(problem.free_columns)
        self.scales = backend.put(scales)
        #: Set if H is sparse enough to be factorised as such.
        self.fronts = plan_fronts(problem, layout, backend)
        self.factorization_cost = self.fronts.cost if self.fronts else self.m**3 / 3
        self.C = backend.xp.zeros(layout.length)
        self.constraints = []
        by_group = layout.entries_by_group(problem.entries)
        for group, entries in zip(self.groups, by_group, strict=True):
            stored = store_group(problem, layout.caller, group, entries)
            self.constraints.append(backend.put(stored))
            cost = backend.put(entries[array_module(problem.b).flatnonzero(entries.matrix == COST)])
            for position in cost.stack_positions(group.order):
                self.C[group.offset + position] = cost.value

    def zero_point(self) -> Point:
        """Every variable zero."""
        zeros, length = self.backend.xp.zeros, self.layout.length
        return Point(zeros(length), zeros(len(self.free_cost)), zeros(self.m), zeros(length))

    def identity(self, multiples: Sequence[float]) -> Array:
        """A multiple of the identity in each group."""
        return self.join([cone.centre(t)[0] for cone, t in zip(self.cones, multiples, strict=True)])

    def stacks(self, flat: Array) -> list[Array]:
        """A view of each group."""
        return [group.view(flat) for group in self.groups]

    def join(self, stacks: Sequence[Array]) -> Array:
        """The flat vector with these groups. One group is not copied."""
        parts = [stack.reshape(-1) for stack in stacks] or [self.backend.xp.zeros(0)]
        return parts[0] if len(parts) == 1 else self.backend.xp.concatenate(parts)

    def map_groups(self, maps: Sequence[Callable[[Array], Array]], flat: Array) -> Array:
        """Apply one function to each group."""
        return self.join([f(stack) for f, stack in zip(maps, self.stacks(flat), strict=True)])

    def apply(self, X: Array, free: Array | None = None) -> Array:
        """A(X) + F u."""
        out = self.backend.xp.zeros(self.m)
        for constraints, stack in zip(self.constraints, self.stacks(X), strict=True):
            constraints.apply(self.backend, stack, out)
        if free is not None and len(free):
            out += self.backend.matmul(self.free_columns, free)
        return out

    def adjoint(self, y: Array) -> Array:
        """sum y_i A_i."""
        out = self.backend.xp.zeros(self.layout.length)
        for constraints, stack in zip(self.constraints, self.stacks(out), strict=True):
            constraints.adjoint(self.backend, y, stack)
        return out

    def free_adjoint(self, y: Array) -> Array:
        """F'y."""
        return self.backend.matmul(self.free_columns.T, y)

    def schur(self, metrics: Sequence[Metric]) -> Array:
        """The lower triangle of H."""
        out = self.backend.xp.zeros((self.m, self.m))
        for constraints, metric in zip(self.constraints, metrics, strict=True):
            constraints.add_share(self.backend, out, metric)
        return out

    def factorize(self, flat: Array) -> list[Array] | None:
        """Each group's factor, or None if the point is not inside the cones."""
        factors = []
        for cone, stack in zip(self.cones, self.stacks(flat), strict=True):
            if (factor := cone.factor(stack)) is None:
                return None
            factors.append(factor)
        return factors

    def advance(self, M: Array, dM: Array, step: float) -> tuple[float, Array, list[Array]]:
        """The step that a factorisation confirms, the matrix there, and its factors."""
        for _ in range(_MAX_BACKTRACKS):
            moved = step * dM
            moved += M
            factors = self.factorize(moved)
            if factors is not None:
                return step, moved, factors
            step *= _BACKTRACK
        raise Breakdown

"""Cholesky factors L L' of H, dense or by fronts, and the two halves of a solve with them."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuipm.backend import Array, Backend
from gpuipm.sdp.model.fronts import Fronts
from gpuipm.sdp.model.model import Breakdown

#: Fractions by which the diagonal is raised, in turn, until Cholesky succeeds.
_SHIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6)
#: Multiplying a diagonal entry by this takes its unknown out of the system.
_PIN = 1e30


@dataclass(frozen=True)
class DenseTriangle:
    """L as one array."""

    backend: Backend
    lower: Array

    def diagonal(self) -> Array:
        """L's diagonal."""
        return self.lower.diagonal()

    def forward(self, rhs: Array) -> Array:
        """inv(L) B, for a vector or a matrix."""
        return self.backend.solve_triangular(self.lower, rhs)

    def backward(self, rhs: Array) -> Array:
        """inv(L') b."""
        return self.backend.solve_triangular(self.lower, rhs, transpose=True)


@dataclass(frozen=True)
class FrontalTriangle:
    """L with its columns in the order of elimination. The methods are `DenseTriangle`'s."""

    backend: Backend
    plan: Fronts
    #: For each front: L on the panel, and the transpose of L below that.
    panels: list[tuple[Array, Array]]

    def diagonal(self) -> Array:
        """Each constraint's own entry."""
        parts = [lower.diagonal() for lower, _ in self.panels]
        return self._unpermute(self.backend.xp.concatenate(parts))

    def forward(self, rhs: Array) -> Array:
        """inv(L) B, for a vector or a matrix."""
        backend, x = self.backend, rhs[self.plan.order]
        for front, (lower, below) in zip(self.plan.fronts, self.panels, strict=True):
            x[front.panel] = part = backend.solve_triangular(lower, x[front.panel])
            x[front.rest] -= backend.matmul(below.T, part)
        return x

    def backward(self, rhs: Array) -> Array:
        """inv(L') b."""
        backend, x = self.backend, rhs.copy()
        for front, (lower, below) in zip(self.plan.fronts[::-1], self.panels[::-1], strict=True):
            part = x[front.panel] - backend.matmul(below, x[front.rest])
            x[front.panel] = backend.solve_triangular(lower, part, transpose=True)
        return self._unpermute(x)

    def _unpermute(self, x: Array) -> Array:
        out = self.backend.xp.empty(len(x))
        out[self.plan.order] = x
        return out


Triangle = DenseTriangle | FrontalTriangle


def cholesky(backend: Backend, matrix: Array, plan: Fronts | None) -> Triangle | None:
    """Factorise from the lower triangle, which may be destroyed. None if it is not definite."""
    if plan is None:
        lower = backend.cholesky(matrix, overwrite=True)
        return None if lower is None else DenseTriangle(backend, lower)
    xp, panels = backend.xp, []
    update = xp.zeros((0, 0))
    for front in plan.fronts:
        size, width = front.positions.shape
        dense = xp.zeros((size, size))
        dense[front.inherited[:, None], front.inherited] = update
        dense[:, :width] += xp.take(matrix.reshape(-1), front.positions)
        if (lower := backend.cholesky(dense[:width, :width])) is None:
            return None
        below = backend.solve_triangular(lower, dense[width:, :width].T)
        update = dense[width:, width:].copy()
        backend.add_gram(update, below.T, -1.0)
        panels.append((lower, below))
    return FrontalTriangle(backend, plan, panels)


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of a matrix whose diagonal was raised by the fraction `shift`."""

    lower: Triangle
    #: The diagonal before the shift, with 1 in place of each zero; and a mask of those.
    diagonal: Array
    empty: Array
    shift: float

    @property
    def pivots(self) -> Array:
        """For each row of a Gram matrix, the squared sine of its angle to those before it."""
        return self.lower.diagonal() ** 2 / self.diagonal * ~self.empty

    def solve(self, rhs: Array) -> Array:
        """inv(L L') b."""
        return self.lower.backward(self.lower.forward(rhs))


def factorize(
    backend: Backend,
    build: Callable[[], Array],
    *,
    shift: float = 0.0,
    pinned: Array | None = None,
    fronts: Fronts | None = None,
) -> Factor:
    """Factorise a semidefinite matrix in place, building it again for each larger shift.

    Unknowns in the mask `pinned` will come out as zero.
    """
    for trial in (candidate for candidate in _SHIFTS if candidate >= shift):
        matrix = build()
        in_place = matrix.reshape(-1)[:: len(matrix) + 1]
        empty = in_place <= 0
        diagonal = backend.xp.where(empty, 1.0, in_place)
        if pinned is not None:
            diagonal = backend.xp.where(pinned, _PIN * diagonal, diagonal)
        in_place[...] = diagonal * (1 + trial)
        lower = cholesky(backend, matrix, fronts)
        if lower is not None:
            return Factor(lower, diagonal, empty, trial)
        del matrix, in_place
    raise Breakdown


def gram_matrix(backend: Backend, rows: Array) -> Array:
    """The lower triangle of B B'."""
    out = backend.xp.zeros((len(rows), len(rows)))
    backend.add_gram(out, rows)
    return out

"""Cholesky factors L L' of H, dense or by fronts, and the two halves of a solve with them."""

from dataclasses import dataclass

from gpuipm.backend import Array, Backend
from gpuipm.sdp.fronts import Fronts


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

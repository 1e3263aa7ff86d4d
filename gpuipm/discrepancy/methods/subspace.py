"""The subspace P(x) of Algorithms 3 and 4, for several walks at once."""

import numpy as np

from gpuipm.backend import Array, Backend, transposed

#: An epoch ends when this share of its coordinates is fixed.
_EPOCH_FIXED = 0.2


class Subspace:
    """The directions that an epoch allows, held as orthonormal rows that it forbids."""

    def __init__(self, backend: Backend, hessian: Array, live: Array, balanced: bool) -> None:
        xp, (walks, n) = backend.xp, live.shape
        self._backend, self._live = backend, live
        count = live.sum(axis=1)
        most = int(count.max())
        quarter, self._fixes_left = most // 4, max(1, int(_EPOCH_FIXED * most))
        self._rows, self._used = xp.zeros((walks, quarter + self._fixes_left + 1, n)), quarter
        if quarter:
            # Fixed coordinates get a negative eigenvalue, and so are never among the top.
            hessian = hessian * (live[:, :, None] & live[:, None, :])
            hessian -= (hessian.max() + 1) * (~live)[:, None, :] * xp.eye(n)
            top = transposed(backend.eigh(hessian)[1])[:, ::-1][:, :quarter]
            self._rows[:, :quarter] = (
                top * live[:, None, :] * (xp.arange(quarter) < count[:, None] // 4)[:, :, None]
            )
        self.blocked = self._rows[:, :quarter]
        #: How many dimensions each walk has left.
        self._free = count - count // 4
        if balanced:
            self._forbid(1.0 * live * (self._free > 1)[:, None])

    def draw(self, rng: np.random.Generator, point: Array) -> Array:
        """A Gaussian direction; orthogonal to the point too, if that leaves any."""
        direction = self._project(self._backend.put(rng.standard_normal(point.shape)))
        along = self._unit(point * self._live * (self._free > 1)[:, None])
        direction -= along * (along * direction).sum(axis=1)[:, None]
        return direction * self._live * (self._free > 0)[:, None]

    def fix(self, fixed: Array) -> bool:
        """Forbid the coordinates that have just been fixed. Returns whether the epoch is over."""
        new = fixed & self._live
        most, exhausted = self._backend.floats(
            new.sum(axis=1).max(), (new.sum(axis=1) >= self._free - 1).any() * 1
        )
        self._fixes_left -= int(most)
        if most > 1 or (most and (exhausted or not self._fixes_left)):
            return True
        if most:
            self._forbid(1.0 * new)
            self._live = self._live & ~new
        return False

    def _forbid(self, vectors: Array) -> None:
        self._rows[:, self._used] = unit = self._unit(vectors)
        self._used += 1
        self._free = self._free - (unit != 0).any(axis=1)

    def _unit(self, vectors: Array) -> Array:
        """The allowed part of each vector at length one, or zero if it has none."""
        xp, part = self._backend.xp, self._project(self._project(vectors))
        square, whole = (part * part).sum(axis=1), (vectors * vectors).sum(axis=1)
        return part * xp.where(square > 1e-20 * whole, (square + 1e-300) ** -0.5, 0.0)[:, None]

    def _project(self, vectors: Array) -> Array:
        rows, matmul = self._rows[:, : self._used], self._backend.matmul
        return (
            vectors - matmul(transposed(rows), matmul(rows, vectors[:, :, None]))[:, :, 0]
        ) * self._live

"""Anderson's acceleration of an iteration v <- v + g(v)."""

from typing import Any

import numpy as np

from gpuipm.backend import CPU, Array, Backend

_MEMORY = 10
#: The least-squares problem is damped by this share of the squares of the remembered steps. That
#: keeps the weights bounded where g no longer changes, as on an infeasible problem.
_DAMPING = 1e-10


class Anderson:
    """Combines the last few steps so that their residuals g cancel as far as they can."""

    def __init__(self, backend: Backend, length: int) -> None:
        xp = backend.xp
        backend.require_memory(16 * _MEMORY * length, "the steps that splitting remembers")
        self._backend, self._gram = backend, np.zeros((_MEMORY, _MEMORY))
        #: Differences of successive residuals g, and of successive images v + g.
        self._residuals, self._images = xp.zeros((_MEMORY, length)), xp.zeros((_MEMORY, length))
        self._squares, self._count = np.zeros(_MEMORY), 0
        self._last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        """Start afresh, since the map has changed or the last guess was bad."""
        self._count, self._last = 0, None

    def next(self, image: Array, g: Array) -> Array:
        """The point to try next, given v + g(v) and g(v). The weights are found on the host."""
        backend, last, self._last = self._backend, self._last, (image, g)
        if last is None:
            return image
        slot, self._count = self._count % _MEMORY, self._count + 1
        used, newest = min(self._count, _MEMORY), (self._images[slot], self._residuals[slot])
        backend.fuse(_subtract, (image, g), last, newest)
        square, *sums = backend.fuse(_products, self._residuals, *newest, g).tolist()
        gram = self._gram[:used, :used]
        gram[slot] = gram[:, slot] = sums[:used]
        self._squares[slot] = gram[slot, slot] + square
        if (lower := CPU.cholesky(gram + _DAMPING * np.diag(self._squares[:used]))) is None:
            self.forget()
            return image
        weights = np.zeros(_MEMORY)
        weights[:used] = CPU.cholesky_solve(lower, np.array(sums[_MEMORY : _MEMORY + used]))
        return backend.fuse(_combine, image, self._images, weights.tolist())


def _subtract(on: Backend, new: Any, old: Any, differences: Any) -> None:
    for first, second, difference in zip(new, old, differences, strict=True):
        difference[...] = first - second


def _products(on: Backend, known: Array, image: Array, residual: Array, g: Array) -> Array:
    square = on.xp.array([on.dot(image, image)])
    return on.xp.concatenate([square, on.matmul(known, residual), on.matmul(known, g)])


def _combine(on: Backend, image: Array, images: Array, weights: list[float]) -> Array:
    return image - on.matmul(images.T, on.xp.array(weights))

"""Anderson's acceleration of an iteration v <- v + g(v)."""

from gpuipm.backend import Array, Backend

_MEMORY = 10
#: The least-squares problem is damped by this share of the squares of the remembered steps. That
#: keeps the weights bounded where g no longer changes, as on an infeasible problem.
_DAMPING = 1e-10


class Anderson:
    """Combines the last few steps so that their residuals g cancel as far as they can."""

    def __init__(self, backend: Backend, length: int) -> None:
        xp = backend.xp
        backend.require_memory(16 * _MEMORY * length, "the steps that splitting remembers")
        self._backend, self._gram = backend, xp.zeros((_MEMORY, _MEMORY))
        #: Differences of successive residuals g, and of successive images v + g.
        self._residuals, self._images = xp.zeros((_MEMORY, length)), xp.zeros((_MEMORY, length))
        self._squares, self._count = xp.zeros(_MEMORY), 0
        self._last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        """Start afresh, since the map has changed or the last guess was bad."""
        self._count, self._last = 0, None

    def next(self, image: Array, g: Array) -> Array:
        """The point to try next, given v + g(v) and g(v)."""
        backend, last, self._last = self._backend, self._last, (image, g)
        if last is None:
            return image
        slot, self._count = self._count % _MEMORY, self._count + 1
        used = min(self._count, _MEMORY)
        self._images[slot], self._residuals[slot] = image - last[0], g - last[1]
        known, gram = self._residuals[:used], self._gram[:used, :used]
        gram[slot] = gram[:, slot] = backend.matmul(known, known[slot])
        self._squares[slot] = gram[slot, slot] + backend.dot(self._images[slot], self._images[slot])
        lower = backend.cholesky(gram + _DAMPING * self._squares[:used] * backend.xp.eye(used))
        if lower is None:
            self.forget()
            return image
        weights = backend.cholesky_solve(lower, backend.matmul(known, g))
        return image - backend.matmul(self._images[:used].T, weights)

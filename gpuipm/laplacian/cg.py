"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

from gpuipm.backend import Array
from gpuipm.laplacian.graph import Laplacian


def conjugate_gradients(
    laplacian: Laplacian, b: Array, size: Callable[[Array], Any], goal: float, limit: int
) -> tuple[Array, int]:
    """Solve L x = b from zero until size(residual) <= goal, or for `limit` iterations.

    Returns x and the iterations. The host hears from a device only when `size` is checked.
    """
    backend = laplacian.backend
    x = backend.xp.zeros(len(b))
    p = backend.xp.zeros(len(b))
    r = b.copy()
    rho = backend.xp.zeros(())
    for iteration in range(limit):
        if iteration % backend.check_interval == 0 and not backend.floats(size(r))[0] > goal:
            return x, iteration
        z = laplacian.precondition(r)
        previous, rho = rho, backend.dot(r, z)
        backend.cg_turn(p, z, rho, previous)
        q = laplacian.times(p)
        backend.cg_advance(x, r, p, q, rho, backend.dot(p, q))
    return x, limit

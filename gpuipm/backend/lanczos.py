"""Lanczos's iteration, with every vector made orthogonal to all the earlier ones twice.

Both forms return the projected matrix, as a stack of one, and the last vector's length.
"""

import functools
from collections.abc import Callable

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.base import Backend
from gpuipm.backend.fused import sqrt
from gpuipm.backend.fused.teams import Values, summed, team, together


@functools.lru_cache(maxsize=16)
def _start_vector(backend: Backend, n: int) -> Array:
    """Fixed, so that solves repeat; random, so that no symmetry of the data hides from it."""
    vector = np.random.default_rng(0).standard_normal(n)
    return backend.put(vector / np.sqrt(np.square(vector).sum()))


def by_products(
    backend: Backend, operator: Callable[[Array], Array], n: int, steps: int
) -> tuple[Array, Array]:
    """For an operator, with a few calls in each step."""
    basis, projected = backend.xp.empty((steps + 1, n)), backend.xp.zeros((1, steps, steps))
    basis[0] = _start_vector(backend, n)
    for j in range(steps):
        known, product = basis[: j + 1], operator(basis[j])
        length = backend.fuse(_extend, known, product, projected[0, j, : j + 1], basis[j + 1])
    return projected, length


def _extend(on: Backend, known: Array, product: Array, overlaps: Array, new: Array) -> Array:
    overlaps[...] = found = on.matmul(known, product)
    product = product - on.matmul(known.T, found)
    # A second pass keeps the basis orthogonal when the Krylov space runs out.
    product -= on.matmul(known.T, on.matmul(known, product))
    length = on.dot(product, product) ** 0.5
    new[...] = product / (length + 1e-300)
    return length


def in_one_call(backend: Backend, stack: Array, steps: int) -> tuple[Array, Array]:
    """For a stack that acts as one block-diagonal matrix, and is small enough for one team."""
    (k, n, _), square = stack.shape, steps * steps
    rows = (backend.interleave(a.reshape(1, -1)) for a in (stack, _start_vector(backend, k * n)))
    width = square + 1 + (steps + 1) * k * n
    out = backend.run_teams(_iterate, 1, backend.team_room, width, *rows, k * n, n, steps)[0]
    return out[:square].reshape(1, steps, steps), out[square]


@team
def _iterate(
    unit: int,
    overlaps: Values,
    stack: Values,
    start: Values,
    size: int,
    n: int,
    steps: int,
    out: Values,
) -> None:
    basis = steps * steps + 1
    for i in together(basis + size):
        out[i] = start[i - basis] if i >= basis else 0.0
    for j in range(steps):
        last, new = basis + j * size, basis + (j + 1) * size
        for i in together(size):
            first, total = i - i % n, 0.0
            for row in range(first, first + n):  # By symmetry, a column serves as a row.
                total += stack[row * n + i - first] * out[last + row]
            out[new + i] = total
        for _ in range(2):
            for earlier in together(j + 1):
                total = 0.0
                for i in range(size):
                    total += out[basis + earlier * size + i] * out[new + i]
                overlaps[earlier] = total
                out[j * steps + earlier] += total
            square = 0.0
            for i in together(size):
                total = out[new + i]
                for earlier in range(j + 1):
                    total -= overlaps[earlier] * out[basis + earlier * size + i]
                out[new + i], square = total, square + total * total
        length = sqrt(summed(square))
        for i in together(size + 1):
            out[new + i if i < size else basis - 1] = (
                out[new + i] / (length + 1e-300) if i < size else length
            )

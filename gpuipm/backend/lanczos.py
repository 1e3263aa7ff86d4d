"""Lanczos's iteration, with every vector made orthogonal to all the earlier ones twice.

Both forms return the projected matrix, as a stack of one, and the last vector's length.
"""

import functools
from collections.abc import Callable

import numpy as np

from gpuipm.arrays import Array
from gpuipm.backend.base import Backend
from gpuipm.loops.teams import (
    Int,
    Packed,
    Record,
    Rows,
    Sum,
    Vector,
    Workspace,
    span,
    sqrt,
    team,
    together,
)

#: A device gives a team with this large a workspace its most threads.
_ROOM = 4000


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


class _Plan(Record):
    overlaps: Vector


@functools.lru_cache(maxsize=16)
def _plan(backend: Backend, steps: int) -> Packed:
    workspace = Workspace()
    return backend.put(Packed.of(_Plan(overlaps=workspace.take(max(steps, _ROOM))), workspace))


def in_one_call(backend: Backend, stack: Array, steps: int) -> tuple[Array, Array]:
    """For a stack that acts as one block-diagonal matrix, and is small enough for one team."""
    (k, n, _), square, xp = stack.shape, steps * steps, backend.xp
    rows = (xp.ascontiguousarray(a).reshape(1, -1) for a in (stack, _start_vector(backend, k * n)))
    out, basis = xp.empty((1, square + 1)), xp.empty((1, (steps + 1) * k * n))
    backend.run_team(_iterate, _plan(backend, steps), 1, *rows, k * n, n, steps, basis, out)
    return out[0, :square].reshape(1, steps, steps), out[0, square]


@team
def _iterate(
    plan: _Plan, stack: Rows, start: Rows, size: Int, n: Int, steps: Int, basis: Rows, out: Rows
) -> None:
    for i in together(steps * steps):
        out[i] = 0.0
    for i in together(size):
        basis[i] = start[i]
    for j in span(steps):
        last, new = j * size, (j + 1) * size
        for i in together(size):
            first, total = i - i % n, Sum()
            for row in span(first, first + n):  # By symmetry, a column serves as a row.
                total.add(stack[row * n + i - first] * basis[last + row])
            basis[new + i] = total.value
        for _ in range(2):
            for earlier in together(j + 1):
                total = Sum()
                for i in span(size):
                    total.add(basis[earlier * size + i] * basis[new + i])
                plan.overlaps[earlier] = total.value
                out[j * steps + earlier] += total.value
            square = Sum()
            for i in together(size):
                total = Sum(basis[new + i])
                for earlier in span(j + 1):
                    total.add(-plan.overlaps[earlier] * basis[earlier * size + i])
                basis[new + i] = total.value
                square.add(total.value**2)
        out[steps * steps] = length = sqrt(square.value)
        for i in together(size):
            basis[new + i] /= length + 1e-300

"""Passes over a stack of symmetric matrices A_j. Memory limits them, so only a triangle is read."""

import math
from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.backend.cpu.lanes.sharing import Shared
from gpuipm.backend.cpu.lanes.vectors import prefetch
from gpuipm.loops.compiled import inner
from gpuipm.loops.lanes import LANES

#: A thread is worth using for this many entries.
_THREAD_ENTRIES = 1e5
#: Rows are fetched this far ahead.
_AHEAD = 2
_at = np.uintp


def inner_products(stack: Array, X: Array) -> Array:
    """<A_j, X>."""
    (m, n, _), out, folded = stack.shape, np.empty(len(stack)), np.add(X, X.T, order="C")
    np.fill_diagonal(folded, X.diagonal())

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        part = slice(share * m // shares, (share + 1) * m // shares)
        return stack[part].ravel(), folded.ravel(), out[part], n

    _inner_products(stack.size / _THREAD_ENTRIES, arguments)
    return out


def combination(stack: Array, y: Array) -> Array:
    """sum y_j A_j."""
    n, out, y = stack.shape[1], np.empty(stack.shape[1:]), np.ascontiguousarray(y)

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        first, end = (round(n * math.sqrt(k / shares)) for k in (share, share + 1))
        return stack.ravel(), y, out.ravel(), n, first, end

    _combine(stack.size / _THREAD_ENTRIES, arguments)
    return out


@Shared
def _inner_products(arguments: Any) -> None:
    """Four matrices at once, of which the last may repeat."""
    stack, X, out, n = arguments[0]
    last = len(out) - 1
    for j in range(0, len(out), 4):
        p, q, r = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = stack[j * n * n :], stack[p * n * n :], stack[q * n * n :], stack[r * n * n :]
        w = x = y = z = 0.0
        for i in range(n):
            _fetch_row(a, b, c, d, i + _AHEAD, n)
            for e in range(_at(i * n), _at(i * n + i + 1)):
                w, x, y, z = w + a[e] * X[e], x + b[e] * X[e], y + c[e] * X[e], z + d[e] * X[e]
        out[j], out[p], out[q], out[r] = w, x, y, z


@Shared
def _combine(arguments: Any) -> None:
    """For some rows, and their mirror images."""
    stack, y, out, n, first, end = arguments[0]
    last = len(y) - 1
    for i in range(first, end):
        for e in range(_at(i * n), _at(i * n + i + 1)):
            out[e] = 0.0
    for j in range(0, len(y), 4):
        p, q, r = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = stack[j * n * n :], stack[p * n * n :], stack[q * n * n :], stack[r * n * n :]
        s, t, u, v = y[j], y[p] * (p > j), y[q] * (q > p), y[r] * (r > q)
        for i in range(first, end):
            _fetch_row(a, b, c, d, i + _AHEAD, n)
            for e in range(_at(i * n), _at(i * n + i + 1)):
                out[e] += s * a[e] + t * b[e] + u * c[e] + v * d[e]
    for i in range(first, end):
        for column in range(i):
            out[_at(column * n + i)] = out[_at(i * n + column)]


@inner
def _fetch_row(a: Array, b: Array, c: Array, d: Array, i: int, n: int) -> None:
    """The processor would not guess where each row ends and the next starts."""
    for e in range(i * n, i * n + i, LANES):
        prefetch(a, e)
        prefetch(b, e)
        prefetch(c, e)
        prefetch(d, e)

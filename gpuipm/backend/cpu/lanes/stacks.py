"""Cholesky factors and eigendecompositions of stacks of small matrices, on every core."""

from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.backend.cpu.lanes.sharing import Shared
from gpuipm.backend.cpu.lanes.vectors import (
    anywhere,
    load,
    prefetch,
    root,
    store,
    transpose,
    where,
)
from gpuipm.loops.compiled import inner
from gpuipm.loops.lanes import LANES, aligned

_EPSILON = 2.0**-53
#: An eigenvalue takes two or three sweeps. After this many it has failed.
_MOST_SWEEPS = 60
#: A thread is worth waking for this many entries to factorise, or a tenth as many to decompose.
_THREAD_ENTRIES = 1e5
_at = np.uintp


def cholesky(stack: Array) -> Array | None:
    """Lower factors; or None, if some matrix is not positive."""
    stack, out, n = np.ascontiguousarray(stack), np.empty(stack.shape), stack.shape[-1]
    checks = []

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        part = _part(len(stack), share, shares)
        checks.append(np.zeros(LANES))
        return stack[part].ravel(), out[part].ravel(), aligned(n * n * LANES), checks[-1], n

    _factorize(stack.size / _THREAD_ENTRIES, arguments)
    return out if np.isfinite(checks).all() else None


def decompose(stack: Array, *, vectors: bool) -> tuple[Array, Array]:
    """As `Backend.eigh`. Without `vectors`, the second array is empty."""
    stack, (count, n, _) = np.ascontiguousarray(stack), stack.shape
    values, bases = np.empty((count, n)), np.empty((count, n, n * vectors))

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        part, room = _part(count, share, shares), [n * n] * 2 + [n] * 4
        arrays = (each[part].ravel() for each in (stack, values, bases))
        return n, np.empty(n, np.int64), *arrays, *(aligned(size * LANES) for size in room)

    _decompose(10 * stack.size / _THREAD_ENTRIES, arguments)
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, bases


def _part(count: int, share: int, shares: int) -> slice:
    groups = -(-count // LANES)
    return slice(groups * share // shares * LANES, groups * (share + 1) // shares * LANES)


@inner
def _gather(stack: Array, first: int, n: int, A: Array) -> int:
    """Copy matrices into the lanes, repeating the last to fill them. Returns how many."""
    size = n * n
    held = min(LANES, len(stack) // size - first)
    if held == LANES and size >= LANES:
        for e in range(0, size, LANES):
            at = min(e, size - LANES)
            transpose(stack, first * size + at, size, A, at * LANES, LANES)
        return held
    for lane in range(LANES):
        for e in range(size):
            A[e * LANES + lane] = stack[(first + min(lane, held - 1)) * size + e]
    return held


@inner
def _scatter(A: Array, held: int, size: int, out: Array) -> None:
    """The inverse of `_gather`."""
    if held == LANES and size >= LANES:
        for e in range(0, size, LANES):
            at = min(e, size - LANES)
            transpose(A, at * LANES, LANES, out, at, size)
        return
    for lane in range(held):
        for e in range(size):
            out[lane * size + e] = A[e * LANES + lane]


@Shared
def _factorize(arguments: Any) -> None:
    """A pivot that is not positive leaves a NaN in `checks`."""
    stack, out, A, checks, n = arguments[0]
    for first in range(0, len(stack) // (n * n), LANES):
        held = _gather(stack, first, n, A)
        for j in range(n):
            for e in range(n):  # The next matrices arrive while these are worked on.
                prefetch(stack, (first + LANES) * n * n + (j * n + e) * LANES)
            _eliminate(A, n, j)
            store(checks, 0, load(checks, 0) + 0 * load(A, j * n + j))
            for i in range(j):
                store(A, i * n + j, 0.0)
        _scatter(A, held, n * n, out[first * n * n :])


@inner
def _eliminate(A: Array, n: int, j: int) -> None:
    """Column j of the factor. Four rows at once hide each sum's latency; the last may repeat."""
    inverse: Any = 0.0
    for i in range(j, n, 4):
        a, b, c, d = i * n, min(i + 1, n - 1) * n, min(i + 2, n - 1) * n, min(i + 3, n - 1) * n
        w, x, y, z = load(A, a + j), load(A, b + j), load(A, c + j), load(A, d + j)
        for k in range(j):
            own = load(A, j * n + k)
            w, x = w - load(A, a + k) * own, x - load(A, b + k) * own
            y, z = y - load(A, c + k) * own, z - load(A, d + k) * own
        if i == j:
            inverse = 1 / root(w)
        store(A, a + j, w * inverse)
        store(A, b + j, x * inverse)
        store(A, c + j, y * inverse)
        store(A, d + j, z * inverse)


@Shared
def _decompose(arguments: Any) -> None:
    n, order, stack, values, bases, A, Z, d, e, scales, p = arguments[0]
    width = n if len(bases) else 0
    for first in range(0, len(values) // n, LANES):
        held = _gather(stack, first, n, A)
        size = _tridiagonalize(n, A, d, e, scales, p)
        _accumulate(width, A, scales, Z)
        _diagonalize(n, width, d, e, Z)
        for i in range(n):
            store(d, i, load(d, i) * size)
        for lane in range(held):
            for i in range(n):
                k = i
                while k and d[order[k - 1] * LANES + lane] > d[i * LANES + lane]:
                    order[k], k = order[k - 1], k - 1
                order[k] = i
            for k in range(n):
                values[(first + lane) * n + k] = d[order[k] * LANES + lane]
                for i in range(width):
                    place = ((first + lane) * n + i) * n + k
                    bases[_at(place)] = Z[_at((order[k] * n + i) * LANES + lane)]


@inner
def _tridiagonalize(n: int, A: Array, d: Array, e: Array, scales: Array, p: Array) -> Any:
    """Householder's reduction of A / size, from the last row up. Returns the size.

    Row i is left holding u, of the reflection I - scales_i u u'. e_i joins d_i and d_(i+1).
    """
    size: Any = 1e-300
    for i in range(n):
        for j in range(i + 1):
            size = max(size, abs(load(A, i * n + j)))
    inverse = 1 / size
    for i in range(n):
        for j in range(i + 1):
            store(A, i * n + j, load(A, i * n + j) * inverse)
    for i in range(n - 1, 0, -1):
        u, square = i * n, 0.0
        for j in range(i):
            square += load(A, u + j) * load(A, u + j)
        last = load(A, u + i - 1)
        length = where(last > 0, -root(square), root(square))
        scale = where(square > 1e-200, 1 / (square - last * length), 0.0)
        store(A, u + i - 1, last - length)
        store(e, i - 1, length)
        store(scales, i, scale)
        for j in range(i):
            own = load(A, u + j)
            total = load(A, j * n + j) * own
            for k in range(j):
                total += load(A, j * n + k) * load(A, u + k)
                store(p, k, load(p, k) + load(A, j * n + k) * own)
            store(p, j, total)
        along = 0.0
        for j in range(i):
            along += load(p, j) * load(A, u + j)
        for j in range(i):
            own = load(A, u + j)
            other = scale * (load(p, j) - 0.5 * scale * along * own)
            store(p, j, other)
            for k in range(j + 1):
                store(A, j * n + k, load(A, j * n + k) - own * load(p, k) - other * load(A, u + k))
    for i in range(n):
        store(d, i, load(A, i * n + i))
    store(e, n - 1, 0.0)
    return size


@inner
def _accumulate(n: int, A: Array, scales: Array, Z: Array) -> None:
    """Z = Q', the product of the reflections."""
    for row in range(n):
        for k in range(n):
            store(Z, row * n + k, 1.0 if k == row else 0.0)
    for i in range(1, n):
        for row in range(0, i * n, n):
            total = 0.0
            for k in range(i):
                total += load(Z, row + k) * load(A, i * n + k)
            total *= load(scales, i)
            for k in range(i):
                store(Z, row + k, load(Z, row + k) - total * load(A, i * n + k))


@inner
def _diagonalize(n: int, width: int, d: Array, e: Array, Z: Array) -> None:
    """The QL iteration with Wilkinson's shift. Each lane's sweep starts at its own split."""
    for low in range(n - 1):
        for sweep in range(_MOST_SWEEPS + 1):
            split: Any = float(low)
            joined, top = 1.0 + 0 * load(e, n - 1), low
            while top < n - 1:
                bound = _EPSILON * (abs(load(d, top)) + abs(load(d, top + 1)) + _EPSILON)
                joined *= abs(load(e, top)) > bound
                if not anywhere(joined):
                    break
                split, top = split + joined, top + 1
            if top == low:
                break
            if sweep == _MOST_SWEEPS:
                store(d, low, np.nan)
            _sweep(low, top, split, width, d, e, Z)


@inner
def _sweep(low: int, top: int, split: Any, width: int, d: Array, e: Array, Z: Array) -> None:
    g = (load(d, low + 1) - load(d, low)) / (2 * load(e, low))
    shift = load(d, low) - load(e, low) / (g + where(g < 0, -1.0, 1.0) * root(g * g + 1))
    s = c = p = g
    for i in range(top - 1, low - 1, -1):
        is_on, starts, below = split > i, split == i + 1, load(d, i + 1)
        g, p = where(starts, below - shift, g), where(starts, 0.0, p)
        f, b = where(starts, 1.0, s) * load(e, i), where(starts, 1.0, c) * load(e, i)
        r = root(f * f + g * g)
        store(e, i + 1, where(is_on, where(starts, 0.0, r), load(e, i + 1)))
        turns, inverse = is_on * (r > 1e-150), 1 / r
        s, c = where(turns, f * inverse, 0.0), where(turns, g * inverse, 1.0)
        g = below - p
        r = (load(d, i) - g) * s + 2 * c * b
        p = s * r
        store(d, i + 1, where(is_on, g + p, below))
        g = c * r - b
        for k in range(i * width, (i + 1) * width):
            upper, lower = load(Z, k), load(Z, k + width)
            store(Z, k + width, s * upper + c * lower)
            store(Z, k, c * upper - s * lower)
    store(d, low, where(split > low, load(d, low) - p, load(d, low)))
    store(e, low, where(split > low, g, load(e, low)))

"""The products of a dense Hessian, for data that is larger than the cache.

The BLAS copies both factors of each product into a layout of its own, and its threads wait for
each other at every block. With one factor this narrow, that costs as much as the arithmetic. Here
each thread reads its own part of the data once, and fetches the next piece while it multiplies.
"""

import math
from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.backend.cpu.lanes.sharing import Shared
from gpuipm.backend.cpu.lanes.tiles import LINE_BYTES, ROWS, VECTOR_BYTES, VECTORS, add_tile
from gpuipm.backend.cpu.lanes.vectors import prefetch, transpose
from gpuipm.loops.compiled import inner
from gpuipm.loops.lanes import LANES, aligned

#: A thread is worth using for this many multiplications.
_THREAD_PRODUCTS = 2e6
#: Adding up one thread's B B' takes as long as this many more columns of B, and is not shared.
_COLUMNS_A_SUM = 200
#: A tile sums this many terms at a time, so that its factors stay in the cache.
_DEPTH, _GRAM_DEPTH = 64, 192
#: The second product of a sandwich takes about this many rows at a time, for the same reason.
_PILED_ROWS = 96
#: The part of a product that is worked out: all; that for a lower triangular B; or the lower half.
_WHOLE, _TRIANGULAR, _LOWER = range(3)


def sandwich(g: Array, stack: Array, v: Array, *, triangular: bool) -> Array:
    """V'A_j G, of shape (m, r, s). All three have one type, and G has 32 columns or more."""
    (m, n, _), r, s = stack.shape, v.shape[1], g.shape[1]
    out, piled = np.empty((m, r, s), stack.dtype), max(1, _PILED_ROWS // r)
    stack, v, g = np.ascontiguousarray(stack), np.ascontiguousarray(v), _padded_copy(g)
    kind = _TRIANGULAR if triangular else _WHOLE

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        part = slice(share * m // shares, (share + 1) * m // shares)
        halves = _padded(piled * r, n, stack.dtype)
        return *_flat(stack[part], v, g, halves, out[part]), n, r, s, piled, kind

    _sandwich(out.size * n / _THREAD_PRODUCTS, arguments)
    return out


def congruence(g: Array, stack: Array) -> Array:
    """svec(G'A_j G), for an order of 32 or more."""
    (m, n, _), stack, g = stack.shape, np.ascontiguousarray(stack), _padded_copy(g)
    out = np.empty((m, n * (n + 1) // 2))

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        part = slice(share * m // shares, (share + 1) * m // shares)
        return *_flat(stack[part], g, _padded(n, n), _padded(n, n), out[part]), n

    _congruence(stack.size * n / _THREAD_PRODUCTS, arguments)
    return out


def gram(rows: Array) -> Array:
    """The lower triangle of B B', summed in float64. B has 8 rows or more, each contiguous."""
    (m, length), spacing, sums = rows.shape, rows.strides[0] // rows.itemsize, []
    span = np.lib.stride_tricks.as_strided(rows, ((m - 1) * spacing + length,), rows.strides[1:])

    def arguments(share: int, shares: int) -> tuple[Any, ...]:
        first, end = share * length // shares, (share + 1) * length // shares
        sums.append(_padded(m, m))
        return *_flat(span[first:], _padded(_GRAM_DEPTH, m), sums[-1]), m, spacing, end - first

    _gram(min(rows.size * m / 2 / _THREAD_PRODUCTS, math.sqrt(length / _COLUMNS_A_SUM)), arguments)
    return np.tril(sum(sums[1:], sums[0])[:, :m])


def _flat(*arrays: Array) -> list[Array]:
    return [array.reshape(-1) for array in arrays]


def _padded(rows: int, columns: int, dtype: Any = np.float64) -> Array:
    """Room for a matrix. A row takes an odd number of whole lines, to spread over the cache."""
    lines = -(-columns * np.dtype(dtype).itemsize // LINE_BYTES) | 1
    return aligned(rows * lines * LANES).view(dtype).reshape(rows, -1)


def _padded_copy(matrix: Array) -> Array:
    wide = _padded(len(matrix), matrix.shape[1], matrix.dtype)
    wide[:, : matrix.shape[1]] = matrix
    return wide


@Shared
def _sandwich(arguments: Any) -> None:
    """`halves` holds V'A_j for several j, so that the product with G has enough rows."""
    stack, v, g, halves, out, n, r, s, piled, kind = arguments[0]
    m = len(out) // (r * s)
    half_step, g_step = len(halves) // (piled * r), len(g) // n
    for first in range(0, m, piled):
        count = min(piled, m - first)
        _clear(halves)
        for j in range(count):
            target, A = (halves, j * r * half_step, half_step), (stack, (first + j) * n * n, n)
            _multiply(target, (v, 0, 1, r), A, (r, n, n), _WHOLE)
        _clear(out[first * r * s : (first + count) * r * s])
        target, left = (out, first * r * s, s), (halves, 0, half_step, 1)
        _multiply(target, left, (g, 0, g_step), (count * r, n, s), kind)


@Shared
def _congruence(arguments: Any) -> None:
    stack, g, half, whole, out, n = arguments[0]
    step, packed = len(g) // n, 0
    for first in range(0, len(stack), n * n):
        _clear(half)
        _multiply((half, 0, step), (g, 0, 1, step), (stack, first, n), (n, n, n), _WHOLE)
        _clear(whole)
        _multiply((whole, 0, step), (half, 0, step, 1), (g, 0, step), (n, n, n), _LOWER)
        for i in range(n):
            row, target = whole[i * step :], out[packed:]
            for j in range(i):
                target[j] = math.sqrt(2) * row[j]
            target[i], packed = row[i], packed + i + 1


@inner
def _clear(values: Array) -> None:
    for k in range(len(values)):
        values[k] = 0.0


@inner
def _multiply(
    c: tuple[Array, int, int], a: tuple[Array, int, int, int], b: tuple[Array, int, int],
    shape: tuple[int, int, int], kind: int,
) -> None:  # fmt: skip
    """As `add_tile`, of any size. The tiles of one block of B's rows fetch the next block."""
    (C, c_at, c_step), (A, a_at, a_step, a_gap), (B, b_at, b_step) = c, a, b
    (rows, depth, columns), lanes = shape, VECTOR_BYTES // B.itemsize
    # The last panel of columns is among the widest, so it holds at least one whole vector.
    vectors = -(-columns // lanes)
    panels, blocks = -(-vectors // VECTORS), -(-depth // _DEPTH)
    pace = -(-b_step // (panels * -(-rows // ROWS)))  # Numbers to fetch at each step of a tile.
    for block in range(blocks):
        top, end = block * depth // blocks, (block + 1) * depth // blocks
        ahead = b_at + end * b_step
        for panel in range(panels):
            j = panel * vectors // panels * lanes
            width = min(columns, (panel + 1) * vectors // panels * lanes) - j
            k = max(top, j) if kind == _TRIANGULAR else top
            for i in range(j if kind == _LOWER else 0, rows if k < end else 0, ROWS):
                add_tile(
                    (C, c_at + i * c_step + j, c_step),
                    (A, a_at + i * a_step + k * a_gap, a_step, a_gap),
                    (B, b_at + k * b_step + j, b_step),
                    (min(ROWS, rows - i), end - k, width),
                    (B, ahead, pace),
                )
                ahead += pace * (end - k)


@Shared
def _gram(arguments: Any) -> None:
    """A few columns of B at a time are copied, as rows. Tiles may spill into the padding."""
    rows, columns, out, m, spacing, length = arguments[0]
    step = len(out) // m
    lanes, line = VECTOR_BYTES // 8, LINE_BYTES // rows.itemsize
    widest = VECTORS * lanes
    rows_at_a_time = 2 * widest * ROWS // m + 1  # This covers all m within one round of the tiles.
    _clear(out)
    _clear(columns)
    for start in range(0, length, _GRAM_DEPTH):
        depth, fetched = min(_GRAM_DEPTH, length - start), 0
        _copy_transposed(rows[start:], spacing, m, depth, columns, step)
        for j in range(0, m, widest):
            for i in range(j, m, ROWS):
                for row in range(fetched, min(m, fetched + rows_at_a_time)):
                    for k in range(_GRAM_DEPTH, 2 * _GRAM_DEPTH, line):
                        prefetch(rows, row * spacing + start + k)
                fetched, height = fetched + rows_at_a_time, min(ROWS, m - i)
                width = min(widest, -(-(i + height - j) // lanes) * lanes)
                left, right = (columns, i, 1, step), (columns, j, step)
                add_tile((out, i * step + j, step), left, right, (height, depth, width), None)


@inner
def _copy_transposed(rows: Array, spacing: int, m: int, depth: int, out: Array, step: int) -> None:
    whole = depth - depth % LANES
    for first in range(0, m, LANES):
        i = min(first, m - LANES)
        for k in range(0, whole, LANES):
            transpose(rows, i * spacing + k, spacing, out, k * step + i, step)
    for k in range(whole, depth):
        for i in range(m):
            out[k * step + i] = rows[i * spacing + k]

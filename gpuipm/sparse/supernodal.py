"""The sparse factorisation L diag(signs) L', panel by panel. Importing this loads Numba.

Each panel first takes the updates of the earlier ones that reach it, and is then factorised.
Large products go to the BLAS, which sees a row-major panel as its transpose.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from gpuipm import deadline
from gpuipm.arrays import Array
from gpuipm.arrays.structures import Supernodes
from gpuipm.loops.compiled import compiled
from gpuipm.sparse.symbolic import WIDEST_PANEL

#: Below this many multiplications, a loop is quicker than a call.
_BLAS_WORK = 200
#: A solve takes a panel up to this wide by columns, since its rows are too short for vectors.
_NARROW = 6
#: The loop returns after this many, so that a limit or Ctrl-C is noticed.
_WORK_AT_A_TIME = 5 * 10**8
_at = np.uintp


def _blas(name: str, count: int) -> Any:
    """SciPy's routine, under a name that cached code finds again in the next process."""
    address: Any = get_cython_function_address
    binding.add_symbol(f"gpuipm_{name}", address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"gpuipm_{name}", types.void(*[types.uintp] * count))


#: Every argument is an address.
dgemm, dtrsm = _blas("dgemm", 13), _blas("dtrsm", 11)


def factorize(plan: Supernodes, values: Array, least: float, instead: float) -> None:
    """As `Backend.sparse_factorize`."""
    n = len(plan.order)
    work = (
        np.empty(n, np.int64),
        np.zeros(n),
        np.empty(WIDEST_PANEL**2),
        np.empty(WIDEST_PANEL * plan.tallest),
    )
    constants = np.frombuffer(b"TNLU", np.uint8), np.array([1.0, 0.0]), np.empty(3, np.int32)
    arguments = *plan.layout, *plan.updates, plan.signs, values, least, instead, *work, *constants
    done = 0
    while (done := _factorize(*arguments, done)) < len(plan.first) - 1:
        deadline.check()


@compiled
def _factorize(
    first: Array, pointers: Array, rows: Array, offsets: Array,
    update_pointers: Array, sources: Array, begins: Array, ends: Array,
    signs: Array, values: Array, least: float, instead: float,
    local: Array, size: Array, signed: Array, product: Array,
    letters: Array, numbers: Array, sizes: Array, done: int,
) -> int:  # fmt: skip
    """Go on from the panels that are `done`, for a while. Returns how many are then."""
    letter, one, ints, base = (
        letters.ctypes.data,
        numbers.ctypes.data,
        sizes.ctypes.data,
        values.ctypes.data,
    )
    T, N, L, U, zero = letter, letter + _at(1), letter + _at(2), letter + _at(3), one + _at(8)
    k_at, h_at, w_at = ints, ints + _at(4), ints + _at(8)
    work = 0
    for p in range(done, len(first) - 1):
        if work > _WORK_AT_A_TIME:
            return p
        start, width, height = first[p], first[p + 1] - first[p], pointers[p + 1] - pointers[p]
        for i in range(height):
            local[_at(rows[_at(pointers[p] + i)])] = offsets[p] + i * width - start
        for c in range(width):
            size[start + c] += abs(values[offsets[p] + c * width + c])

        for update in range(update_pointers[p], update_pointers[p + 1]):
            s, begin = sources[update], begins[update]
            w, k, h = first[s + 1] - first[s], ends[update] - begin, pointers[s + 1] - begin
            source = offsets[s] + (begin - pointers[s]) * w
            for j in range(k):
                for c in range(w):
                    signed[_at(j * w + c)] = (
                        values[_at(source + j * w + c)] * signs[_at(first[s] + c)]
                    )
            by_blas, work = w * k * h > _BLAS_WORK and w > 1, work + w * k * h
            if by_blas:
                sizes[0], sizes[1], sizes[2] = k, h, w
                left, right, out = signed.ctypes.data, base + _at(8 * source), product.ctypes.data
                dgemm(T, N, k_at, h_at, w_at, one, left, w_at, right, w_at, zero, out, k_at)
            for i in range(h):
                target = local[_at(rows[_at(begin + i)])]
                for j in range(k if k <= i else i + 1):
                    if by_blas:
                        total = product[_at(i * k + j)]
                    else:
                        total = 0.0
                        for c in range(w):
                            total += values[_at(source + i * w + c)] * signed[_at(j * w + c)]
                    values[_at(target + rows[_at(begin + j)])] -= total

        by_blas = width * width * (height - width) > _BLAS_WORK
        for i in range(height):
            if i == width and by_blas:
                sizes[1], sizes[2], corner = height - width, width, base + _at(8 * offsets[p])
                dtrsm(L, U, T, N, w_at, h_at, one, corner, w_at, corner + _at(8 * width**2), w_at)
            row, known = offsets[p] + i * width, i if i < width else width
            for j in range(0 if by_blas and i >= width else known):
                total, other = values[_at(row + j)], offsets[p] + j * width
                for c in range(j):
                    total -= values[_at(row + c)] * values[_at(other + c)]
                values[_at(row + j)] = total / values[_at(other + j)]
            squares, taken = 0.0, 0.0
            for c in range(known):
                value = values[_at(row + c)]
                values[_at(row + c)] = value * signs[_at(start + c)]
                squares, taken = squares + value * value, taken + value * values[_at(row + c)]
            node = _at(rows[_at(pointers[p] + i)])
            size[node] += squares
            if i < width:
                pivot = (values[row + i] - taken) * signs[node]
                if pivot <= least * size[node]:
                    pivot = instead * size[node] if size[node] > 0 else 1.0
                values[row + i] = np.sqrt(pivot)
    return len(first) - 1


@compiled
def solve(
    first: Array,
    pointers: Array,
    rows: Array,
    offsets: Array,
    signs: Array,
    values: Array,
    x: Array,
) -> None:
    """Overwrite x, which is in the order of elimination, with the solution."""
    for p in range(len(first) - 1):
        start, width, top = first[p], first[p + 1] - first[p], pointers[p]
        height, offset = pointers[p + 1] - top, offsets[p]
        if width <= _NARROW:
            for c in range(width):
                value = x[_at(start + c)] / values[_at(offset + c * width + c)]
                x[_at(start + c)] = value
                for i in range(c + 1, height):
                    x[_at(rows[_at(top + i)])] -= values[_at(offset + i * width + c)] * value
            continue
        for i in range(height):
            row, total = offset + i * width, 0.0
            for c in range(i if i < width else width):
                total += values[_at(row + c)] * x[_at(start + c)]
            node = _at(rows[_at(top + i)])
            x[node] = (x[node] - total) / values[_at(row + i)] if i < width else x[node] - total
    for i in range(len(x)):
        x[i] *= signs[i]
    for p in range(len(first) - 2, -1, -1):
        start, width, top = first[p], first[p + 1] - first[p], pointers[p]
        height, offset = pointers[p + 1] - top, offsets[p]
        if width <= _NARROW:
            for c in range(width - 1, -1, -1):
                total = x[_at(start + c)]
                for i in range(height - 1, c, -1):
                    total -= values[_at(offset + i * width + c)] * x[_at(rows[_at(top + i)])]
                x[_at(start + c)] = total / values[_at(offset + c * width + c)]
            continue
        for i in range(height - 1, -1, -1):
            row, node = offset + i * width, _at(rows[_at(top + i)])
            if i < width:
                x[node] /= values[_at(row + i)]
            value = x[node]
            for c in range(i if i < width else width):
                x[_at(start + c)] -= values[_at(row + c)] * value

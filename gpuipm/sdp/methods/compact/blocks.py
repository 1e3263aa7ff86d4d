"""A step's work on the cones, one block at a time.

Nesterov and Todd's scaling R takes both X and S to one diagonal v = R'S R = inv(R) X inv(R').
Matrices are stored by rows, so Fortran sees their transposes. Vectors are packed, as `data` says.
"""

import math
from typing import NamedTuple

from gpuipm.backend import Array
from gpuipm.backend.cpu.compiled import inner
from gpuipm.backend.cpu.routines import NO, UPPER, VECTORS, YES, dgemm, dpotrf, dsyevd, dsytd2

_ROOT_HALF = math.sqrt(0.5)
#: The eigenvalue that limits a step is found to this share, in at most so many halvings.
_PRECISION, _BISECTIONS = 1e-4, 200


class Blocks(NamedTuple):
    """The cones, of which a non-negative number is one of order 1; their scaling; and room."""

    #: For each cone: its order, and its first index, packed place and place in R.
    table: Array
    #: For each packed place: its cone, row and column.
    places: Array
    R: Array
    v: Array
    #: Four matrices of the largest order, and what LAPACK needs.
    spare: Array
    work: Array
    integers: Array


@inner
def _multiply(n: int, k: int, a: Array, flip_a: int, b: Array, flip_b: int, out: Array) -> None:
    """The n x n product over k terms. Unless k = n, a must be flipped and b not."""
    dgemm((flip_b, flip_a, n, n, k, 1.0, b, n, a, n, 0.0, out, n))


@inner
def _unpack(n: int, packed: Array, at: int, mirror: float, out: Array) -> None:
    """The lower triangle, with `mirror` times it above."""
    for i in range(n):
        out[i * n + i] = packed[at]
        for j in range(i + 1, n):
            value = _ROOT_HALF * packed[at + j - i]
            out[j * n + i], out[i * n + j] = value, mirror * value
        at += n - i


@inner
def _pack(n: int, matrix: Array, out: Array, at: int) -> None:
    """The symmetric part."""
    for i in range(n):
        out[at] = matrix[i * n + i]
        for j in range(i + 1, n):
            out[at + j - i] = _ROOT_HALF * (matrix[i * n + j] + matrix[j * n + i])
        at += n - i


@inner
def _lowest(n: int, bands: Array, sign: float, low: float, high: float) -> float:
    """Of sign T, the least eigenvalue from below, or `high` if that is less. It is above `low`.

    T has its diagonal and then the next one in `bands`. The pivots of T - x I show its inertia.
    """
    trial = high
    for _ in range(_BISECTIONS):
        pivot = sign * bands[0] - trial
        for i in range(1, n):
            if not pivot > 0:
                break
            pivot = sign * bands[i] - trial - bands[n + i - 1] ** 2 / pivot
        low, high = (trial, high) if pivot > 0 else (low, trial)
        if high - low <= _PRECISION * max(abs(low), 0.1):
            break
        trial = (low + high) / 2
    return low


@inner
def scale(blocks: Blocks, X: Array, S: Array) -> bool:
    """Find R and v. Returns whether X and S are definite."""
    table, _, R, v, spare, work, integers = blocks
    of_X, of_S, mixed, vectors = spare[0], spare[1], spare[2], spare[3]
    for cone in range(len(table)):
        n, index, at, first = table[cone, 0], table[cone, 1], table[cone, 2], table[cone, 3]
        if n == 1:
            if not (X[at] > 0 and S[at] > 0):
                return False
            R[first], v[index] = math.sqrt(math.sqrt(X[at] / S[at])), math.sqrt(X[at] * S[at])
            continue
        _unpack(n, X, at, 0.0, of_X)
        _unpack(n, S, at, 0.0, of_S)
        if dpotrf((UPPER, n, of_X, n, 0)) or dpotrf((UPPER, n, of_S, n, 0)):
            return False
        _multiply(n, n, of_S, YES, of_X, NO, mixed)
        _multiply(n, n, mixed, YES, mixed, NO, vectors)
        room = work, len(work), integers, len(integers)
        if dsyevd((VECTORS, UPPER, n, vectors, n, mixed, *room, 0)) or not mixed[0] > 0:
            return False
        for i in range(n):
            v[index + i] = math.sqrt(mixed[i])
            weight = 1 / math.sqrt(v[index + i])
            for j in range(n):
                vectors[i * n + j] *= weight
        _multiply(n, n, of_X, NO, vectors, YES, R[first:])
    return True


@inner
def scaled(blocks: Blocks, positions: Array, values: Array, out: Array) -> None:
    """R'A R, for the entries of A in rising positions.

    With A = U + U' for an upper triangle U, only the rows of U that have entries cost anything.
    """
    table, places, R, _, spare, _, _ = blocks
    left, right, product, e = spare[0], spare[1], spare[2], 0
    for place in range(len(out)):
        out[place] = 0.0
    while e < len(values):
        cone = places[positions[e], 0]
        n, at, own = table[cone, 0], table[cone, 2], R[table[cone, 3] :]
        if n == 1:
            out[at], e = values[e] * own[0] * own[0], e + 1
            continue
        count, last = 0, -1
        while e < len(values) and places[positions[e], 0] == cone:
            row, column = places[positions[e], 1], places[positions[e], 2]
            if row != last:
                for j in range(n):
                    left[count * n + j], right[count * n + j] = own[row * n + j], 0.0
                count, last = count + 1, row
            weight = values[e] * (1.0 if row == column else 2 * _ROOT_HALF)
            target, source = right[(count - 1) * n :], own[column * n :]
            for j in range(n):
                target[j] += weight * source[j]
            e += 1
        _multiply(n, count, left, YES, right, NO, product)
        _pack(n, product, out, at)


@inner
def add_unscaled(blocks: Blocks, dx: Array, dX: Array, spare: Array) -> None:
    """Add R dx R' to dX."""
    table, R, matrix, half = blocks.table, blocks.R, blocks.spare[0], blocks.spare[1]
    for cone in range(len(table)):
        n, at, own = table[cone, 0], table[cone, 2], R[table[cone, 3] :]
        if n == 1:
            spare[at] = dx[at] * own[0] * own[0]
            continue
        _unpack(n, dx, at, 1.0, matrix)
        _multiply(n, n, own, NO, matrix, NO, half)
        _multiply(n, n, half, NO, own, YES, matrix)
        _pack(n, matrix, spare, at)
    for place in range(len(dX)):
        dX[place] += spare[place]


@inner
def rates(blocks: Blocks, direction: Array, most: float) -> tuple[float, float]:
    """The least and the largest eigenvalue of a scaled direction, relative to v.

    The first is at most zero, and the second at least `most`. A block whose mean and variance show
    that it cannot change either is passed over. For orders up to 2 those give the eigenvalues.
    """
    table, _, _, v, spare, work, _ = blocks
    matrix, values, least = spare[0], spare[1], 0.0
    for cone in range(len(table)):
        n, index, at, mean, squares = table[cone, 0], table[cone, 1], table[cone, 2], 0.0, 0.0
        if n == 1:
            least, most = min(least, direction[at] / v[index]), max(most, direction[at] / v[index])
            continue
        _unpack(n, direction, at, 1.0, matrix)
        for i in range(n):
            values[i] = 1 / math.sqrt(v[index + i])
            for j in range(i + 1):
                matrix[i * n + j] *= values[i] * values[j]
                squares += 2 * matrix[i * n + j] ** 2 if j < i else 0.0
            mean += matrix[i * n + i] / n
        for i in range(n):
            squares += (matrix[i * n + i] - mean) ** 2
        radius = math.sqrt(squares * (n - 1) / n)
        low, high = mean - radius, mean + radius
        if n > 2 and (low < least or high > most):
            dsytd2((UPPER, n, matrix, n, values, values[n:], work, 0))
            low = _lowest(n, values, 1.0, low, least) if low < least else low
            high = -_lowest(n, values, -1.0, -high, -most) if high > most else high
        least, most = min(least, low), max(most, high)
    return least, most


@inner
def correct(blocks: Blocks, ds: Array, mu: float, target: Array) -> None:
    """Mehrotra's target for dx + ds, after a predictor whose dx is -v - ds."""
    table, v, matrix, square = blocks.table, blocks.v, blocks.spare[0], blocks.spare[1]
    for cone in range(len(table)):
        n, index, at = table[cone, 0], table[cone, 1], table[cone, 2]
        target[at] = ds[at] * ds[at]
        if n > 1:
            _unpack(n, ds, at, 1.0, matrix)
            _multiply(n, n, matrix, NO, matrix, NO, square)
            _pack(n, square, target, at)
        for i in range(index, index + n):
            for j in range(i, index + n):
                target[at + j - i] = ds[at + j - i] + 2 * target[at + j - i] / (v[i] + v[j])
            target[at] += mu / v[i] - v[i]
            at += index + n - i

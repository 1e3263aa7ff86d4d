"""One small SDP from start to finish: Mehrotra's predictor-corrector method with HKM scaling.

With R = A'y - C - S, and E = mu I - dX dS from the predictor (which has E = 0), a step is

    H dy = A((E - X R) inv(S)) - b,    dS = A'dy + R,    dX = sym((E - X dS) inv(S)) - X,

where H_ij = <A_i, X A_j inv(S)>. Step lengths come from bisection on Cholesky factorisations, which
takes the same course for every problem.
"""

from typing import NamedTuple

from gpuipm.backend.fused import helper, sqrt
from gpuipm.backend.fused.teams import Values, anywhere, summed, team, together, where
from gpuipm.batch.matrices import (
    Shape,
    factorize,
    inner_product,
    invert,
    is_definite,
    multiply,
    solve_with_H,
)

#: How a solve ended.
STALLED, CONVERGED, Y_RAY, X_RAY = 0.0, 1.0, 2.0, 3.0
#: Steps go this share of the way to the boundary: the first after short steps, the second
#: after full ones. One shorter than the third makes no progress.
_CAUTIOUS, _BOLD, _FUTILE = 0.9, 0.99, 1e-4
#: The factorisations that find the predictor's step lengths, and the corrector's.
_ROUGH_TRIALS, _TRIALS = 4, 7
#: X and S start this many times larger than the data suggest.
_MARGIN = 10.0
#: Residuals relative to the data's own size may be this many times the tolerance.
_SLACK = 10.0
#: An iterate this near to a ray is offered as one.
_RAY = 1e-12


class Data(NamedTuple):
    """Each array, and how far one unit's part is from the next's, which is zero if it is shared."""

    C: Values
    C_stride: int
    A: Values
    A_stride: int
    b: Values
    b_stride: int
    #: max |b_i|, max |C_ij|, |C| and max |b_i| / |A_i|; and then each |A_i|.
    scales: Values


class Places(NamedTuple):
    """Where things lie in a team's room. S follows X, dS follows dX, and G follows F."""

    X: int
    dX: int
    F: int
    inverse: int
    R: int
    E: int
    H: int
    y: int
    dy: int
    pivots: int
    H_pivots: int
    lengths: int
    end: int

    @classmethod
    def of(cls, length: int, degree: int, m: int) -> "Places":
        """For matrices of this length and this many rows."""
        starts = [0]
        for size in (*[2 * length] * 3, *[length] * 3, m * m, m, m, 2 * degree, m, 2):
            starts.append(starts[-1] + size)
        return cls(*starts)


@team
def solve(
    unit: int,
    room: Values,
    shape: Shape,
    at: Places,
    data: Data,
    tol: float,
    most: int,
    out: Values,
) -> None:
    """`out` gets X, S, y, the ending and the number of steps."""
    L, m, scales = shape.length, shape.m, unit * (shape.m + 4)
    least_x, norm_c = _or_one(data.scales[scales + 3]), _or_one(data.scales[scales + 2])
    for e in together(L):
        size = _MARGIN * sqrt(1.0 * shape.degree) if shape.mirror[e] == e else 0.0
        room[at.X + e], room[at.X + L + e] = size * least_x, size * norm_c
    for j in together(m):
        room[at.y + j] = 0.0
    ending, steps, is_active = STALLED, 0.0, 1.0
    for iteration in range(most + 1):
        ending = where(is_active, _judge(unit, room, shape, at, data, tol), ending)
        is_active = is_active * (ending == STALLED)
        if iteration == most or not anywhere(is_active):
            break
        steps += is_active
        is_active = _step(unit, room, shape, at, data, is_active)
    first = unit * (2 * L + m + 2)
    for e in together(2 * L + m):
        out[first + e] = room[at.X + e if e < 2 * L else at.y + e - 2 * L]
    for k in together(2):
        out[first + 2 * L + m + k] = steps if k else ending


@helper
def _or_one(size: float) -> float:
    return where(size > 0, size, 1.0)


@helper
def _judge(unit: int, room: Values, shape: Shape, at: Places, data: Data, tol: float) -> float:
    """The ending that this iterate would have. It leaves R in place."""
    L, m, scales, A = shape.length, shape.m, unit * (shape.m + 4), unit * data.A_stride
    dual, combined, primal, in_units, image, d = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for e in together(L):
        total = -room[at.X + L + e]
        for j in range(m):
            total += room[at.y + j] * data.A[A + j * L + e]
        residual = room[at.R + e] = total - data.C[unit * data.C_stride + e]
        dual, combined = dual + residual * residual, combined + total * total
    for j in together(m):
        total, b, unit_size = 0.0, data.b[unit * data.b_stride + j], 1 / data.scales[scales + 4 + j]
        for e in range(L):
            total += data.A[A + j * L + e] * room[at.X + e]
        square, weight = (b - total) * (b - total), unit_size * unit_size
        primal, in_units = primal + square, in_units + square * weight
        image, d = image + total * total * weight, d + b * room[at.y + j]
    d, p = summed(d), inner_product(room, shape, data.C, unit * data.C_stride, at.X)
    gap = max(inner_product(room, shape, room, at.X, at.X + L), abs(d - p))
    least_x, max_c = _or_one(data.scales[scales + 3]), _or_one(data.scales[scales + 1])
    is_optimal = (
        (sqrt(summed(primal)) <= tol * (1 + data.scales[scales]))
        * (sqrt(summed(in_units)) <= tol * _SLACK * least_x)
        * (sqrt(summed(dual)) <= tol * min(1 + data.scales[scales + 1], _SLACK * max_c))
        * (gap <= tol * (min(1.0, least_x * max_c) + abs(p) + abs(d)))
    )
    is_y_ray = sqrt(summed(combined)) * least_x < -_RAY * d
    is_X_ray = sqrt(summed(image)) * data.scales[scales + 2] < _RAY * p
    return where(is_optimal, CONVERGED, where(is_y_ray, Y_RAY, where(is_X_ray, X_RAY, STALLED)))


@helper
def _step(unit: int, room: Values, shape: Shape, at: Places, data: Data, is_active: float) -> float:
    """Move the problems that are active. Returns which still are."""
    L, S, dS = shape.length, at.X + shape.length, at.dX + shape.length
    for e in together(L):
        room[at.F + e], room[at.F + L + e], room[at.E + e] = room[at.X + e], room[S + e], 0.0
    factorize(room, shape, at.F, at.pivots, 0)
    invert(room, shape, at.F + L, at.pivots + shape.degree, at.F, at.inverse)
    _build_H(unit * data.A_stride, room, shape, at, data.A)

    _direction(unit, room, shape, at, data)
    _find_lengths(room, shape, at, 1.0, _ROUGH_TRIALS)
    a, b, gap, reached = room[at.lengths], room[at.lengths + 1], 0.0, 0.0
    for e in together(L):
        gap += room[at.X + e] * room[S + e]
        reached += (room[at.X + e] + a * room[at.dX + e]) * (room[S + e] + b * room[dS + e])
    gap, reach = summed(gap), min(a, b)
    ratio = min(1.0, max(0.0, summed(reached) / gap))
    mu = ratio * where(reach > 0.5, ratio, 1.0) * gap / shape.degree

    multiply(room, shape, room, dS, at.dX, at.E)
    for e in together(L):
        room[at.E + e] = (mu if shape.mirror[e] == e else 0.0) - room[at.E + e]
    _direction(unit, room, shape, at, data)
    share = _CAUTIOUS + (_BOLD - _CAUTIOUS) * reach
    _find_lengths(room, shape, at, 1 / share, _TRIALS)
    a, b = share * room[at.lengths], share * room[at.lengths + 1]
    moves = is_active * (max(a, b) > _FUTILE)
    for e in together(2 * L + shape.m):
        own, change = (
            at.X + e if e < 2 * L else at.y + e - 2 * L,
            at.dX - at.X if e < 2 * L else shape.m,
        )
        room[own] = where(moves, room[own] + (a if e < L else b) * room[own + change], room[own])
    return moves


@helper
def _build_H(first: int, room: Values, shape: Shape, at: Places, A: Values) -> None:
    L, m = shape.length, shape.m
    for j in range(m):
        multiply(room, shape, A, first + j * L, at.inverse, at.F)
        multiply(room, shape, room, at.F, at.X, at.F + L)
        for k in together(m - j):
            total = 0.0
            for e in range(L):
                total += A[first + (j + k) * L + e] * room[at.F + L + e]
            room[at.H + (j + k) * m + j] = total
    factorize(room, shape, at.H, at.H_pivots, 1)


@helper
def _respond(room: Values, shape: Shape, at: Places, M: int) -> None:
    """G = (E - X M) inv(S)."""
    multiply(room, shape, room, M, at.X, at.F)
    for e in together(shape.length):
        room[at.F + e] = room[at.E + e] - room[at.F + e]
    multiply(room, shape, room, at.inverse, at.F, at.F + shape.length)


@helper
def _direction(unit: int, room: Values, shape: Shape, at: Places, data: Data) -> None:
    L, A, G = shape.length, unit * data.A_stride, at.F + shape.length
    _respond(room, shape, at, at.R)
    for j in together(shape.m):
        total = -data.b[unit * data.b_stride + j]
        for e in range(L):
            total += data.A[A + j * L + e] * room[G + e]
        room[at.dy + j] = total
    solve_with_H(room, shape.m, at.H, at.H_pivots, at.dy)
    for e in together(L):
        total = room[at.R + e]
        for j in range(shape.m):
            total += room[at.dy + j] * data.A[A + j * L + e]
        room[at.dX + L + e] = total
    _respond(room, shape, at, at.dX + L)
    for e in together(L):
        room[at.dX + e] = 0.5 * (room[G + e] + room[G + shape.mirror[e]]) - room[at.X + e]


@helper
def _find_lengths(room: Values, shape: Shape, at: Places, most: float, trials: int) -> None:
    """The longest steps that were found to keep X, and S, definite."""
    L, low_a, low_b, high_a, high_b, a, b = shape.length, 0.0, 0.0, most, most, most, most
    for _ in range(trials):
        for e in together(2 * L):
            room[at.F + e] = room[at.X + e] + (a if e < L else b) * room[at.dX + e]
        factorize(room, shape, at.F, at.pivots, 0)
        fits_a = is_definite(room, shape, at.pivots)
        fits_b = is_definite(room, shape, at.pivots + shape.degree)
        low_a, high_a = where(fits_a, a, low_a), where(fits_a, high_a, a)
        low_b, high_b = where(fits_b, b, low_b), where(fits_b, high_b, b)
        a, b = _next_trial(low_a, high_a, most), _next_trial(low_b, high_b, most)
    for k in together(2):
        room[at.lengths + k] = low_b if k else low_a


@helper
def _next_trial(low: float, high: float, most: float) -> float:
    """Most steps are long, so the first cut is slight. Later ones go deeper, until one fits."""
    return where(low > 0, (low + high) / 2, high * max(0.1, 0.75 * high / most))

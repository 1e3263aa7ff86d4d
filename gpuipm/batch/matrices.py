"""Small block-diagonal matrices for a team: products, Cholesky factors, inverses and solves.

A matrix is `length` numbers in a team's room, block after block and row after row. Each function
takes the places where its matrices begin. Scalar variables are blocks of order one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuipm.backend import Backend
from gpuipm.backend.arrays import count_up
from gpuipm.backend.fused import Ints, helper, sqrt
from gpuipm.backend.fused.teams import Values, summed, together, where

#: A pivot of H below this share of its diagonal entry belongs to a dependent constraint.
_LOST_PIVOT = 1e-14


class Shape(NamedTuple):
    """Tables for X's `degree` rows, then for S's after them, and then for the m rows of H."""

    length: int
    degree: int
    m: int
    widest: int
    #: For each row: where it starts, its place in its block, and the block's order.
    start: Ints
    place: Ints
    order: Ints
    #: For each entry of X: its row, and its mirror image.
    row: Ints
    mirror: Ints

    @classmethod
    def of(cls, backend: Backend, sizes: Sequence[int], m: int) -> "Shape":
        """A negative size is a diagonal block."""
        orders = np.array([k for n in sizes for k in ([n] if n > 0 else [1] * -n)])
        order, place = np.repeat(orders, orders), count_up(orders)
        start, length, own = np.cumsum(order) - order, int(order.sum()), np.arange(m)
        row = np.repeat(np.arange(len(order)), order)
        tables = (
            np.concatenate([start, start + length, m * own]),
            np.concatenate([place, place, own]),
            np.concatenate([order, order, np.full(m, m)]),
            row,
            start[row - place[row] + count_up(order)] + place[row],
        )
        placed = [backend.put(table.astype(np.int32)) for table in tables]
        return cls(length, len(order), m, int(orders.max()), *placed)


@helper
def multiply(room: Values, shape: Shape, P: Values, p: int, q: int, out: int) -> None:
    """out = Q P', for P in any array."""
    for e in together(shape.length):
        left, right = q + shape.start[shape.row[e]], p + shape.start[shape.row[shape.mirror[e]]]
        total = 0.0
        for k in range(shape.order[shape.row[e]]):
            total += room[left + k] * P[right + k]
        room[out + e] = total


@helper
def inner_product(room: Values, shape: Shape, P: Values, p: int, q: int) -> float:
    """<P, Q>."""
    total = 0.0
    for e in together(shape.length):
        total += P[p + e] * room[q + e]
    return summed(total)


@helper
def factorize(room: Values, shape: Shape, matrix: int, inverses: int, of_H: int) -> None:
    """Cholesky in place, of H or of X and S together, with the inverse of each diagonal entry.

    That is NaN where X or S is not definite, and zero for a dependent row of H.
    """
    first, rows = 2 * shape.degree if of_H else 0, shape.m if of_H else 2 * shape.degree
    for p in range(shape.m if of_H else shape.widest):
        for g in together(rows):
            below, own = shape.place[first + g] - p, matrix + shape.start[first + g]
            if below >= 0:
                pivot_row, total = own - below * shape.order[first + g], room[own + p]
                least = _LOST_PIVOT * total
                for k in range(p):
                    total -= room[own + k] * room[pivot_row + k]
                room[own + p] = total
                if below == 0:
                    inverse = 1 / sqrt(total)
                    room[inverses + g] = where(total > least, inverse, 0.0) if of_H else inverse
        for g in together(rows):
            below, own = shape.place[first + g] - p, matrix + shape.start[first + g]
            if below > 0:
                room[own + p] *= room[inverses + g - below]


@helper
def is_definite(room: Values, shape: Shape, inverses: int) -> float:
    """After `factorize`, for the `degree` rows whose inverses begin here."""
    total = 0.0
    for g in together(shape.degree):
        total += room[inverses + g]
    return 1.0 * (summed(total) < 1e300)


@helper
def invert(room: Values, shape: Shape, lower: int, inverses: int, spare: int, out: int) -> None:
    """out = inv(L L'), through inv(L') in `spare`."""
    for g in together(shape.degree):
        own, j, n = spare + shape.start[g], shape.place[g], shape.order[g]
        for i in range(n):
            total, other = 1.0 if i == j else 0.0, lower + shape.start[g] + (i - j) * n
            for k in range(j, i):
                total -= room[other + k] * room[own + k]
            room[own + i] = total * room[inverses + g + i - j]
    multiply(room, shape, room, spare, spare, out)


@helper
def solve_with_H(room: Values, m: int, lower: int, inverses: int, x: int) -> None:
    """Overwrite x with inv(L L') x."""
    for p in range(m):
        known = room[x + p] * room[inverses + p]
        for i in together(m - p):
            room[x + p + i] = (
                room[x + p + i] - room[lower + (p + i) * m + p] * known if i else known
            )
    for p in range(m - 1, -1, -1):
        known = room[x + p] * room[inverses + p]
        for i in together(p + 1):
            room[x + i] = room[x + i] - room[lower + p * m + i] * known if i < p else known

"""Small dense matrices for a team. Each is n * n numbers of the workspace, row after row."""

from collections.abc import Sequence

from gpuipm.backend.teams import (
    Int,
    Real,
    Sum,
    Variable,
    Vector,
    choose,
    grid,
    span,
    sqrt,
    subroutine,
    together,
)  # fmt: skip


@subroutine
def multiply(n: Int, A: Vector, B: Vector, out: Vector) -> None:
    """out = A B'. Four entries at a time halve the loads. For an odd n the last are found twice."""
    for down, across in grid((n + 1) // 2, (n + 1) // 2):
        rows, columns = ([2 * k, choose(2 * k + 1 < n, 2 * k + 1, 2 * k)] for k in (down, across))
        totals = [[Sum(), Sum()], [Sum(), Sum()]]
        for k in span(n):
            right = [B[j * n + k] for j in columns]
            for i, own in zip(rows, totals, strict=True):
                left = A[i * n + k]
                for total, value in zip(own, right, strict=True):
                    total.add(left * value)
        for i, own in zip(rows, totals, strict=True):
            for j, total in zip(columns, own, strict=True):
                out[i * n + j] = total.value


def factorize(n: Int, matrices: Sequence[Vector], inverses: Sequence[Vector]) -> Real:
    """M = L D L' for each matrix, side by side. Returns whether they are all definite.

    Only the lower triangle is read. It becomes L D, the upper one becomes L', and `inverses` 1 / D.
    """
    are_definite = Variable(1.0)
    for p in span(n):
        pivots = _less_products(n, matrices, p, p)
        scales = [1 / pivot for pivot in pivots]
        for pivot in pivots:
            are_definite.set(are_definite.value & (pivot > 0))
        for i in together(p + 1, n):
            for M, value, scale in zip(
                matrices, _less_products(n, matrices, i, p), scales, strict=True
            ):
                M[i * n + p], M[p * n + i] = value, value * scale
        for own, scale in zip(inverses, scales, strict=False):
            own[p] = scale
    return are_definite.value


def _less_products(n: Int, matrices: Sequence[Vector], i: Int, p: Int) -> list[Real]:
    totals = [Sum(M[i * n + p]) for M in matrices]
    for k in span(p):
        for M, total in zip(matrices, totals, strict=True):
            total.add(-(M[i * n + k] * M[k * n + p]))
    return [total.value for total in totals]


def invert(n: Int, M: Vector, pivots: Vector, spare: Vector, out: Vector) -> None:
    """out = inv(M) = V V', where V = inv(L') sqrt(inv(D)) is built in `spare`. M is destroyed."""
    factorize(n, [M], [pivots])
    for i in together(n):
        pivots[i] = sqrt(pivots[i])
    for j in together(n):
        row = spare[j * n :]
        for i in span(n):
            total = Sum(i.equals(j))
            for k in span(j, i):
                total.add(-(M[k * n + i] * row[k]))
            row[i] = total.value
        for i in span(j, n):
            row[i] *= pivots[i]
    multiply(n, spare, spare, out)

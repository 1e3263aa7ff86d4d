"""Small dense matrices for a team. Each is n * n numbers of the workspace, row after row."""

from collections.abc import Sequence

from gpuipm.loops.teams import (
    Int,
    Real,
    Sum,
    Variable,
    Vector,
    choose,
    grid,
    leave_unless,
    span,
    sqrt,
    subroutine,
    together,
    when,
    where,
)  # fmt: skip

#: Jacobi's method stops once the squares off the diagonal are this share of all; or after so many
#: sweeps.
_DIAGONAL, _MOST_SWEEPS = 1e-30, 20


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


def diagonalise(n: Int, M: Vector, vectors: Vector) -> None:
    """By Jacobi's rotations. M gets its eigenvalues on its diagonal, and `vectors` their rows."""
    for i, j in grid(n, n):
        vectors[i * n + j] = i.equals(j)
    for _ in span(_MOST_SWEEPS):
        off, whole = Sum(), Sum()
        for i, j in grid(n, n):
            whole.add(square := M[i * n + j] ** 2)
            off.add(where(i.equals(j), 0.0, square))
        leave_unless(is_open := off.value > _DIAGONAL * whole.value)
        for q in span(1, n):
            for p in span(q):
                _rotate(n, p, q, is_open, M, vectors)


def _rotate(n: Int, p: Int, q: Int, is_wanted: Real, M: Vector, vectors: Vector) -> None:
    """In the plane of p and q, so that M_pq becomes zero."""
    first, second, between = M[p * n + p], M[q * n + q], M[p * n + q]
    half = (second - first) / 2
    tangent = between / (abs(half) + sqrt(half * half + between * between) + 1e-300)
    tangent = where(is_wanted & (abs(between) > 1e-100), where(half < 0, -tangent, tangent), 0.0)
    cosine = (1 + tangent * tangent) ** -0.5
    sine = tangent * cosine

    def turned(rows: Vector, k: Int) -> tuple[Real, Real]:
        a, b = rows[p * n + k], rows[q * n + k]
        return cosine * a - sine * b, sine * a + cosine * b

    for k in together(n):
        vectors[p * n + k], vectors[q * n + k] = turned(vectors, k)
        with when(1 - k.equals(p) - k.equals(q)):
            M[p * n + k], M[q * n + k] = M[k * n + p], M[k * n + q] = turned(M, k)
        with when(k.equals(p)):
            M[p * n + p], M[q * n + q] = first - tangent * between, second + tangent * between
            M[p * n + q] = M[q * n + p] = where(is_wanted, 0.0, between)

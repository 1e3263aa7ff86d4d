"""Each operation's rate beside the same back end's GEMM or copy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.costs import timed
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.layout import Group
from gpuipm.sdp.model.terms import Terms, plan_schur

_ROUNDS = 5

#: A name, the operations or bytes of one call, their unit, and the call.
Case = tuple[str, float, str, Callable[[], object]]


@dataclass(frozen=True)
class Rate:
    """`share` is of GEMM's rate, or of a copy's."""

    operation: str
    rate: float
    unit: str
    share: float


def _cases(on: Backend, n: int) -> Iterator[Case]:
    """Operations are counted as performed: n^2 k for syrk, and two products for a congruence."""
    rng, big = np.random.default_rng(0), 5 * n

    def symmetric(*shape: int) -> Array:
        return on.symmetrize(on.put(rng.standard_normal(shape)))

    square, stacks, g = symmetric(1, big, big), symmetric(n, n, n)[:, None], symmetric(1, n, n)
    yield f"GEMM, order {big}", 2 * big**3, "GFLOP/s", lambda: on.matmul(square, square)
    single = square.astype(np.float32)
    yield "GEMM in float32", 2 * big**3, "GFLOP/s", lambda: on.matmul(single, single)
    target = on.xp.empty(stacks.shape)
    yield "copy", 2 * stacks.nbytes, "GB/s", lambda: target.__setitem__(..., stacks)

    B, H = on.congruence(g, stacks), on.xp.zeros((n, n))
    yield f"B B', n = m = {n}", n * B.size, "GFLOP/s", lambda: on.add_gram(H, B)
    yield f"congruence, n = m = {n}", 4 * n**4, "GFLOP/s", lambda: on.congruence(g, stacks)
    V = g[:, :, :8].copy()
    yield "update of rank 8", 32 * n**3, "GFLOP/s", lambda: on.sandwich(g, stacks, V)
    k, order = 64, 16
    tiles, roots = symmetric(n * k, order, order), symmetric(k, order, order)
    small = tiles.reshape(n, k, order, order)
    yield (
        "congruence, order 16",
        4 * order * small.size,
        "GFLOP/s",
        lambda: on.congruence(roots, small),
    )

    definite = square + 2 * big * on.xp.eye(big)
    many = on.matmul(tiles, transposed(tiles)) + on.xp.eye(order)
    lower, few = on.cholesky(definite), tiles[: 8 * n]
    assert lower is not None
    yield f"Cholesky, order {big}", big**3 / 3, "GFLOP/s", lambda: on.cholesky(definite)
    yield "Cholesky, order 16", order * many.size / 3, "GFLOP/s", lambda: on.cholesky(many)
    yield "triangular solve", big**3, "GFLOP/s", lambda: on.solve_triangular(lower, square)
    yield "inverse", 2 * big**3 / 3, "GFLOP/s", lambda: on.cholesky_inverse(lower)
    yield f"eigh, order {n} (9 n^3)", 9 * n**3, "GFLOP/s", lambda: on.eigh(g)
    yield "eigh, order 16 (9 n^3)", 9 * order * few.size, "GFLOP/s", lambda: on.eigh(few)

    rows = np.repeat(np.arange(10 * n * n), 8)
    columns = (rows + rng.integers(n, size=len(rows))) % (10 * n * n)
    matrix = on.put(Csr.from_triplets(rows, columns, np.ones(len(rows)), 10 * n * n))
    x = on.xp.ones(matrix.num_rows)
    yield (
        "sparse product",
        16 * len(rows) + 3 * x.nbytes,
        "GB/s",
        lambda: on.sparse_matmul(matrix, x),
    )
    ends, group = np.sort(rng.integers(n, size=(2, big)), axis=0), Group(np.arange(n)[None], 0)
    entries = Entries(np.arange(big), np.zeros(big, np.int64), ends[0], ends[1], np.ones(big))
    plan, out = on.put(plan_schur(Terms.of(entries, group), group, big)), on.xp.zeros((big, big))
    yield "sparse Schur entries", out.nbytes, "GB/s", lambda: on.add_sparse_schur(out, plan, g, g)


def measure(backend: Backend, n: int) -> list[Rate]:
    """Rounds are interleaved, so that all the operations see one machine."""
    cases = list(_cases(backend, n))
    times = np.min([[timed(backend, call) for *_, call in cases] for _ in range(_ROUNDS)], axis=0)
    reference: dict[str, float] = {}
    rates = []
    for (name, amount, unit, _), time in zip(cases, times, strict=True):
        rate = float(amount / time / 1e9)
        rates.append(Rate(name, rate, unit, rate / reference.setdefault(unit, rate)))
    return rates

"""Seeded problem generators, for documentation, tests and benchmarks."""

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.options import check_count
from gpuipm.sdp.problem import SDP

__all__ = ["dense_sdp"]


def dense_sdp(
    n: int, m: int, *, rank: int | None = None, identity: bool = True, seed: int = 0
) -> SDP:
    """A strictly feasible SDP of order n with m Gaussian constraint matrices.

    Args:
        n: The order of X.
        m: The number of constraints.
        rank: Plant an optimal X of this rank. By default C is Gaussian, b comes from a random
            definite X, and the optimal X has rank below sqrt(2 m).
        identity: Make A_1 = I, which fixes the trace and shows a strictly feasible y.
        seed: For `numpy.random.default_rng`.
    """
    return SDP(*dense_sdp_data(n, m, rank=rank, identity=identity, seed=seed))


def dense_sdp_data(
    n: int, m: int, *, rank: int | None = None, identity: bool = True, seed: int = 0
) -> tuple[Array, Array, Array]:
    """The C, A and b of `dense_sdp`."""
    check_count("n", n, least=1)
    check_count("m", m, least=1)
    rng = np.random.default_rng(seed)
    A = np.empty((m, n, n))
    for matrix in A:
        matrix[...] = _gaussian_symmetric(rng, n)
    if identity:
        A[0] = np.eye(n)
    rows = A.reshape(m, n * n)

    basis = CPU.eigh(_gaussian_symmetric(rng, n)[None])[1][0]
    x, s = rng.uniform(0.5, 1.5, (2, n))
    if rank is not None:
        check_count("rank", rank)
        x[rank:] = s[:rank] = 0
    X, S = (CPU.symmetrize(CPU.matmul(basis * d, basis.T)[None])[0] for d in (x, s))
    if identity and rank is None:
        C = _gaussian_symmetric(rng, n)
    else:  # With no fixed trace a Gaussian C would be unbounded, so a feasible y is planted.
        C = CPU.matmul(rows.T, rng.standard_normal(m) / np.sqrt(m)).reshape(n, n) - S
    return C, A, CPU.matmul(rows, X.ravel())


def _gaussian_symmetric(rng: np.random.Generator, n: int) -> Array:
    square = rng.standard_normal((n, n))
    return (square + square.T) / 2

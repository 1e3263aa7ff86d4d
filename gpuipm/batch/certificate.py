"""The checks of `sdp/certificate/points.py` for a chunk of problems, with no kernel of ours."""

import itertools
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.batch.problems import Chunk
from gpuipm.conic.certificate.leeway import AMPLE, SINGLE
from gpuipm.conic.certificate.rays import RAY_ROUNDING
from gpuipm.conic.certificate.rounding import DUST
from gpuipm.conic.restating.faces import NEAR_FACE
from gpuipm.sdp.certificate.own_terms import ROUNDING, own_errors

#: It lets a projection pass over constraints that repeat others.
_DAMPING = 1e-10


@dataclass(frozen=True)
class Points:
    """X and S as (k, L), and y as (k, m)."""

    X: Array
    S: Array
    y: Array


class Checker:
    """Its attributes are as those of `Scales`, with a first axis for the problems."""

    def __init__(self, backend: Backend, chunk: Chunk) -> None:
        self._backend, self._chunk, xp = backend, chunk, backend.xp
        rows = self._norms(chunk.A)
        self.rows = xp.where(rows == 0, 1.0, rows)
        self.max_b, self.max_c = self._largest(chunk.b), self._largest(chunk.C)

    def errors(self, points: Points) -> tuple[Array, Array, Array, Array]:
        """The two objectives; the six DIMACS errors, as (k, 6); and the largest by own terms."""
        xp, chunk, X, S, y = self._backend.xp, self._chunk, points.X, points.S, points.y
        p, d, gap = self._dot(chunk.C, X), self._dot(chunk.b, y), self._dot(X, S)
        beta, gamma, size = 1 + self.max_b, 1 + self.max_c, 1 + abs(p) + abs(d)
        primal, dual = self._apply(X) - chunk.b, self._adjoint(y) - chunk.C - S
        X_outside, S_outside = (xp.maximum(-self._lowest_by_cone(M), 0.0) for M in (X, S))
        errors = [
            self._norms(primal) / beta,
            X_outside.max(axis=1) / beta,
            self._norms(dual) / gamma,
            S_outside.max(axis=1) / gamma,
            (d - p) / size,
            gap / size,
        ]
        own = self._own_errors(points, abs(primal), X_outside, S_outside + self._sizes(dual))
        return p, d, xp.stack(errors, axis=1), own

    def _own_errors(self, points: Points, misses: Array, X_misses: Array, S_misses: Array) -> Array:
        """By the rule of `own_terms`, with the sums of |a_j x_j| left out, which is stricter.

        A problem that passes only with them goes to `solve_sdp`, which counts them.
        """
        xp, chunk, X_sizes = self._backend.xp, self._chunk, self._sizes(points.X)
        coefficients, constants = self._sizes(abs(chunk.A).sum(axis=1)), self._sizes(chunk.C)
        errors = [
            own_errors(misses, self.rows, abs(chunk.b), 0.0),
            own_errors(X_misses, xp.ones(1), xp.zeros(1), X_sizes),
            own_errors(S_misses, coefficients, constants, 0.0),
        ]
        return xp.concatenate(errors, axis=1).max(axis=1)

    def _sizes(self, flat: Array) -> Array:
        """The largest entry in each cone."""
        sizes = [M.max(axis=(1, 2))[:, None] if M.ndim == 3 else M for M in self._blocks(abs(flat))]
        return self._backend.xp.concatenate(sizes, axis=1)

    def y_rays(self, y: Array, tol: float) -> tuple[Array, Points]:
        """Where b'y < 0 with ample leeway, and A'y is definite beyond its rounding.

        Any other ray has to be made exact, which is left to `solve_sdp`.
        """
        d = self._dot(self._chunk.b, y)
        S = self._adjoint(y := y / -d[:, None])
        exposure = self._dot(1 + abs(self._chunk.b), abs(y)) + abs(S).sum(axis=1)
        holds = (d < 0) & (AMPLE * max(tol, SINGLE) * exposure < 1)
        holds &= self._lowest(S) > ROUNDING * self._dot(abs(y), self.rows)
        return holds, Points(self._backend.xp.zeros(S.shape), S, y)

    def X_rays(self, X: Array, tol: float) -> tuple[Array, Points]:
        """Where X, once projected on A(X) = 0, is definite, and <C, X> > 0 with ample leeway."""
        on, xp, chunk, m = self._backend, self._backend.xp, self._chunk, self.rows.shape[1]
        unit = xp.broadcast_to(chunk.A / self.rows[:, :, None], (len(X), m, X.shape[1])).copy()
        lower = on.cholesky(on.matmul(unit, unit.swapaxes(1, 2)) + _DAMPING * xp.eye(m))
        for _ in range(2):  # The second pass removes the first one's rounding and damping.
            if lower is not None:
                y = on.cholesky_solve(lower, (self._apply(X) / self.rows)[:, :, None])
                X = X - self._adjoint(y[:, :, 0] / self.rows)
        p = self._dot(chunk.C, X)
        X = xp.where(p[:, None] > 0, X / p[:, None], 0.0)
        terms = (abs(chunk.A) * abs(X)[:, None]).sum(axis=2)
        holds = (p > 0) & (abs(self._apply(X)) <= RAY_ROUNDING * terms).all(axis=1)
        holds &= AMPLE * max(tol, SINGLE) * self._dot(1 + abs(chunk.C), abs(X)) < 1
        holds &= self._lowest(X) > RAY_ROUNDING * self._norms(X)
        return holds, Points(X, xp.zeros(X.shape), xp.zeros((len(X), m)))

    def are_doubtful(self, X: Array, tol: float) -> Array:
        """Where `solve_sdp` may find a constraint of rounding, or a forced zero that X misses."""
        chunk, sizes = self._chunk, abs(self._chunk.A)
        parts = [np.eye(n).ravel() if n > 0 else np.ones(-n) for n in chunk.sizes]
        is_on_diagonal = self._backend.put(np.concatenate(parts))
        in_matrix = self._backend.put(np.repeat(np.array(chunk.sizes) > 1, list(map(len, parts))))
        whole, trace = sizes.sum(axis=2), (chunk.A * is_on_diagonal).sum(axis=2)
        is_tiny = (whole > 0) & (whole < DUST) & (abs(chunk.b) < DUST)
        is_diagonal = (abs(trace) >= (1 - DUST) * whole) & ((sizes * in_matrix).sum(axis=2) > 0)
        is_unused = (sizes.sum(axis=1) + abs(chunk.C) == 0) & (is_on_diagonal * in_matrix > 0)
        are_doubtful = is_tiny.any(axis=1) | is_unused.any(axis=1)
        if (is_forcing := is_diagonal & (chunk.b == 0)).any():
            forced = self._blocks((sizes * is_forcing[:, :, None]).sum(axis=1))
            missed = is_forcing.any(axis=1) & ((chunk.b == 0).sum(axis=1) > 1)  # It may force more.
            for zeros, M in zip(forced, self._blocks(abs(X)), strict=True):
                if M.ndim == 3:
                    rows = M * (zeros.sum(axis=2, keepdims=True) > 0)
                    missed = missed | (rows.max(axis=(1, 2)) > NEAR_FACE * tol)
            are_doubtful = are_doubtful | missed
        return are_doubtful

    def _apply(self, X: Array) -> Array:
        A, einsum = self._chunk.A, self._backend.xp.einsum
        return einsum("jl,kl->kj", A[0], X) if len(A) == 1 else einsum("kjl,kl->kj", A, X)

    def _adjoint(self, y: Array) -> Array:
        A, einsum = self._chunk.A, self._backend.xp.einsum
        return einsum("jl,kj->kl", A[0], y) if len(A) == 1 else einsum("kjl,kj->kl", A, y)

    def _blocks(self, flat: Array) -> list[Array]:
        return split_blocks(flat, self._chunk.sizes)

    def _lowest(self, flat: Array) -> Array:
        return self._lowest_by_cone(flat).min(axis=1)

    def _lowest_by_cone(self, flat: Array) -> Array:
        """Each least eigenvalue; minus infinity where an entry is not finite."""
        backend, xp = self._backend, self._backend.xp
        is_finite = xp.isfinite(flat).all(axis=1)
        blocks = self._blocks(xp.where(is_finite[:, None], flat, 0.0))
        least = [backend.eigvalsh(M)[:, :1] if M.ndim == 3 else M for M in blocks]
        return xp.where(is_finite[:, None], xp.concatenate(least, axis=1), -np.inf)

    def _dot(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=-1)

    def _norms(self, a: Array) -> Array:
        return self._backend.xp.sqrt(self._dot(a, a))

    def _largest(self, a: Array) -> Array:
        return abs(a).max(axis=-1) if a.shape[-1] else self._backend.xp.zeros(len(a))


def split_blocks(flat: Array, sizes: tuple[int, ...]) -> list[Array]:
    """(k, L) as a (k, n, n) for each matrix block, and a (k, n) for each diagonal one."""
    starts = itertools.accumulate((n * n if n > 0 else -n for n in sizes), initial=0)
    parts = (flat[:, start:end] for start, end in itertools.pairwise(starts))
    return [M.reshape(len(M), n, n) if n > 0 else M for M, n in zip(parts, sizes, strict=True)]

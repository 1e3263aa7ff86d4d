"""Lemma 25: a larger problem with a known central point, whose solution nearly solves ours."""

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.errors import InputError
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.equations.cholesky import factorize, gram_matrix
from gpuipm.sdp.model.model import Point

#: A combination of the A_i bounds X if its least eigenvalue is this share of its largest.
_DEFINITE = 1e-3


class Embedding:
    """All blocks in one matrix of order n + 2, with X scaled by 1 / R and C by delta / L.

        A_i -> diag(A_i, 0, b_i / R - tr A_i),   A_(m+1) = diag(I, 1, 0),
        C -> diag(C delta / L, 0, -1),           b -> (b / R, n + 1).

    X = I and y = (0, ..., 0, 1) are feasible for it, and nearly central at eta = 1.
    """

    def __init__(self, problem: Form, backend: Backend, delta: float, radius: float | None) -> None:
        """`backend` must be the one whose arrays the problem holds."""
        if len(problem.columns):
            raise InputError("short-step takes no free variables: use another method")
        self._backend, self._layout = backend, CallerLayout(problem.sizes)
        xp, m, n = backend.xp, len(problem.b), len(self._layout.block)
        backend.require_memory(24 * (m + 2) * (n + 2) ** 2, "short-step's dense matrices")
        matrices = self._dense(problem, n)
        C, A = matrices[0], matrices[1:]
        traces = A.diagonal(0, 1, 2).sum(axis=1)
        self.radius = (
            _derive_radius(backend, A[:m], problem.b, traces[:m]) if radius is None else radius
        )
        self._cost_scale = delta / (float(abs(backend.eigvalsh(C[None])).max()) or 1.0)

        C *= self._cost_scale
        C[n + 1, n + 1] = -1
        A[:m, n + 1, n + 1] = problem.b / self.radius - traces[:m]
        A[m, : n + 1, : n + 1] = xp.eye(n + 1)
        rows, columns = xp.nonzero(xp.triu(C))
        cost = Entries(xp.full(len(rows), COST), 0 * rows, rows, columns, C[rows, columns])
        b = xp.concatenate([problem.b / self.radius, xp.full(1, n + 1.0)])
        self.problem = Form((n + 2,), cost, b, stacks={0: A})

    def restore(self, point: Point) -> Solution:
        """The original problem's X, y and S, in the caller's layout."""
        xp, order = self._backend.xp, len(self._layout.block) + 2
        rows, columns = np.nonzero(self._layout.cone[:, None] == self._layout.cone)
        inside = self._backend.put(rows * order + columns)
        y, S = point.y[:-1] / self._cost_scale, point.S[inside] / self._cost_scale
        return Solution(self.radius * point.X[inside], xp.zeros(0), y, S, xp.zeros(0))

    def _dense(self, problem: Form, n: int) -> Array:
        """C, the A_i and a last zero matrix, each with two more rows and columns."""
        entries = problem.entries
        matrices = self._backend.xp.zeros((len(problem.b) + 2, n + 2, n + 2))
        rows, columns = self._layout.indices(entries)
        matrices[entries.matrix - COST, rows, columns] = entries.value
        matrices[entries.matrix - COST, columns, rows] = entries.value
        for block, stack in problem.stacks.items():
            first = int(self._layout.first_index[block])
            span = slice(first, first + stack.shape[-1])
            matrices[1:-1, span, span] = stack
        return matrices


def _derive_radius(backend: Backend, A: Array, b: Array, traces: Array) -> float:
    """If sum y_i A_i >= lambda I with lambda > 0, then |X| <= tr X <= b'y / lambda."""
    rows = A.reshape(len(A), A.shape[-1] ** 2)
    y = factorize(backend, lambda: gram_matrix(backend, rows), shift=1e-13).solve(traces)
    values = backend.eigvalsh(backend.matmul(rows.T, y).reshape(A.shape[1:])[None, :-2, :-2])
    lowest, highest, bound = backend.floats(values.min(), values.max(), backend.dot(b, y))
    if not lowest > _DEFINITE * abs(highest):
        raise InputError(
            "short-step needs a bound on the norm of every feasible X, and the constraints do "
            "not fix the trace: pass radius=R (--radius on the command line)"
        )
    return bound / lowest if bound > 0 else 1.0

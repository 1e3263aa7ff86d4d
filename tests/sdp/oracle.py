"""Problems as plain dense arrays, and a checker that shares no code with the package."""

import gzip
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

import gpuipm
from gpuipm.arrays import to_host


def lowest(block):
    return block.min() if block.ndim == 1 else np.linalg.eigvalsh(block)[0]


@dataclass
class Data:
    """Blocks (C, A), with A of shape (m, n, n) or (m, n); b; and free variables (c, F)."""

    blocks: list
    b: np.ndarray
    free: tuple = field(default=None)

    def __post_init__(self):
        self.b = np.asarray(self.b, dtype=float)
        m = len(self.b)
        self.blocks = [
            (np.asarray(C, float), np.asarray(A, float).reshape(m, *np.shape(C)))
            for C, A in self.blocks
        ]
        c, F = self.free or ([], [])
        self.free = np.asarray(c, float), np.asarray(F, float).reshape(m, len(c))

    def problem(self, *, sparse=False):
        def convert(A):
            if not sparse or not len(A):
                return A
            return (
                scipy.sparse.csr_array(A) if A.ndim == 2 else list(map(scipy.sparse.coo_array, A))
            )

        blocks = [(C, convert(A)) for C, A in self.blocks]
        return gpuipm.SDP.from_blocks(blocks, self.b, free=self.free)

    def scaled(self, cost=1.0, rows=1.0, b=1.0):
        rows = np.broadcast_to(rows, self.b.shape)
        blocks = [(cost * C, (A.T * rows).T) for C, A in self.blocks]
        return Data(blocks, b * rows * self.b, (cost * self.free[0], rows[:, None] * self.free[1]))

    def combined(self, weights, shift=0.0):
        """The constraints replaced by the combinations in the rows of `weights`."""
        blocks = [(C, np.tensordot(weights, A, 1)) for C, A in self.blocks]
        return Data(blocks, weights @ self.b + shift, (self.free[0], weights @ self.free[1]))

    def apply(self, X, free):
        pairs = list(zip(self.blocks, X, strict=True))
        image = sum(np.tensordot(A, x, x.ndim) for (_, A), x in pairs) + self.free[1] @ free
        return sum(np.vdot(C, x) for (C, _), x in pairs) + self.free[0] @ free, image

    def adjoint(self, y):
        return [np.tensordot(y, A, 1) for _, A in self.blocks], y @ self.free[1]

    def errors(self, X, free, y, S):
        (p, image), (sums, free_sums) = self.apply(X, free), self.adjoint(y)
        costs, d = [C for C, _ in self.blocks], self.b @ y
        beta = 1 + abs(self.b).max(initial=0)
        gamma = 1 + max(abs(C).max(initial=0) for C in [*costs, self.free[0]])
        dual = [t - C - s for t, C, s in zip(sums, costs, S, strict=True)] + [
            free_sums - self.free[0]
        ]
        return [
            np.linalg.norm(image - self.b) / beta,
            -min([0, *map(lowest, X)]) / beta,
            np.linalg.norm(np.concatenate(dual, axis=None)) / gamma,
            -min([0, *map(lowest, S)]) / gamma,
            (d - p) / (1 + abs(p) + abs(d)),
            sum(map(np.vdot, X, S)) / (1 + abs(p) + abs(d)),
        ]

    def verify(self, result, status="optimal", tol=1e-7):
        """Assert that the result has this status, and that its arrays prove it."""
        assert result.status == status
        X, S = ([to_host(block) for block in blocks] for blocks in (result.X, result.S))
        free, y = to_host(result.free), to_host(result.y)
        assert [x.shape for x in X] == [s.shape for s in S] == [C.shape for C, _ in self.blocks]
        if status == "primal_infeasible":
            sums, free_sums = self.adjoint(y)
            assert np.isclose(self.b @ y, -1)
            assert min([0, *map(lowest, sums)]) >= -1e-8
            assert np.linalg.norm(free_sums) <= 1e-8
        elif status == "dual_infeasible":
            p, image = self.apply(X, free)
            assert np.isclose(p, 1)
            assert min([0, *map(lowest, X)]) >= -1e-8
            assert np.linalg.norm(image) <= 1e-8
        else:
            errors = self.errors(X, free, y, S)
            rounding = 4e-16 * max([0, *(abs(block).max() for block in S)])
            np.testing.assert_allclose(result.errors, errors, rtol=1e-3, atol=2e-9 + rounding)
            assert np.isclose(result.objective, self.apply(X, free)[0], rtol=1e-9, atol=1e-12)
            if status != "unknown":
                assert max(map(abs, errors)) <= (1.02 * tol if status == "optimal" else 1e-4)


def read_plain(path):
    """A naive reader, for tidy SDPA sparse files."""
    raw = path.read_bytes()
    text = (gzip.decompress(raw) if path.suffix == ".gz" else raw).decode()
    lines = [line for line in text.splitlines() if not line.startswith(("*", '"'))]
    rows = [line.translate(str.maketrans(",{}", "   ")).split() for line in lines]
    m, sizes = int(rows[0][0]), [int(n) for n in rows[2]]
    blocks = [np.zeros((m + 1, n, n) if n > 0 else (m + 1, -n)) for n in sizes]
    for *indices, value in rows[4:]:
        matrix, block, i, j = map(int, indices)
        target = blocks[block - 1][matrix]
        target[(i - 1, j - 1)[: target.ndim]] = target[(j - 1, i - 1)[: target.ndim]] = float(value)
    return Data([(block[0], block[1:]) for block in blocks], [float(v) for v in rows[3]])

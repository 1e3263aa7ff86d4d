"""H_jk = tr[P A_j P A_k] for dense constraints, as the Gram product B B'."""

import math

from gpuipm import deadline
from gpuipm.arrays import Array
from gpuipm.backend.base import Backend


def add_dense_hessian(backend: Backend, out: Array, stacks: Array, g: Array) -> None:
    """Add B B' to `out`, where B_j = svec(G' A_j G) and P = G G'.

    `stacks` has shape (m, k, n, n). If B is larger than the back end's workspace, it is built
    a few columns at a time: by blocks, and within a large block by rows of G' A_j G.
    """
    m, k, n, _ = stacks.shape
    room = backend.workspace_bytes() // (8 * max(m, 1))
    blocks = room // (n * (n + 1) // 2)
    for start in range(0, k, max(blocks, 1)):
        part = slice(start, start + max(blocks, 1))
        deadline.check(m * (m + n) * g[part].size)
        if blocks:
            backend.add_gram(out, backend.congruence(g[part], stacks[:, part]))
        else:
            _add_by_panels(backend, out, stacks[:, part], g[part], max(1, room // n))


def _add_by_panels(backend: Backend, out: Array, stacks: Array, g: Array, width: int) -> None:
    """A panel of rows, cut at the diagonal: what lies to its left counts twice by symmetry."""
    for start in range(0, g.shape[-1], width):
        deadline.check(stacks.size * width)
        columns = g[:, :, : start + width].copy()
        panel = columns[:, :, start:].copy()
        columns[:, :, :start] *= math.sqrt(2)
        backend.add_gram(out, backend.sandwich(columns, stacks, panel).reshape(len(out), -1))

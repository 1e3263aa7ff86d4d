"""Over-relaxed coordinate ascent on V (after the mixing method of Wang, Chang and Kolter).

With the other rows held, the best v_i is the direction g of (C V)_i. The row moves to the direction
of v_i + omega (g - v_i), which raises the objective for any omega between 0 and 2. Rows of one
colour have no entry of C between them, so they move at the same time.
"""

import numpy as np

from gpuipm.arrays import count_up
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.loops.compiled import tiered
from gpuipm.loops.fused import Floats, Longs, fused, sqrt


class Sweeps:
    """For a host matrix -C with a zero diagonal."""

    def __init__(self, backend: Backend, minus_C: Csr) -> None:
        self._backend, (pointers, columns, values) = backend, minus_C.arrays
        n, self._colours = minus_C.num_rows, []
        colour = np.full(n, n)
        _colour_greedily(pointers, columns, colour, np.full(n + 1, -1))
        order = np.argsort(colour, kind="stable")
        for nodes in np.split(order, np.cumsum(np.bincount(colour))[:-1]):
            lengths = pointers[nodes + 1] - pointers[nodes]
            entries = np.repeat(pointers[nodes], lengths) + count_up(lengths)
            rows = Csr(np.append(0, np.cumsum(lengths)), columns[entries], -values[entries])
            self._colours.append((backend.put(nodes), backend.put(rows)))

    def run(self, V: Array, omega: float) -> None:
        """Move every row of V once."""
        for nodes, rows in self._colours:
            pulls = self._backend.sparse_matmul(rows, V)
            self._backend.each(_relax, len(nodes), nodes, pulls, V, V.shape[1], omega)


@tiered
def _colour_greedily(pointers: Array, columns: Array, colour: Array, taken_by: Array) -> None:
    for node in range(len(colour)):
        for entry in range(pointers[node], pointers[node + 1]):
            taken_by[colour[columns[entry]]] = node
        colour[node] = 0
        while taken_by[colour[node]] == node:
            colour[node] += 1


@fused()
def _relax(k: int, nodes: Longs, pulls: Floats, V: Floats, rank: int, omega: float) -> None:
    own, row, square, along, length = k * rank, nodes[k] * rank, 0.0, 0.0, 0.0
    for a in range(rank):
        square += pulls[own + a] * pulls[own + a]
        along += pulls[own + a] * V[row + a]
        length += V[row + a] * V[row + a]
    if square > 0:
        new, old = omega / sqrt(square), 1 - omega
        scale = 1 / sqrt(omega * omega + 2 * new * old * along + old * old * length)
        for a in range(rank):
            V[row + a] = scale * (new * pulls[own + a] + old * V[row + a])

"""A graph whose Laplacian is wanted for one set of weights after another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import to_host
from gpuipm.backend.cpu.sorting import host_csr
from gpuipm.backend.structures import Csr
from gpuipm.laplacian.elimination import Eliminator


@dataclass(frozen=True)
class Laplacian:
    """(L x)_i = sum_j w_ij (x_i - x_j) + ground_i x_i, and an approximate inverse."""

    backend: Backend
    adjacency: Csr
    ground: Array
    precondition: Callable[[Array], Array]

    def times(self, x: Array) -> Array:
        """L x."""
        return self.backend.laplacian_product(self.adjacency, self.ground, x)


class Graph:
    """n vertices, and edges between distinct ones. Parallel edges add up."""

    def __init__(self, backend: Backend, n: int, tails: Array, heads: Array) -> None:
        """`tails` and `heads` are on the host."""
        self._backend, self._eliminator = backend, Eliminator(n, tails, heads)
        edges = np.tile(np.arange(len(tails)), 2)
        self._edges = backend.put(
            host_csr(np.append(tails, heads), np.append(heads, tails), edges, n)
        )

    def laplacian(
        self, weights: Array, ground: Array, *, like: Laplacian | None = None
    ) -> Laplacian:
        """Prepare to solve. With `like`, borrow its preconditioner, whose weights must be close.

        The factorisation runs on the host. Everything that a solve repeats is on the back end.
        """
        adjacency = Csr(self._edges.pointers, self._edges.columns, weights[self._edges.values])
        if like is not None:
            return Laplacian(self._backend, adjacency, ground, like.precondition)
        # Rounding can leave a ground below zero, which the factor must not see.
        factor = self._eliminator.factorize(to_host(weights), np.maximum(to_host(ground), 0.0))
        return Laplacian(self._backend, adjacency, ground, self._backend.preconditioner(factor))

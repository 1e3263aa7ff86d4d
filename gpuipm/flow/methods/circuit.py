"""Edges as an electrical circuit on a back end, with the source's and sink's potentials fixed."""

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.cpu.sorting import host_csr
from gpuipm.laplacian.cg import conjugate_gradients
from gpuipm.laplacian.graph import Graph, Laplacian

#: A solve that needs more iterations than this has met rounding, and more would not help.
_MAX_ITERATIONS = 100


class Circuit:
    """Nodes 0 to n - 1 conserve flow; n is the source and n + 1 the sink."""

    def __init__(self, backend: Backend, n: int, tails: Array, heads: Array) -> None:
        """`tails` and `heads` are on the host."""
        self.backend, self.n = backend, n
        self.tails, self.heads = backend.put(tails), backend.put(heads)
        #: Conjugate gradient iterations so far.
        self.iterations = 0
        count, inner = len(tails), np.maximum(tails, heads) < n
        self._inner = backend.put(np.flatnonzero(inner))
        self._graph = Graph(backend, n, tails[inner], heads[inner])
        ends, signs = np.append(tails, heads), np.repeat([1.0, -1.0], count)
        self._incidence = backend.put(host_csr(ends, np.tile(np.arange(count), 2), signs, n + 2))
        grounded = np.flatnonzero(~inner & (np.minimum(tails, heads) < n))
        owner = np.minimum(tails, heads)[grounded]
        self._ground = backend.put(host_csr(owner, grounded, np.ones(len(owner)), n))

    def outflow(self, flow: Array) -> Array:
        """The net flow out of each node, the terminals too."""
        return self.backend.sparse_matmul(self._incidence, flow)

    def drop(self, potentials: Array) -> Array:
        """The fall in potential along each edge."""
        return potentials[self.tails] - potentials[self.heads]

    def laplacian(self, conductance: Array, *, like: Laplacian | None = None) -> Laplacian:
        """Prepare to solve for these conductances."""
        ground = self.backend.sparse_matmul(self._ground, conductance)
        return self._graph.laplacian(conductance[self._inner], ground, like=like)

    def balance(
        self, laplacian: Laplacian, flow: Array, allowed: float, share: float = 0.0
    ) -> Array:
        """Potentials, zero at the terminals, whose current cancels a flow's imbalance.

        The imbalance that is left sums to at most `allowed`, or to this `share` of what there was.
        """
        xp, imbalance = self.backend.xp, -self.outflow(flow)[: self.n]
        if share:
            allowed = max(allowed, share * float(abs(imbalance).sum()))
        x, used = conjugate_gradients(
            laplacian, imbalance, lambda r: abs(r).sum(), allowed, _MAX_ITERATIONS
        )
        self.iterations += used
        return xp.concatenate([x, xp.zeros(2)])

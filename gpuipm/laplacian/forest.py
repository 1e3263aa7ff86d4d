"""Solving exactly on a forest, by eliminating leaves. That is sequential, so it is on the host."""

from typing import Any

import numpy as np

from gpuipm.backend import Array
from gpuipm.loops.compiled import tiered


class Forest:
    """For a symmetric SciPy matrix of weights with no cycle. No weight is ever subtracted."""

    def __init__(self, links: Any, ground: Array) -> None:
        n = len(ground)
        self._arrays = np.empty(n, np.int64), np.full(n, -1), np.zeros(n), ground.copy()
        _eliminate(
            links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data, *self._arrays
        )

    def solve(self, b: Array) -> Array:
        """inv(L) b."""
        x = b.copy()
        _substitute(*self._arrays, x)
        return x


@tiered
def _eliminate(
    pointers: Array, columns: Array, weights: Array,
    order: Array, parent: Array, share: Array, pivot: Array,
) -> None:  # fmt: skip
    """`pivot` starts as the ground, and `share` is first the weight to the parent."""
    size, done = 0, 0
    for root in range(len(order)):
        if parent[root] < 0:
            parent[root], order[size], size = root, root, size + 1
        while done < size:
            node, done = order[done], done + 1
            for entry in range(pointers[node], pointers[node + 1]):
                child = columns[entry]
                if parent[child] < 0:
                    parent[child], share[child], order[size] = node, weights[entry], child
                    size += 1
    for k in range(len(order) - 1, -1, -1):
        node = order[k]
        leak, pivot[node] = pivot[node], pivot[node] + share[node]
        share[node] = share[node] / pivot[node] if pivot[node] else 0.0
        pivot[parent[node]] += share[node] * leak


@tiered
def _substitute(order: Array, parent: Array, share: Array, pivot: Array, x: Array) -> None:
    for k in range(len(order) - 1, -1, -1):
        x[parent[order[k]]] += share[order[k]] * x[order[k]]
    for node in order:
        x[node] = (x[node] / pivot[node] if pivot[node] else 0.0) + share[node] * x[parent[node]]

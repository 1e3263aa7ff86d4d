"""Each solver from end to end, on problems whose size follows one order."""

import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import gallery, lazy
from gpuipm.batch.solve import solve_sdp_batch
from gpuipm.conic.sdps.solve import solve_sdp
from gpuipm.discrepancy.solve import minimize_discrepancy
from gpuipm.flow.solve import max_flow
from gpuipm.interfaces.graphs import lovasz_theta, max_cut
from gpuipm.laplacian.solve import solve_laplacian

_csgraph = lazy.module("scipy.sparse.csgraph")
#: Two answers to one problem agree to this. Two searches for signs may take different courses.
_AGREEMENT, _SEARCHES_AGREEMENT = 1e-5, 0.25


@dataclass(frozen=True)
class Case:
    """`solve` takes a value of `backend`, and returns one number of the answer."""

    name: str
    solve: Callable[[str], Any]
    agreement: float = _AGREEMENT

    def run(self, backend: str) -> tuple[float, float]:
        """The seconds of a second run, since the first may compile; and the answer."""
        self.solve(backend)
        start = time.perf_counter()
        answer = float(self.solve(backend))
        return time.perf_counter() - start, answer


def cases(order: int) -> Iterator[Case]:
    """At the default order, each takes about a second on two cores."""
    rng, n, m = np.random.default_rng(0), order * 2 // 3, order // 3

    def graph(nodes: int, degree: float) -> Any:
        half = np.triu(rng.random((nodes, nodes)) < degree / nodes, 1)
        return scipy.sparse.csr_array(1.0 * (half | half.T))

    dense, sparse, crowded = gallery.dense_sdp(n, m), graph(2 * order, 8), graph(n, n / 3)
    yield Case(f"dense SDP, n = {n}, m = {m}", lambda on: solve_sdp(dense, backend=on).objective)
    bound = functools.partial(max_cut, sparse, method="primal-dual")
    yield Case(f"max-cut SDP, n = {2 * order}", lambda on: bound(backend=on).bound)
    theta = functools.partial(lovasz_theta, crowded, method="splitting", tol=1e-6)
    yield Case(f"theta by splitting, n = {n}", lambda on: theta(backend=on))

    C = rng.standard_normal((order * order // 9, 6, 6))
    batch = functools.partial(
        solve_sdp_batch,
        C + C.swapaxes(1, 2),
        np.eye(6)[:, None] * np.eye(6)[:, :, None],
        np.ones(6),
    )
    yield Case(f"{len(C)} SDPs, n = m = 6", lambda on: batch(backend=on).objective.sum())

    network, source, sink = gallery.grid_network(order, order)
    flow = functools.partial(max_flow, network, source, sink, method="primal-dual")
    yield Case(f"maximum flow, {network.num_arcs} arcs", lambda on: flow(backend=on).value)
    W = scipy.sparse.csr_array(
        (1.0 * network.capacities, (network.tails, network.heads)), (sink + 1,) * 2
    )
    L = _csgraph.laplacian(W + W.T).tocsr()
    b = L @ rng.standard_normal(sink + 1)
    yield Case(
        f"Laplacian, {len(b)} nodes", lambda on: (solve_laplacian(L, b, backend=on).x * b).sum()
    )

    signs = functools.partial(minimize_discrepancy, gallery.random_signs(order, order))
    yield Case(f"signs, n = {order}", lambda on: signs(backend=on).discrepancy, _SEARCHES_AGREEMENT)

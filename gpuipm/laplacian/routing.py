"""Sending a residual to the ground exactly, as a flow that need not be electrical.

From the coarsest level down, each edge takes its share of the flow on the coarse edge that it is
part of. What that leaves at the nodes of a cluster sums to zero, and goes to the cluster's root
along the heaviest edges. Flows are kept as *slopes*, which are flows over weights.
"""

from typing import NamedTuple

from gpuipm.backend import Array, Backend
from gpuipm.laplacian.aggregation import Clusters, Laplacian
from gpuipm.loops.fused import Floats, Ints, fused, helper, run_of


class Route(NamedTuple):
    """One level's flow. The slope of an entry is given by `slope_of`."""

    #: For each entry, the slope that it has from the coarser levels.
    inherited: Floats
    #: For each node: the slope of its ground; and its parent or -1, with the slope to that.
    leak: Floats
    parent: Ints
    pull: Floats


@helper
def slope_of(route: Route, entry: int, i: int, j: int) -> float:
    """For the entry in row i and column j."""
    up = route.pull[i] if route.parent[i] == j else 0.0
    return route.inherited[entry] + up - (route.pull[j] if route.parent[j] == i else 0.0)


def electrical(backend: Backend, L: Laplacian, potentials: Array) -> Route:
    """The current that these potentials drive."""
    xp, n = backend.xp, len(L.ground)
    route = Route(xp.empty(len(L.columns)), potentials, xp.empty(n, dtype="int32"), potentials)
    backend.each(_follow_potentials, n, L, route)
    return route


def refined(
    backend: Backend, L: Laplacian, r: Array, clusters: Clusters, coarse_L: Laplacian, coarse: Route
) -> Route:
    """A flow that leaves each node by r, from one that leaves each cluster by its sum of r."""
    xp, n = backend.xp, len(r)
    route, left = (
        Route(xp.empty(len(L.columns)), xp.empty(n), clusters.parent, xp.empty(n)),
        xp.empty(n),
    )
    backend.each(_inherit, n, L, r, clusters, coarse_L.runs.pointers, coarse, route, left)
    backend.each(_gather, clusters.size, clusters, left, route.pull)
    return route


@fused()
def _follow_potentials(i: int, L: Laplacian, route: Route) -> None:
    for e in run_of(L.runs, i):
        route.inherited[e] = route.leak[i] - route.leak[L.columns[e]]
    route.parent[i] = -1


@fused()
def _inherit(
    i: int,
    L: Laplacian,
    r: Floats,
    clusters: Clusters,
    starts: Ints,
    coarse: Route,
    route: Route,
    left: Floats,
) -> None:
    own, none, total = clusters.label[i], clusters.size, 0.0
    leak = coarse.leak[own] if own < none else 0.0
    for e in run_of(L.runs, i):
        other, slope = clusters.columns[e], 0.0
        if own == none or other == none:
            slope = leak - (coarse.leak[other] if other < none else 0.0)
        elif own != other:
            slope = slope_of(coarse, starts[own] + clusters.places[e], own, other)
        route.inherited[e] = slope
        total += L.weights[e] * slope
    if own == none and L.ground[i] > 0:
        leak = (r[i] - total) / L.ground[i]
    route.leak[i], route.pull[i], left[i] = leak, 0.0, r[i] - total - L.ground[i] * leak


@fused()
def _gather(c: int, clusters: Clusters, left: Floats, pull: Floats) -> None:
    for k in range(clusters.runs.pointers[c], clusters.runs.pointers[c + 1]):
        i = clusters.members[k]
        amount = left[i]
        while clusters.parent[i] >= 0:
            pull[i] += amount / clusters.parent_weight[i]
            i = clusters.parent[i]

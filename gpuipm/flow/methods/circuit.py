"""Edges as an electrical circuit on a back end, with the source's and sink's potentials fixed."""

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.flow.incidence import Incidence
from gpuipm.laplacian.aggregation import Laplacian
from gpuipm.laplacian.multigrid import Multigrid, Norm
from gpuipm.laplacian.routing import Route, slope_of
from gpuipm.loops.fused import Floats, Ints, Singles, fused, run_of

#: A solve that needs more iterations than this has met rounding, and more would not help.
_MAX_ITERATIONS = 100
#: Conductances are held in float32, and so must be at least this.
LEAST_CONDUCTANCE = 1e-36


class Circuit:
    """Nodes 0 to n - 1 conserve flow; n is the source and n + 1 the sink."""

    def __init__(self, backend: Backend, n: int, node_at: Ints, graph: Incidence) -> None:
        """The arguments are on the host."""
        xp, self.backend, self.n = backend.xp, backend, n
        self.node_at, self.graph = backend.put(node_at), graph.on(backend)
        #: Conjugate gradient iterations so far.
        self.iterations = 0
        lengths, self._imbalance = xp.empty(n, dtype=np.int32), xp.empty(n)
        backend.each(_count_inner, n, self.graph, n, lengths)
        pointers = backend.offsets(lengths)
        columns, self._edges = (xp.empty(int(pointers[n]), dtype=np.int32) for _ in range(2))
        weights = xp.empty(len(columns), dtype=np.float32)
        self._L = Laplacian(backend.runs(pointers), columns, weights, xp.empty(n))
        backend.each(_list_inner, n, self.graph, n, self._L, self._edges)
        self._solver: Multigrid | None = None

    def outflow(self, flow: Array) -> Array:
        """The net flow out of each node but the terminals."""
        out = self.backend.xp.empty(self.n)
        self.backend.each(_net_flow, self.n, self.graph, flow, 1.0, out)
        return out

    def drop(self, potentials: Array) -> Array:
        """The fall in potential along each edge."""
        at_ends = potentials[self.node_at]
        return at_ends[::2] - at_ends[1::2]

    def set_conductances(self, conductance: Singles, *, are_close: bool = False) -> None:
        """Prepare to solve. If they `are_close` to the last ones, their coarse graphs serve."""
        backend, L = self.backend, self._L
        backend.each(_weigh, len(L.weights), conductance, self._edges, L.weights)
        backend.each(_ground, self.n, self.graph, self.n, conductance, L.ground)
        if self._solver is None or not are_close:
            self._solver = None  # Its memory is needed.
            self._solver = Multigrid(backend, L)

    def balance(
        self, flow: Array, potentials: Array, *, share: float = 0.0, energy: float | None = None
    ) -> Array:
        """Add to the potentials a change whose current cancels a flow's imbalance, and return them.

        What is left sums to at most this `share` of what there was; or has at most this `energy`.
        """
        assert self._solver is not None
        self.backend.each(_net_flow, self.n, self.graph, flow, -1.0, self._imbalance)
        norm = Norm.SUM if energy is None else Norm.ENERGY
        arguments = self._imbalance, potentials, energy or 0.0, _MAX_ITERATIONS
        self.iterations += self._solver.solve(*arguments, norm=norm, share=share)
        return potentials

    def mend(self, falls: Array) -> None:
        """Write, for each edge, a further fall whose current cancels all that `balance` left."""
        assert self._solver is not None
        route = self._solver.route_residual()
        self.backend.each(
            _read_route, self.n, self.graph, self.n, self._L.runs.pointers, route, falls
        )


@fused()
def _read_route(
    i: int, graph: Incidence, n: int, starts: Ints, route: Route, falls: Floats
) -> None:
    entry = starts[i]
    for place in range(graph.runs.pointers[i], graph.runs.pointers[i + 1]):
        j = graph.others[place]
        if j > i:  # An edge's tail is its lower node.
            falls[graph.ends[place] >> 1] = slope_of(route, entry, i, j) if j < n else route.leak[i]
        entry += j < n


@fused()
def _count_inner(i: int, graph: Incidence, n: int, lengths: Ints) -> None:
    count = 0
    for place in run_of(graph.runs, i):
        count += graph.others[place] < n
    lengths[i] = count


@fused()
def _list_inner(i: int, graph: Incidence, n: int, L: Laplacian, edges: Ints) -> None:
    entry = L.runs.pointers[i]
    for place in range(graph.runs.pointers[i], graph.runs.pointers[i + 1]):
        if graph.others[place] < n:
            L.columns[entry], edges[entry] = graph.others[place], graph.ends[place] >> 1
            entry += 1


@fused()
def _weigh(entry: int, conductance: Singles, edges: Ints, weights: Singles) -> None:
    weights[entry] = conductance[edges[entry]]


@fused()
def _ground(i: int, graph: Incidence, n: int, conductance: Singles, ground: Floats) -> None:
    total = 0.0
    for place in run_of(graph.runs, i):
        if graph.others[place] >= n:
            total += conductance[graph.ends[place] >> 1]
    ground[i] = total


@fused()
def _net_flow(i: int, graph: Incidence, flow: Floats, sign: float, out: Floats) -> None:
    total = 0.0
    for place in run_of(graph.runs, i):
        total += flow[graph.ends[place] >> 1] * (1 - 2 * (graph.ends[place] & 1))
    out[i] = sign * total

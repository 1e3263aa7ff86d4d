"""What an interior point proves: a feasible flow below the optimum, and a cut above it."""

import math

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.flow.incidence import Incidence, best_threshold
from gpuipm.flow.methods.circuit import Circuit
from gpuipm.flow.reduction import Edges
from gpuipm.loops.fused import Floats, Ints, fused, run_of

#: Potentials between the sink's and the source's are tried at this many thresholds.
_THRESHOLDS = 255
#: No cut is sought while the value rises by this factor, and this share of it is unbalanced. The
#: method is then far from its end, and a better cut would change nothing.
_RISING, _ROUGH = 1.05, 0.1
#: A level is passed along at most this many wide edges.
_MOST_ROUNDS = 8


class Bounds:
    """The best flow and the best cut seen so far, in the edges' units, on the back end."""

    def __init__(self, backend: Backend, edges: Edges) -> None:
        self.circuit = Circuit(backend, edges.n, edges.node_at, edges.graph)
        self.capacity = backend.put(edges.capacity)
        self.flow, self.lower = backend.xp.zeros(len(edges.node_at) // 2), 0.0
        self.source_side, self.upper = backend.put(edges.source_side), edges.bound
        #: How far the latest flow is from conserved, summed over the nodes.
        self.imbalance = 0.0
        self._level = backend.xp.empty(edges.n + 2, dtype=np.int32)

    def offer(self, flow: Array, potentials: Array) -> None:
        """Consider a flow within its bounds, and potentials of 1 at the source and 0 at the sink.

        The flow need not be conserved. Of its paths from the source, those that end at an
        excess are discounted, and the rest are a feasible flow.
        """
        circuit, n, backend = self.circuit, self.circuit.n, self.circuit.backend
        value, self.imbalance = backend.each(_audit, n + 1, circuit.graph, flow, n).tolist()
        if not math.isfinite(self.imbalance):
            return
        is_far = value > _RISING * self.lower and self.imbalance > _ROUGH * value
        if value > self.lower:
            self.flow[...], self.lower = flow, value
        if is_far or not self.lower:
            return
        backend.each(_find_level, n + 2, potentials, self._level)
        if not self._try_levels() and self._close_levels():
            self._try_levels()

    def _try_levels(self) -> bool:
        """Whether some threshold gives a better cut."""
        circuit = self.circuit
        graph = circuit.graph, circuit.node_at, self.capacity
        side, capacity = best_threshold(circuit.backend, *graph, self._level, _THRESHOLDS)
        if is_better := capacity < self.upper:
            self.source_side, self.upper = side, capacity
        return is_better

    def _close_levels(self) -> bool:
        """Raise levels until none falls along a wide edge. Returns whether any was raised.

        An edge as wide as the best cut is in no better one. But potentials fall along a few of
        those until the very end.
        """
        circuit, raised = self.circuit, self._level.copy()
        for rounds in range(_MOST_ROUNDS):
            arrays = circuit.graph, self.capacity, self.upper, self._level, raised
            if not float(circuit.backend.each(_raise_level, circuit.n, *arrays)[0]):
                return rounds > 0
            self._level, raised = raised, self._level
        return True


@fused("sum")
def _raise_level(
    i: int, graph: Incidence, capacity: Floats, wide: float, level: Ints, raised: Ints
) -> float:
    """Returns by how much."""
    most = level[i]
    for place in range(graph.runs.pointers[i], graph.runs.pointers[i + 1]):
        other = level[graph.others[place]]
        if other > most and capacity[graph.ends[place] ^ 1] >= wide:
            most = other
    raised[i] = most
    return float(most - level[i])


@fused("sum", "sum")
def _audit(i: int, graph: Incidence, flow: Floats, source: int) -> tuple[float, float]:
    out = 0.0
    for place in run_of(graph.runs, i):
        out += flow[graph.ends[place] >> 1] * (1 - 2 * (graph.ends[place] & 1))
    if i == source:
        return out, 0.0
    return min(out, 0.0), abs(out)


@fused()
def _find_level(i: int, potentials: Floats, level: Ints) -> None:
    level[i] = int(min(potentials[i], 1.0) * _THRESHOLDS + 0.5) if potentials[i] > 0 else 0

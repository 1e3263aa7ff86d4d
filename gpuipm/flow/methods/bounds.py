"""What an interior point proves: a feasible flow below the optimum, and a cut above it."""

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.flow.methods.circuit import Circuit
from gpuipm.flow.reduction import Edges
from gpuipm.flow.search import best_threshold

#: Potentials between the sink's and the source's are tried at this many thresholds.
_THRESHOLDS = 255


class Bounds:
    """The best flow and the best cut seen so far, in the edges' units, on the back end."""

    def __init__(self, backend: Backend, edges: Edges) -> None:
        self.circuit = Circuit(backend, edges.n, edges.tails, edges.heads)
        self.forward, self.backward = backend.put(edges.forward), backend.put(edges.backward)
        self.flow, self.lower = backend.xp.zeros(len(edges.tails)), 0.0
        self.source_side, self.upper = backend.put(edges.source_side), np.inf
        #: How far the latest flow is from conserved, summed over the nodes.
        self.imbalance = 0.0
        self._offer_cut(self.source_side.astype(np.int64), 1)

    def offer(self, flow: Array, potentials: Array) -> None:
        """Consider a flow within its bounds, and potentials of 1 at the source and 0 at the sink.

        The flow need not be conserved. Of its paths from the source, those that end at an
        excess are discounted, and the rest are a feasible flow.
        """
        n, backend = self.circuit.n, self.circuit.backend
        out = self.circuit.outflow(flow)
        value, self.imbalance = backend.floats(
            out[n] + backend.xp.minimum(out[:n], 0.0).sum(), abs(out[:n]).sum()
        )
        if not np.isfinite(self.imbalance):
            return
        if value > self.lower:
            self.flow, self.lower = flow, value
        if not self.lower:  # Until some flow is feasible, a better cut would change nothing.
            return
        self._offer_cut(
            (potentials * _THRESHOLDS + 0.5).astype(np.int64).clip(0, _THRESHOLDS), _THRESHOLDS
        )

    def _offer_cut(self, level: Array, top: int) -> None:
        ends = self.circuit.tails, self.circuit.heads
        side, capacity = best_threshold(*ends, self.forward, self.backward, level, top)
        if capacity < self.upper:
            self.source_side, self.upper = side, capacity

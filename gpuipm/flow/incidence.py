"""A graph as lists of the edges at each node, and the cuts that levels of its nodes define.

End 2 e of edge e is at its tail, and end 2 e + 1 at its head. An array "by ends" holds, for each
end, something about leaving through it. So `end ^ 1` is the way back.
"""

from typing import NamedTuple

import numpy as np

from gpuipm.arrays import sum_by
from gpuipm.backend import CPU, Array, Backend
from gpuipm.loops.compiled import tiered
from gpuipm.loops.fused import Floats, Ints, Runs, fused, run_of


class Incidence(NamedTuple):
    """Each node has a run of places: each an end that is there, and the node at the other end."""

    runs: Runs
    ends: Ints
    others: Ints

    @classmethod
    def of(cls, nodes: int, node_at: Ints) -> "Incidence":
        """On the host, from the node at each end."""
        pointers, ends = CPU.group(node_at, nodes)
        graph = cls(CPU.runs(pointers), ends, np.empty_like(ends))
        _look_across(node_at, ends, graph.others)
        return graph

    def on(self, backend: Backend) -> "Incidence":
        """Moved to a back end."""
        runs = backend.runs(backend.put(self.runs.pointers))
        return Incidence(runs, backend.put(self.ends), backend.put(self.others))


def best_threshold(
    backend: Backend, graph: Incidence, node_at: Ints, capacity: Floats, level: Ints, top: int
) -> tuple[Array, float]:
    """The least of the cuts {level >= k}, for levels from 0 (the sink) to `top` (the source).

    The terminals are the last two nodes. Returns the source's side and the capacity.
    """
    xp, n = backend.xp, len(level) - 2
    change = xp.zeros(n + 2)
    backend.each(_change_of_cut, n, graph, capacity, level, change)
    threshold = int(xp.cumsum(sum_by(level, change, top + 1)[:top]).argmax()) + 1
    total = backend.each(_crossing, len(node_at), node_at, capacity, level, threshold)
    return level >= threshold, float(total[0])


@tiered
def _look_across(node_at: Array, ends: Array, others: Array) -> None:
    for place in range(len(ends)):
        others[place] = node_at[np.uintp(ends[place] ^ 1)]


@fused()
def _change_of_cut(i: int, graph: Incidence, capacity: Floats, level: Ints, change: Floats) -> None:
    """What a cut gains when its threshold comes down to this node."""
    own, total = level[i], 0.0
    for place in run_of(graph.runs, i):
        other = level[graph.others[place]]
        sign = int(other < own) - int(other > own)
        total += sign * capacity[graph.ends[place] ^ int(other > own)]
    change[i] = total


@fused("sum")
def _crossing(end: int, node_at: Ints, capacity: Floats, level: Ints, threshold: int) -> float:
    crosses = int(level[node_at[end]] >= threshold) & int(level[node_at[end ^ 1]] < threshold)
    return capacity[end] if crosses else 0.0

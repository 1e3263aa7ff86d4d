"""The thesis's two methods: potential decrement steps (section 2.3), and with weights (2.4).

A point (f, y, w) is *well coupled* if y_head - y_tail = w+ / (u - f) - w- / (u + f) on every
edge (2.1). Each step raises the sink's potential, and moves to the flow that is well coupled
there. It is the longest step that uses at most a tenth of any edge's room.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.flow.incidence import Incidence
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.methods.circuit import Circuit
from gpuipm.flow.methods.decrement import Decrement, Step, minimize
from gpuipm.flow.reduction import Edges

#: Lemmas 3 and 4's bound on congestion. A step aims at the second, and must reach the third.
CONGESTION, _AIM, _LONG_ENOUGH = 0.1, 0.097, 0.09
#: Each step may spend this share of what is left of the budget |w|_1 <= 3 m.
_BUDGET_SHARE = 0.02
_MAX_TRIALS = 12


@dataclass(frozen=True)
class Undirected:
    """The thesis's graph: undirected, so that f = y = 0 is well coupled, with capacities to 1.

    An edge with bounds -backward <= f <= forward is an undirected one that already carries the
    mean of its bounds. Edges from the source and to the sink make up for that mean. Last come
    the m preconditioning edges from source to sink, stored once with a `count`.
    """

    circuit: Circuit
    capacity: Array
    count: Array
    mean: Array
    #: The capacity, in the edges' units, that has become 1.
    unit: float

    @classmethod
    def of(cls, backend: Backend, edges: Edges) -> "Undirected":
        """Transform the edges."""
        (forward, backward), given = edges.capacity.reshape(-1, 2).T, edges.node_at.reshape(-1, 2).T
        mean, source, sink = (forward - backward) / 2, edges.n, edges.n + 1
        ends, along = given[:, mean != 0], mean[mean != 0] > 0
        tails = [given[0], np.full(len(along), source), np.where(along, *ends), [source]]
        heads = [given[1], np.where(along, *ends[::-1]), np.full(len(along), sink), [sink]]
        capacity = np.concatenate([(forward + backward) / 2, *[abs(mean[mean != 0])] * 2])
        unit = float(capacity.max())
        node_at = np.ravel([np.concatenate(tails), np.concatenate(heads)], "F").astype(np.int32)
        return cls(
            Circuit(backend, edges.n, node_at, Incidence.of(edges.n + 2, node_at)),
            backend.put(np.append(capacity / unit, 2.0)),
            backend.put(np.append(np.ones(len(capacity)), len(capacity))),
            backend.put(mean),
            unit,
        )

    @property
    def m(self) -> int:
        """The number of edges, counting each preconditioning edge."""
        return 2 * (len(self.count) - 1)


@dataclass(frozen=True)
class State:
    """A well coupled point. `weights` has a row for w+ and one for w-."""

    flow: Array
    y: Array
    weights: Array


def well_coupled_path(graph: Undirected, *, weighted: bool, value: float) -> Iterator[State]:
    """Every point, until rounding leaves no step. `value` is the size of flow that matters."""
    backend = graph.circuit.backend
    xp, n = backend.xp, graph.circuit.n
    state = State(xp.zeros(len(graph.count)), xp.zeros(n + 2), xp.ones((2, len(graph.count))))
    # Section 2.4 has W = m^(6 eta) with eta = 1/6. Long steps can afford less.
    rise, W, last = 0.1, float(graph.m if weighted else 0), None
    while True:
        yield state
        room = xp.stack([graph.capacity - state.flow, graph.capacity + state.flow])
        budget = 3 * graph.m - float((graph.count * state.weights).sum())
        for _ in range(_MAX_TRIALS):
            problem = Decrement(graph.count, room, state.weights, W)
            last = minimize(graph.circuit, problem, state.flow, state.y, rise, last, 1e-6 * value)
            if last is None:
                rise, W = rise / 4, W / 4
                continue
            congestion, spent = problem.congestion(last.flow), problem.spending(last.flow)
            if not (congestion > 0 and math.isfinite(spent)):
                return
            accepted = (
                _LONG_ENOUGH <= congestion <= CONGESTION and spent <= 4 * _BUDGET_SHARE * budget
            )
            rise *= _AIM / congestion
            if spent:
                W = min(graph.m, W * min(2.0, _BUDGET_SHARE * budget / spent * congestion / _AIM))
            if accepted:
                break
        else:
            return
        assert last is not None
        state = State(
            state.flow + last.flow,
            state.y + last.y,
            state.weights + problem.added_weights(last.flow),
        )
        rise, last = _extrapolate(state, room, graph, rise, last)


def _extrapolate(
    state: State, room: Array, graph: Undirected, rise: float, last: Step
) -> tuple[float, Step]:
    """Guess that the next step uses the same share of each edge's room."""
    xp = graph.circuit.backend.xp
    shrinkage = (graph.capacity - abs(state.flow)) / xp.minimum(room[0], room[1])
    growth = 1 / (1 - _AIM)
    return rise * growth, Step(last.flow * shrinkage, last.y * growth, last.rise * growth)


def _steps(edges: Edges, bounds: Bounds, *, weighted: bool) -> Iterator[tuple[Array, Array]]:
    graph = Undirected.of(backend := bounds.circuit.backend, edges)
    for state in well_coupled_path(graph, weighted=weighted, value=bounds.upper / graph.unit):
        bounds.circuit.iterations = graph.circuit.iterations
        # At the start y is zero, and has no cut to offer.
        falling = 1 - state.y / state.y[-1] if state.y[-1] else backend.put(edges.potentials)
        yield graph.mean + graph.unit * state.flow[: len(graph.mean)], falling


def potential_steps(edges: Edges, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Section 2.3: every weight stays 1."""
    return _steps(edges, bounds, weighted=False)


def weighted_steps(edges: Edges, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Section 2.4: weights rise on the edges that a step loads most, and are then reduced."""
    return _steps(edges, bounds, weighted=True)

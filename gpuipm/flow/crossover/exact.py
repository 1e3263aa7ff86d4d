"""An exact maximum flow, from nothing or from an interior point. All methods end here, on the host.

The work is in int64. Float capacities are first scaled by a power of two that puts the flow
near 2^60, and rounded down, which loses less than 2^-56 of it on each arc.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.flow.crossover.cycles import cancel_cycles, return_imbalances
from gpuipm.flow.crossover.pseudoflow import settle
from gpuipm.flow.crossover.push_relabel import finish
from gpuipm.flow.crossover.rounding import round_flow
from gpuipm.flow.joining import Joined
from gpuipm.flow.network import FlowNetwork
from gpuipm.loops.compiled import tiered

#: The largest float below 2^63.
_LARGEST = 2.0**63 - 1024
#: Covers the rounding of a sum of floats.
_MARGIN = 1 + 1e-9
#: Float flows are scaled to this many binary digits, and must keep this many.
_FLOAT_DIGITS, _ENOUGH_DIGITS = 60, 56
_at = np.uintp


class Start(NamedTuple):
    """A cut's capacity; and perhaps its side, and any flow on the edges. They are in `unit`s."""

    unit: float
    upper: float
    side: Array | None = None
    flow: Array | None = None


class Exact(NamedTuple):
    """The flow on each of the caller's arcs; and as `cancel_cycles`, a rank for each node."""

    flow: Array
    rank: Array


def solve_directly(network: FlowNetwork, joined: Joined, budget: float) -> Exact | None:
    """With no reduction; or None, if the capacities are too uneven. It may raise OverBudget."""
    if network.integers is not None or (joined.is_whole and joined.bound < 2.0**53):
        fits = joined.bound < _LARGEST / 2
        return cross_over(network, joined, Start(1.0, joined.bound), budget) if fits else None
    # All that the terminals' edges can carry has to fit, since they are saturated first.
    most = min(max(joined.outflow, joined.inflow), joined.bound * network.num_arcs)
    if not 2.0**-900 < most < 2.0**900:
        return None
    unit = 2.0 ** math.frexp(most)[1]
    return _in_floats(network, joined, Start(unit, most / unit), budget, is_rough=True)


def cross_over(
    network: FlowNetwork, joined: Joined, start: Start, budget: float = math.inf
) -> Exact:
    """Raises InputError if the flow may be too large to hold."""
    total = start.upper * start.unit
    if network.integers is not None:
        if total * _MARGIN >= _LARGEST:
            raise InputError(
                f"the flow may total {total:.4g}, which is past the 2^63 that "
                "int64 holds. Pass the capacities as floats, or scale them down"
            )
        return _Whole(joined, network.integers, start.unit, start, budget).on_arcs()
    if total * _MARGIN == math.inf:
        raise InputError("the flow may total more than a float can hold. Scale the capacities down")
    if total < 2.0**53 and joined.is_whole:
        found = _Whole(joined, _floor(network.capacities), start.unit, start, budget).on_arcs()
        return found._replace(flow=found.flow.astype(np.float64))
    exact = _in_floats(network, joined, start, budget, is_rough=False)
    assert exact is not None
    return exact


def _in_floats(
    network: FlowNetwork, joined: Joined, start: Start, budget: float, *, is_rough: bool
) -> Exact | None:
    """If the bound `is_rough`, the flow may be zero, or too small to see. That gives None."""
    while True:
        scale = 2.0 ** (_FLOAT_DIGITS - math.frexp(start.upper)[1])
        with np.errstate(over="ignore"):
            capacities = _floor(network.capacities / start.unit * scale)
        whole = _Whole(joined, capacities, scale, start, budget)
        if whole.value >= 2**_ENOUGH_DIGITS:
            found = whole.on_arcs()
            return found._replace(flow=found.flow / scale * start.unit)
        if is_rough and whole.value <= network.num_arcs:
            return None
        # The bound was far too large, and so the scale too coarse. Go on from this flow.
        flow = (whole.sent[::2] - whole.sent[1::2]) / scale
        start = Start(start.unit, (whole.value + network.num_arcs) / scale, None, flow)


def _floor(values: Array) -> Array:
    return np.minimum(values, _LARGEST).astype(np.int64)


class _Whole:
    """A maximum flow of integers. `scale` takes the start's units to those of the capacities.

    From a cut, push-relabel is the quicker, since it works on the two sides at once.

    Attributes:
        sent: The flow by ends.
    """

    def __init__(
        self, joined: Joined, capacities: Array, scale: float, start: Start, budget: float
    ) -> None:
        self._joined, self._capacities, n, node_at = joined, capacities, joined.n, joined.node_at
        # No edge needs more than the cut. But one that a cycle loads further must keep its flow.
        supply = int(min(start.upper * scale * _MARGIN, _LARGEST)) + 1
        limits, flow = np.full(len(node_at), supply), np.zeros(0, np.int64)
        if start.flow is not None:
            flow = round_flow(n, node_at, start.flow * scale)
            np.maximum(limits, abs(flow).repeat(2), out=limits)
        capacity, room, excess = joined.merge(capacities, limits), limits, np.empty(n + 2, np.int64)

        graph, self.sent = joined.graph, room

        def start_fits(levels: Array, flow: Array, supply: int = 0) -> bool:
            """Pushing gathers excesses together, so their sum must fit."""
            arrays = node_at, capacity, room, excess, np.empty(n + 2), levels
            return bool(_saturate(*arrays, flow, supply) * _MARGIN < _LARGEST)

        if start.side is not None and start_fits(start.side.view(np.int8), flow):
            side = finish(graph, room.view(np.uint64), excess, start.side)
            _find_sent(capacity, room)
            self._rank = cancel_cycles(graph, self.sent, side)
        else:
            # If the terminals' edges cannot be saturated, those nodes take part like the others.
            levels, inner = np.zeros(n + 2, np.int8), n
            levels[n], levels[n + 1] = 1, -1
            if not start_fits(levels, flow):
                inner = n + 2
                if not start_fits(0 * levels, flow, supply):
                    start_fits(0 * levels, flow[:0], supply)
            settle(graph, room.view(np.uint64), excess, inner, budget)
            _find_sent(capacity, room)
            self._rank = cancel_cycles(graph, self.sent)
            return_imbalances(graph, self.sent, excess, self._rank)

    @property
    def value(self) -> float:
        """About that of the flow."""
        (pointers, *_), ends, _ = self._joined.graph
        return float(self.sent[ends[pointers[-3] : pointers[-2]]].sum(dtype=float))

    def on_arcs(self) -> Exact:
        """This uses up `sent`."""
        joined = self._joined
        return Exact(joined.split(self.sent, self._capacities), self._rank[joined.number])


@tiered
def _saturate(
    node_at: Array, capacity: Array, room: Array, excess: Array, rough: Array,
    levels: Array, flow: Array, supply: int,
) -> float:  # fmt: skip
    """Fill the edges that lead to a lower level, and give the others any flow that there is.

    The source gets the supply, and the sink that demand. A room may wrap around, and is right when
    read without a sign. Returns about the sum of the excesses, or that of the deficits if larger.
    """
    for node in range(len(excess)):
        excess[node], rough[node] = 0, 0.0
    excess[-2], excess[-1], rough[-2], rough[-1] = supply, -supply, supply, -supply
    for edge in range(len(room) // 2):
        tail, head = _at(node_at[2 * edge]), _at(node_at[2 * edge + 1])
        forward, backward = capacity[2 * edge], capacity[2 * edge + 1]
        amount = max(min(flow[edge], forward), -backward) if len(flow) else 0
        if levels[tail] != levels[head]:
            amount = forward if levels[tail] > levels[head] else -backward
        room[2 * edge], room[2 * edge + 1] = forward - amount, backward + amount
        if amount:  # Integers wrap around, and floats do not.
            excess[tail], rough[tail] = excess[tail] - amount, rough[tail] - amount
            excess[head], rough[head] = excess[head] + amount, rough[head] + amount
    above = below = 0.0
    for node in range(len(excess)):
        above, below = above + max(rough[node], 0.0), below - min(rough[node], 0.0)
    return max(above, below)


@tiered
def _find_sent(capacity: Array, room: Array) -> None:
    """In place of the room."""
    for end in range(len(room)):
        room[end] = max(capacity[end] - room[end], 0)

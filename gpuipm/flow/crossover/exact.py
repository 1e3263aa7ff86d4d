"""From an interior point to an exact maximum flow. All methods end here, on the host.

The work is in int64. Float capacities are first scaled by a power of two that puts the flow
near 2^60, and rounded down, which loses less than 2^-59 of it on each arc.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.backend.fused import Flags, Floats, Ints, Longs, fused
from gpuipm.errors import InputError
from gpuipm.flow.crossover.cycles import cancel_cycles
from gpuipm.flow.crossover.push_relabel import finish
from gpuipm.flow.crossover.rounding import round_flow
from gpuipm.flow.incidence import Incidence
from gpuipm.flow.network import HUGE, FlowNetwork
from gpuipm.flow.reduction import Reduction

#: The largest float below 2^63.
_LARGEST = 2.0**63 - 1024
#: Covers the rounding of a sum of floats.
_MARGIN = 1 + 1e-9
#: Float flows are scaled to this many binary digits, and must keep this many.
_FLOAT_DIGITS, _ENOUGH_DIGITS = 60, 56


class Exact(NamedTuple):
    """The flow on each of the caller's arcs, about its value, and as `cancel_cycles`, a rank."""

    flow: Array
    value: float
    rank: Array


def cross_over(
    network: FlowNetwork, reduction: Reduction, flow: Array | None, side: Array, upper: float
) -> Exact:
    """From any flow on the edges, and a cut of capacity `upper`."""
    edges, given = reduction.edges, network.capacities
    if network.integers is not None:
        if upper * edges.unit * _MARGIN >= _LARGEST:
            raise InputError(
                f"the flow may total {upper * edges.unit:.4g}, which is past the 2^63 that "
                "int64 holds. Pass the capacities as floats, or scale them down"
            )
        return _exact(reduction, network.integers, edges.unit, flow, side, upper)
    if upper * edges.unit * _MARGIN == math.inf:
        raise InputError("the flow may total more than a float can hold. Scale the capacities down")
    if upper * edges.unit < 2.0**53 and (given == np.floor(given)).all():
        found = _exact(reduction, _floor(given), edges.unit, flow, side, upper)
        return found._replace(flow=found.flow.astype(np.float64))
    while True:
        scale = 2.0 ** (_FLOAT_DIGITS - math.frexp(upper)[1])
        with np.errstate(over="ignore"):
            capacities = _floor(given / edges.unit * scale)
        found = _exact(reduction, capacities, scale, flow, side, upper)
        if found.value >= 2**_ENOUGH_DIGITS:
            return found._replace(flow=found.flow / scale * edges.unit)
        # The cut was far too large, as after an early stop, and so the scale too coarse.
        upper = (found.value + network.num_arcs) / scale


def _floor(values: Array) -> Array:
    return np.minimum(values, _LARGEST).astype(np.int64)


def _exact(
    reduction: Reduction,
    capacities: Array,
    scale: float,
    flow: Array | None,
    side: Array,
    upper: float,
) -> Exact:
    """Round, finish and cancel cycles. `scale` takes the edges' units to the capacities'."""
    edges, n = reduction.edges, reduction.edges.n
    limits, room = np.empty((2, len(edges.node_at)), np.int64)
    none = np.zeros(len(limits) // 2, np.int64)
    start = none if flow is None else round_flow(n, edges.node_at, flow * scale)
    CPU.each(_limit, len(limits), edges.capacity, upper, scale * _MARGIN, start, limits)
    capacity = reduction.merge(capacities, limits)
    excess, only_source = np.zeros(n + 2, np.int64), np.arange(n + 2) == n
    for trial, cut in ((start, side), (none, side), (none, only_source)):
        CPU.each(_saturate, len(none), edges.node_at, cut, capacity, trial, room)
        # Pushing gathers excesses together, so their sum must fit as well.
        if CPU.each(_find_excess, n, edges.graph, capacity, room, excess).max() * _MARGIN < HUGE:
            break
    cut = finish(edges.graph, room.view(np.uint64), excess, cut)
    sent = limits
    (value,) = CPU.each(_find_sent, len(sent), edges.node_at, capacity, room, n, sent)
    rank = cancel_cycles(edges.graph, sent, cut)
    return Exact(reduction.split(sent, capacities), value, reduction.on_given_nodes(rank))


@fused()
def _limit(
    end: int, capacity: Floats, upper: float, scale: float, flow: Longs, limits: Longs
) -> None:
    """No edge needs more than the cut. But one that a cycle loads further must keep its flow."""
    most = min(capacity[end] * scale, max(upper * scale, abs(flow[end >> 1])))
    limits[end] = int(min(most, _LARGEST)) + (capacity[end] > 0)


@fused()
def _saturate(
    e: int, node_at: Ints, side: Flags, capacity: Longs, flow: Longs, room: Longs
) -> None:
    """A room may wrap around, and is right when read without a sign."""
    forward, backward = capacity[2 * e], capacity[2 * e + 1]
    crossing = int(side[node_at[2 * e]]) - int(side[node_at[2 * e + 1]])
    amount = forward if crossing > 0 else -backward if crossing < 0 else flow[e]
    amount = max(min(amount, forward), -backward)
    room[2 * e], room[2 * e + 1] = forward - amount, backward + amount


@fused("sum", "sum")
def _find_excess(
    i: int, graph: Incidence, capacity: Longs, room: Longs, excess: Longs
) -> tuple[float, float]:
    """Integers wrap around, and floats do not."""
    exact, rough = 0, 0.0
    for place in range(graph.runs.pointers[i], graph.runs.pointers[i + 1]):
        amount = room[graph.ends[place]] - capacity[graph.ends[place]]
        exact, rough = exact + amount, rough + amount
    excess[i] = exact
    return max(rough, 0.0), max(-rough, 0.0)


@fused("sum")
def _find_sent(
    end: int, node_at: Ints, capacity: Longs, room: Longs, source: int, sent: Longs
) -> float:
    sent[end] = max(capacity[end] - room[end], 0)
    return float(sent[end]) if node_at[end] == source else 0.0

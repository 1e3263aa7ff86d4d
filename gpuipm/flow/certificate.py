"""Checking a flow against the caller's own arcs, with NumPy alone.

A feasible flow and a cut of the same value prove each other optimal. A rank of the nodes that falls
along all of the flow proves that it has no cycle. Loops only find the cut and the rank.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.arrays import Array, sum_by
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import reachable
from gpuipm.flow.terminals import Terminals
from gpuipm.loops.threads import side_by_side

#: With float capacities, balances and the gap may be this share of the value.
_FLOAT_TOL = 1e-9
#: With float capacities, room below this share of the value is none: 0.1 + 0.2 ties with 0.3.
_TIE = 1e-12


@dataclass(frozen=True)
class Certificate:
    """The value of a verified maximum flow, and the minimum cut nearest the source."""

    value: int | float
    source_side: Array
    cut: Array


def certify(network: FlowNetwork, terminals: Terminals, flow: Array, rank: Array) -> Certificate:
    """Raises RuntimeError if the flow is not feasible, acyclic and maximum. That would be a bug."""
    tails, heads, exact = network.tails, network.heads, network.integers is not None
    capacity = network.capacities if network.integers is None else network.integers
    least, dust = (
        0 if network.directed else -capacity,
        0 if exact else _dust(network, terminals, flow),
    )

    def source_side() -> Array:
        has_room = flow < (capacity - dust if dust else capacity)
        return reachable(len(rank), tails, heads, has_room, flow > least + dust, terminals.sources)

    value, side = side_by_side(
        len(flow), lambda: feasible_value(network, terminals, flow, rank), source_side
    )
    cut = np.flatnonzero(
        side[tails] > side[heads] if network.directed else side[tails] != side[heads]
    )
    crossing = capacity[cut].tolist()
    gap = sum(crossing) - value if exact else math.fsum(crossing) - value
    is_tight = abs(gap) <= (0 if exact else _FLOAT_TOL * value)
    _require(is_tight and not side[terminals.sinks].any(), "is not maximum")

    return Certificate(value, side, cut)


def feasible_value(network: FlowNetwork, terminals: Terminals, flow: Array, rank: Array) -> Any:
    """As `certify`, for a flow that need not be maximum."""
    tails, heads, nodes = network.tails, network.heads, len(rank)
    capacity = network.capacities if network.integers is None else network.integers
    least = 0 if network.directed else -capacity
    _require(bool(((least <= flow) & (flow <= capacity)).all()), "exceeds a capacity")

    used = np.flatnonzero(flow) if 4 * np.count_nonzero(flow) < len(flow) else slice(None)
    tails, heads, flow, balance = tails[used], heads[used], flow[used], np.zeros(nodes, flow.dtype)
    np.add.at(balance, heads, flow)
    np.subtract.at(balance, tails, flow)
    value, exact = sum(balance[terminals.sinks].tolist()), network.integers is not None
    balance[terminals.sources] = balance[terminals.sinks] = 0
    _require(abs(balance).max() <= (0 if exact else _FLOAT_TOL * value), "is not conserved")
    # Integers wrap around, and floats do not.
    if exact and len(flow) * max(int(flow.max(initial=0)), -int(flow.min(initial=0))) >= 2**62:
        rough = sum_by(heads, flow, nodes) - sum_by(tails, flow, nodes)
        _require(abs(abs(rough).sum() - 2 * value) < 2.0**62, "has overflowed")
    _require(bool((np.sign(rank[tails] - rank[heads]) * flow == abs(flow)).all()), "has a cycle")
    return value


def _dust(network: FlowNetwork, terminals: Terminals, flow: Array) -> float:
    """The room that counts as none, with float capacities."""
    is_sink = np.zeros(max(network.num_nodes, terminals.sinks.max() + 1), bool)
    is_sink[terminals.sinks] = True
    value = float(flow[is_sink[network.heads]].sum() - flow[is_sink[network.tails]].sum())
    if value < 2**53 and (network.capacities == np.floor(network.capacities)).all():
        return 0.0
    return value * min(_TIE, 0.1 * _FLOAT_TOL / max(1, len(flow)))


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise RuntimeError(f"gpuipm found a flow that {fault}. This is a bug: please report it")

"""Checking a flow against the caller's own arcs, with NumPy and SciPy alone.

A feasible flow and a cut of the same value prove each other optimal.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from gpuipm.backend.arrays import Array, sum_by
from gpuipm.flow.network import FlowNetwork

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


def certify(network: FlowNetwork, source: int, sink: int, flow: Array, nodes: int) -> Certificate:
    """Raises RuntimeError if the flow is not feasible, acyclic and maximum. That would be a bug."""
    tails, heads = network.tails, network.heads
    capacity = network.capacities if network.integers is None else network.integers
    least = np.zeros_like(capacity) if network.directed else -capacity
    _require(bool(((least <= flow) & (flow <= capacity)).all()), "exceeds a capacity")

    balance = np.zeros(nodes, flow.dtype)
    np.add.at(balance, heads, flow)
    np.subtract.at(balance, tails, flow)
    value, exact = balance[sink].item(), network.integers is not None
    balance[[source, sink]] = 0
    _require(abs(balance).max() <= (0 if exact else _FLOAT_TOL * value), "is not conserved")
    # Integers wrap around, and floats do not.
    rough = sum_by(heads, flow, nodes) - sum_by(tails, flow, nodes)
    _require(not exact or abs(abs(rough).sum() - 2 * value) < 2.0**62, "has overflowed")

    whole = exact or (value < 2**53 and bool((capacity == np.floor(capacity)).all()))
    dust = 0 if whole else value * min(_TIE, 0.1 * _FLOAT_TOL / max(1, len(flow)))
    residual = _digraph(nodes, tails, heads, flow < capacity - dust, flow > least + dust)
    side = np.zeros(nodes, dtype=bool)
    side[csgraph.breadth_first_order(residual, source, return_predecessors=False)] = True
    cut = np.flatnonzero(
        side[tails] > side[heads] if network.directed else side[tails] != side[heads]
    )
    crossing = capacity[cut].tolist()
    gap = sum(crossing) - value if exact else math.fsum(crossing) - value
    _require(not side[sink] and abs(gap) <= (0 if exact else _FLOAT_TOL * value), "is not maximum")

    support = _digraph(nodes, tails, heads, flow > 0, flow < 0)
    acyclic = csgraph.connected_components(support, connection="strong")[0] == nodes
    _require(acyclic and not flow[tails == heads].any(), "has a cycle")
    return Certificate(value, side, cut)


def _digraph(
    nodes: int, tails: Array, heads: Array, along: Array, against: Array
) -> scipy.sparse.csr_array:
    ends = np.append(tails[along], heads[against]), np.append(heads[along], tails[against])
    return scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes))


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise RuntimeError(f"gpuipm found a flow that {fault}. This is a bug: please report it")

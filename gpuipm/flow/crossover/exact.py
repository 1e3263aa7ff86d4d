"""From an interior point to an exact maximum flow. All methods end here, on the host.

The work is in int64. Float capacities are first scaled by a power of two that puts the flow
near 2^60, and rounded down, which loses less than 2^-59 of it on each arc.
"""

import math

import numpy as np

from gpuipm.backend.arrays import Array, sum_by
from gpuipm.errors import InputError
from gpuipm.flow.crossover.cycles import cancel_cycles
from gpuipm.flow.crossover.push_relabel import finish
from gpuipm.flow.crossover.rounding import round_flow
from gpuipm.flow.network import HUGE, FlowNetwork
from gpuipm.flow.reduction import Reduction

#: The largest float below 2^63.
_LARGEST = 2.0**63 - 1024
#: Covers the rounding of a sum of floats.
_MARGIN = 1 + 1e-9
#: Float flows are scaled to this many binary digits, and must keep this many.
_FLOAT_DIGITS, _ENOUGH_DIGITS = 60, 56


def cross_over(
    network: FlowNetwork, reduction: Reduction, flow: Array, side: Array, upper: float
) -> Array:
    """The flow on each of the caller's arcs, from a flow on edges and a cut of capacity `upper`."""
    edges, given = reduction.edges, network.capacities
    if network.integers is not None:
        if upper * edges.unit * _MARGIN >= _LARGEST:
            raise InputError(
                f"the flow may total {upper * edges.unit:.4g}, which is past the 2^63 that "
                "int64 holds. Pass the capacities as floats, or scale them down"
            )
        return _exact(reduction, network.integers, edges.unit, flow, side, upper)[0]
    if upper * edges.unit * _MARGIN == math.inf:
        raise InputError("the flow may total more than a float can hold. Scale the capacities down")
    if upper * edges.unit < 2.0**53 and (given == np.floor(given)).all():
        return _exact(reduction, _floor(given), edges.unit, flow, side, upper)[0].astype(np.float64)
    while True:
        scale = 2.0 ** (_FLOAT_DIGITS - math.frexp(upper)[1])
        with np.errstate(over="ignore"):
            capacities = _floor(given / edges.unit * scale)
        exact, value = _exact(reduction, capacities, scale, flow, side, upper)
        if value >= 2**_ENOUGH_DIGITS:
            return exact / scale * edges.unit
        # The cut was far too large, as after an early stop, and so the scale too coarse.
        upper = (value + network.num_arcs) / scale


def _floor(values: Array) -> Array:
    return np.minimum(values, _LARGEST).astype(np.int64)


def _exact(
    reduction: Reduction, capacities: Array, scale: float, flow: Array, side: Array, upper: float
) -> tuple[Array, int]:
    """Round, finish and cancel cycles. `scale` takes the edges' units to the capacities'."""
    edges, n = reduction.edges, reduction.edges.n
    ends = edges.tails, edges.heads

    def limit(bound: Array) -> Array:
        return np.where(bound > 0, _floor(np.minimum(bound, upper) * (scale * _MARGIN)) + 1, 0)

    forward, backward = reduction.merge(capacities, (limit(edges.forward), limit(edges.backward)))
    start = round_flow(n, *ends, flow * scale, forward, backward)
    only_source = np.arange(n + 2) == n
    for trial, cut in ((start, side), (0 * start, side), (0 * start, only_source)):
        leaves, enters = cut[edges.tails] > cut[edges.heads], cut[edges.tails] < cut[edges.heads]
        trial = np.where(leaves, forward, np.where(enters, -backward, trial))
        # Pushing gathers excesses together, so their sum must fit as well.
        balance = sum_by(edges.heads, trial, n + 2) - sum_by(edges.tails, trial, n + 2)
        if max(np.maximum(sign * balance[:n], 0).sum() for sign in (1, -1)) * _MARGIN < HUGE:
            break
    exact = cancel_cycles(n + 2, *ends, finish(n, *ends, forward, backward, trial, cut))
    return reduction.split(exact, capacities), int(exact[edges.heads == n + 1].sum())

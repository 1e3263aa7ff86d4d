"""Mehrotra's predictor-corrector method on the flow LP.

Each edge has room a = forward - f and b = backward + f, with prices z_a and z_b. On the central
path a z_a = b z_b = mu, flow is conserved, and the potential falls by z_a - z_b along each edge.
Newton's step for targets a z_a = t_a and b z_b = t_b is then an electrical flow,

    df = D (the new fall in potential - t_a / a + t_b / b),   1 / D = z_a / a + z_b / b.

Among a million edges, some always cut a step short. So a few may overshoot, and are held back one
by one. That unbalances the flow and the prices a little, which the next step mends like any other
infeasibility.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.methods.circuit import LEAST_CONDUCTANCE
from gpuipm.flow.reduction import Edges
from gpuipm.loops.fused import Floats, Ints, Singles, fused, helper

#: The first flow is as near zero as leaves this share of each edge's width on both sides.
_FIRST_ROOM = 0.3
#: But it is at most this many times the mean that a flow as large as the first cut would have, on
#: paths as long as the network's depth. Infinite capacities would otherwise set its size.
_FIRST_FLOW = 4.0
#: The first mu is this many times the cut over the edges; and prices take up this share of the
#: first potentials' fall.
_FIRST_MU, _FIRST_FALL = 4.0, 0.5
#: But that adds at most this many times mu to a room times its price. The wide edges would
#: otherwise make up the whole gap, and the first steps would be spent on centring them.
_FIRST_SPREAD = 10.0
_LEAST_CENTRING = 0.03
#: This share of the edges may overshoot. It is multiplied by the second after each step that
#: brings the error no lower, so that a method in trouble returns to ordinary steps.
_OVERSHOOTING, _RETREAT = 0.02, 0.25
#: The second-order term sees no change of a room beyond this many times itself. An edge that
#: overshoots by far would otherwise be given a price that dwarfs all the others.
_TRUSTED = 4.0
#: No room or price falls below this share of what it was.
_KEPT = 0.1
#: The step is judged from a sample of the edges, in which about this many overshoot.
_IN_SAMPLE = 50
#: Every edge gets a resistance of this over the cut, or less so that a long path's sum to the
#: second. It damps only steps as large as the whole flow, and bounds the conductances, whose
#: range costs conjugate gradient iterations.
_RESISTANCE, _PATH_RESISTANCE = 0.1, 10.0
#: The solves may leave residuals whose energy is this share of the gap. That is about the mean
#: square of the error in a step, relative to each edge's room.
_PREDICTOR_ERROR, _CORRECTOR_ERROR = 0.1, 0.01


class _Point(NamedTuple):
    """For each edge: the rooms and the prices, D, and the targets t_a / a and t_b / b."""

    a: Floats
    b: Floats
    z_a: Floats
    z_b: Floats
    D: Singles
    target_a: Floats
    target_b: Floats
    #: The fall, beyond that of the potentials, that makes the step conserve flow exactly.
    mend: Floats
    #: The flow that a full step would reach within the bounds; or in a step, the one whose
    #: imbalance is to be removed.
    flow: Floats


class _Fixed(NamedTuple):
    """By ends, the nodes and the capacities; and the potentials that a full step would reach."""

    node_at: Ints
    capacity: Floats
    aim: Floats


def primal_dual(edges: Edges, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Yield each flow and its potentials, in arrays that are used again. Neither is feasible."""
    circuit, backend, m = bounds.circuit, bounds.circuit.backend, len(bounds.flow)
    xp, potentials = backend.xp, backend.put(edges.potentials).copy()
    point = _Point(*(xp.empty(m, dtype=np.float32 if f == "D" else float) for f in _Point._fields))
    state = point, (fixed := _Fixed(circuit.node_at, bounds.capacity, potentials.copy()))
    backend.each(
        _start,
        m,
        *state,
        _FIRST_MU * bounds.upper / m,
        _FIRST_FLOW * bounds.upper * edges.depth / m,
    )
    resistance = min(_RESISTANCE, _PATH_RESISTANCE / edges.depth)
    overshooting, least_error = _OVERSHOOTING, math.inf
    while True:
        yield point.flow, potentials
        error = max(bounds.imbalance, bounds.upper - bounds.lower)
        overshooting *= 1.0 if error < least_error else _RETREAT
        least_error = min(least_error, error)

        # Predict, for targets of zero. The last step's undamped potentials are the first guess.
        gap = float(backend.each(_conduct, m, *state, resistance / bounds.upper)[0])
        circuit.set_conductances(point.D)
        circuit.balance(point.flow, fixed.aim, energy=_PREDICTOR_ERROR * gap)
        primal, dual = _steps(backend, *state, overshooting)
        linear, square = backend.each(_follow_gap, m, *state).tolist()
        reached = (
            (1 - dual) * gap + (dual - primal + primal * dual) * linear - primal * dual * square
        )
        ratio = min(1.0, max(0.0, reached / gap)) if gap > 0 else 1.0

        backend.each(_set_targets, m, *state, max(_LEAST_CENTRING, ratio**2) * gap / (2 * m))
        circuit.balance(point.flow, fixed.aim, energy=_CORRECTOR_ERROR * gap)
        circuit.mend(point.mend)
        primal, dual = _steps(backend, *state, overshooting, corrected=True)
        backend.each(_move, m, *state, primal, dual)
        backend.each(_blend, len(potentials), potentials, fixed.aim, dual)


def _steps(
    backend: Backend, point: _Point, fixed: _Fixed, overshooting: float, *, corrected: bool = False
) -> list[float]:
    """The longest steps, in flows and in prices, that keep all but a share of the edges inside."""
    stride = max(1, int(overshooting * len(point.a) / _IN_SAMPLE))
    count = -(-len(point.a) // stride)
    rates = backend.xp.empty((2, count))
    backend.each(_sample_rates, count, point, fixed, corrected, stride, count, rates)
    limits = backend.xp.sort(rates)[:, -1 - int(overshooting * count)]
    return [1 / max(rate, 1.0) for rate in limits.tolist()]


@helper
def _fall(fixed: _Fixed, e: int) -> float:
    return fixed.aim[fixed.node_at[2 * e]] - fixed.aim[fixed.node_at[2 * e + 1]]


@fused()
def _start(e: int, p: _Point, fixed: _Fixed, mu: float, most: float) -> None:
    forward, fall = fixed.capacity[2 * e], _fall(fixed, e)
    width = forward + fixed.capacity[2 * e + 1]
    least = min(_FIRST_ROOM * width, most)
    p.flow[e] = max(min(0.0, forward - least), least - fixed.capacity[2 * e + 1])
    p.a[e], p.b[e] = forward - p.flow[e], fixed.capacity[2 * e + 1] + p.flow[e]
    p.mend[e] = 0.0
    p.z_a[e] = mu / p.a[e] + min(_FIRST_FALL * max(fall, 0.0), _FIRST_SPREAD * mu / p.a[e])
    p.z_b[e] = mu / p.b[e] + min(_FIRST_FALL * max(-fall, 0.0), _FIRST_SPREAD * mu / p.b[e])


@fused("sum")
def _conduct(e: int, p: _Point, fixed: _Fixed, resistance: float) -> float:
    """Returns the gap."""
    p.D[e] = max(1 / (p.z_a[e] / p.a[e] + p.z_b[e] / p.b[e] + resistance), LEAST_CONDUCTANCE)
    p.flow[e] = fixed.capacity[2 * e] - p.a[e] + p.D[e] * _fall(fixed, e)
    return p.a[e] * p.z_a[e] + p.b[e] * p.z_b[e]


@fused()
def _sample_rates(
    k: int, p: _Point, fixed: _Fixed, corrected: bool, stride: int, count: int, rates: Floats
) -> None:
    """The largest share of a room, and of a price, that a full step would take away."""
    e = k * stride
    target_a, target_b = p.target_a[e] if corrected else 0.0, p.target_b[e] if corrected else 0.0
    df = p.D[e] * (_fall(fixed, e) + (p.mend[e] - target_a + target_b if corrected else 0.0))
    used_a, gained_b = df / p.a[e], df / p.b[e]
    rates[k] = max(used_a, -gained_b)
    rates[count + k] = 1 + max(gained_b - target_b / p.z_b[e], -used_a - target_a / p.z_a[e])


@fused("sum", "sum")
def _follow_gap(e: int, p: _Point, fixed: _Fixed) -> tuple[float, float]:
    """The gap's terms of first and second order in the predictor."""
    df, z_a, z_b = p.D[e] * _fall(fixed, e), p.z_a[e], p.z_b[e]
    return df * (z_a - z_b), df * df * (z_a / p.a[e] + z_b / p.b[e])


@fused()
def _set_targets(e: int, p: _Point, fixed: _Fixed, mu: float) -> None:
    """The predictor changes z_a by z_a (used_a - 1), and z_b by -z_b (1 + gained_b)."""
    df, over_a, over_b = p.D[e] * _fall(fixed, e), 1 / p.a[e], 1 / p.b[e]
    used_a = min(max(df * over_a, -_TRUSTED), _TRUSTED)
    gained_b = min(max(df * over_b, -_TRUSTED), _TRUSTED)
    target_a = p.target_a[e] = mu * over_a + p.z_a[e] * used_a * (used_a - 1)
    target_b = p.target_b[e] = mu * over_b + p.z_b[e] * gained_b * (gained_b + 1)
    p.flow[e] = fixed.capacity[2 * e] - p.a[e] + df + p.D[e] * (target_b - target_a)


@fused()
def _move(e: int, p: _Point, fixed: _Fixed, primal: float, dual: float) -> None:
    """Step in flows and in prices, holding the edge inside. The flow on offer need not be."""
    a, b, z_a, z_b = p.a[e], p.b[e], p.z_a[e], p.z_b[e]
    df = p.D[e] * (_fall(fixed, e) + p.mend[e] - p.target_a[e] + p.target_b[e])
    p.z_a[e] = max(z_a + dual * (p.target_a[e] + z_a * (df / a - 1)), _KEPT * z_a)
    p.z_b[e] = max(z_b + dual * (p.target_b[e] - z_b * (df / b + 1)), _KEPT * z_b)
    p.flow[e] = fixed.capacity[2 * e] - a + max(min(df, a), -b)
    df = max(min(primal * df, (1 - _KEPT) * a), (_KEPT - 1) * b)
    p.a[e], p.b[e] = a - df, b + df


@fused()
def _blend(i: int, potentials: Floats, aim: Floats, step: float) -> None:
    potentials[i] += step * (aim[i] - potentials[i])

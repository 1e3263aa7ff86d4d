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
from dataclasses import dataclass

from gpuipm.backend import Array, Backend
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.reduction import Edges

#: The first flow is as near zero as leaves this share of each edge's width on both sides.
_FIRST_ROOM = 0.3
#: The first mu is this many times the cut over the edges; and prices take up this share of the
#: first potentials' fall.
_FIRST_MU, _FIRST_FALL = 2.0, 0.5
_LEAST_CENTRING = 0.03
#: This share of the edges may overshoot. It is multiplied by the second after each step that
#: brings the error no lower, so that a method in trouble returns to ordinary steps.
_OVERSHOOTING, _RETREAT = 0.005, 0.25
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
_RESISTANCE, _PATH_RESISTANCE = 0.03, 3.0
#: A step may leave this share of the gap, or of the imbalance, unconserved. The predictor may
#: also leave the second share of what it starts with.
_IMBALANCE_SHARE, _PREDICTOR_SHARE = 0.2, 0.03


@dataclass(frozen=True)
class _Side:
    """The room and the price at one bound of every edge."""

    room: Array
    price: Array


def primal_dual(edges: Edges, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Yield each flow and its potentials. Neither is feasible until the end."""
    circuit, backend = bounds.circuit, bounds.circuit.backend
    potentials = aim = backend.put(edges.potentials)
    a, b = _start(bounds, circuit.drop(potentials))
    resistance = min(_RESISTANCE, _PATH_RESISTANCE / edges.depth)
    overshooting, least_error = _OVERSHOOTING, math.inf
    while True:
        flow = bounds.forward - a.room
        yield flow, potentials
        error = max(bounds.imbalance, bounds.upper - bounds.lower)
        overshooting *= 1.0 if error < least_error else _RETREAT
        least_error, allowed = min(least_error, error), _IMBALANCE_SHARE * error
        D = 1 / (a.price / a.room + b.price / b.room + resistance / bounds.upper)
        laplacian = circuit.laplacian(D)

        # Predict, for targets of zero. The last step's undamped potentials are the first guess.
        df = D * circuit.drop(aim)
        change = circuit.balance(laplacian, flow + df, allowed, _PREDICTOR_SHARE)
        df += D * circuit.drop(change)
        target_a, target_b = _targets(backend, a, b, df, overshooting)

        df += D * (target_b - target_a)
        correction = circuit.balance(laplacian, flow + df, allowed)
        df += D * circuit.drop(correction)
        aim = aim + change + correction
        a, b, dual_step = _move(backend, a, b, df, (target_a, target_b), overshooting)
        potentials = potentials + dual_step * (aim - potentials)


def _start(bounds: Bounds, fall: Array) -> tuple[_Side, _Side]:
    xp, width = bounds.circuit.backend.xp, bounds.forward + bounds.backward
    room = xp.minimum(xp.maximum(bounds.forward, _FIRST_ROOM * width), (1 - _FIRST_ROOM) * width)
    mu = _FIRST_MU * bounds.upper / len(room)
    return (
        _Side(room, mu / room + _FIRST_FALL * xp.maximum(fall, 0.0)),
        _Side(width - room, mu / (width - room) + _FIRST_FALL * xp.maximum(-fall, 0.0)),
    )


def _targets(
    backend: Backend, a: _Side, b: _Side, df: Array, overshooting: float
) -> tuple[Array, Array]:
    """t_a / a and t_b / b: mu from how far the predictor gets, less its second-order term."""
    dot, used_a, gained_b = backend.dot, df / a.room, df / b.room
    # The predictor changes z_a by z_a (used_a - 1), and z_b by -z_b (1 + gained_b).
    primal, dual, gap, linear, square = backend.floats(
        _step(backend, used_a, gained_b, overshooting),
        _step(backend, 1 + gained_b, used_a - 1, overshooting),
        dot(a.room, a.price) + dot(b.room, b.price),
        dot(df, a.price) - dot(df, b.price),
        dot(df, a.price * used_a + b.price * gained_b),
    )
    reached = (1 - dual) * gap + (dual - primal + primal * dual) * linear - primal * dual * square
    ratio = min(1.0, max(0.0, reached / gap)) if gap > 0 else 1.0
    mu = max(_LEAST_CENTRING, ratio**2) * gap / (2 * len(df))
    used_a, gained_b = used_a.clip(-_TRUSTED, _TRUSTED), gained_b.clip(-_TRUSTED, _TRUSTED)
    return (
        mu / a.room + a.price * used_a * (used_a - 1),
        mu / b.room + b.price * gained_b * (gained_b + 1),
    )


def _move(
    backend: Backend,
    a: _Side,
    b: _Side,
    df: Array,
    targets: tuple[Array, Array],
    overshooting: float,
) -> tuple[_Side, _Side, float]:
    """Step in flows and in prices, holding each edge inside. Returns the second step too."""
    xp, used_a, gained_b = backend.xp, df / a.room, df / b.room
    rise_a, fall_b = targets[0] / a.price + used_a - 1, 1 + gained_b - targets[1] / b.price
    primal, dual = backend.floats(
        _step(backend, used_a, gained_b, overshooting), _step(backend, fall_b, rise_a, overshooting)
    )
    df = xp.maximum(xp.minimum(primal * df, (1 - _KEPT) * a.room), (_KEPT - 1) * b.room)
    return (
        _Side(a.room - df, a.price * xp.maximum(1 + dual * rise_a, _KEPT)),
        _Side(b.room + df, b.price * xp.maximum(1 - dual * fall_b, _KEPT)),
        dual,
    )


def _step(backend: Backend, falls: Array, rises: Array, overshooting: float) -> Array:
    """The largest t <= 1 with t falls <= 1 and t rises >= -1, on all but a share of the edges."""
    xp = backend.xp
    stride = max(1, int(overshooting * len(falls) / _IN_SAMPLE))
    rates = xp.sort(xp.maximum(falls[::stride], -rises[::stride]))
    return 1 / xp.maximum(1.0, rates[-1 - int(overshooting * len(rates))])
